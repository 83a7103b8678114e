"""Each cluster of a partition as one simple distribution, and the log likelihood that joining two would lose.

A run stores no training rows, so a cluster's moments come from the draws: they are those of the
sampled clusters that hold its rows. Moments add, so a group of clusters has moments too. Describing
a group by one distribution costs its rows times that distribution's entropy, and the cost of a join
is the rise in that. For Gaussian columns that is Ward's criterion, and for categorical ones it is the
Jensen-Shannon divergence weighted by rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchslice.covariates.base import CovariateFactor
from torchslice.covariates.categorical.rows import CategoricalRows
from torchslice.covariates.gaussian.rows import GaussianRows
from torchslice.factor import Factor
from torchslice.numerics.groups import Tensors
from torchslice.posterior.overlap import Overlap

MIN_ROWS = 5
"""A cluster of fewer rows is a stray. Its parameters are mostly the prior's, so it has no say in how others join."""
_MAX_NUMBERS = 2**22

Entropy = Callable[[Tensor], Tensor]
"""The entropy `[...]` of one row, up to a constant, from a factor's moments `[..., width]`."""


def _sampled_moments(factor: Factor, clusters: Tensors) -> Tensor:
    """`[chains, sampled clusters, width]`. A Gaussian block has its means and then its second moments."""
    if not isinstance(factor, GaussianRows):
        values = factor.profile(clusters) if isinstance(factor, CovariateFactor) else clusters["theta"]
        return values.nan_to_num(0.0, 0.0, 0.0)
    mean, root = clusters["mean"], clusters["root"]
    if root.dim() == mean.dim():
        return torch.cat([mean, mean.square() + root.square().reciprocal()], -1)
    spread = torch.linalg.inv_ex(root).inverse
    return torch.cat([mean, (spread @ spread.mT + mean[..., None] * mean[..., None, :]).flatten(-2)], -1)


def _gaussian_entropy(dims: int, moments: Tensor, shares: Tensor) -> Entropy:
    """Under the covariance pooled within clusters, which gives Ward's criterion with Mahalanobis distances.

    With a covariance for each group, the cost would grow only with the logarithm of the distance,
    and a small cluster would join a distant small one sooner than its large neighbour.
    """
    mean, second = moments[:, :dims], moments[:, dims:]
    if second.shape[1] == dims:
        variance = (shares @ (second - mean.square())).clamp_min(1e-12)
        return lambda values: -(values[..., :dims].square() / variance).sum(-1) / 2
    pooled = (shares @ second).view(dims, dims) - (mean.T * shares) @ mean
    precision = torch.linalg.pinv(pooled, hermitian=True)
    return lambda values: -(values[..., :dims] @ precision * values[..., :dims]).sum(-1) / 2


def _entropy(factor: Factor, moments: Tensor, shares: Tensor) -> Entropy:
    """`moments` are those of all clusters, and `shares` weight them in anything that is pooled."""
    if isinstance(factor, GaussianRows):
        return _gaussian_entropy(factor.dims, moments, shares)
    if isinstance(factor, CategoricalRows):
        return lambda values: torch.special.entr(values).sum(-1)
    # Of an outcome or a custom block only the means are known, so this is Ward's criterion on standardised means.
    centre = shares @ moments
    variance = (shares @ (moments - centre).square()).clamp_min(1e-12)
    return lambda values: -((values - centre).square() / variance).sum(-1) / 2


@dataclass(frozen=True)
class Moments:
    """The clusters of a partition, ready to be joined."""

    sums: Tensor
    """`[clusters, 1 + width]`: each cluster's rows, and then its rows times every factor's moments."""
    widths: list[int]
    entropies: list[Entropy]

    def cost(self, sums: Tensor) -> Tensor:
        """Rows times entropy `[groups]`, for groups whose `sums` are `[groups, 1 + width]`."""
        parts = (sums[:, 1:] / sums[:, :1]).split(self.widths, 1)
        return sums[:, 0] * sum(entropy(part) for entropy, part in zip(self.entropies, parts, strict=True))

    def joined_cost(self, one: Tensor, others: Tensor) -> Tensor:
        """The cost `[others]` of one group together with each of the others."""
        return torch.cat([self.cost(some + one) for some in others.split(max(_MAX_NUMBERS // len(one), 1))])


def moments_of(snapshots: Sequence[dict[str, Any]], factors: Sequence[Factor], partition: Tensor) -> Moments:
    """The moments of each cluster of `partition`, averaged over the draws in `snapshots`.

    An outcome that had no say in the clusters has none in how they join.
    """
    if not factors[-1].feedback:
        factors = factors[:-1]
    overlap, totals = Overlap(partition), [torch.zeros((), dtype=torch.float64, device="cpu")] * len(factors)
    for snapshot in snapshots:
        counts = torch.from_numpy(overlap.counts(snapshot["labels"], snapshot["weights"].shape[1])).double()
        for index, (factor, part) in enumerate(zip(factors, snapshot["parts"], strict=False)):
            sampled = _sampled_moments(factor, {name: value.double() for name, value in part["clusters"].items()})
            totals[index] = totals[index] + counts.flatten(0, 1).T @ sampled.flatten(0, 1).nan_to_num(0.0, 0.0, 0.0)
    sizes = torch.from_numpy(overlap.sizes).double()
    sums = [total / (len(snapshots) * len(snapshots[0]["labels"])) for total in totals]
    pooling = sizes * (sizes >= min(MIN_ROWS, float(sizes.max())))
    entropies = [
        _entropy(factor, total / sizes[:, None], pooling / pooling.sum())
        for factor, total in zip(factors, sums, strict=True)
    ]
    return Moments(torch.cat([sizes[:, None], *sums], 1), [total.shape[1] for total in sums], entropies)
