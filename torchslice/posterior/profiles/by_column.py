"""The columns that bear on the outcome, each with the outcome's plain average across its values. All is in-sample."""

import contextlib
import warnings
from dataclasses import replace
from itertools import compress
from typing import Any, TypedDict, cast

import numpy as np

from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.model.screening.findings import Covariate, Findings
from torchslice.model.screening.variables import Cells
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.profiles.outcome_values import OutcomeValues
from torchslice.posterior.profiles.typical import nameless_sets

MAX_COLUMNS = 12
_MAX_CELLS, _ROWS_A_BIN, _MIN_ROWS = 10, 100, 10
_MIN_QUOTED_ROWS, _MIN_QUOTED_SHARE = 20, 0.01


class Cell(TypedDict):
    """The rows at one level of a column, or in one range of its numbers, or in which it is missing."""

    level: Any
    range: list[float] | None
    rows: int
    risk: list[float]  # with the ends of its interval


class Ranked(TypedDict):
    """One variable: a column, its dummies, or an embedding."""

    columns: list[str]
    share: float  # of the log likelihood that all variables add in the screening's boosting
    cells: list[Cell]  # none for an embedding, or if the table is gone
    overall: float | None
    outcome_level: Any  # of an outcome with classes, the one whose share differs most between the cells


def ranked_columns(analysis: Analysis, search: bool) -> list[Ranked]:
    """The variables that add most, first. If the model was not screened, there are none without a `search`."""
    stored, screening = analysis.rows.source.stored, analysis.schema.get("screening")
    if "by_column" in stored or not (screening or search):
        return cast(list[Ranked], stored.get("by_column", []))
    gains = [(entry["columns"], entry["gain"]) for entry in screening["ranked"]] if screening else []
    if (table := analysis.rows.table) is None:
        return _ranked(gains)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # the run has given them
        table = replace(table, notes=[]).read_with(analysis.schema.get("units"))
        stored["by_column"] = _described(analysis, table, _ranked(gains if screening else _screened(analysis, table)))
    return cast(list[Ranked], stored["by_column"])


def _ranked(gains: list[tuple[list[str], float]]) -> list[Ranked]:
    total = sum(gain for _, gain in gains)
    return [
        {"columns": columns, "share": float(gain / total), "cells": [], "overall": None, "outcome_level": None}
        for columns, gain in gains[:MAX_COLUMNS]
    ]


def _screened(analysis: Analysis, table: Table) -> list[tuple[list[str], float]]:
    """What screening would have found."""
    assert analysis.model.outcome
    covariates = []
    for block in analysis.schema["blocks"]:
        sets = [] if "levels" in block else nameless_sets(block)
        alone = set(block["columns"]).difference(*sets)
        covariates += [Covariate(names, True, len(names)) for names in sets]
        covariates += [Covariate([name], "levels" not in block) for name in block["columns"] if name in alone]
    with contextlib.suppress(InputError):
        gains = Findings(table, analysis.model.outcome, covariates).gains
        return [(covariates[at].columns, gain) for at, gain in gains.items()]
    return []


def _cells(table: Table, name: str, levels: list[Any] | None) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """Each row's cell, with -1 where it is missing, and the level or range of each."""
    if levels is not None:
        return table.codes(name, levels).numpy(), [{"level": level, "range": None} for level in levels]
    values = table.numbers([name])[:, 0].detach().numpy()
    seen = ~np.isnan(values)
    codes = np.full(len(values), -1)
    if seen.any():
        bins = _MAX_CELLS if seen.sum() >= _MAX_CELLS * _ROWS_A_BIN else _MAX_CELLS // 2
        codes[seen] = Cells.of_numbers(values[seen], bins).codes
    parts = (values[codes == code] for code in range(codes.max() + 1))
    return codes, [{"level": None, "range": [float(part.min()), float(part.max())]} for part in parts]


def _most_varied_class(outcomes: OutcomeValues, codes: np.ndarray) -> int:
    counts = np.zeros((codes.max() + 2, outcomes.strata.max() + 1))
    np.add.at(counts, (codes[outcomes.known] + 1, outcomes.strata[outcomes.known]), 1)
    expected = np.outer(counts.sum(1), counts.sum(0)) / counts.sum()
    return int(np.nansum(np.square(counts - expected) / expected, 0).argmax())


def quotable(cells: list[Cell]) -> list[bool]:
    """Which cells may be quoted as the lowest or highest risk. Chance would choose a small one."""
    least = max(_MIN_QUOTED_ROWS, _MIN_QUOTED_SHARE * sum(cell["rows"] for cell in cells))
    large = [cell["rows"] >= least for cell in cells]
    return large if sum(large) > 1 else [True] * len(cells)


def _range_of_risks(entry: Ranked) -> float:
    risks = [cell["risk"][0] for cell in compress(entry["cells"], quotable(entry["cells"]))]
    return max(risks, default=0.0) - min(risks, default=0.0)


def _described(analysis: Analysis, table: Table, ranked: list[Ranked]) -> list[Ranked]:
    family, schema = analysis.model.outcome, analysis.schema
    assert family
    every = OutcomeValues.of(family, schema["outcome"], table)
    weights = np.ones(table.rows) if analysis.rows.weights is None else analysis.rows.weights.numpy()
    counted = every.known & (weights > 0)
    levels = {
        name: own
        for block in schema["blocks"]
        for name, own in zip(block["columns"], block.get("levels", []), strict=False)
    }

    def with_cells(entry: Ranked, codes: np.ndarray, labels: list[dict[str, Any]]) -> Ranked:
        entry, outcomes = entry | {"cells": []}, every
        if every.kind == "classes":
            outcomes = every.of_class(code := _most_varied_class(every, codes))
            entry["outcome_level"] = schema["outcome"]["levels"][code]
        entry["overall"] = outcomes.take(counted).average(weights[counted])[0]
        sizes = np.bincount(codes[counted] + 1)
        largest = np.sort(np.argsort(-sizes, kind="stable")[: _MAX_CELLS + 2])
        for code in sorted(largest[sizes[largest] >= _MIN_ROWS] - 1, key=lambda code: code < 0):
            rows, label = counted & (codes == code), labels[code] if code >= 0 else {"level": None, "range": None}
            risk = outcomes.take(rows).average(weights[rows])
            entry["cells"].append(cast(Cell, label | {"rows": int(rows.sum()), "risk": risk}))
        if any(isinstance(cell["level"], str) for cell in entry["cells"]):  # words have no order of their own
            entry["cells"].sort(key=lambda cell: (cell["level"] is None, cell["risk"][0]))
        return entry

    def described(entry: Ranked) -> Ranked:
        names = entry["columns"]
        if len(names) > 1 and all(len(levels.get(name, ())) == 2 for name in names):
            dummies = np.stack([table.codes(name, levels[name]).numpy() == 1 for name in names])
            codes = np.where(dummies.any(0), dummies.argmax(0), len(names))  # a row's cell is the dummy that is set
            return with_cells(entry, codes, [{"level": name, "range": None} for name in [*names, "none of these"]])
        if len(names) > 1 and not all(name in levels for name in names):
            return entry
        # Of several recodings, the finest may have too many levels to show those that differ most.
        return max((with_cells(entry, *_cells(table, name, levels.get(name))) for name in names), key=_range_of_risks)

    return list(map(described, ranked))
