"""Favaro and Walker's (2013) sampler, whose slices e^(-ξd) do not depend on the weights."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchslice.mcmc.likelihood import ScoreAdjustment
from torchslice.mcmc.schemes.sticks import StickScheme, restrict
from torchslice.mcmc.state import State
from torchslice.mcmc.stick_state import Shapes, Sticks
from torchslice.numerics.groups import Tensors
from torchslice.numerics.logs import log1mexp
from torchslice.numerics.random import Rng
from torchslice.numerics.stable import draw_kanter, draw_stick
from torchslice.processes.poisson_kingman import TiltedStable

_XI = 1.0
_CANDIDATES = 8


class Geometric(StickScheme):
    """Row i reaches the sticks up to dᵢ + Exp(1)/ξ, and picks with weight ψⱼ e^(ξj) f(i|j)."""

    name = "geometric"

    def draw_slices(self, state: State, sticks: Sticks, rng: Rng) -> tuple[Sticks, Tensor, Tensor]:
        reach = (sticks.positions.gather(1, state.labels) - rng.log_uniform(*state.labels.shape) / _XI).floor_()
        furthest = reach.amax(1)
        sticks = self.extend(state.process, sticks, furthest.long() + 1, rng)
        return sticks, -reach, self.likelihood.compute.arange(sticks.counts.shape[1]) <= furthest[:, None]

    def extend(self, values: Tensors, sticks: Sticks, needed: Tensor, rng: Rng) -> Sticks:
        return self.lengthen(values, sticks, sticks.counts >= 0, max(int(needed.max()), sticks.counts.shape[1]), rng)

    def adjust_scores(self, state: State, log_weights: Tensor, slices: Tensor) -> ScoreAdjustment:
        positions = state.scheme_state["position"].double()
        return lambda rows, scores: restrict(scores, -positions, slices[:, rows], _XI * positions)


class TiltedGeometric(Geometric):
    """The same for a Poisson-Kingman process, whose sticks depend on one another through the total mass t.

    Let s = t ∏(1-Vⱼ) be the mass past the Z active sticks. In terms of s, the paper's equation 19 is

        h(t) · s^(-Zσ) f_σ(s) · ∏ⱼ Beta(Vⱼ; nⱼ + 1 - σ, Σ_{l>j} nₗ + jσ)

    so the sticks are those of the stable process, weighted by h. Sticks past the last occupied one
    are integrated out, and are 0 until `extend` draws them. The state always holds the first two.
    """

    process: TiltedStable

    def shapes(self, values: Tensors, chains: int, count: int) -> Shapes:
        index = (self.likelihood.compute.arange(count).double() + 1).expand(chains, count)
        return torch.full_like(index, 1 - self.process.sigma), index * self.process.sigma

    def init_state(self, state: State, rng: Rng) -> State:
        state = super().init_state(state, rng)
        sticks = self.sticks(state)
        active = sticks.active()
        log_share, power = sticks.log_rest.where(active, 0.0).sum(1), self.process.sigma * active.sum(1).double()
        values, sticks = self.update_sticks({"log_mass": self.process.likely_mass(log_share, power)}, sticks, rng)
        return self.with_sticks(state, sticks, values)

    def update_sticks(self, values: Tensors, sticks: Sticks, rng: Rng) -> tuple[Tensors, Sticks]:
        active, sigma = sticks.active(), self.process.sigma
        log_s = values["log_mass"] + sticks.log_rest.where(active, 0.0).sum(1)
        sticks = self._resample(values, sticks, active, log_s, rng)
        log_share = sticks.log_rest.where(active, 0.0).sum(1)
        kanter = draw_kanter(log_s, sigma, rng)
        log_s, _ = self.process.update_remainder(log_s, kanter, log_share, sigma * active.sum(1).double(), rng)
        values = {"log_mass": log_s - log_share, "total_mass": (log_s - log_share).exp()}
        return values, self.extend(values, sticks, torch.full_like(sticks.positions[:, 0], 2), rng)

    def _resample(self, values: Tensors, sticks: Sticks, active: Tensor, log_s: Tensor, rng: Rng) -> Sticks:
        """Choose among the current sticks and fresh candidates, in proportion to the tilt h.

        Only a random subset of the sticks is redrawn, so that the step still moves when h is peaked.
        """
        a, b = self.shapes(values, *active.shape)
        shape = (-1, _CANDIDATES, -1)
        fresh = rng.log_beta((a + sticks.counts)[:, None].expand(shape), (b + sticks.beyond())[:, None].expand(shape))
        changed = (rng.uniform(*active.shape) < 2 * rng.uniform(len(active), 1))[:, None].repeat(1, _CANDIDATES, 1)
        changed[:, 0] = False
        log_stick = fresh[0].where(changed, sticks.log_stick[:, None])
        log_rest = fresh[1].where(changed, sticks.log_rest[:, None])
        tilt = self.process.log_tilt(log_s[:, None] - log_rest.where(active[:, None], 0.0).sum(2))
        chosen = self.likelihood.compute.arange(len(tilt)), rng.choose(tilt.nan_to_num(-torch.inf, neginf=-torch.inf))
        return replace(sticks, log_stick=log_stick[chosen], log_rest=log_rest[chosen])

    def extend(self, values: Tensors, sticks: Sticks, needed: Tensor, rng: Rng) -> Sticks:
        """Each new stick depends on the mass that the last one left, so they come one by one."""
        active = sticks.active()
        have, count = active.sum(1), max(int(needed.max()), active.shape[1])
        self.check_sticks(len(active), count)
        more = (0, count - active.shape[1])
        log_rest = pad(sticks.log_rest.where(active, 0.0), more)
        log_s = values["log_mass"] + log_rest.sum(1)
        for step in range(int((needed - have).max())):
            chains = (have + step < needed).nonzero()[:, 0]
            drawn = draw_stick(log_s[chains], self.process.sigma, rng)
            log_rest[chains, have[chains] + step] = drawn
            log_s[chains] += drawn
        log_stick = pad(sticks.log_stick, more).where(pad(active, more), log1mexp(log_rest))
        return Sticks(log_stick, log_rest, pad(sticks.counts, more), sticks.positions)
