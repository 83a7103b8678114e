"""The fixed effects, centred at a pivot for the update of β.

A change in β alone shifts every row's predictor, so β and the clusters' intercepts θ are strongly
correlated in the posterior. So β moves together with all θ, in such a way that the predictor stays
the same at the pivot, which is the information-weighted mean of the effects.
"""

import torch
from torch import Tensor

from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors

_MAX_PAIRS = 2**23


class Centering:
    moves_areas = False
    """Whether the areas' effects follow β too."""

    def __init__(self, effects: Tensor, pivot: Tensor, compute: Compute) -> None:
        """`effects` is `[effects, rows]`."""
        self.pivot, self.effects, self.compute = pivot, effects - pivot[:, None], compute
        count, rows = effects.shape
        self.pairs: Tensor | None = None
        """Each row's products of two effects, where they take little memory."""
        if count * (count + 1) // 2 * rows <= _MAX_PAIRS:
            first, second = torch.triu_indices(count, count, device=compute.device)
            self.pairs = self.effects[first] * self.effects[second]
            self.places = first.new_empty(count, count)
            self.places[first, second] = self.places[second, first] = compute.arange(len(first))

    def follow(self, step: Tensor, shared: Tensors) -> tuple[Tensor, Tensors]:
        """When β takes a `step`: how far each θ falls, `[chains, clusters or 1, predictors]`, and what else changes."""
        fall = step @ self.pivot
        return fall[:, None], {"theta_centre": shared["theta_centre"] - fall} if "theta_centre" in shared else {}

    def expansion(self, gradient: Tensor, curvature: Tensor, theta: Tensor, shared: Tensors) -> tuple[Tensor, Tensor]:
        """From the rows' derivatives in η, those in β: `[chains, predictors, effects]` and its `moments`."""
        return gradient @ self.effects.T, self.moments(curvature)

    def log_prior_change(self, step: Tensor, shared: Tensors) -> Tensor:
        """`[chains]`: what the `step` adds to the log prior of the areas' effects, if they follow it."""
        raise NotImplementedError

    def moments(self, weights: Tensor) -> Tensor:
        """Σ weight · wwᵀ over the rows, `[..., effects, effects]`, from `weights` `[..., rows]`."""
        if self.pairs is not None:
            return (weights @ self.pairs.T)[..., self.places]
        chunks = self.compute.chunks(weights.shape[-1], weights[..., 0].numel() * len(self.effects))
        products = [(weights[..., None, rows] * self.effects[:, rows]) @ self.effects[:, rows].T for rows in chunks]
        return sum(products[1:], products[0])
