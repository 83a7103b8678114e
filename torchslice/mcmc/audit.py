"""The checks of a guarded back end that need the sampler: its whole steps, and the state that it leaves.

`backends/guard.py` gives the whole scheme. Each check waits for the device, so most sweeps have none.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchslice.backends.agreement import same_draws
from torchslice.backends.base import WholeSteps
from torchslice.backends.guard import Guard, MismatchError
from torchslice.factor import Collapsible, FactorState
from torchslice.kernels.dispatch import torch_forms_only
from torchslice.kernels.labels import IMPOSSIBLE, draw_rows
from torchslice.mcmc.inner_sweeps import inner_sweeps
from torchslice.mcmc.likelihood import Likelihood, join_chunks
from torchslice.mcmc.schemes.base import Scheme
from torchslice.mcmc.state import State
from torchslice.mcmc.statistics import matches_table
from torchslice.mcmc.sweep import Info
from torchslice.numerics.groups import count_labels
from torchslice.numerics.random import Rng

_EARLY, _COMPARE_EVERY = (0, 16, 64), 256
"""The sweeps in which every result is compared. The number of clusters changes most at first."""
_RECOUNT_EVERY = 16
_REPLICATES, _SDS, _SLACK = 6, 8, 30
"""Inner sweeps are far off if a summary lies so many sds, and so many rows or nats more, from the torch form's."""
_MAX_CHANGE = 10
"""The most nats that one row counts for, so that the summary has no heavy tail."""


def fault_in(likelihood: Likelihood, state: State) -> str | None:
    """What is wrong with `state`, by the torch forms, if anything is."""
    if bool(((state.labels < 0) | (state.labels >= state.width)).any()):
        return "a label is not that of a cluster"
    if not torch.equal(state.sizes, count_labels(state.labels, state.width)):
        return "the clusters' sizes differ from a recount"
    blocks = likelihood.having(Collapsible, state)
    if any(bool(value.isnan().any()) for _, part in blocks for value in part.clusters.values()):
        return "a cluster's parameters are NaN"
    with torch_forms_only():
        return None if matches_table(likelihood, state) else "the clusters' statistics differ from a recount"


def _require_sound(likelihood: Likelihood, state: State) -> None:
    if fault := fault_in(likelihood, state):
        raise MismatchError(fault)


def _compare_labels(likelihood: Likelihood, steps: WholeSteps, state: State, rng: Rng) -> None:
    log_weights = state.sizes.log().clamp_min(IMPOSSIBLE)
    uniform = rng.uniform(*state.labels.shape, dtype=likelihood.compute.dtype)
    picks, totals = steps.draw_labels(likelihood.terms(state), log_weights, uniform)
    with torch_forms_only():
        for rows, scores in likelihood.scores(state, log_weights):
            some = uniform[:, rows]
            if not same_draws((picks[:, rows], totals[:, rows]), draw_rows(scores, some), scores, some):
                raise MismatchError("draw_labels gave other results than its torch form")


def _compare_outcome(guard: Guard, likelihood: Likelihood, state: State, rng: Rng) -> None:
    """The outcome's update as a whole, since a back end may take it by an object that has no torch form."""
    if not (outcome := likelihood.outcome):
        return

    def update(part: FactorState, rng: Rng) -> tuple[FactorState, Tensor]:
        updated = outcome.update(part, state.labels, state.sizes, rng)
        return updated.part, updated.log_marginal.where(state.sizes > 0, 0.0)

    guard.compare("the outcome's update", update, update, likelihood.factors.of_outcome(state.parts), rng)


def _own_scores(likelihood: Likelihood, state: State) -> Tensor:
    """`[chains, rows]`: each row's score in its own cluster."""
    with torch_forms_only():
        chunks = likelihood.scores(state, torch.zeros_like(state.sizes))
        return join_chunks([scores.gather(1, state.labels[:, None, rows])[:, 0] for rows, scores in chunks])


def _compare_inner_sweeps(scheme: Scheme, state: State, rng: Rng) -> None:
    """A back end draws these with random numbers of its own, so only a gross error in their distribution shows.

    A subtle one is for the exact posterior of the first-use check to find.
    """
    likelihood = scheme.likelihood
    before = _own_scores(likelihood, state)

    def summary(after: State) -> Tensor:
        """The rows that moved, and the gain in the fit of the rows to their clusters."""
        gain = (_own_scores(likelihood, after) - before).clamp(-_MAX_CHANGE, _MAX_CHANGE).sum(dtype=torch.float64)
        return torch.stack([(after.labels != state.labels).sum(dtype=torch.float64), gain])

    def far_off() -> bool:
        _require_sound(likelihood, after := inner_sweeps(scheme, state, rng, 2))
        with torch_forms_only():
            expected = torch.stack([summary(inner_sweeps(scheme, state, rng, 2)) for _ in range(_REPLICATES)])
        return not bool(((summary(after) - expected.mean(0)).abs() <= _SDS * expected.std(0) + _SLACK).all())

    if far_off() and far_off():  # once may be chance
        raise MismatchError("inner_sweeps moved the chains otherwise than its torch form")


@dataclass
class Audit:
    """Takes an engine's sweeps under a guard."""

    guard: Guard
    sound: State
    """The latest state that passed a recount."""
    sweeps: int = 0
    unchecked: int = 0
    """The sweeps since `sound`."""

    def sweep(
        self, take: Callable[[], tuple[State, Info]], scheme: Scheme, state: State, inner: bool, searching: bool
    ) -> tuple[State, Info]:
        """`take` the sweep from `state`, with the checks that are due. `inner` says whether it has inner sweeps.

        While `searching`, a state may be that of another scheme. Each one is then recounted, so that `sound` is always
        a state from which the next sweep can start.
        """
        everything = self.sweeps in _EARLY or self.sweeps % _COMPARE_EVERY == 0
        with self.guard.watching(everything):
            self._compare_whole_steps(scheme, state, inner and not searching, everything)
            state, info = take()
        if everything or searching or self.unchecked + 1 >= _RECOUNT_EVERY:
            self.recount(scheme.likelihood, state)
        else:
            self.unchecked += 1
        self.sweeps += 1
        return state, info

    def recount(self, likelihood: Likelihood, state: State) -> None:
        if state is not self.sound:
            _require_sound(likelihood, state)
        self.trust(state)

    def trust(self, state: State) -> None:
        self.sound, self.unchecked = state, 0

    def _compare_whole_steps(self, scheme: Scheme, state: State, inner: bool, everything: bool) -> None:
        likelihood = scheme.likelihood

        def rng() -> Rng:
            return Rng(self.sweeps, likelihood.compute.device)

        def due(step: str) -> WholeSteps | None:
            steps = likelihood.whole_steps(step, state) if everything or step not in self.guard.compared else None
            if steps:
                self.guard.compared.add(step)
            return steps

        if everything:
            _compare_outcome(self.guard, likelihood, state, rng())
        if steps := due("draw_labels"):
            _compare_labels(likelihood, steps, state, rng())
        if inner and due("inner_sweeps"):
            _compare_inner_sweeps(scheme, state, rng())
