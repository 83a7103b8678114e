"""Dividing the rows into those that a second fit sees and those that it is scored on, whatever their order."""

import math
from collections.abc import Iterator

import numpy as np

from torchslice.data.repeats import find_copies
from torchslice.data.table import Table
from torchslice.model.screening.variables import order_by_content
from torchslice.posterior.profiles.outcome_values import OutcomeValues
from torchslice.schema import Schema

FOLDS = 4
MAX_ROWS = 16_000
_ENOUGH_ROWS, _ENOUGH_EVENTS = 1000, 100
"""Further folds are scored until so many rows and events are held out. An AUC then has a standard error below 0.03."""
_MIN_ORIGINALS = 40
"""Fewer distinct rows are the cells of a table of counts."""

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


def _originals(schema: Schema, table: Table, order: np.ndarray) -> np.ndarray:
    """For each of the rows in `order`, the first of them that it duplicates, or else itself."""
    covariates = [name for block in schema["blocks"] for name in block["columns"]]
    copies = find_copies(table, covariates, [name for name in schema["missing"] if name not in covariates])
    if copies is None:
        return order
    _, first, inverse = np.unique(copies[order], return_index=True, return_inverse=True)
    return order[first][inverse] if len(first) >= _MIN_ORIGINALS else order


def folds_of(schema: Schema, table: Table, outcomes: OutcomeValues) -> list[Fold]:
    """As many of the `FOLDS` as are needed. Each has its share of every class, and only rows that have an outcome.

    Duplicates lie in one fold and are scored once, since a fit that has seen one of them has seen them all.
    """
    known = order_by_content(_content(schema, table), table.rows)
    known = known[outcomes.known[known]]
    rows = known[:MAX_ROWS]
    originals = _originals(schema, table, rows)
    order = rows[rows == originals]
    strata, scored_in, fold = outcomes.strata[order], np.full(table.rows, -1), np.full(table.rows, -1)
    scored_in[order[strata.argsort(kind="stable")]] = np.arange(len(order)) % FOLDS
    fold[rows] = scored_in[originals]
    events = len(order) - np.bincount(strata).max() or len(order)
    count = min(math.ceil(FOLDS * max(_ENOUGH_ROWS / len(order), _ENOUGH_EVENTS / events)), FOLDS)
    needed, folds = list(_needed_levels(schema, table, outcomes)), []
    classes, examples = np.unique(outcomes.strata[known], return_index=True)
    for index in range(count):
        training, held = (fold >= 0) & (fold != index), scored_in == index
        for codes in needed:
            unseen = held & ~np.isin(codes, codes[training])
            training, held = training | unseen, held & ~unseen
        # A fit that lacked a rare class would number the others otherwise.
        training[known[examples[~np.isin(classes, outcomes.strata[training])]]] = True
        folds.append((training, held))
    return folds
