"""The part of each fixed effect that varies smoothly over the map, which the areas' effects can take up.

If the likelihood were normal with information H for each area, a step δ of β would move the conditional mean of the
areas' effects by -Sδ, where (H + τQ) S = Hw. Moving them so makes β nearly independent of them. S only shapes a
proposal, so it is solved roughly, once, for a few values of τ.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchslice.kernels.areas import pick
from torchslice.numerics.groups import Tensors, sum_by
from torchslice.numerics.linalg import matmul
from torchslice.outcomes.spatial.field import Field

_LEAST, _RATIO, _LEVELS = 1 / 8, 8.0, 5
"""S is solved where the prior's precision for an area is 1/8, 1, 8, 64 and 512 times the data's."""
_STEPS = 50
"""Conjugate gradients need about twice the square root of that ratio."""


def _solve(field: Field, information: Tensor, precision: Tensor, right: Tensor) -> Tensor:
    """(H + τQ) S = `right` `[effects, areas]` with a sum of zero in each part, by projected conjugate gradients."""
    variance = (information + precision * field.degrees.clamp_min(1)).reciprocal()
    solution, residual, direction = torch.zeros_like(right), right, torch.zeros_like(right)
    size = torch.ones_like(right[:, :1])
    for _ in range(_STEPS):
        step = field.constrained_step(residual, variance)
        residual = step / variance  # without the constraint's force, which would drown the rest in rounding error
        size, before = (residual * step).sum(1, keepdim=True), size
        direction = step + direction * (size / before).nan_to_num(0.0, 0.0, 0.0)
        image = information * direction + precision * field.laplacian(direction)
        length = (size / (direction * image).sum(1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0)
        solution, residual = solution + length * direction, residual - length * image
    return field.centred(solution)


class Smoother:
    def __init__(self, field: Field, areas: Tensor, weights: Tensor, effects: Tensor, balance: Tensor) -> None:
        """`weights` `[rows]` is each row's information. At τ = `balance` the prior weighs as much as the data."""
        self.areas, information = areas, sum_by(weights, areas, field.size)
        right = sum_by(effects * weights, areas, field.size)
        precisions = (balance * _LEAST * _RATIO**level for level in range(_LEVELS))
        self.parts = torch.stack([_solve(field, information, precision, right) for precision in precisions])
        """S, `[levels, effects, areas]`"""
        self.rough = torch.stack([field.laplacian(part) for part in self.parts])
        """QS"""
        self.roughness = self.rough @ self.parts.mT

    def at(self, prior_weight: Tensor) -> "SmoothParts":
        """For chains in which the prior weighs `prior_weight` `[chains]` times as much as the data."""
        level = (prior_weight / _LEAST).log2().div_(torch.full_like(prior_weight, _RATIO).log2())
        level = level.nan_to_num_().round_().clamp_(0, _LEVELS - 1).long()
        return SmoothParts(
            self.areas, *(each.index_select(0, level) for each in (self.parts, self.rough, self.roughness))
        )


@dataclass(frozen=True)
class SmoothParts:
    """Each chain's S and QS, `[chains, effects, areas]`, and SᵀQS."""

    areas: Tensor
    parts: Tensor
    rough: Tensor
    roughness: Tensor

    def of_rows(self, rows: slice) -> Tensor:
        return pick(self.parts, self.areas[rows])

    def shift(self, step: Tensor) -> Tensor:
        """Sδ, `[chains, areas]`, for a `step` `[chains, 1, effects]`."""
        return matmul(step, self.parts)[:, 0]

    def prior_expansion(self, shared: Tensors) -> tuple[Tensor, Tensor]:
        """The gradient `[chains, 1, effects]` and the curvature in δ of the log prior of the effects u - Sδ."""
        precision = shared["log_precision"].exp()[:, None, None]
        return precision * (shared["area_effects"][:, None] @ self.rough.mT), precision * self.roughness
