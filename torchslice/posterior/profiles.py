"""What marks each cluster of a partition.

In each draw, a cluster's value is the average over its rows of the value of whichever sampled
cluster holds them (Molitor et al. 2010). No draw's labels need to match another's.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.covariates.base import CovariateFactor
from torchslice.factor import Factor
from torchslice.mixture.predictive import Predictive
from torchslice.numerics.groups import Tensors
from torchslice.outcomes.regression.expected import risk_of_clusters
from torchslice.outcomes.regression.factor import OutcomeFactor
from torchslice.posterior.diagnostics import tails
from torchslice.posterior.losses import Sample

_NUMBERS = 2**24


def by_size(partition: Tensor) -> Tensor:
    """Renumbered from the largest cluster down, ties in order of their first row."""
    _, first, inverse, sizes = np.unique(partition.numpy(), return_index=True, return_inverse=True, return_counts=True)
    return torch.from_numpy(np.lexsort((first, -sizes)).argsort()[inverse])


class Overlap:
    """How the clusters of a partition meet those of every draw."""

    def __init__(self, labels: Tensor, partition: Tensor) -> None:
        self.names, self.partition, self.sizes = partition.unique(return_inverse=True, return_counts=True)
        self.sample = Sample(labels)

    @cached_property
    def counts(self) -> Tensor:
        """`[draws, sampled clusters, clusters]`"""
        return self.sample.table(self.partition, len(self.sizes)).view(self.sample.draws, self.sample.width, -1)

    def certainty(self) -> Tensor:
        """The share of draws in which a row's companions belong to its own cluster more than to any other."""
        leading = (self.counts == self.counts.amax(2, keepdim=True)).flatten(0, 1).double()
        leading /= leading.sum(1, keepdim=True)
        return self.sample.lookup(leading).gather(1, self.partition[:, None])[:, 0].clamp(0, 1)


def _profile(factor: Factor, clusters: Tensors, shared: Tensors, draws: slice, width: int) -> Tensor:
    clusters = {name: value[draws, :width].double() for name, value in clusters.items()}
    if isinstance(factor, OutcomeFactor):
        return risk_of_clusters(factor.model, clusters["theta"], {name: value[draws] for name, value in shared.items()})
    assert isinstance(factor, CovariateFactor)
    return factor.profile(clusters)


def _averages(overlap: Overlap, factor: Factor, clusters: Tensors, shared: Tensors, level: float) -> np.ndarray:
    """The mean, lower and upper `[3, clusters, features]`, a few clusters and draws at a time."""
    shares, found = (overlap.counts / overlap.sizes).mT, []
    draws, _, width = shares.shape
    parts = factor.compute.chunks(draws, width * (factor.width + 1), _NUMBERS // 4)
    for some in shares.split(max(_NUMBERS // (draws * len(factor.features)), 1), 1):
        averages = some.new_empty(some.shape[1], len(factor.features), draws)
        for part in parts:
            averages[..., part] = (some[part] @ _profile(factor, clusters, shared, part, width).nan_to_num()).permute(
                1, 2, 0
            )
        found.append(_interval(averages.numpy(), level))
    return np.concatenate(found, 1)


def _interval(draws: np.ndarray, level: float) -> np.ndarray:
    mean = draws.mean(-1)
    return np.stack([mean, *np.quantile(draws, tails(level), axis=-1, overwrite_input=True)])


def tabulate(mixture: Predictive, factors: Sequence[Factor], overlap: Overlap, level: float) -> pd.DataFrame:
    counts = overlap.counts
    share = (mixture.weights[:, : counts.shape[1], None] * counts / counts.sum(2, keepdim=True).clamp_min(1)).sum(1)
    share /= share.sum(1, keepdim=True)
    names: list[tuple[str, Any, Any]] = [("share", None, None)]
    values = [_interval(share.T.numpy().copy(), level)[..., None]]
    for factor, clusters, shared in zip(factors, *mixture.parameters_of(slice(None)), strict=True):
        # The risk comes before the covariates.
        kind, at = ("risk", 1) if isinstance(factor, OutcomeFactor) else ("covariate", len(names))
        names[at:at] = [(kind, *feature) for feature in factor.features]
        values.insert(at, _averages(overlap, factor, clusters, shared, level))
    mean, lower, upper = np.concatenate(values, 2)
    sizes, repeats = overlap.sizes.numpy(), len(overlap.sizes)
    overall = sizes @ mean / sizes.sum()
    overall[0] = np.nan
    labels = np.array(names, dtype=object)
    return pd.DataFrame(
        {"cluster": overlap.names.numpy().repeat(len(names)), "size": sizes.repeat(len(names))}
        | {title: np.tile(labels[:, index], repeats) for index, title in enumerate(("kind", "column", "level"))}
        | {"mean": mean.ravel(), "lower": lower.ravel(), "upper": upper.ravel(), "overall": np.tile(overall, repeats)}
    )
