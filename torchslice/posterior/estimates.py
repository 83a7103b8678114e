"""The one rule by which draws become a reported value and its interval.

Under a log link, a cluster that the data say little about draws its intercept θ from the prior, and
exp(θ) can then be astronomical or have no mean at all. One such cluster would decide a plain
average. So wherever the expected outcome is unbounded, both averages behind it are winsorised:

1. within a draw, no minor or new cluster counts for more than `MAX_RATIO` times the largest major one;
2. across draws, no draw counts for more than `MAX_RATIO` times the upper quartile of the draws.

Sizes are absolute values. A binomial probability is winsorised too, since among many trials it acts as a rate. Other
probabilities are averaged as they are, so they still sum to one.
"""

import torch
from torch import Tensor

from torchslice.errors import InputError
from torchslice.kernels.dispatch import arrays, runs_fused

MAX_RATIO = 5.0
"""Wide enough that a log-normal posterior whose 95% interval spans a factor of 20 loses under 1% of its mean, and
narrow enough that a wild value with a weight of 1% adds at most 5% of the reference value to an average."""
MAJOR_SHARE = 1 / 20
"""A cluster is major if its weight, in the mixture or in the average at hand, is at least this share of the largest."""


def tails(level: float) -> list[float]:
    """The two quantiles that bound an equal-tailed interval."""
    if isinstance(level, bool) or not isinstance(level, int | float) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return [(1 - level) / 2, (1 + level) / 2]


def is_major(weights: Tensor, dim: int) -> Tensor:
    """Which of the clusters along `dim` are major by these weights."""
    return (weights >= MAJOR_SHARE * weights.amax(dim, keepdim=True)) & (weights > 0)


def cluster_limit(values: Tensor, major: Tensor, floor: float, dim: int) -> Tensor:
    """The most that any cluster along `dim` may count for. The reference value is at least `floor`."""
    return MAX_RATIO * values.abs().where(major, 0.0).amax(dim, keepdim=True).clamp_min(floor)


def weighted_quantiles(values: Tensor, weights: Tensor, levels: list[float]) -> Tensor:
    """`[levels, ...]`, over the first axis."""
    values, weights = values.movedim(0, -1), weights.expand_as(values).movedim(0, -1)
    # On the CPU, numpy sorts several times faster.
    order = torch.from_numpy(arrays(values)[0].argsort(-1)) if runs_fused(values) else values.argsort(-1)
    running = weights.gather(-1, order).cumsum(-1)
    places = torch.searchsorted(running, running.new_tensor(levels).expand(*running.shape[:-1], -1).contiguous())
    return values.gather(-1, order.gather(-1, places.clamp_max(values.shape[-1] - 1))).movedim(-1, 0)


def mean_of_draws(values: Tensor, weights: Tensor, floor: float | None) -> Tensor:
    """The weighted mean over the first axis. It is winsorised unless `floor`, the least reference value, is None."""
    if floor is not None:
        limit = MAX_RATIO * weighted_quantiles(values.abs(), weights, [0.75]).clamp_min(floor)
        values = values.clamp(-limit, limit)
    return (values * weights).sum(0)


def with_interval(mean: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The three stacked. The mean of very skewed draws can lie beyond a quantile, and the interval then reaches it."""
    return torch.stack([mean, lower.minimum(mean), upper.maximum(mean)])
