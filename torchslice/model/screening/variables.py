"""The covariates as screening sees them: each variable's rows in a few cells, in an order that their content fixes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from torchslice.data.table import Table

BINS = 16
"""A number is cut at this many quantiles, so that a step can begin in either tail."""
_COARSE_BINS, _COARSE_LEVELS = 4, 6
_WILD = 0.01, 3.0
"""A value is wild if it lies beyond the central 98% by three times their range."""


@dataclass(frozen=True)
class Cells:
    """A division of the rows, on which the outcome may take steps."""

    codes: np.ndarray
    """Each row's cell, from 0."""
    ordered: bool = False
    """Whether the cells lie along a line. A cell of missing values then comes first."""
    values: np.ndarray | None = None
    """The numbers that were cut, with NaN where they are missing."""

    @classmethod
    def of_levels(cls, codes: np.ndarray, ordered: bool = False, values: np.ndarray | None = None) -> "Cells":
        """From codes of -1 and above, of which some may be unused."""
        used = np.bincount(codes + 1) > 0
        return cls((used.cumsum() - 1).astype(np.min_scalar_type(used.sum()))[codes + 1], ordered, values)

    @classmethod
    def of_numbers(cls, values: np.ndarray, bins: int = BINS) -> "Cells":
        """Equal values share a cell, and a value that many rows have gets one of its own."""
        return cls.of_levels(quantile_codes(ranks_of(values), bins), True, values)

    @property
    def size(self) -> int:
        return int(self.codes.max()) + 1

    def coarse(self) -> np.ndarray:
        """Codes for a few large cells, of which two variables can be crossed."""
        codes = self.codes.astype(np.int64)
        if self.ordered and self.size > _COARSE_BINS:
            return Cells.of_levels(quantile_codes(codes, _COARSE_BINS)).codes
        places = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))
        return places.clip(max=_COARSE_LEVELS - 1).astype(np.uint8)[codes]


@dataclass(frozen=True)
class Variable:
    """Columns that are kept or set aside together: one column, the dummies of one variable, or an embedding."""

    views: list[Cells]
    """One, but for an embedding, which is seen through its leading components and its clusters."""
    terms: int
    """About how many main effects it takes."""
    matrix: np.ndarray | None = None
    """An embedding's own columns, `[rows, columns]`."""


def ranks_of(values: np.ndarray) -> np.ndarray:
    """Each value's place among the distinct ones, and -1 for NaN."""
    return np.where(np.isnan(values), -1, np.unique(values, return_inverse=True)[1])


def quantile_codes(ranks: np.ndarray, bins: int) -> np.ndarray:
    """The bin in which the middle of each rank's rows lies, and -1 for the rank -1."""
    counts = np.bincount(ranks + 1)[1:]
    middles = (counts.cumsum() - counts / 2) / max(counts.sum(), 1)
    large = counts > counts.sum() / bins
    return np.append(-1, (middles * bins).astype(np.int64) + 2 * large.cumsum() - large)[ranks + 1]


def level_codes(table: Table, columns: Sequence[str]) -> np.ndarray:
    """A code for each row's combination of levels. A lone column's follow its levels, with -1 where it is missing."""
    joined = None
    for name in columns:
        levels = table.levels(name)
        codes = table.codes(name, levels).numpy()
        joined = codes if joined is None else ranks_of((joined + 1) * (len(levels) + 1) + codes)
    assert joined is not None
    return joined


def tamed(values: np.ndarray) -> np.ndarray:
    """The numbers `[rows]` with any wild ones brought in."""
    if np.isnan(values).all():
        return values
    share, reach = _WILD
    low, high = np.nanquantile(values, [share, 1 - share], method="nearest")
    return values.clip(low - reach * (high - low), high + reach * (high - low)) if high > low else values


def order_by_content(columns: Iterable[np.ndarray], rows: int) -> np.ndarray:
    """A shuffle of the rows that is the same whatever order they came in. `columns` hold whole numbers.

    Equal rows are scattered too, since those that frequencies stand for are different people.
    """
    hashes = np.zeros(rows, dtype=np.uint64)
    for codes in columns:
        hashes = _mix(hashes + codes.astype(np.uint64))
    order = hashes.argsort()
    copies = np.arange(rows) - np.searchsorted(hashes[order], hashes[order])
    return order[_mix(hashes[order] + copies.astype(np.uint64)).argsort()]


def _mix(values: np.ndarray) -> np.ndarray:
    """Scatters 64-bit numbers one to one, by odd multipliers and shifts."""
    for multiplier in (0x9E3779B97F4A7C15, 0xD1342543DE82EF95):
        values = (values + np.uint64(1)) * np.uint64(multiplier)
        values ^= values >> np.uint64(32)
    return values
