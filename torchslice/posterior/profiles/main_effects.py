"""The results of main effects: their table, and the clusters' risks, which then depend on each row's own covariates."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.errors import InputError
from torchslice.mixture.snapshots import outcome_part
from torchslice.numerics.groups import Tensors, sum_by, take
from torchslice.outcomes.family import Family
from torchslice.outcomes.regression.expected import in_user_units, reference_floor, risk_of_clusters
from torchslice.outcomes.regression.likelihood import Regression
from torchslice.outcomes.regression.main_design import MainDesign
from torchslice.posterior import estimates
from torchslice.posterior.draws import evenly_spaced
from torchslice.posterior.profiles.outcome_terms import quantile_kind, quantile_of_mixtures, winsorised_average
from torchslice.schema import Schema

_DRAWS, _MAX_NUMBERS = (40, 400), 2**23
"""The fewest and the most draws of each row's γᵀx that are stored, and their size beyond which they are thinned."""
_BINS = 128
"""For a quantile, a cluster's rows are gathered into so many bins of nearly equal predictors."""


def main_effects(
    snapshots: Sequence[dict[str, Any]], family: Family | None, schema: Schema, level: float
) -> pd.DataFrame:
    """The table of `Posterior.main_effects`."""
    tails, outcome = estimates.tails(level), schema.get("outcome", {})
    if "main_effects" not in outcome:
        raise InputError("This model has no main effects. Give its outcome some, with main_effects= (--main-effects).")
    unit = outcome["unit"] if outcome.get("linear") else 1.0
    predictors = outcome["levels"][1:] if family and family.family_traits().per_level else None
    kept = np.concatenate([outcome_part(snapshot)["shared"]["main_effects"].numpy() for snapshot in snapshots])
    order = {name: place for place, name in enumerate(outcome["main_effects"]["columns"])}
    effects = sorted(MainDesign(outcome["main_effects"]).effects(), key=lambda each: order.get(each.column, len(order)))
    lines = []
    for effect in effects:
        draws = unit * (kept[..., effect.terms] @ effect.weights)
        mean, (lower, upper) = draws.mean(0), np.quantile(draws, tails, axis=0)
        ends = np.minimum(lower, mean), np.maximum(upper, mean)
        lines.append(np.stack([mean, draws.std(0), *ends, (draws > 0).mean(0), mean * effect.sd], 1))
    pairs = list(itertools.product(effects, predictors or (None,)))
    index = pd.Index([f"{effect.name}, {to}" if predictors else effect.name for effect, to in pairs], name="effect")
    table = pd.DataFrame(np.concatenate(lines), index, ["mean", "sd", "lower", "upper", "above_zero", "per_sd"])
    labels = {"column": [effect.column for effect, _ in pairs], "level": [effect.level for effect, _ in pairs]}
    labels |= {"outcome_level": [to for _, to in pairs]} if predictors else {}
    return table.assign(**{name: pd.Series(values, index, dtype=object) for name, values in labels.items()})


