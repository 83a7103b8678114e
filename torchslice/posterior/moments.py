"""Each cluster of a partition as one simple distribution, and the log likelihood that joining two would lose.

A run stores no training rows, so a cluster's moments come from the draws: they are those of the
sampled clusters that hold its rows. Moments add, so a group of clusters has moments too. Describing
a group by one distribution costs its rows times that distribution's entropy, and the cost of a join
is the rise in that. It is Ward's criterion carried over to any covariance (Banfield and Raftery 1993)
and to categorical columns.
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
    """Half the log determinant of a group's covariance, to which the pooled covariance and its diagonal are added.

    Without them, a small cluster's chance directions of low variance would decide the joins, and
    clusters would be joined by their spread and not by their place.
    """

    def covariance(values: Tensor) -> Tensor:
        mean, second = values[..., :dims], values[..., dims:]
        if second.shape[-1] == dims:
            return (second - mean.square()).clamp_min(0)
        return second.unflatten(-1, (dims, dims)) - mean[..., None] * mean[..., None, :]

    pooled = torch.tensordot(shares, covariance(moments), 1)
    if pooled.dim() == 1:
        return lambda values: (covariance(values) + 2 * pooled + 1e-12).log().sum(-1) / 2
    pooled += pooled.diagonal().diag()
    return lambda values: torch.linalg.slogdet(covariance(values) + pooled).logabsdet / 2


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
    """The moments of each cluster of `partition`, averaged over the draws in `snapshots`."""
    overlap, totals = Overlap(partition), [torch.zeros((), dtype=torch.float64, device="cpu")] * len(factors)
    for snapshot in snapshots:
        counts = torch.from_numpy(overlap.counts(snapshot["labels"], snapshot["weights"].shape[1])).double()
        for index, (factor, part) in enumerate(zip(factors, snapshot["parts"], strict=True)):
            sampled = _sampled_moments(factor, {name: value.double() for name, value in part["clusters"].items()})
            totals[index] = totals[index] + counts.flatten(0, 1).T @ sampled.flatten(0, 1).nan_to_num(0.0, 0.0, 0.0)
    sizes = torch.from_numpy(overlap.sizes).double()
    sums = [total / (len(snapshots) * len(snapshots[0]["labels"])) for total in totals]
    entropies = [
        _entropy(factor, total / sizes[:, None], sizes / sizes.sum())
        for factor, total in zip(factors, sums, strict=True)
    ]
    return Moments(torch.cat([sizes[:, None], *sums], 1), [total.shape[1] for total in sums], entropies)
