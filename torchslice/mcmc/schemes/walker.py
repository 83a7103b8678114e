"""Walker's (2007) slice sampler as published: the sticks are drawn given the slices."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchslice.mcmc.schemes.blocked import Blocked
from torchslice.mcmc.state import State
from torchslice.mcmc.stick_state import Sticks
from torchslice.numerics.groups import Tensors
from torchslice.numerics.logs import log1mexp
from torchslice.numerics.random import Rng


class Walker(Blocked):
    """α is drawn given the occupied sticks. The paper's draw given K alone needs the labels integrated out."""

    name = "walker"

    def update_sticks(self, values: Tensors, sticks: Sticks, rng: Rng) -> tuple[Tensors, Sticks]:
        return self.update_values(values, sticks, rng)

    def draw_slices(self, state: State, sticks: Sticks, rng: Rng) -> tuple[Sticks, Tensor, Tensor]:
        slices = self.slices(state, sticks, rng)
        own = sticks.positions.gather(1, state.labels)
        floors = torch.full_like(sticks.counts, -math.inf).scatter_reduce_(1, own, slices, "amax")
        sticks = self._draw_truncated(state.process, sticks, floors, rng)
        # Rounding must not lift a slice above its own stick.
        return self.cover(state, sticks, slices.minimum(sticks.log_weights().gather(1, own)), rng)

    def _draw_truncated(self, values: Tensors, sticks: Sticks, floors: Tensor, rng: Rng) -> Sticks:
        """Each Vⱼ in turn from its Beta, truncated so that every weight stays above its highest slice.

        The factor (1-V)^(b-1) is inverted. Where a ≠ 1, a slice under V^(a-1) adds one more bound.
        Each stick's bounds depend on those before it, which is why this step alone is a loop.
        """
        a, b = self.shapes(values, *floors.shape)
        level = sticks.log_stick + rng.log_uniform(*a.shape) / (a - 1)
        least, most = level.where(a > 1, -math.inf), level.where(a < 1, 0.0).clamp_max(0)
        slack = (floors - sticks.log_weights()).flip(1).cummax(1).values.flip(1)
        lowest_rests = sticks.log_rest.cumsum(1) + pad(slack[:, 1:], (0, 1), value=-math.inf)
        upper = rng.log_uniform(*a.shape)
        left, rests = torch.zeros_like(a[:, 0]), []
        columns = (floors, least, log1mexp(most), lowest_rests, b, upper, log1mexp(upper))
        for floor, least_stick, least_rest, lowest_rest, power, up, down in zip(
            *(c.unbind(1) for c in columns), strict=True
        ):
            high = log1mexp((floor - left).maximum(least_stick).clamp_max_(-1e-300))
            low = (lowest_rest - left).maximum(least_rest).minimum(high)
            rests.append((torch.logaddexp(power * low + down, power * high + up) / power).clamp_max_(-1e-300))
            left = left + rests[-1]
        log_rest = torch.stack(rests, 1)
        return replace(sticks, log_stick=log1mexp(log_rest), log_rest=log_rest)