def row_offsets(model: Regression, snapshots: Sequence[dict[str, Any]]) -> Tensor:
    """γᵀx of the model's rows in some evenly spaced sweeps, `[sweeps, chains, predictors, rows]`."""
    chains, rows = snapshots[0]["labels"].shape
    draws = min(max(_MAX_NUMBERS // (rows * model.predictors), _DRAWS[0]), _DRAWS[1])
    some = (snapshots[index] for index in evenly_spaced(len(snapshots), draws // chains))
    return model.main_offset(torch.stack([outcome_part(each)["shared"]["main_effects"] for each in some])).float()


@dataclass(frozen=True)
class OwnRisks:
    """Summaries `[3, clusters, features]` over each cluster's rows, with their own covariates, in the user's units.

    A partition is numbered from 0. The fixed effects are at their means, and the area's effect is 0.
    """

    model: Regression
    snapshots: Sequence[dict[str, Any]]
    offsets: Tensor
    """As `row_offsets` gives them."""

    def _sweeps(self) -> Iterator[tuple[dict[str, Any], Tensor, Tensors]]:
        """Each sweep's snapshot, its rows' θ + γᵀx `[chains, rows, entries]`, and the shared parameters."""
        for index, offsets in zip(evenly_spaced(len(self.snapshots), len(self.offsets)), self.offsets, strict=True):
            snapshot = self.snapshots[index]
            part = outcome_part(snapshot)
            own = take(part["clusters"]["theta"].double(), snapshot["labels"].long())
            yield snapshot, own + self.model.widened(offsets.mT), part["shared"]

    def _summary(self, draws: Tensor, level: float) -> Tensor:
        mean = estimates.mean_of_draws(draws, draws.new_full((), 1 / len(draws)), reference_floor(self.model))
        ends = np.quantile(draws.numpy(), estimates.tails(level), axis=0, method="weibull")
        return in_user_units(self.model, estimates.with_interval(mean, *torch.from_numpy(ends)))

    def means(self, partition: Tensor, weights: Tensor | None, level: float) -> Tensor:
        """Of the rows' mean risk."""
        return self._summary(self.mean_draws(partition, weights), level)

    def mean_draws(self, partition: Tensor, weights: Tensor | None) -> Tensor:
        """`[draws, clusters, features]`, standardised."""
        weights = torch.ones_like(partition, dtype=torch.float64) if weights is None else weights
        weights, count, draws = (
            (weights / partition.bincount(weights)[partition]).nan_to_num_(0.0),
            int(partition.max()) + 1,
            [],
        )
        for snapshot, eta, shared in self._sweeps():
            risks = risk_of_clusters(self.model, eta, shared).mT * weights
            if reference_floor(self.model) is None:
                draws.append(sum_by(risks, partition, count).mT)
                continue
            width = snapshot["weights"].shape[1]
            cells = (snapshot["labels"].long() * count + partition)[:, None]
            shares, totals = (
                sum_by(each, cells, width * count).mT.unflatten(1, (width, count))
                for each in (weights.expand_as(cells), risks)
            )
            draws.append(winsorised_average(self.model, snapshot, (totals / shares).where(shares > 0, 0.0), shares))
        return torch.cat(draws)

    def quantiles(self, partition: Tensor, weights: Tensor | None, level: float) -> Tensor:
        """Of the quantile of the mixture of the rows' own distributions."""
        return self._summary(self.quantile_draws(partition, weights), level)

    def quantile_draws(self, partition: Tensor, weights: Tensor | None) -> Tensor:
        """`[draws, clusters, features]`, standardised."""
        weights = torch.ones_like(partition, dtype=torch.float64) if weights is None else weights
        _, etas, shared = zip(*self._sweeps(), strict=True)
        dispersions = {name: torch.cat([each[name] for each in shared]) for name in {"log_dispersion"} & set(shared[0])}
        eta, draws = torch.cat(etas), []
        for rows in partition.argsort(stable=True).split(partition.bincount().tolist()):
            values, shares = eta[:, rows], (weights[rows] / weights[rows].sum()).nan_to_num_(0.0).expand(len(eta), -1)
            if len(rows) > _BINS:
                values, shares = _binned(values, shares)
            draws.append(quantile_of_mixtures(self.model, values, shares[..., None], dispersions))
        return torch.stack(draws, 1)


def own_risk_draws(
    model: Regression, snapshots: Sequence[dict[str, Any]], partition: Tensor, weights: Tensor | None
) -> Tensor:
    """Each cluster's standardised risk `[draws, clusters, features]` in every draw. `model` is bound to the rows."""
    step, found = max(_MAX_NUMBERS // (snapshots[0]["labels"].numel() * model.predictors), 1), []
    for start in range(0, len(snapshots), step):
        some = snapshots[start : start + step]
        effects = torch.stack([outcome_part(each)["shared"]["main_effects"] for each in some])
        own = OwnRisks(model, some, model.main_offset(effects).float())
        found.append((own.quantile_draws if quantile_kind(model) == "risk" else own.mean_draws)(partition, weights))
    return torch.cat(found)


def _binned(values: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted means of `values` `[draws, rows, entries]` in `_BINS` runs of their order, and the runs' shares."""
    for entry in range(values.shape[2]):
        order = values[..., entry].argsort(dim=1, stable=True)
        values, shares = take(values, order), shares.gather(1, order)
    bins = ((shares.cumsum(1) - shares / 2) * _BINS).long().clamp_max_(_BINS - 1)
    totals, sums = sum_by(shares, bins, _BINS), sum_by(values.mT * shares[:, None], bins[:, None], _BINS).mT
    return (sums / totals[..., None]).where(totals[..., None] > 0, values[:, :1]), totals
