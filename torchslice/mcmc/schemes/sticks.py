"""What the slice samplers share: sticks, slices, and drawing sticks until no further one can matter.

A cluster's slot is not its stick: `scheme_state["position"]` ties them. Sticks are cheap scalars, and only
those that some row can reach get parameters and are scored.
"""

from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchslice.errors import InputError
from torchslice.kernels.labels import IMPOSSIBLE
from torchslice.mcmc.likelihood import Likelihood, ScoreAdjustment
from torchslice.mcmc.moves.label_moves import LABEL_MOVES
from torchslice.mcmc.schemes.base import LabelDraw, Scheme, SweepSchedule
from torchslice.mcmc.state import State
from torchslice.mcmc.statistics import collapse
from torchslice.mcmc.stick_state import Shapes, Sticks
from torchslice.numerics.groups import Tensors, pack_true, sum_by
from torchslice.numerics.random import Rng
from torchslice.processes.base import BetaSticks, Process

_MAX_STICKS = 2**25
"""Over all chains."""


class StickScheme(Scheme):
    name: str

    def __init__(self, likelihood: Likelihood, process: Process, label_moves: tuple[int, ...] = ()) -> None:
        super().__init__(likelihood, process)
        self.label_moves = label_moves

    def sticks(self, state: State) -> Sticks:
        log_stick, positions = state.process["log_stick"], state.scheme_state["position"]
        counts = sum_by(state.sizes, positions, log_stick.shape[1])
        return Sticks(log_stick, state.process["log_rest"], counts, positions)

    @staticmethod
    def with_sticks(state: State, sticks: Sticks, values: Tensors) -> State:
        values = values | {"log_stick": sticks.log_stick, "log_rest": sticks.log_rest}
        return replace(state, process=values, scheme_state={"position": sticks.positions})

    def shapes(self, values: Tensors, chains: int, count: int) -> Shapes:
        assert isinstance(self.process, BetaSticks)
        a, b = self.process.stick_shapes(values, self.likelihood.compute.arange(count).double() + 1)
        return a.expand(chains, count), b.expand(chains, count)

    def init_state(self, state: State, rng: Rng) -> State:
        """The largest cluster takes the first stick."""
        order = state.sizes.argsort(dim=1, descending=True, stable=True)
        blank = pad(torch.zeros_like(state.sizes), (0, 1))
        values = self.process.start(state.sizes, self.likelihood.rows) | {"log_stick": blank, "log_rest": blank}
        state = replace(state, process=values, scheme_state={"position": order.argsort(1)})
        return self.with_sticks(state, self.draw_sticks(values, self.sticks(state), rng), values)

    def draw_sticks(self, values: Tensors, sticks: Sticks, rng: Rng) -> Sticks:
        """Vⱼ ~ Beta(aⱼ + nⱼ, bⱼ + Σ_{l>j} nₗ), with the slices integrated out."""
        a, b = self.shapes(values, *sticks.counts.shape)
        log_stick, log_rest = rng.log_beta(a + sticks.counts, b + sticks.beyond())
        return replace(sticks, log_stick=log_stick, log_rest=log_rest)

    def sample_process_parameters(self, state: State, rng: Rng) -> State:
        state = state.compacted()
        positions = state.scheme_state["position"].where(state.sizes > 0, 0)
        count = max(int(positions.max()) + 1, 2)  # the label moves index a pair
        log_stick, log_rest = (state.process[name][:, :count] for name in ("log_stick", "log_rest"))
        sticks = Sticks(log_stick, log_rest, sum_by(state.sizes, positions, count), positions)
        values, sticks = self.update_sticks(state.process, sticks, rng)
        return self.with_sticks(state, sticks, values)

    def move_clusters(self, state: State, rng: Rng, schedule: SweepSchedule) -> tuple[State, Tensors]:
        sticks, values, moves = self.sticks(state), state.process, {}
        for move in self.label_moves:
            sticks, moves[f"label_{move}"] = LABEL_MOVES[move](sticks, self.shapes(values, *sticks.counts.shape), rng)
        return self.with_sticks(state, sticks, values), moves

    def update_sticks(self, values: Tensors, sticks: Sticks, rng: Rng) -> tuple[Tensors, Sticks]:
        """The sticks given the labels, and then the process's values given the sticks."""
        return self.update_values(values, self.draw_sticks(values, sticks, rng), rng)

    def update_values(self, values: Tensors, sticks: Sticks, rng: Rng) -> tuple[Tensors, Sticks]:
        assert isinstance(self.process, BetaSticks)
        values = self.process.update_from_sticks(values, sticks.log_stick, sticks.log_rest, sticks.active(), rng)
        # Sticks past the last occupied one were integrated out of that step.
        return values, self.lengthen(values, sticks, sticks.active(), sticks.counts.shape[1], rng)

    def lengthen(self, values: Tensors, sticks: Sticks, kept: Tensor, count: int, rng: Rng) -> Sticks:
        """`count` sticks: those that are `kept`, and the rest from the prior."""
        self.check_sticks(len(kept), count)
        more = (0, count - kept.shape[1])
        kept, (log_stick, log_rest) = pad(kept, more), rng.log_beta(*self.shapes(values, len(kept), count))
        log_stick = pad(sticks.log_stick, more).where(kept, log_stick)
        log_rest = pad(sticks.log_rest, more).where(kept, log_rest)
        return Sticks(log_stick, log_rest, pad(sticks.counts, more), sticks.positions)

    @property
    def advice(self) -> str:
        if "anchored" in self.process.schemes:
            return "Use scheme 'anchored', which needs no sticks."
        if self.name != "geometric":
            return "Use scheme 'geometric', whose slices do not depend on the weights."
        return "Use sticks that decay faster, or a PitmanYor process with scheme 'anchored'."

    def check_sticks(self, chains: int, count: int) -> None:
        if chains * count > _MAX_STICKS:
            raise InputError(
                f"Scheme {self.name!r} needs over {count // 2:,} sticks a chain here, more than memory "
                f"allows. {self.advice}"
            )

    def cluster_weights(self, state: State, rng: Rng) -> Tensor:
        """The weights of the clusters' sticks, which are part of the state and so need no draw."""
        return self.sticks(state).log_slot_weights().where(state.sizes > 0, IMPOSSIBLE)

    def sample_labels(self, state: State, rng: Rng, schedule: SweepSchedule) -> tuple[State, LabelDraw]:
        likelihood, sticks = self.likelihood, self.sticks(state)
        sticks, slices, reachable = self.draw_slices(state, sticks, rng)
        state = self.with_sticks(state, sticks, state.process)
        vacant = reachable & (sticks.counts == 0)
        live = state.sizes > 0
        if count := int(vacant.sum(1).max()):
            likelihood.memory.check_slots(len(live), state.width + count, self.advice)
            positions, _ = pack_true(vacant, count)
            live = torch.cat([live, likelihood.compute.arange(count) < vacant.sum(1, keepdim=True)], 1)
            parts = likelihood.with_states(state)
            empty = [factor.sample_prior(part.shared, len(live), count, rng) for factor, part in parts]
            state = state.extended(count, empty, {"position": positions})
        log_weights = sticks.log_weights().gather(1, state.scheme_state["position"]).where(live, IMPOSSIBLE)
        adjust_scores = self.adjust_scores(state, log_weights, slices)
        picks, _, fit = likelihood.draw_labels(state, log_weights, rng, adjust_scores, counted=state.sizes > 0)
        return collapse(likelihood, state, imputing=True), LabelDraw(picks, fit, state.width)

    @abstractmethod
    def draw_slices(self, state: State, sticks: Sticks, rng: Rng) -> tuple[Sticks, Tensor, Tensor]:
        """Enough sticks, each row's slice, and which sticks some row can reach."""

    @abstractmethod
    def adjust_scores(self, state: State, log_weights: Tensor, slices: Tensor) -> ScoreAdjustment:
        """From the mixture's scores to those given the slices."""

    def predictive_weights(self, state: State, rng: Rng) -> tuple[Tensor, Tensor]:
        sticks = self.sticks(state)
        weights = sticks.log_weights().exp()
        new = weights.where(sticks.counts == 0, 0.0).sum(1) + sticks.log_rest.sum(1).exp()
        return weights.gather(1, sticks.positions).where(state.sizes > 0, 0.0), new


def restrict(scores: Tensor, limits: Tensor, slices: Tensor, shift: Tensor) -> None:
    """Add `shift` to each slot's scores, and rule out the rows whose slice is above its limit."""
    scores.add_(shift.to(scores.dtype)[..., None]).masked_fill_(slices[:, None] > limits[..., None], IMPOSSIBLE)
