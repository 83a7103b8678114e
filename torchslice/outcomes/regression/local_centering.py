"""The fixed effects, centred within each cluster or about their smooth part over the map, for the update of β.

An effect that differs between the clusters is confounded with θ, and one that varies smoothly over the map with the
areas' effects. When β moves, those take up that part of the change, so that only the rest reaches the likelihood.
The move is a shear, whose Jacobian is 1, and what defines it does not change during the step.
"""

from collections.abc import Iterator

from torch import Tensor

from torchslice.numerics.groups import Tensors, sum_by_label
from torchslice.numerics.linalg import matmul
from torchslice.outcomes.regression.centering import Centering
from torchslice.outcomes.regression.likelihood import Regression
from torchslice.outcomes.spatial.smoothing import SmoothParts

_MIN_PRODUCT = 9
"""With fewer entries in its result, a batched matrix product is slower than multiplying and adding."""


def _products(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right.mT`, for `[chains, few, rows]`."""
    if left.shape[1] * right.shape[1] < _MIN_PRODUCT:
        return (left[:, :, None] * right[:, None]).sum(3)
    return left @ right.mT


class LocalCentering(Centering):
    def __init__(
        self, model: Regression, pooled: Centering, smooth: SmoothParts | None, labels: Tensor, pivots: Tensor | None
    ) -> None:
        """`pivots` `[chains, clusters, effects]` take the place of the `pooled` pivot, and are 0 for an empty slot."""
        self.model, self.smooth, self.labels, self.pivots = model, smooth, labels, pivots
        self.pivot, self.moves_areas = pooled.pivot, smooth is not None
        self.effects = pooled.effects if pivots is None else model.effects
        self._chunks = model.compute.chunks(labels.shape[1], len(labels) * len(self.effects) * model.predictors**2)
        self._whole = self._centred(self._chunks[0]) if len(self._chunks) == 1 else None

    def _centred(self, rows: slice) -> Tensor:
        """`[chains, effects, rows]`"""
        effects = self.effects[None, :, rows]
        if self.smooth:
            effects = effects - self.smooth.of_rows(rows)
        if self.pivots is not None:
            effects = effects - self.pivots.mT.gather(2, self.labels[:, None, rows].expand(-1, effects.shape[1], -1))
        return effects

    def _by_chunk(self) -> Iterator[tuple[slice, Tensor]]:
        return ((rows, self._centred(rows) if self._whole is None else self._whole) for rows in self._chunks)

    def sums(self, weights: Tensor, clusters: int) -> Tensor:
        """Σ weight · centred effect over each cluster's rows, `[chains, clusters, effects]`."""
        by_chunk = [
            sum_by_label(effects * weights[:, None, rows], self.labels[:, rows], clusters)
            for rows, effects in self._by_chunk()
        ]
        return sum(by_chunk[1:], by_chunk[0]).mT

    def follow(self, step: Tensor, shared: Tensors) -> tuple[Tensor, Tensors]:
        shift, others = super().follow(step, shared) if self.pivots is None else (matmul(self.pivots, step.mT), {})
        if self.smooth:
            others["area_effects"] = shared["area_effects"] - self.smooth.shift(step)
        return shift, others

    def expansion(self, gradient: Tensor, curvature: Tensor, theta: Tensor, shared: Tensors) -> tuple[Tensor, Tensor]:
        """With the priors of what follows β, which here can outweigh the likelihood."""
        firsts, seconds = [], []
        for rows, effects in self._by_chunk():
            firsts.append(_products(gradient[..., rows], effects))
            weighted = curvature[:, :, None, rows] * effects[:, None]
            seconds.append(_products(weighted.flatten(1, 2), effects).unflatten(1, weighted.shape[1:3]))
        first, second = sum(firsts[1:], firsts[0]), sum(seconds[1:], seconds[0])
        if self.pivots is not None:
            size = self.model.predictors
            slope, weight = (part[..., :size].mT for part in self.model.theta_prior(shared).derivatives(theta))
            first -= matmul(slope, self.pivots)
            second[:, :: size + 1] += matmul(weight[:, :, None] * self.pivots.mT[:, None], self.pivots[:, None])
        if self.smooth:
            slope, weight = self.smooth.prior_expansion(shared)
            first, second = first + slope, second + weight[:, None]
        return first, second

    def log_prior_change(self, step: Tensor, shared: Tensors) -> Tensor:
        assert self.smooth is not None
        slope, weight = self.smooth.prior_expansion(shared)  # the prior is normal, so its expansion is exact
        return ((slope - matmul(step, weight) / 2) * step).sum((1, 2))
