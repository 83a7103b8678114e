"""The plain values among the rows that a partition lists in each cluster. No draw has a part in them.

A profile's mean averages over the sampled clusters that hold a cluster's rows. Where clusters overlap, those hold
other rows too, and where a column is missing, their value comes from the prior. These values have neither fault.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.data.table import Table
from torchslice.model.model import Model
from torchslice.outcomes.family import Family
from torchslice.posterior.diagnostics.monte_carlo import FINE_ROUNDING
from torchslice.schema import OutcomeSchema, Schema

FOR_CONTRASTS = ["winsorised", "centre", "spread", "variance"]
"""A covariate's mean in the cluster, and its mean and sd in the whole table, all with wild values drawn in. Last is a
number's plain variance in the cluster, which an earlier release did not store."""
COLUMNS = ["observed", "cells", *FOR_CONTRASTS]

_TAIL = 0.005
"""The share of a column's cells that are winsorised at each end."""
_MAX_SURVIVING = 0.1
"""If a greater share lives to a cluster's last time, and some times are censored, the rows do not show their mean."""

Line = tuple[tuple[str, Any, Any], list[Any]]
"""The kind, column and level of a line of the profiles, and the first few of `COLUMNS`, each for all clusters."""


@dataclass(frozen=True)
class _Rows:
    labels: np.ndarray
    weights: np.ndarray
    clusters: int

    def seen(self, mask: np.ndarray) -> "_Rows":
        """The rows in `mask`, which has an entry for each of these."""
        return _Rows(self.labels[mask], self.weights[mask], self.clusters)

    @property
    def cells(self) -> np.ndarray:
        return np.bincount(self.labels[self.weights > 0], minlength=self.clusters)

    def sums(self, values: np.ndarray | float = 1.0) -> np.ndarray:
        return np.bincount(self.labels, self.weights * values, self.clusters)

    def means(self, values: np.ndarray) -> np.ndarray:
        return self.sums(values) / self.sums()

    def overall(self, values: np.ndarray) -> float:
        return float((self.weights * values).sum() / self.weights.sum())

    def by_cluster(self) -> list[np.ndarray]:
        """The indices of each cluster's rows that have any weight."""
        counted = np.flatnonzero(self.weights > 0)
        return np.split(counted[np.argsort(self.labels[counted], kind="stable")], self.cells.cumsum()[:-1])


def _of_levels(rows: _Rows, codes: np.ndarray, levels: int) -> Iterator[list[Any]]:
    rows, codes = rows.seen(codes >= 0), codes[codes >= 0]
    sums = np.bincount(codes * rows.clusters + rows.labels, rows.weights, levels * rows.clusters).reshape(levels, -1)
    cells = rows.cells
    for shares, overall in zip(sums / sums.sum(0), sums.sum(1) / sums.sum(), strict=True):
        yield [shares, cells, shares, overall, np.sqrt(overall * (1 - overall))]


def _of_numbers(rows: _Rows, values: np.ndarray) -> list[Any]:
    rows, values = rows.seen(~np.isnan(values)), values[~np.isnan(values)]
    tame = values
    if len(values) > 3:
        low, high = np.quantile(values, _TAIL, method="higher"), np.quantile(values, 1 - _TAIL, method="lower")
        tame = values.clip(low, high) if low < high else values
    centre = rows.overall(tame)
    spread = np.sqrt(rows.overall(np.square(tame - centre))) if len(tame) and np.ptp(tame) else 0.0
    means = rows.means(values)
    return [means, rows.cells, rows.means(tame), centre, spread, rows.means(np.square(values - means[rows.labels]))]


def _quantile(values: np.ndarray, weights: np.ndarray, quantile: float) -> float:
    if not len(values):
        return np.nan
    if not np.ptp(weights):
        return float(np.quantile(values, quantile))
    return float(np.quantile(values, quantile, weights=weights, method="inverted_cdf"))


def _survival(times: np.ndarray, events: np.ndarray, weights: np.ndarray, horizon: float | None) -> tuple[float, float]:
    """The mean and median of the Kaplan-Meier curve. Up to a `horizon`, the curve is level after the last time."""
    if not len(times):
        return np.nan, np.nan
    times, places = np.unique(times, return_inverse=True)
    at_risk = np.bincount(places, weights)[::-1].cumsum()[::-1]
    surviving = np.cumprod([1.0, *(1 - np.bincount(places, weights * events) / at_risk)])
    ends = np.append(times, np.nan)  # a curve that stays at a half has the middle of that interval as its median
    median = np.mean([ends[(surviving[1:] > 0.5 + slack).sum()] for slack in (-FINE_ROUNDING, FINE_ROUNDING)])
    if horizon is None and not events.all() and surviving[-2] > _MAX_SURVIVING:
        return np.nan, float(median)
    return float(surviving @ np.diff([0.0, *times, horizon or times[-1]])), float(median)


