"""Finding rows that are not independent: copies of one another, or several rows of one person.

Equal rows are ordinary in a table of categories or coarse numbers. They count as copies only where chance
cannot explain them, however strongly the columns depend on one another.
"""

import contextlib
import itertools
import math
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtri

from torchslice.data.frequencies import Expanded
from torchslice.data.infer import as_given, identifier_columns, names_a_person, names_an_identifier, names_an_occasion
from torchslice.data.table import Table
from torchslice.errors import DataWarning, InputError

_FEW_VALUES = 10
"""A column of numbers with more distinct values is a measurement."""
_MAX_MEASUREMENTS = 20
"""The chance of a tie in so many is small enough for any purpose."""
_MIN_ROWS, _MIN_SHARE = 3, 0.01
"""Fewer repeats than these change no answer."""
_COMMON_VALUE = 0.1
"""A value in this share of the distinct rows, such as the 0 of a skipped question, says nothing of copying."""
_RARE_TIE, _EXCESS = 0.05, 10
"""Rows that chance would tie this rarely must be tied so many times as often."""
_MARGIN = 1.5
"""Three standard deviations of the square root of a Poisson count."""
_MIN_PATTERNS = 20
"""So many counts have a common divisor by chance once in a million tables."""
_MAX_DESIGNED = 50
"""A full factorial design repeats all its rows equally often. Its factors have at most so many levels."""
_MIN_PEOPLE = 5
_FIRST_CELLS = 100
_MIN_UNNAMED_SHARE = 1 / 3
"""Text such as a finishing time has some ties by chance, and fixes the measurement that it spells."""
_MIN_FILLED = 0.75
"""A panel has rows for this share of its subjects' occasions, even after some have dropped out."""
_SAME_SHARE = 0.9
"""A measurement belongs to the person, and not the visit, if this share of the later rows repeat it."""

_HARM = "The model takes the rows as independent, so it will find clusters that are not there, with too much certainty."


def warn_of_repeats(table: Table, covariates: list[str], others: list[str]) -> None:
    """`others` are the model's other columns, such as the outcome. Copies that frequencies declare do not count."""
    if isinstance(table, Expanded):
        table = as_given(table)
    elif (originals := find_originals(table, covariates, others)) is not None:
        warnings.warn(
            f"{table.rows - len(originals):,} of the {table.rows:,} rows are duplicates: copies of another row in "
            f"every covariate, far more than chance explains. {_HARM} If a join or resampling repeated them, drop "
            "the copies, as with drop_duplicates(). If they are different people, give each distinct row once, "
            "with its count in the option frequencies.",
            DataWarning,
            stacklevel=2,
        )
    if found := _repeated_identifier(table, covariates, others):
        name, people, rows = found
        warnings.warn(
            f"The identifier {name!r} repeats: it has {people:,} values in {rows:,} rows. {_HARM} Keep one row for "
            "each value, such as the first visit or the means, or give each visit columns of its own.",
            DataWarning,
            stacklevel=2,
        )


def _codes(table: Table, name: str) -> np.ndarray:
    """A code from 0 for each distinct cell, in ascending order where they are numbers, and -1 where it is missing."""
    cells = table.series(name)
    if (steps := _small_steps(cells)) is not None:
        codes = ((np.bincount(steps) > 0).cumsum() - 1)[steps]
    else:
        codes = pd.factorize(cells, sort=True)[0] if cells.dtype.kind in "biufmM" else _ranks_of_text(table, name)
    return np.where(absent, -1, codes) if (absent := table.absent(name)).any() else codes


def _small_steps(cells: pd.Series) -> np.ndarray | None:
    """Whole numbers of a small range, less the least. Counting them is quicker than hashing."""
    if cells.dtype != np.int64:
        return None
    values = cells.to_numpy()
    return values - least if int(values.max()) - (least := int(values.min())) <= len(values) else None


def _ranks_of_text(table: Table, name: str) -> np.ndarray:
    column = table.column(name)
    ranks = {way: rank for rank, ways in enumerate(column.spellings()) for way in ways}
    return np.array([*(ranks.get(value, -1) for value in column.values), -1])[column.codes]


