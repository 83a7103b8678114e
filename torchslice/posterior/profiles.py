"""Each cluster's share of the population, its risk, and its covariate profile.

In each draw, a cluster's value is the average over its rows of the value of whichever sampled
cluster holds them (Molitor et al. 2010). No draw's labels need to match another's.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.covariates.base import CovariateFactor
from torchslice.factor import Factor
from torchslice.outcomes.regression.expected import LARGEST, in_user_units, reference_floor, risk_of_clusters
from torchslice.outcomes.regression.factor import OutcomeFactor
from torchslice.posterior import estimates
from torchslice.posterior.overlap import Overlap

Snapshot = dict[str, Any]
"""One kept sweep of all chains: its `labels`, the mixture's `weights`, and each factor's parameters in `parts`."""

_MAX_NUMBERS = 2**24
"""The draws of only so many values are held at once. Further clusters wait for another pass."""


def _limited_averages(risks: Tensor, shares: Tensor, weights: Tensor, floor: float) -> Tensor:
    """`shares @ risks`, with the minor clusters' risks winsorised by the rule of `estimates`."""
    major = estimates.is_major(shares, 2) | estimates.is_major(weights, 1)[:, None]
    limit = estimates.cluster_limit(risks[:, None], major[..., None], floor, 2)
    return (shares[..., None] * risks[:, None].clamp(-limit, limit)).sum(2)


def _averages(factor: Factor, part: dict[str, Any], shares: Tensor, weights: Tensor) -> Tensor:
    """One sweep's values `[chains, clusters, features]`, from the `shares` `[chains, clusters, sampled clusters]`."""
    clusters = {name: value.double() for name, value in part["clusters"].items()}
    if isinstance(factor, CovariateFactor):
        return shares @ factor.profile(clusters).nan_to_num(0.0, LARGEST, -LARGEST)
    assert isinstance(factor, OutcomeFactor)
    risks, floor = risk_of_clusters(factor.model, clusters["theta"], part["shared"]), reference_floor(factor.model)
    return shares @ risks if floor is None else _limited_averages(risks, shares, weights, floor)


def _draws(snapshots: Sequence[Snapshot], factors: Sequence[Factor], overlap: Overlap, sizes: list[Tensor]) -> Tensor:
    """`[clusters, features, draws]`: the share, and then each factor's features. `sizes` are the sampled clusters'."""
    chains, features = len(snapshots[0]["labels"]), 1 + sum(len(factor.features) for factor in factors)
    found = torch.from_numpy(np.empty((len(snapshots), chains, len(overlap.sizes), features)))
    for values, snapshot, sampled in zip(found, snapshots, sizes, strict=True):
        weights = snapshot["weights"].double() * (sampled > 0)
        counts = torch.from_numpy(overlap.counts(snapshot["labels"], weights.shape[1])).mT.double()
        share = counts @ (weights / weights.sum(1, keepdim=True) / sampled.clamp_min(1))[..., None]
        shares = counts.div_(torch.from_numpy(overlap.sizes)[:, None])
        pairs = zip(factors, snapshot["parts"], strict=True)
        torch.cat([share, *(_averages(factor, part, shares, weights) for factor, part in pairs)], 2, out=values)
    return found.flatten(0, 1).permute(1, 2, 0)


def _summarise(draws: Tensor, factors: Sequence[Factor], level: float) -> Tensor:
    """The value, lower and upper end `[3, clusters, features]`. The outcome, if any, is the last factor."""
    last, equal = factors[-1], draws.new_full((1, 1, 1), 1 / draws.shape[2])
    mean, risks, start = draws.mean(2), slice(-len(last.features), None), 1
    for factor in factors:
        if isinstance(factor, CovariateFactor) and (logged := [start + index for index in factor.logged_features]):
            mean[:, logged] = estimates.mean_of_draws(draws[:, logged].movedim(2, 0), equal, 0.0)
        start += len(factor.features)
    if isinstance(last, OutcomeFactor):
        mean[:, risks] = estimates.mean_of_draws(draws[:, risks].movedim(2, 0), equal, reference_floor(last.model))
    ordered = np.ascontiguousarray(draws.numpy())
    ordered.sort(2)  # quantiles are found several times faster in sorted draws
    ends = np.quantile(ordered, estimates.tails(level), axis=2, overwrite_input=True)
    summary = estimates.with_interval(mean, *torch.from_numpy(ends))
    if isinstance(last, OutcomeFactor):
        summary[..., risks] = in_user_units(last.model, summary[..., risks])
    return summary


def tabulate(snapshots: Sequence[Snapshot], factors: Sequence[Factor], partition: Tensor, level: float) -> pd.DataFrame:
    """The table of `Posterior.profiles`, for a partition with any whole numbers as its labels."""
    estimates.tails(level)
    clusters, partition, counts = partition.unique(return_inverse=True, return_counts=True)
    names: list[tuple[str, Any, Any]] = [("share", None, None)]
    names += [("risk" if f.is_outcome else "covariate", *feature) for f in factors for feature in f.features]
    whole = Overlap(torch.zeros_like(partition))
    sampled = [torch.from_numpy(whole.counts(each["labels"], each["weights"].shape[1])[..., 0]) for each in snapshots]
    step = max(_MAX_NUMBERS // (len(snapshots) * len(sampled[0]) * len(names)), 1)
    overlaps = (Overlap(partition, slice(start, start + step)) for start in range(0, len(clusters), step))
    values = torch.cat([_summarise(_draws(snapshots, factors, o, sampled), factors, level) for o in overlaps], 1)

    order = np.argsort([("share", "risk", "covariate").index(kind) for kind, _, _ in names], kind="stable")
    (mean, lower, upper), labels, sizes = (
        values.numpy()[..., order],
        np.array(names, dtype=object)[order],
        counts.numpy(),
    )
    overall = sizes @ mean / sizes.sum()
    overall[0] = np.nan
    return pd.DataFrame(
        {"cluster": clusters.numpy().repeat(len(names)), "size": sizes.repeat(len(names))}
        | {title: np.tile(labels[:, index], len(sizes)) for index, title in enumerate(("kind", "column", "level"))}
        | {
            "mean": mean.ravel(),
            "lower": lower.ravel(),
            "upper": upper.ravel(),
            "overall": np.tile(overall, len(sizes)),
        }
    )
