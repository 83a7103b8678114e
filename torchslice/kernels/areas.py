"""The Metropolis-Hastings step of some areas, no two of which are neighbours, under an autoregressive prior.

The areas are dealt into blocks, and each block keeps the sum of its effects. With G and P the gradient and curvature
of an area's log posterior, V = 1/P, and `reach` ρ in (0, 2), a block's step is

    δ = x - V Σx / ΣV,    where x = ρ V G + √(ρ (2 - ρ) V) · normal,

which leaves a normal target invariant. Up to a constant, twice its log density is

    (ρ² (Σ V G)² / ΣV - Σ P (δ - ρ V G)²) / (ρ (2 - ρ)) + Σ log P + log ΣV.

`effects` is `[chains, all areas]`. `terms` is `[chains, 3, all areas]`: the log likelihood, its gradient and curvature.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.kernels.dispatch import kernel
from torchslice.numerics.groups import sum_by


class Independent(NamedTuple):
    """The areas that step together, and their arcs, sorted by source."""

    areas: Tensor
    degrees: Tensor
    sources: Tensor
    """`[arcs]`: an index into `areas`."""
    neighbours: Tensor
    """`[arcs]`: an index into all areas."""


class Tuning(NamedTuple):
    precision: Tensor
    """`[chains, 1]`"""
    reach: Tensor
    """`[chains, 1]`"""
    blocks: Tensor
    """`[chains, areas]`: each area's block."""


def pick(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]`, by the operation that is quickest along the last axis."""
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


@kernel
def roughness(effects: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """`[chains]`: the sum of the squared differences over the pairs of neighbours."""
    return pick(effects, first).sub_(pick(effects, second)).square_().sum(1)


@kernel
def propose_area_steps(
    effects: Tensor, terms: Tensor, some: Independent, tuning: Tuning, normal: Tensor, block_count: int
) -> tuple[Tensor, Tensor]:
    """The step δ and the gradient of the log prior, each `[chains, areas]`."""
    (precision, reach, blocks), own = tuning, pick(terms, some.areas)
    around = sum_by(pick(effects, some.neighbours), some.sources, len(some.areas))
    slope = around.addcmul_(some.degrees, pick(effects, some.areas), value=-1).mul_(precision)
    variance = torch.addcmul(own[:, 2], precision, some.degrees).reciprocal_()
    free = (variance * reach * (2 - reach)).sqrt_().mul_(normal).addcmul_(own[:, 1] + slope, variance * reach)
    excess = sum_by(free, blocks, block_count) / sum_by(variance, blocks, block_count)
    return free.addcmul_(variance, excess.gather(1, blocks), value=-1), slope


@kernel
def settle_area_steps(
    effects: Tensor,
    terms: Tensor,
    some: Independent,
    tuning: Tuning,
    step: Tensor,
    slope: Tensor,
    new_terms: Tensor,
    uniform: Tensor,
) -> Tensor:
    """Accept or reject each block's step by its `uniform`, changing `effects` and `terms` in place. Counts the moves.

    `new_terms` `[chains, 3, areas]` are those after the step. A NaN is a rejection.
    """
    (precision, reach, blocks), own = tuning, pick(terms, some.areas)
    stiffness, noise = precision * some.degrees, reach * (2 - reach)
    new_slope = slope - stiffness * step

    def log_density(terms: Tensor, slope: Tensor, step: Tensor) -> Tensor:
        """Twice that of `step` from the point with these `terms`, for each block."""
        curvature = terms[:, 2] + stiffness
        newton = (terms[:, 1] + slope) / curvature * reach
        each = curvature.log() - curvature * (step - newton).square() / noise
        sums = sum_by(torch.stack([each, newton, 1 / curvature], 1), blocks[:, None], uniform.shape[1])
        return sums[:, 0] + sums[:, 1].square() / (sums[:, 2] * noise) + sums[:, 2].log()

    gain = sum_by(new_terms[:, 0] - own[:, 0] + (slope + new_slope) * step / 2, blocks, uniform.shape[1])
    ratio = gain + (log_density(new_terms, new_slope, -step) - log_density(own, slope, step)) / 2
    moved = (uniform.log() < ratio).gather(1, blocks)
    effects.scatter_add_(1, some.areas.expand_as(step), step.where(moved, 0.0))
    terms.scatter_(2, some.areas.expand_as(own), new_terms.where(moved[:, None], own))
    return moved.sum(1)
