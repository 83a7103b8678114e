"""Reading an outcome that has levels, and deciding which of two levels is the event."""

import torch
from torch import Tensor

from torchslice.data.table import Table, count_levels
from torchslice.data.values import Level, level_key
from torchslice.errors import InputError, listing

_OPPOSITES: dict[object, Level] = {0: 1, 1: 0, "no": "yes", "yes": "no"}


def _opposite(level: Level | None) -> Level | None:
    return _OPPOSITES.get(level.casefold() if isinstance(level, str) else level)


def _at_most_two(table: Table, column: str) -> list[Level]:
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


def two_levels(table: Table, column: str, positive: Level | None) -> list[Level | None]:
    """The level that is no event, which is None if the column cannot tell, and the level that is."""
    levels = _at_most_two(table, column)
    wanted: list[Level] = [1, "yes"] if positive is None else [positive]
    event = next((level for level in levels if level_key(level) in map(level_key, wanted)), None)
    if event is None and len(levels) == 2:
        if positive is not None:
            raise InputError(f"positive is {positive!r}, but the values of column {column!r} are {listing(levels)}.")
        event = max(levels, key=level_key)
    other = next((level for level in levels if level != event), None)
    if event is None:
        event = (_opposite(other) or 1) if positive is None else positive
    return [_opposite(event) if other is None else other, event]


def read_levels(table: Table, column: str, levels: list[Level | None]) -> Tensor:
    """Level indices as float64, NaN where missing."""
    codes = table.codes(column, levels).double()
    return codes.masked_fill_(codes < 0, torch.nan)
