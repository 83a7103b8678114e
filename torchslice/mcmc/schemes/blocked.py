"""The sampler of Hastie, Liverani and Richardson (2015), after Kalli, Griffin and Walker (2011)."""

from torch import Tensor

from torchslice.kernels.labels import IMPOSSIBLE
from torchslice.mcmc.likelihood import ScoreAdjustment
from torchslice.mcmc.schemes.sticks import StickScheme, restrict
from torchslice.mcmc.state import State
from torchslice.mcmc.stick_state import Sticks
from torchslice.numerics.random import Rng


class Blocked(StickScheme):
    """Row i has a slice uᵢ ~ U(0, ψ_zᵢ), and picks among the sticks with ψ > uᵢ in proportion to f(i|k)."""

    name = "blocked"

    def draw_slices(self, state: State, sticks: Sticks, rng: Rng) -> tuple[Sticks, Tensor, Tensor]:
        return self.cover(state, sticks, self.slices(state, sticks, rng), rng)

    def slices(self, state: State, sticks: Sticks, rng: Rng) -> Tensor:
        """log uᵢ `[chains, rows]`."""
        return sticks.log_slot_weights().gather(1, state.labels) + rng.log_uniform(*state.labels.shape)

    def cover(self, state: State, sticks: Sticks, slices: Tensor, rng: Rng) -> tuple[Sticks, Tensor, Tensor]:
        """Draw sticks until what is left of the whole is under the lowest slice."""
        lowest = slices.amin(1)
        while bool((sticks.log_rest.sum(1) >= lowest).any()):
            count = sticks.counts.shape[1]
            sticks = self.lengthen(state.process, sticks, sticks.counts >= 0, 2 * count + 16, rng)
        return sticks, slices, sticks.log_weights() >= lowest[:, None]

    def adjust_scores(self, state: State, log_weights: Tensor, slices: Tensor) -> ScoreAdjustment:
        shift = (-log_weights).where(log_weights > IMPOSSIBLE, 0.0)
        return lambda rows, scores: restrict(scores, log_weights, slices[:, rows], shift)
