"""Checking the option `weights` before any sampling."""

import re
import warnings

import numpy as np

from torchslice.data.frequencies import Copies
from torchslice.data.table import Table
from torchslice.errors import DataWarning, InputError
from torchslice.mcmc.problem import Problem
from torchslice.posterior.profiles.survey_weights import column_weights

_COUNT_NAME = re.compile(r"(?i)^n$|(^|[\W_])(freq(uency|uencies|s)?|counts?)($|[\W_])")
_MIN_EXPECTED_REPEATS = 3
"""Where chance would give this many pairs of equal rows, under one sample in twenty has none."""


def check_weights(problem: Problem) -> None:
    """Refuse bad survey weights."""
    if (name := problem.options.weights) is None:
        return
    table, kept = problem.table, problem.kept_rows
    if table.require(name) in problem.schema["missing"]:
        raise InputError(f"Column {name!r} is both the weights and a part of the model. Give each column one role.")
    if problem.counts is not None:  # so that a message names the row that the user gave
        table, kept = table.take(np.isin(np.arange(table.rows), Copies(problem.counts).first)), problem.counts > 0
    column_weights(table, name, kept)


def warn_if_weights_are_frequencies(problem: Problem) -> None:
    table, name = problem.table, problem.options.weights
    if name is None or problem.counts is not None:
        return
    weights = table.numbers([name])[:, 0].detach().numpy()
    if (weights % 1).any() or weights.max() <= 1 or weights.min() == weights.max():
        return
    if _COUNT_NAME.search(name) or _lists_patterns(table, list(problem.schema["missing"]), weights):
        warnings.warn(
            f"The weights {name!r} look like counts of identical rows. Weights do not change the draws, so the "
            f"clusters are those of {table.rows:,} rows and not of {weights.sum():,.0f}. If they are counts, give "
            f"frequencies={name!r} (--frequencies) in place of weights.",
            DataWarning,
            stacklevel=4,
        )


def _lists_patterns(table: Table, names: list[str], weights: np.ndarray) -> bool:
    """Whether the rows are all different patterns of a few levels, as they would not be in a sample of people.

    With many columns a sample has no equal rows either. Counts then show by being 1 in most rows.
    """
    patterns, chance = np.zeros(table.rows, dtype=np.int64), 1.0
    for name in names:
        _, codes, counts = np.unique(table.column(name).codes, return_inverse=True, return_counts=True)
        if len(counts) > table.rows / 2:
            return False
        patterns = np.unique(patterns * len(counts) + codes, return_inverse=True)[1]
        chance *= np.square(counts / table.rows).sum()
    surprising = chance * table.rows * (table.rows - 1) / 2 >= _MIN_EXPECTED_REPEATS
    return bool(patterns.max() + 1 == table.rows and (surprising or np.median(weights) == 1))
