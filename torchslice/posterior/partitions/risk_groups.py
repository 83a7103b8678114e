"""The groups of a model with an outcome: k-means on the rows' positions, which `mixture/positions.py` defines."""

import warnings
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchslice.errors import DataWarning
from torchslice.mixture.positions import Rule, chances, distances
from torchslice.posterior.prediction.charting import Positions, sample_of, variances

MOST_GROUPS = 8
MIN_EVIDENCE = 2.5
"""Below this z-score there is one group. Where the outcome is noise, it is reached in a few tables of a hundred."""
MIN_GAIN, _NOISE_GAIN = 0.015, 2.0
"""Each further group must hold this share of the positions' variance, and also so many units of the evidence's χ²."""
_MIN_SHARE, _MIN_ROWS = 0.01, 30
"""A group with less of either is tiny. In a small table, a tenth of the rows are enough."""
_SPARE_CENTRES = 4
"""How many centres may be lost to tiny groups."""
_SAMPLE, _STARTS, _DECIMALS = 10_000, 8, 3
_MIN_NEAREST = 0.7
"""Many centres are slow to find, so they are sought only if so many of a partition's rows are nearest to their own
group's mean. Not all need be, since a group that took in a tiny one has its mean off its centre."""
_CHUNK_ROWS = 2**15


class RiskGroups:
    """Each number of groups is found when first needed. Survey `weights` count in all but the size of a group."""

    def __init__(self, positions: Positions, weights: Tensor | None, known: Tensor | None = None) -> None:
        """`known` are the centres of groups that were found before."""
        self.positions, self.points = positions, positions.points
        self.weights = torch.ones_like(self.points[:, 0], dtype=torch.float64) if weights is None else weights
        counted = np.flatnonzero(self.weights > 0)
        self._sample = torch.from_numpy(counted[sample_of(len(counted), _SAMPLE)])
        self._means: dict[int, Tensor] = {}
        self._centres = {} if known is None else {len(known): known}

    def labels(self, centres: Tensor) -> Tensor:
        """`[rows]`: the nearest centre."""
        return torch.cat([distances(some, centres).argmin(1) for some in self.points.split(_CHUNK_ROWS)])

    def _k_means(self, count: int) -> Tensor:
        """`count` centres, or one for each distinct position if those are fewer."""
        from sklearn.cluster import KMeans
        from threadpoolctl import threadpool_limits

        points, weights = self._distinct
        if count not in self._means:
            with threadpool_limits(1):  # its threads spin at every step, and take longer than one alone
                fitted = KMeans(min(count, len(points)), n_init=_STARTS, random_state=0).fit(
                    points, sample_weight=weights
                )
            self._means[count] = torch.from_numpy(fitted.cluster_centers_)
        return self._means[count]

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The sample's distinct positions and their weights. Being sorted, they do not depend on the rows' order."""
        rounded = self.points[self._sample].double().round(decimals=_DECIMALS).numpy()
        points, inverse = np.unique(rounded, axis=0, return_inverse=True)
        return points, np.bincount(inverse.ravel(), self.weights[self._sample].numpy())

    def _sizes(self, centres: Tensor) -> Tensor:
        return self.labels(centres).bincount(minlength=len(centres))

    def _by_size(self, centres: Tensor, least: float = 1) -> Tensor:
        """The centres that keep at `least` so many rows, the largest first. The rows of the others move to them."""
        while (sizes := self._sizes(centres)).min() < least:
            centres = centres[sizes.argsort(stable=True)[1:]]
        return centres[sizes.argsort(descending=True, stable=True)]

    def _sizeable(self, count: int) -> Tensor | None:
        """The centres of `count` groups of which none is tiny, if there are so many."""
        rows = len(self.points)
        least = min(max(_MIN_SHARE * rows, _MIN_ROWS), rows / max(10, 2 * count))
        tried = (self._by_size(self._k_means(count + spare), least) for spare in range(_SPARE_CENTRES + 1))
        return next((centres for centres in tried if len(centres) == count), None)

    def _loss(self, centres: Tensor) -> float:
        weights = self.weights[self._sample]
        return float(distances(self.points[self._sample], centres).amin(1).square() @ weights / weights.sum())

    def _chosen(self) -> Tensor:
        if (evidence := self.positions.evidence) < MIN_EVIDENCE:
            return self._k_means(1)
        found = [centres for count in range(1, MOST_GROUPS + 1) if (centres := self._sizeable(count)) is not None]
        price = self._loss(found[0]) * max(MIN_GAIN, _NOISE_GAIN / evidence**2)
        return min(found, key=lambda centres: self._loss(centres) + price * len(centres))

    def _exactly(self, count: int) -> Tensor:
        if count not in self._centres:
            sizeable = self._sizeable(count)
            self._centres[count] = self._by_size(self._k_means(count)) if sizeable is None else sizeable
        return self._centres[count]

    def centres(self, count: int | None) -> Tensor:
        """`[groups, axes]`, the largest group first. Without a `count`, the number of groups is chosen."""
        centres = self._chosen() if count is None else self._exactly(count)
        if count and len(centres) < count:
            warnings.warn(
                f"The rows' covariates tell only {len(centres):,} groups apart, and not the {count:,} asked for.",
                DataWarning,
                stacklevel=2,
            )
        return centres

    def _group_means(self, labels: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        totals = labels.bincount(weights)
        sums = totals.new_zeros(len(totals), points.shape[1]).index_add_(0, labels, points * weights[:, None])
        return (sums / totals[:, None]).nan_to_num_(0.0)

    def rule_of(self, partition: Tensor) -> Rule | None:
        """The rule, with its centres in the order of the partition's numbers, if that holds these groups."""
        numbers, labels = partition.unique(return_inverse=True)
        if len(numbers) > MOST_GROUPS and len(numbers) not in self._centres:
            some, points = labels[self._sample], self.points[self._sample]
            nearest = distances(points, self._group_means(some, points, self.weights[self._sample])).argmin(1)
            if (nearest == some).double().mean() < _MIN_NEAREST:
                return None
        centres = self._exactly(len(numbers))
        own = self.labels(centres)
        order = torch.zeros_like(numbers).scatter_(0, labels, own)
        if len(centres) != len(numbers) or not torch.equal(order[labels], own):
            return None
        return Rule(self.positions.chart, self.positions.sweeps, centres[order])

    def certainty(self, rule: Rule) -> Tensor:
        """`[rows]`: the probability of each row's own group."""
        return torch.cat([chances(some, rule.centres).amax(1) for some in self.points.split(_CHUNK_ROWS)])

    def risk_held(self, partition: Tensor) -> float:
        """The share of the variance of the rows' risks that lies between the clusters of a partition."""
        risks, labels = self.points[:, : self.positions.risk_axes], partition.unique(return_inverse=True)[1]
        between = variances(self._group_means(labels, risks, self.weights)[labels], self.weights).sum()
        return float((between / variances(risks, self.weights).sum()).nan_to_num(0.0).clamp(0, 1))