def _hashes(table: Table, names: list[str], start: np.ndarray | None = None) -> tuple[np.ndarray, dict[str, np.uint64]]:
    """A number that is equal for equal rows, and what one step in each column's code adds to it."""
    rng = np.random.default_rng(int(start is not None))
    steps = dict(zip(names, rng.integers(2**64, size=len(names), dtype=np.uint64), strict=True))
    hashes = np.zeros(table.rows, dtype=np.uint64) if start is None else start.copy()
    for name, step in steps.items():
        hashes += _codes(table, name).astype(np.uint64) * step
    return hashes, steps


def find_originals(table: Table, covariates: list[str], others: list[str] | None = None) -> np.ndarray | None:
    """One row of each set that is equal in all `covariates`, if chance cannot explain how many are equal."""
    least = max(_MIN_ROWS, _MIN_SHARE * table.rows)
    for count in (2, 40):  # a few columns nearly always tell all the rows apart
        few = covariates[:: -(len(covariates) // count + 1)]
        if len(few) < len(covariates) and table.rows - len(pd.unique(_hashes(table, few)[0])) < least:
            return None
    hashes, steps = _hashes(table, covariates)
    distinct, originals, counts = np.unique(hashes, return_index=True, return_counts=True)
    if not covariates or table.rows - len(distinct) < least:
        return None
    sizes = {
        name: int(np.bincount(_codes(table, name) + 1).astype(bool).sum()) for name in [*covariates, *(others or [])]
    }
    measured = [name for name in covariates if sizes[name] > _FEW_VALUES and table.is_numeric(name)]
    if measured := sorted(measured, key=lambda name: -sizes[name])[:_MAX_MEASUREMENTS]:
        chances = _chances_of_a_tie(np.stack([_codes(table, name)[originals] for name in measured], 1))
        rare = chances < _RARE_TIE
        tied = rare & (counts > 1)
        # Where chance ties rows, as in tight clusters of rounded values, it leaves more of them just one step apart.
        # Two measurements may step together, as the year of birth and the age of the living do.
        moves = np.array([steps[name] for name in measured])
        together = [
            move for one, other in itertools.combinations(moves[:4, None], 2) for move in (one + other, one - other)
        ]
        near = max(int(np.isin(distinct[rare] + move, distinct).sum()) for move in (*moves, *together))
        if tied.sum() >= max(_MIN_ROWS, _EXCESS * chances[rare].sum(), 3 * near) and (counts[tied] - 1).sum() >= least:
            return originals
    counts = np.unique(_hashes(table, others or [], hashes)[0], return_counts=True)[1]
    designed = len(counts) == math.prod(sizes.values()) and counts.min() == counts.max()
    designed &= max(sizes.values()) <= _MAX_DESIGNED
    return originals if not designed and _too_regular(counts) else None


def find_copies(table: Table, covariates: list[str], others: list[str]) -> np.ndarray | None:
    """A number for each row that its copies share, in a table whose duplicates `warn_of_repeats` would warn of."""
    if isinstance(table, Expanded) or find_originals(table, covariates, others) is None:
        return None
    return np.unique(_hashes(table, covariates)[0], return_inverse=True)[1]


def _chances_of_a_tie(codes: np.ndarray) -> np.ndarray:
    """For each of the distinct rows `[rows, measurements]`, how many others would equal it by chance.

    It is the product of its values' shares, raised for the columns' correlations as in a Gaussian copula.
    """
    rows = len(codes)
    scores = ndtri(pd.DataFrame(codes).rank().to_numpy() / (rows + 1))
    scores = (scores - scores.mean(0)) / scores.std(0)
    left = np.linalg.cholesky(scores.T @ scores / rows + 1e-9 * np.eye(codes.shape[1])).diagonal()
    shares = np.stack([np.bincount(column + 1)[column + 1] / rows for column in codes.T], 1)
    return rows * np.where((codes < 0) | (shares > _COMMON_VALUE), 1, (shares / left).clip(max=1)).prod(1)


def _too_regular(counts: np.ndarray) -> bool:
    """Whether the distinct rows occur in numbers that independent rows of any distribution would not give.

    Their counts would be a mixture of Poissons. If f(k) rows occur k times, then k f(k)² ≤ (k + 1) f(k - 1) f(k + 1).
    """
    if len(counts) >= _MIN_PATTERNS and np.gcd.reduce(counts) > 1:
        return True
    roots = np.sqrt(np.append(np.bincount(counts), 0))
    k = np.arange(2, len(roots) - 1)
    allowed = np.sqrt((k + 1) / k) * (roots[k - 1] + _MARGIN) * (roots[k + 1] + _MARGIN)
    return bool(((roots[k] - _MARGIN).clip(0) ** 2 > allowed).any())


def _repeated_identifier(table: Table, covariates: list[str], others: list[str]) -> tuple[str, int, int] | None:
    """A column that names people who have several rows, with the number of people and of their rows."""
    for name, cells in table.cells.items():
        if name not in others and isinstance(cells, pd.Series):
            with contextlib.suppress(InputError):  # a column that the model does not use may hold anything
                if found := _count_people(table, name, covariates, others):
                    return name, *found
    return None


def _count_people(table: Table, name: str, covariates: list[str], others: list[str]) -> tuple[int, int] | None:
    """The number of people and of their rows, if this column names people who have several.

    A name such as `patient_id` is enough. Any other identifier, or text with many values, counts if a measurement
    is the same throughout each person's rows. Under any name, so does a column that has the layout of a panel.
    """
    named, person, cells = names_an_identifier(name), names_a_person(name), table.series(name)
    label = named or not table.is_numeric(name)
    whole = cells.dtype.kind in "iu" or (cells.dtype.kind == "f" and not (cells.head(_FIRST_CELLS).dropna() % 1).any())
    if not (named or ((label or whole) and not table.quantity(name))):
        return None
    codes = _codes(table, name)
    rows = np.flatnonzero(codes >= 0)
    counts = np.bincount(codes[rows])
    people, repeats = int((counts > 0).sum()), len(rows) - int((counts > 0).sum())
    least = max(_MIN_ROWS, (_MIN_SHARE if named else _MIN_UNNAMED_SHARE) * len(rows))
    if people < (_MIN_PEOPLE if person else 2 * _FEW_VALUES) or repeats < least:
        return None
    found = person and name in identifier_columns(table, table.cells.keys() - {name})
    if label and not found:
        _, first, index = np.unique(codes[rows], return_index=True, return_inverse=True)
        later = np.arange(len(rows)) != first[index]
        pairs = rows[later], rows[first[index]][later]
        found = any(other != name and _is_fixed(table, other, *pairs, people) for other in covariates)
    found = found or (not names_an_occasion(name) and _is_panel(table, codes, [*covariates, *others]))
    return (people, len(rows)) if found else None


def _is_panel(table: Table, codes: np.ndarray, columns: list[str]) -> bool:
    """Whether the `codes` name many subjects, nearly all of whom have one row on each of the occasions in a column."""
    seen = codes >= 0
    counts = np.bincount(codes[seen])
    people, visits = (counts > 0).sum(), counts.max()
    if visits >= people or seen.sum() < _MIN_FILLED * people * visits:
        return False
    occasions = (_codes(table, name)[seen] for name in columns if names_an_occasion(name))
    return any(
        len(pd.unique(each)) == visits and len(pd.unique(codes[seen] * (each.max() + 2) + each)) == len(each)
        for each in occasions
    )


def _is_fixed(table: Table, name: str, later: np.ndarray, first: np.ndarray, people: int) -> bool:
    """Whether a measurement is the same in people's `later` rows as in their `first`."""
    if not table.is_numeric(name):
        return False
    codes = _codes(table, name)
    counts, seen = np.bincount(codes[codes >= 0], minlength=1), (codes[later] >= 0) & (codes[first] >= 0)
    varied = (counts > 0).sum() > min(_FEW_VALUES, 0.75 * people) and counts.max() <= counts.sum() / 3
    return bool(varied and seen.sum() >= _MIN_ROWS and (codes[later] == codes[first])[seen].mean() >= _SAME_SHARE)
