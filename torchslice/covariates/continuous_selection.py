"""Continuous variable selection (Papathomas et al. 2012; Liverani et al. 2015).

Column j has one weight ζⱼ, its relevance. In every cluster, the column's level probabilities or its
mean are ζⱼ times the cluster's own plus 1 - ζⱼ times the whole table's. The weight is 0 with
probability 1/2 (the spike), and otherwise Beta(1/2, 1/2) (the slab).

The steps for ζ work on its *angle* u, where ζ = sin²(πu/2). The slab is uniform in u, and as the
map is even and periodic, a step needs no boundary.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Final

import torch
from torch import Tensor

from torchslice.covariates import selection
from torchslice.covariates.base import Rows
from torchslice.covariates.priors import Prior
from torchslice.factor import LaunchScorer
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng

SEARCHING: Final = "_searching"
"""A key of the shared parameters, from a move of the warm-up search until the next update."""

LogLikelihood = Callable[[Tensor], Tensor]
"""Maps weights `[points, chains, columns]` to each column's log likelihood, in the same shape."""

_POINTS = 8
"""The points of the slab that one Gibbs step chooses among."""
_SPACINGS = (1 / 512, 1 / 16)
"""The range of a local grid's spacing. The finest suits the posterior sd of an angle given 100,000 rows."""
_OPEN_CHANCE = 0.05
"""The chance with which proposals let a cluster have its own parameters in a column of no weight. It costs a
cluster only 0.05 nats for each column of noise, and 3 nats for each column in which it does differ."""


def to_angle(weight: Tensor) -> Tensor:
    return weight.sqrt().asin_().mul_(2 / math.pi)


def to_weight(angle: Tensor) -> Tensor:
    """A weight in the slab, which is never exactly 0 or 1."""
    return (angle * (math.pi / 2)).sin_().square_().clamp_(1e-100, 1 - 1e-16)


def log_uniform_between(low: float, high: float, like: Tensor, rng: Rng) -> Tensor:
    return rng.uniform(*like.shape).mul_(math.log(high / low)).exp_().mul_(low)


def _choose(points: Tensor, logits: Tensor, rng: Rng) -> Tensor:
    return points.gather(0, rng.choose(logits.movedim(0, -1))[None])[0]


def sample_spike_or_slab(weight: Tensor, log_likelihood: LogLikelihood, rng: Rng) -> Tensor:
    """A Gibbs step among 0 and a grid over the whole slab.

    The grid passes through a positive weight, and otherwise lies at random, which makes the step exact.
    """
    angle = to_angle(weight).where(weight > 0, rng.uniform(*weight.shape))
    shifts = torch.arange(_POINTS + 1, dtype=weight.dtype, device=weight.device)[:, None, None] / _POINTS
    points = to_weight((angle + shifts).frac_())
    points[-1] = 0.0
    logits = log_likelihood(points)
    logits[-1] += math.log(_POINTS)
    return _choose(points, logits, rng)


def sample_weights(weight: Tensor, log_likelihood: LogLikelihood, rng: Rng) -> Tensor:
    """That step, and then one on a local grid of random spacing, of which the current weight is a random point."""
    weight = sample_spike_or_slab(weight, log_likelihood, rng)
    own = rng.uniform(*weight.shape).mul_(_POINTS).floor_()
    steps = torch.arange(_POINTS, device=weight.device)[:, None, None] - own
    points = to_weight(torch.addcmul(to_angle(weight), steps, log_uniform_between(*_SPACINGS, weight, rng)))
    return _choose(points, log_likelihood(points), rng).where(weight > 0, 0.0)


class ContinuousSelection(selection.Selection[Rows, Prior]):
    """What both blocks share. The shared parameter `relevance` is ζ, and there are no indicators."""

    @abstractmethod
    def weighted_marginals(self, statistics: Tensor, shared: Tensors, weight: Tensor) -> Tensor:
        """Each column's log marginal likelihood `[chains, clusters, columns]`, given `weight` `[chains, columns]`."""

    def log_marginal(self, statistics: Tensor, shared: Tensors) -> Tensor:
        weighted = self.weighted_marginals(statistics, shared, shared["relevance"])
        if SEARCHING in shared:
            chance = torch.full_like(shared["relevance"], _OPEN_CHANCE)
            weighted = selection.mix(self.plain.column_marginals(statistics, shared), weighted, chance)
        return weighted.sum(-1)

    def neutral_hyperparameters(self, shared: Tensors) -> Tensors:
        """Let the search see structure in a column whose weight is 0 because the present partition misses it.

        To raise every weight instead would charge each cluster for all the columns of noise.
        """
        weight = shared["relevance"]
        return super().neutral_hyperparameters(shared) | {"relevance": weight, SEARCHING: torch.ones_like(weight)}

    def launch_scorer(self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng, thorough: bool) -> LaunchScorer:
        """The launch of a split is that of the selection by indicators, with a chance that grows with the weight."""
        chance = shared["relevance"].clamp(_OPEN_CHANCE, 1 - _OPEN_CHANCE)
        return super().launch_scorer(rows, fitted, shared | {"relevance": chance}, rng, thorough)


def after_search(shared: Tensors) -> Tensors:
    return {name: value for name, value in shared.items() if name != SEARCHING}
