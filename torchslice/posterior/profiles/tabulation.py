"""Each cluster's share of the population, its risk, and its covariate profile.

In each draw, a cluster's value is the average over its rows of the value of whichever sampled
cluster holds them (Molitor et al. 2010). No draw's labels need to match another's. A quantile
cannot be averaged, and is that of the mixture of those sampled clusters.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.covariates.base import CovariateFactor
from torchslice.factor import Factor
from torchslice.model.binding import ModelFactors
from torchslice.outcomes.regression.expected import LARGEST, in_user_units, reference_floor, risk_of_clusters
from torchslice.outcomes.regression.factor import OutcomeFactor
from torchslice.outcomes.regression.likelihood import Regression
from torchslice.posterior import estimates
from torchslice.posterior.partitions.overlap import Overlap
from torchslice.posterior.profiles.main_effects import OwnRisks
from torchslice.posterior.profiles.outcome_terms import (
    cluster_quantiles,
    cluster_shapes,
    has_cluster_shapes,
    quantile_kind,
    quantile_of_shares,
    typical_part,
    winsorised_average,
)
from torchslice.posterior.profiles.row_risks import RowRisks

Snapshot = dict[str, Any]
"""One kept sweep of all chains: its `labels`, the mixture's `weights`, and each factor's parameters in `parts`."""

_KINDS = ("share", "risk", "predicted_risk", "median", "shape", "covariate")
_MAX_NUMBERS = 2**24
"""The draws of only so many values are held at once. Further clusters wait for another pass."""


def _risks(model: Regression, snapshot: Snapshot, shares: Tensor) -> Tensor:
    """As `_averages`, for the outcome. The sampled clusters' risks are winsorised by the rule of `estimates`."""
    part = typical_part(model, snapshot)
    if quantile_kind(model) == "risk":
        return quantile_of_shares(model, part, shares)
    risks = risk_of_clusters(model, part["clusters"]["theta"].double(), part["shared"])
    if reference_floor(model) is None:
        return shares @ risks
    return winsorised_average(model, snapshot, risks[:, :, None], shares.mT[..., None])


def _averages(factor: Factor, part: dict[str, Any], snapshot: Snapshot, shares: Tensor) -> Tensor:
    """One sweep's values `[chains, clusters, features]`, from the `shares` `[chains, clusters, sampled clusters]`."""
    if isinstance(factor, OutcomeFactor):
        return _risks(factor.model, snapshot, shares)
    assert isinstance(factor, CovariateFactor)
    clusters = {name: value.double() for name, value in part["clusters"].items()}
    return shares @ factor.data.profile(clusters).nan_to_num(0.0, LARGEST, -LARGEST)


def _draws(snapshots: Sequence[Snapshot], factors: ModelFactors, overlap: Overlap, row_shares: list[Tensor]) -> Tensor:
    """`[clusters, features, draws]`: the share, and then each factor's features."""
    chains, features = len(snapshots[0]["labels"]), 1 + sum(len(factor.features) for factor in factors)
    found = torch.from_numpy(np.empty((len(snapshots), chains, len(overlap.sizes), features)))
    for values, snapshot, row_share in zip(found, snapshots, row_shares, strict=True):
        counts = torch.from_numpy(overlap.counts(snapshot["labels"], row_share.shape[1])).mT.double()
        share = counts @ row_share[..., None]
        shares = counts.div_(torch.from_numpy(overlap.sizes)[:, None]).nan_to_num_(0.0)
        pairs = zip(factors, snapshot["parts"], strict=True)
        torch.cat([share, *(_averages(factor, part, snapshot, shares) for factor, part in pairs)], 2, out=values)
    return found.flatten(0, 1).permute(1, 2, 0)


def _summarise(draws: Tensor, factors: ModelFactors, level: float) -> Tensor:
    """The value, lower and upper end `[3, clusters, features]`."""
    outcome, equal = factors.outcome, draws.new_full((1, 1, 1), 1 / draws.shape[2])
    mean, start = draws.mean(2), 1
    for block in factors.blocks:
        if logged := [start + index for index in block.data.logged_features]:
            mean[:, logged] = estimates.mean_of_draws(draws[:, logged].movedim(2, 0), equal, 0.0)
        start += len(block.features)
    risks = slice(start, None)
    if outcome:
        mean[:, risks] = estimates.mean_of_draws(draws[:, risks].movedim(2, 0), equal, reference_floor(outcome.model))
    ordered = np.ascontiguousarray(draws.numpy())
    ordered.sort(2)  # quantiles are found several times faster in sorted draws
    ends = np.quantile(ordered, estimates.tails(level), axis=2, overwrite_input=True)
    summary = estimates.with_interval(mean, *torch.from_numpy(ends))
    if outcome:
        summary[..., risks] = in_user_units(outcome.model, summary[..., risks])
    return summary


