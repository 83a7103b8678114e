"""The update of all areas of one colour at once, which keeps the sum of the effects exactly.

No two areas of a colour are neighbours, so only the constraint ties them. They are dealt at random into small blocks,
each within one connected part. A block keeps its own sum, so the blocks are independent, and each takes its own
Metropolis-Hastings step. The proposal is the Newton step, conditioned on that sum and over-relaxed (Adler 1981), which
moves the smooth patterns that single areas change slowly.
"""

import numpy as np
import torch
from torch import Tensor

from torchslice.numerics.groups import sum_by
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression.likelihood import Rows
from torchslice.outcomes.spatial.field import Field, area_terms, pick

MIN_BLOCK = 4
"""The least mean size of a block. Keeping its sum costs a block one of its degrees of freedom."""


class Colour:
    def __init__(self, field: Field, colour: int, areas_of_rows: np.ndarray) -> None:
        graph = field.graph

        def on_device(values: np.ndarray) -> Tensor:
            return torch.tensor(values, device=field.compute.device)

        own = np.flatnonzero((graph.colours == colour) & (graph.degrees > 0))
        local = np.full(field.size, -1)
        local[own] = np.arange(len(own))
        rows = np.flatnonzero(local[areas_of_rows] >= 0)
        self.areas, self.rows, self.areas_of_rows = map(on_device, (own, rows, local[areas_of_rows[rows]]))
        arcs = np.concatenate([graph.edges, graph.edges[:, ::-1]])
        arcs = arcs[local[arcs[:, 0]] >= 0]
        self.sources, self.neighbours = on_device(local[arcs[:, 0]]), on_device(arcs[:, 1].copy())
        self.degrees = field.degrees[self.areas]
        _, part, sizes = np.unique(graph.parts[own], return_inverse=True, return_counts=True)
        blocks = np.maximum(sizes // MIN_BLOCK, 1)
        self.block_count = int(blocks.sum())
        self.first_block = on_device((blocks.cumsum() - blocks)[part])
        self.blocks_of_part = on_device(blocks[part].astype(float))

    def update(
        self, rows: Rows, effects: Tensor, precision: Tensor, reach: Tensor, block_size: Tensor, rng: Rng
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The colour's new effects, their `area_terms`, and which areas moved.

        `precision`, `reach` and `block_size` are `[chains, 1]`. A step goes `reach` times the way to the mode, with
        the noise that would leave a normal target invariant.
        """
        rows, current = rows.take(self.rows), pick(effects, self.areas)
        around = sum_by(pick(effects, self.neighbours), self.sources, len(self.areas)).mul_(precision)
        stiffness, noise = precision * self.degrees, (reach * (2 - reach))
        places = rng.uniform(len(self.areas)).mul_(self.blocks_of_part)
        blocks = (places * (MIN_BLOCK / block_size)).long().add_(self.first_block)

        def sums(*values: Tensor) -> tuple[Tensor, ...]:
            return tuple(sum_by(value, blocks, self.block_count) for value in values)

        def expand(values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            """The likelihood's terms, the prior's gradient, and the posterior's gradient and curvature."""
            terms, slope = area_terms(rows, self.areas_of_rows, values), around.addcmul(stiffness, values, value=-1)
            return terms, slope, terms[:, 1] + slope, terms[:, 2] + stiffness

        terms, slope, gradient, curvature = expand(current)
        variance = curvature.reciprocal()
        newton, jitter = gradient * variance, rng.normal(*current.shape).mul_((variance * noise).sqrt_())
        spread, drift, shaken = sums(variance, newton, jitter)
        step = jitter.addcmul_(newton, reach)
        step.addcmul_(variance, (shaken.addcmul_(drift, reach) / spread).gather(1, blocks), value=-1)
        proposed = current + step

        new_terms, new_slope, new_gradient, new_curvature = expand(proposed)
        new_variance = new_curvature.reciprocal()
        new_newton = new_gradient * new_variance
        # Up to a constant, a block's log proposal density is -½ Σ curvature · (step - reach · newton)² / noise
        # + ½ Σ log curvature + ½ log Σ variance + ½ reach² (Σ newton)² / (noise · Σ variance).
        there = step.addcmul(newton, reach, value=-1).square_().mul_(curvature)
        back = step.addcmul(new_newton, reach).square_().mul_(new_curvature)
        doubled = there.sub_(back).div_(noise).add_(new_curvature.mul_(variance).log_())
        doubled.addcmul_(slope.add_(new_slope), step).add_(new_terms[:, 0] - terms[:, 0], alpha=2)
        doubled, new_spread, new_drift = sums(doubled, new_variance, new_newton)
        doubled.addcmul_(
            new_drift.square_().div_(new_spread).sub_(drift.square_().div_(spread)), reach.square() / noise
        )
        moved = rng.accept(doubled.add_(new_spread.div_(spread).log_()).div_(2)).gather(1, blocks)
        return proposed.where(moved, current), new_terms.where(moved[:, None], terms), moved
