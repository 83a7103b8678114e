"""Finding categorical columns that are one variable: its dummies, or a column and a recoding of it.

A mixture takes its columns as independent within a cluster, so it can explain such columns only by a cluster
for each level. A relation counts if it holds in every row, and would hardly do so by chance.
"""

import functools
import operator
import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import entr

from torchslice.data.table import Table

_MIN_OVERLAP = 5.0
"""Independent columns that should be 1 together in so many rows are never so with the chance e⁻⁵."""
_MIN_COMPLETE = 0.75
"""A joint column learns little from a row that has only some of its dummies, so this share must have them all."""
_MIN_NATS = 20.0
"""A column must determine another with a chance below e⁻²⁰."""
_MAX_PAIRED = 500
"""With more columns, only those that are named alike or stand together are compared."""
_MAX_RECODINGS = 2
"""More columns than this that follow one column exactly are what clear clusters look like."""
_SCREENED_ROWS = 200
_MAX_SPELLINGS = 20
_NO_AND_YES = (["0", "1"], ["false", "true"], ["no", "yes"], ["n", "y"])


def find_joint_columns(table: Table, columns: list[str], alone: bool) -> list[list[str]]:
    """The sets of `columns` that are one variable each. They are `alone` if the model has no other covariates."""
    variables = find_dummies(table, columns)
    dummies = {name for names in variables for name in names}
    variables += [[name] for name in columns if name not in dummies]
    if 1 < len(variables) <= _MAX_PAIRED:
        merged = _merge_recodings(table, variables)
        variables = variables if alone and len(merged) == 1 else merged
    place = {name: at for at, name in enumerate(columns)}
    sets = [sorted(names, key=place.__getitem__) for names in variables if len(names) > 1]
    return sorted(sets, key=lambda names: place[names[0]])


def find_dummies(table: Table, columns: list[str], named_only: bool = False) -> list[list[str]]:
    """The sets of yes-or-no columns of which at most one is yes in a row. One level may have no dummy.

    Only the rows that have all of a set are evidence, since questions put to different people exclude each other too.
    With `named_only`, a set needs names that begin alike, or else three columns and a yes in every row.
    """
    free = {name: ones for name in columns if (ones := _ones(table, name))}
    seen = {name: _as_bits(~table.absent(name)) for name in free}
    searched, found = _MIN_OVERLAP + np.log(max(len(free), 1)), []
    pairs = 2 * searched * table.rows  # a column from anywhere in the table needs twice the evidence

    def accept(names: list[str], needed: float, named: bool = False) -> None:
        if len(names) < 2 or not all(name in free for name in names):
            return
        ones = 0
        for name in names:
            if ones & free[name]:
                return
            ones |= free[name]
        complete, begun = (
            functools.reduce(join, map(seen.__getitem__, names)) for join in (operator.and_, operator.or_)
        )
        if complete.bit_count() < _MIN_COMPLETE * begun.bit_count():
            return
        counts = np.array([(free[name] & complete).bit_count() for name in names], dtype=float)
        overlap = (counts.sum() ** 2 - counts @ counts) / (2 * complete.bit_count())
        if overlap >= needed and (named or not named_only or (len(names) > 2 and ones.bit_count() == table.rows)):
            found.append(names)
            for name in names:
                del free[name]

    for names in _named_alike(list(free)):
        accept(names, _MIN_OVERLAP, named=True)
    for run in sorted(_exclusive_runs(free), key=len, reverse=True):
        if run := [name for name in run if name in free]:
            accept(_extended(run, free, pairs) if len(free) <= _MAX_PAIRED else run, searched)
    for name in list(free) if len(free) <= _MAX_PAIRED else ():  # a stranger beside it may have spoilt its run
        if name in free:
            accept(_extended([name], free, pairs), searched)
    return found