def _row_shares(snapshot: Snapshot, whole: Overlap, weighted: Overlap | None) -> Tensor:
    """`[chains, sampled clusters]`: the share of the population that one row, or one unit of weight, stands for.

    A sampled cluster's weight in the mixture is divided equally between its rows.
    """
    labels, mixture = snapshot["labels"], snapshot["weights"].double()
    sizes = torch.from_numpy(whole.counts(labels, mixture.shape[1])[..., 0])
    totals = sizes if weighted is None else torch.from_numpy(weighted.counts(labels, mixture.shape[1])[..., 0])
    each = mixture * (sizes > 0) / sizes.clamp_min(1)
    return each / (each * totals).sum(1, keepdim=True)


def draws_by_cluster(
    snapshots: Sequence[Snapshot],
    factors: ModelFactors,
    partition: Tensor,
    clusters: int,
    weights: Tensor | None = None,
) -> Iterator[Tensor]:
    """The draws `[some clusters, features, sweeps * chains]` of clusters 0 to `clusters` - 1, a few at a time.

    `partition` is numbered from 0 with no gaps. The features are the share and then each factor's, the outcome last.
    """
    whole = Overlap(torch.zeros_like(partition))
    weighted = None if weights is None else Overlap(torch.zeros_like(partition), weights=weights)
    row_shares = [_row_shares(snapshot, whole, weighted) for snapshot in snapshots]
    features = 1 + sum(len(factor.features) for factor in factors)
    step = max(_MAX_NUMBERS // (len(snapshots) * len(row_shares[0]) * features), 1)
    for start in range(0, clusters, step):
        overlap = Overlap(partition, slice(start, min(start + step, clusters)), weights)
        yield _draws(snapshots, factors, overlap, row_shares)


def tabulate(
    snapshots: Sequence[Snapshot],
    factors: ModelFactors,
    partition: Tensor,
    level: float,
    weights: Tensor | None = None,
    risks: RowRisks | None = None,
    main_offsets: Tensor | None = None,
) -> pd.DataFrame:
    """The table of `Posterior.profiles`, for a partition with any whole numbers as its labels.

    With survey `weights`, each row counts as that many rows, so a cluster whose weights are all 0 is left out.
    With the rows' `main_offsets`, a risk is at each row's own covariates, and else at its sampled cluster's mean.
    """
    estimates.tails(level)
    clusters, partition, counts = partition.unique(return_inverse=True, return_counts=True)
    names: list[tuple[str, Any, Any]] = [("share", None, None)]
    names += [("risk" if f is factors.outcome else "covariate", *feature) for f in factors for feature in f.features]
    chunks = draws_by_cluster(snapshots, factors, partition, len(clusters), weights)
    values = torch.cat([_summarise(draws, factors, level) for draws in chunks], 1)
    of_outcome = factors.outcome.features if factors.outcome else []
    model = factors.outcome.model if factors.outcome else None
    own = OwnRisks(model, snapshots, main_offsets) if model and main_offsets is not None else None

    def quantiles(model: Regression, partition: Tensor) -> Tensor:
        return (own.quantiles if own else partial(cluster_quantiles, model, snapshots))(partition, weights, level)

    if own:
        summarise = own.quantiles if quantile_kind(own.model) == "risk" else own.means
        values[..., -len(of_outcome) :] = summarise(partition, weights, level)
    if risks:
        names += [("predicted_risk", *feature) for feature in of_outcome]
        values = torch.cat([values, risks.predicted_risks(partition, weights, level)], 2)
    if model and quantile_kind(model) == "median":
        names.append(("median", *of_outcome[0]))
        values = torch.cat([values, quantiles(model, partition)], 2)
    if has_cluster_shapes(snapshots):
        names.append(("shape", *of_outcome[0]))
        values = torch.cat([values, cluster_shapes(snapshots, partition, weights, level)], 2)

    order = np.argsort([_KINDS.index(kind) for kind, _, _ in names], kind="stable")
    totals = partition.bincount(weights).numpy()
    present, labels = totals > 0, np.array(names, dtype=object)[order]
    (mean, lower, upper), sizes = values.numpy()[:, present][..., order], counts.numpy()[present]
    overall = np.ma.filled(np.ma.average(np.ma.masked_invalid(mean), 0, totals[present]), np.nan)
    overall[0] = np.nan
    if model and (kind := quantile_kind(model)):
        of_all = quantiles(model, torch.zeros_like(partition))
        overall[labels[:, 0] == kind] = float(of_all[0, 0, 0])
    return pd.DataFrame(
        {"cluster": clusters.numpy()[present].repeat(len(names)), "size": sizes.repeat(len(names))}
        # Unless told, pandas 3 would take words for text, with NaN for None, and later turn other levels into text.
        | {
            title: pd.Series(np.tile(labels[:, index], len(sizes)), dtype=object)
            for index, title in enumerate(("kind", "column", "level"))
        }
        | {
            "mean": mean.ravel(),
            "lower": lower.ravel(),
            "upper": upper.ravel(),
            "overall": np.tile(overall, len(sizes)),
        }
    )
