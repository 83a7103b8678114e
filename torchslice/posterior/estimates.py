"""The one rule by which draws become a reported value and its interval.

Under a log link, a cluster that the data say little about draws its intercept θ from the prior, and
exp(θ) can then be astronomical or have no mean at all. One such cluster would decide a plain
average. So wherever the expected outcome is unbounded, both averages behind it are winsorised. A cluster's
*credible value* is as much of its value as its own rows bear out (`outcomes.regression.credibility`).

1. Within a draw, a cluster counts for at most its credible value, or `CLUSTER_RATIO` times the average of those.
2. Across draws, no draw counts for more than `MAX_RATIO` times the upper quartile of the draws, or of their
   largest credible values.

Sizes are absolute values. A binomial probability is winsorised too, since among many trials it acts as a rate. Other
probabilities are averaged as they are, so they still sum to one.

The likeliest cluster of the row or profile at hand is never limited, so an answer that rests on the prior keeps its
wide interval. Nor is an outcome that can be negative limited to less than five units, or a binomial one to less than
five successes in the median number of trials. A profile's mean of a logged column follows the second rule.
"""

import torch
from torch import Tensor

from torchslice.errors import InputError

MAX_RATIO = 5.0
"""Wide enough that a log-normal posterior whose 95% interval spans a factor of 20 loses under 1% of its mean."""
CLUSTER_RATIO = 2.0
"""Clusters that the data say nothing about then raise an average by about their share of its weight, at most."""


def tails(level: float) -> list[float]:
    """The two quantiles that bound an equal-tailed interval."""
    if isinstance(level, bool) or not isinstance(level, int | float) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return [(1 - level) / 2, (1 + level) / 2]


def cluster_limits(values: Tensor, chances: Tensor, credibility: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """The most that each sampled cluster along axis 1 may count for, and the most that a new one may.

    What the `chances` lack of 1 is the chance of a new cluster, which is judged as the largest credible value. The
    likeliest cluster is taken as it is, so that an answer that rests on the prior keeps its wide interval.
    """
    sizes, likeliest = values.abs(), chances.argmax(1, keepdim=True)
    credible = sizes * credibility
    of_new = (1 - chances.sum(1, keepdim=True)).clamp_min(0) * credible.amax(1, keepdim=True)
    doubted = (sizes - credible).take_along_dim(likeliest, 1) * chances.gather(1, likeliest)
    average = (credible * chances).sum(1, keepdim=True) + of_new + doubted
    limit = (CLUSTER_RATIO * average).clamp_min(MAX_RATIO * floor)
    slots = torch.arange(values.shape[1], device=values.device).view(-1, *[1] * (values.dim() - 2))
    return sizes.where(slots == likeliest, credible.maximum(limit)), limit


def weighted_quantiles(values: Tensor, weights: Tensor, levels: list[float]) -> Tensor:
    """`[levels, ...]`, over the first axis."""
    values, weights = values.movedim(0, -1), weights.expand_as(values).movedim(0, -1)
    # On the CPU, numpy sorts several times faster.
    order = torch.from_numpy(values.detach().contiguous().numpy().argsort(-1)) if values.is_cpu else values.argsort(-1)
    running = weights.gather(-1, order).cumsum(-1)
    places = torch.searchsorted(running, running.new_tensor(levels).expand(*running.shape[:-1], -1).contiguous())
    return values.gather(-1, order.gather(-1, places.clamp_max(values.shape[-1] - 1))).movedim(-1, 0)


def winsorised(values: Tensor, weights: Tensor, floor: Tensor | float | None) -> Tensor:
    """The draws on the first axis as they enter their mean. `floor` is the least reference value, or None."""
    if floor is None:
        return values
    limit = MAX_RATIO * weighted_quantiles(values.abs(), weights, [0.75]).clamp_min(floor)
    return values.clamp(-limit, limit)


def mean_of_draws(values: Tensor, weights: Tensor, floor: Tensor | float | None) -> Tensor:
    """The weighted mean of the `winsorised` draws."""
    return (winsorised(values, weights, floor) * weights).sum(0)


def with_interval(mean: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The three stacked. The mean of very skewed draws can lie beyond a quantile, and the interval then reaches it."""
    return torch.stack([mean, lower.minimum(mean), upper.maximum(mean)])