def _ones(table: Table, name: str) -> int | None:
    """The rows in which a yes-or-no column is yes."""
    column = table.column(name)
    levels = [ways[0] for ways in column.spellings()] if len(column.values) <= _MAX_SPELLINGS else []
    if [str(level).casefold() for level in levels] not in _NO_AND_YES:
        return None
    return _as_bits(table.codes(name, levels).numpy() == 1)


def _as_bits(rows: np.ndarray) -> int:
    """A mask as the bits of a number, so that pairs are quick to compare."""
    return int.from_bytes(np.packbits(rows).tobytes(), "big")


def _named_alike(names: list[str]) -> Iterator[list[str]]:
    """The names that share a beginning such as `region_`, with the shortest beginnings first."""
    by_stem = defaultdict(list)
    for name in names:
        for mark in re.finditer(r"[\W_]+|(?<=[a-z])(?=[A-Z\d])", name):
            by_stem[name[: mark.start()]].append(name)
    return (by_stem[stem] for stem in sorted(by_stem, key=len))


def _exclusive_runs(ones: dict[str, int]) -> Iterator[list[str]]:
    """The runs of neighbouring columns that are never 1 together."""
    run: list[str] = []
    taken = 0
    for name, column in ones.items():
        if taken & column:
            yield run
            run, taken = [], 0
        run.append(name)
        taken = taken | column
    yield run


def _extended(run: list[str], ones: dict[str, int], pairs: float) -> list[str]:
    """The run, with any columns from elsewhere whose count of ones times the others' is at least `pairs`."""
    names, taken = list(run), sum(ones[name] for name in run)
    for name, column in ones.items():
        if not taken & column:
            names.append(name)
            taken = taken | column
    counts = {name: ones[name].bit_count() for name in names}
    for name in sorted(names[len(run) :] if len(run) > 1 else names, key=counts.__getitem__):
        if counts[name] * (sum(counts.values()) - counts[name]) < pairs:
            del counts[name]
    return list(counts)


def _combination_codes(table: Table, names: list[str]) -> np.ndarray:
    """A code from 0 for each row's combination of levels, or -1 where a cell is missing."""
    joined, absent = np.zeros(table.rows, dtype=np.int64), np.zeros(table.rows, dtype=bool)
    for name in names:
        levels = [ways[0] for ways in table.column(name).spellings()]
        codes = table.codes(name, levels).numpy()
        joined, absent = pd.factorize(joined * len(levels) + codes.clip(0))[0], absent | (codes < 0)
    codes = np.full(table.rows, -1, dtype=np.int32)
    codes[~absent] = pd.factorize(joined[~absent])[0]
    return codes


def _merge_recodings(table: Table, variables: list[list[str]]) -> list[list[str]]:
    """Join to each variable those that it determines, as a state does its region. They must miss the same rows."""
    codes = np.stack([_combination_codes(table, names) for names in variables])
    counts = [np.bincount(each[each >= 0]) for each in codes]
    entropy = np.array([entr(each / max(each.sum(), 1)).sum() for each in counts])
    screened, free, merged = codes[:, :: max(table.rows // _SCREENED_ROWS, 1)], np.ones(len(codes), dtype=bool), []
    for at in sorted(range(len(codes)), key=lambda at: -len(counts[at])):
        if not free[at]:
            continue
        free[at] = False
        unlikely = (counts[at].sum() - len(counts[at])) * entropy >= _MIN_NATS + 2 * np.log(len(codes))
        others = np.flatnonzero(free & unlikely)
        for rows in (screened, codes):
            others = others[_determines(rows[at], rows[others])]
        others = others if len(others) <= _MAX_RECODINGS else others[:0]
        free[others] = False
        merged.append([name for each in (at, *others) for name in variables[each]])
    return merged


def _determines(codes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of `others` `[columns, rows]` have one value for each of these `codes`, and are missing with them."""
    _, first, index = np.unique(codes, return_index=True, return_inverse=True)
    return ((others == others[:, first[index]]) & ((others < 0) == (codes < 0))).all(1)
