"""Dividing the rows into those that a second fit sees and those that it is scored on, whatever their order."""

import math
from collections.abc import Iterator

import numpy as np

from torchslice.data.table import Table
from torchslice.model.screening.variables import order_by_content
from torchslice.posterior.profiles.outcome_values import OutcomeValues
from torchslice.schema import Schema

FOLDS = 4
MAX_ROWS = 16_000
_ENOUGH_ROWS, _ENOUGH_EVENTS = 1000, 100
"""Further folds are scored until so many rows and events are held out. An AUC then has a standard error below 0.03."""

Fold = tuple[np.ndarray, np.ndarray]
"""Which rows are for training, and which are held out."""


def _content(schema: Schema, table: Table) -> Iterator[np.ndarray]:
    for name in schema["missing"]:
        if table.is_numeric(name):
            yield (table.numbers([name])[:, 0].detach().nan_to_num(np.pi) + 0.0).numpy().view(np.int64)
        else:
            yield table.codes(name, table.levels(name)).numpy()


def _needed_levels(schema: Schema, table: Table, outcomes: OutcomeValues) -> Iterator[np.ndarray]:
    """The codes of each column in which a fit cannot score a level that it has not seen."""
    yield outcomes.strata
    effects = schema["outcome"]["effects"]
    for name, levels in zip(effects["columns"], effects["levels"], strict=True):
        if levels:
            yield table.codes(name, levels, new_dates=True).numpy()


def folds_of(schema: Schema, table: Table, outcomes: OutcomeValues) -> list[Fold]:
    """As many of the `FOLDS` as are needed. Each has its share of every class, and only rows that have an outcome."""
    order = order_by_content(_content(schema, table), table.rows)
    order = order[outcomes.known[order]][:MAX_ROWS]
    strata, fold = outcomes.strata[order], np.full(table.rows, -1)
    fold[order[strata.argsort(kind="stable")]] = np.arange(len(order)) % FOLDS
    events = len(order) - np.bincount(strata).max() or len(order)
    count = min(math.ceil(FOLDS * max(_ENOUGH_ROWS / len(order), _ENOUGH_EVENTS / events)), FOLDS)
    needed, folds = list(_needed_levels(schema, table, outcomes)), []
    for index in range(count):
        held = fold == index
        for codes in needed:
            held &= np.isin(codes, codes[(fold >= 0) & ~held])
        folds.append(((fold >= 0) & ~held, held))
    return folds
