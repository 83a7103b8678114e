"""Quantiles of a mixture of clusters: that of a `Quantile` outcome, and the median of a `Weibull` one.

The clusters' own quantiles cannot be averaged. The outcome helps to form the clusters, so they lie side by side along
it, and the average of their quantiles is then nearer to the outcome's mean than to its quantile.

In units of the scale, an asymmetric Laplace cluster whose quantile is u has the chance q exp((1 - q)(t - u)) below a
point t ≤ u, and (1 - q) exp(-q(t - u)) above a point t ≥ u. So between two neighbouring u the mixture's distribution
function is a constant and two exponentials, however many the clusters are.
"""

import math

import torch
from torch import Tensor

from torchslice.numerics.linalg import matmul

_BISECTIONS = 26
"""These find the quantile to a part in 10⁸ of the gap between the two clusters that it lies between."""
_MAX_LOG_TIME = 200.0
"""A median is sought between e to minus and plus this power, so that its averages stay finite."""


def mixture_quantile(centres: Tensor, weights: Tensor, scale: Tensor, quantile: float) -> Tensor:
    """Each row's quantile, `[draws, rows]`.

    Args:
        centres: The quantile of each cluster, `[draws, clusters]`.
        weights: Each row's chance of each cluster, `[draws, clusters, rows]`.
        scale: The scale that the clusters share, `[draws]`.
        quantile: The chance q that lies below the result, and below each centre within its cluster.
    """
    if centres.shape[1] == 1:
        return centres.expand(-1, weights.shape[2])
    below, above = quantile, 1 - quantile
    knots, order = (centres / scale[:, None]).sort(1)
    weights = weights.take_along_dim(order[..., None], 1)
    distances = (knots[:, :, None] - knots[:, None]).abs_()
    # At each knot: the mass above it of the clusters up to it, and the mass below it of the clusters from it on.
    spilled_up = matmul((above * (-below * distances).exp_()).tril_(), weights)
    spilled_down = matmul((below * (-above * distances).exp_()).triu_(), weights)
    passed = weights.cumsum(1)
    at_knots = (passed - spilled_up).add_(spilled_down).sub_(weights, alpha=below)
    left = (at_knots <= below).sum(1).sub_(1).clamp_(0, knots.shape[1] - 2)

    start = knots.gather(1, left)
    gap = knots.gather(1, left + 1) - start
    excess, up = (each.gather(1, left[:, None])[:, 0] for each in (passed - below, spilled_up))
    down = spilled_down.gather(1, left[:, None] + 1)[:, 0]
    point, step = gap / 2, gap / 4
    for _ in range(_BISECTIONS):
        error = torch.addcmul(excess, up, (-below * point).exp_(), value=-1)
        error.addcmul_(down, (point - gap).mul_(above).exp_())
        point.addcmul_(error.sign_(), step, value=-1)
        step.div_(2)
    return (start + point) * scale[:, None]


def weibull_median(intercepts: Tensor, shapes: Tensor, weights: Tensor) -> Tensor:
    """The time `[draws, mixtures]` that half of each mixture survives.

    Args:
        intercepts: Each cluster's log cumulative hazard at time 1, `[draws, clusters]`.
        shapes: The clusters' shapes, which broadcast against `intercepts`.
        weights: Each mixture's share of each cluster, `[draws, clusters, mixtures]`.
    """
    own = ((math.log(math.log(2)) - intercepts) / shapes).clamp(-_MAX_LOG_TIME, _MAX_LOG_TIME)[..., None]
    low, high = own.where(weights > 0, _MAX_LOG_TIME).amin(1), own.where(weights > 0, -_MAX_LOG_TIME).amax(1)
    point, step = (low + high) / 2, (high - low) / 4
    for _ in range(_BISECTIONS):
        alive = torch.addcmul(intercepts[..., None], shapes[..., None], point[:, None]).exp_().neg_().exp_()
        point.addcmul_((alive * weights).sum(1).sub_(0.5).sign_(), step)
        step.div_(2)
    return point.exp()