def _of_outcome(rows: _Rows, family: Family, schema: OutcomeSchema, table: Table) -> Iterator[Line]:
    """A risk is per trial or per unit of exposure. Beside a predicted count stands the mean count of a row."""
    traits = family.family_traits()
    fields = {name: each.detach().cpu().numpy() for name, each in traits.encode(schema, table).items()}
    seen, column, unit = ~np.isnan(fields["y"]), schema["columns"][0], schema.get("unit", 1.0)
    rows, fields = rows.seen(seen), {name: each[seen] for name, each in fields.items()}
    y, weights = fields["y"], rows.weights
    risks: dict[Any, Any]
    if "levels" in schema:
        levels = list(enumerate(schema["levels"]))[0 if traits.per_level else -1 :]
        risks = {level: rows.means(y == code) for code, level in levels}
    elif traits.survival:
        times, events, horizon = np.exp(y), fields["event"], schema.get("horizon")
        found = unit * np.array([_survival(times[i], events[i], weights[i], horizon) for i in rows.by_cluster()])
        risks = {None: found[:, 0]}
        yield ("median", column, None), [found[:, 1], rows.cells]
    else:
        y = table.numbers([column])[:, 0].detach().numpy()[seen]
        if traits.quantile:
            risks = {None: [_quantile(y[i], weights[i], traits.quantile) for i in rows.by_cluster()]}
        else:
            risks = {None: rows.sums(y) / rows.sums(fields.get("trials", fields.get("exposure", 1.0)))}
    for level, values in risks.items():
        yield ("risk", column, level), [values, rows.cells]
        yield ("predicted_risk", column, level), [rows.means(y) if "exposure" in fields else values, rows.cells]
    if "horizon" in schema:
        yield ("shape", column, None), [np.nan, rows.cells]


def _lines(rows: _Rows, model: Model, schema: Schema, table: Table) -> Iterator[Line]:
    yield ("share", None, None), [rows.sums() / rows.weights.sum(), rows.cells]
    if model.outcome:
        yield from _of_outcome(rows, model.outcome, schema["outcome"], table)
    for block in schema["blocks"]:
        for column, levels in zip(block["columns"], block.get("levels", [None] * len(block["columns"])), strict=True):
            if levels is None:
                yield ("covariate", column, None), _of_numbers(rows, table.numbers([column])[:, 0].detach().numpy())
            else:
                shares = _of_levels(rows, table.codes(column, levels).numpy(), len(levels))
                yield from zip([("covariate", column, level) for level in levels], shares, strict=True)


@dataclass(frozen=True)
class Observed:
    """The values of one partition. The fields are plain, so that a run can store them in place of its table."""

    partition: Tensor
    names: list[tuple[str, Any, Any]]
    """The kind, column and level of each line."""
    values: Tensor
    """`[clusters, lines, COLUMNS]`"""

    @classmethod
    def of(cls, model: Model, schema: Schema, table: Table, partition: Tensor, weights: Tensor | None) -> "Observed":
        """For a partition that is numbered from 0. With survey `weights`, a cell whose weight is 0 is not counted."""
        each = np.ones(len(partition)) if weights is None else weights.numpy()
        rows = _Rows(partition.numpy(), each, int(partition.max()) + 1)
        with np.errstate(all="ignore"):  # a cluster with no observed cell gets NaN
            lines = list(_lines(rows, model, schema, table.read_with(schema.get("units"))))
        values = np.full((rows.clusters, len(lines), len(COLUMNS)), np.nan)
        for line, (_, found) in enumerate(lines):
            for index, column in enumerate(found):
                values[:, line, index] = column
        return cls(partition.int(), [name for name, _ in lines], torch.from_numpy(values))


def with_observed(profiles: pd.DataFrame, partition: Tensor, observed: Observed | None) -> pd.DataFrame:
    """The `profiles` of a partition with `COLUMNS`. `observed` is of the same partition, in any numbering, or None."""
    values = np.full((len(profiles), len(COLUMNS)), np.nan)
    if observed:
        numbers, first_rows = np.unique(partition.numpy(), return_index=True)
        clusters = observed.partition.numpy()[first_rows][numbers.searchsorted(profiles.cluster)]
        places = {name: index for index, name in enumerate(observed.names)}
        levels = profiles.level.astype(object).where(profiles.level.notna(), None)
        columns = profiles.column.astype(object).where(profiles.column.notna(), None)
        lines = np.array([places.get(name, -1) for name in zip(profiles.kind, columns, levels, strict=True)])
        values[lines >= 0, : observed.values.shape[2]] = observed.values.numpy()[clusters, lines][lines >= 0]
    return profiles.assign(**dict(zip(COLUMNS, values.T, strict=True)))
