"""Reading an outcome that has levels."""

import torch
from torch import Tensor

from torchslice.data.table import Table, count_levels
from torchslice.data.values import Level
from torchslice.errors import InputError, listing


def at_most_two_levels(table: Table, column: str) -> list[Level]:
    """The values of a column that must be binary. A third value is refused, with the row that holds it."""
    levels = table.levels(column)
    if len(levels) <= 2:
        return levels
    codes = table.codes(column, levels)
    counts = dict(zip(levels, count_levels(codes, len(levels)), strict=True))
    seen = [level for level in levels if counts[level]]  # a pandas categorical may declare more
    if len(seen) <= 2:
        return seen
    usual = sorted(seen, key=lambda level: (level not in (0, 1), -counts[level]))[:2]
    stray = next(level for level in seen if level not in usual)
    place = table.place(int((codes == levels.index(stray)).nonzero()[0]))
    raise InputError(
        f"Column {column!r} must have two values, but {place} has {stray!r} beside {listing(usual)}. "
        "Correct it, or choose another family."
    )


def read_levels(table: Table, column: str, levels: list[Level | None]) -> Tensor:
    """Level indices as float64, NaN where missing."""
    codes = table.codes(column, levels).double()
    return codes.masked_fill_(codes < 0, torch.nan)
