"""The results that only some outcomes have: the areas' effects, the clusters' own shapes, and quantiles."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.errors import InputError
from torchslice.mixture.predictive import Batch
from torchslice.mixture.snapshots import outcome_part
from torchslice.numerics.groups import Tensors
from torchslice.outcomes.regression.credibility import credibility_of_draws
from torchslice.outcomes.regression.expected import in_user_units, reference_floor
from torchslice.outcomes.regression.likelihood import Regression
from torchslice.posterior import estimates
from torchslice.posterior.partitions.overlap import Overlap
from torchslice.schema import Schema

_MAX_NUMBERS = 2**22
"""The draws of only so many values are held at once."""


def area_effects(snapshots: Sequence[dict[str, Any]], schema: Schema, level: float) -> pd.DataFrame:
    """The table of `Posterior.area_effects`."""
    tails, described = estimates.tails(level), schema.get("outcome", {})
    if "spatial" not in described:
        raise InputError("This model has no areas. Give its outcome a spatial term, with spatial=ts.CAR(...).")
    areas, unit = described["spatial"]["areas"], described["unit"] if described.get("linear") else 1.0
    kept = [outcome_part(snapshot)["shared"]["area_effects"] for snapshot in snapshots]
    step, chunks = max(_MAX_NUMBERS // (len(kept) * len(kept[0])), 1), []
    for start in range(0, len(areas), step):
        draws = unit * torch.cat([effects[:, start : start + step] for effects in kept]).T.contiguous().numpy()
        draws.sort(1)  # quantiles are found several times faster in sorted draws
        mean, (lower, upper) = draws.mean(1), np.quantile(draws, tails, axis=1)
        chunks.append([mean, draws.std(1), np.minimum(lower, mean), np.maximum(upper, mean), (draws > 0).mean(1)])
    columns = ["mean", "sd", "lower", "upper", "above_zero"]
    return pd.DataFrame(np.hstack(chunks).T, pd.Index(areas, name=described["columns"][-1]), columns)


def has_cluster_shapes(snapshots: Sequence[dict[str, Any]]) -> bool:
    return "mean_shape" in outcome_part(snapshots[0])["shared"]


def typical_part(model: Regression, snapshot: dict[str, Any]) -> dict[str, Any]:
    """The outcome's parameters, where each θ includes the mean of any γᵀx over the sampled cluster's rows."""
    part = outcome_part(snapshot)
    if (offsets := part["clusters"].get("mean_offsets")) is None:
        return part
    return part | {"clusters": {"theta": part["clusters"]["theta"] + model.widened(offsets)}}


def winsorised_average(model: Regression, snapshot: dict[str, Any], risks: Tensor, chances: Tensor) -> Tensor:
    """`[chains, clusters, features]`, by the rule of `estimates`, for an outcome that has a `reference_floor`.

    `risks` and their `chances` broadcast to `[chains, sampled clusters, clusters, features]`.
    """
    sizes, floor = snapshot["labels"].shape[1] * snapshot["weights"].double(), reference_floor(model)
    assert floor is not None
    credibility = credibility_of_draws(model, typical_part(model, snapshot), sizes, snapshot.get("credibility"))
    limits, _ = estimates.cluster_limits(risks, chances, credibility[..., None, None], floor)
    return (chances * risks.clamp(-limits, limits)).sum(1)


def _mixtures(
    snapshots: Sequence[dict[str, Any]], partition: Tensor, weights: Tensor | None
) -> Iterator[tuple[dict[str, Any], Tensor]]:
    """Each sweep's parameters of the outcome, and the shares `[chains, clusters, sampled clusters]` of the rows."""
    overlap = Overlap(partition, weights=weights)
    for snapshot in snapshots:
        part = outcome_part(snapshot)
        counts = torch.from_numpy(overlap.counts(snapshot["labels"], part["clusters"]["theta"].shape[1])).mT.double()
        yield part, (counts / torch.from_numpy(overlap.sizes)[:, None]).nan_to_num_(0.0)


def draws_of_shapes(snapshots: Sequence[dict[str, Any]], partition: Tensor, weights: Tensor | None = None) -> Tensor:
    """`[sweeps * chains, clusters, 1]`. A draw averages the shapes of the cluster's rows."""
    pairs = _mixtures(snapshots, partition, weights)
    return torch.cat([shares @ part["clusters"]["theta"][..., 1:].double().exp() for part, shares in pairs])


def cluster_shapes(
    snapshots: Sequence[dict[str, Any]], partition: Tensor, weights: Tensor | None, level: float
) -> Tensor:
    """Each cluster's shape and its interval, `[3, clusters, 1]`."""
    values = draws_of_shapes(snapshots, partition, weights)
    ends = np.quantile(values.numpy(), estimates.tails(level), axis=0)
    return estimates.with_interval(values.mean(0), *torch.from_numpy(ends))


def quantile_kind(model: Regression) -> str | None:
    """The kind of the profiles' line that is a quantile, and so no average of the sampled clusters' own values."""
    return ("risk" if model.traits.quantile else "median") if model.traits.mixture_quantile else None


def quantile_of_mixtures(model: Regression, theta: Tensor, weights: Tensor, shared: Tensors) -> Tensor:
    assert model.traits.mixture_quantile
    dispersion = shared["log_dispersion"].exp() if model.traits.dispersion else None
    return model.traits.mixture_quantile(theta, weights, dispersion)


def quantile_of_shares(model: Regression, part: dict[str, Any], shares: Tensor) -> Tensor:
    """That quantile `[chains, clusters, 1]`, from the `shares` `[chains, clusters, sampled clusters]`."""
    return quantile_of_mixtures(model, part["clusters"]["theta"].double(), shares.mT, part["shared"])[..., None]


def cluster_quantiles(
    model: Regression, snapshots: Sequence[dict[str, Any]], partition: Tensor, weights: Tensor | None, level: float
) -> Tensor:
    """Each cluster's quantile and its interval in the user's units, `[3, clusters, 1]`."""
    pairs = zip(snapshots, _mixtures(snapshots, partition, weights), strict=True)
    values = torch.cat([quantile_of_shares(model, typical_part(model, each), shares) for each, (_, shares) in pairs])
    mean = estimates.mean_of_draws(values, values.new_full((), 1 / len(values)), reference_floor(model))
    ends = np.quantile(values.numpy(), estimates.tails(level), axis=0)
    return in_user_units(model, estimates.with_interval(mean, *torch.from_numpy(ends)))


def quantile_given(model: Regression, batch: Batch, chances: Tensor, rows: slice) -> Tensor:
    """Each draw's quantile `[draws, 1, rows]`, from the `chances` `[draws, clusters + 1, rows]`, a new cluster last."""
    model.require_areas()
    known, fresh, shared = batch.of_outcome()
    new = (chances[:, -1:] / fresh.shape[1]).expand(-1, fresh.shape[1], -1)
    theta, weights = torch.cat([known, fresh], 1), torch.cat([chances[:, :-1], new], 1).double()
    return quantile_of_mixtures(model, theta, weights, shared)[:, None] + model.offset(shared, rows, torch.float64)
