"""Finding the columns that form one matrix, such as an embedding or the pixels of an image."""

import re
from collections.abc import Sequence

import numpy as np

from torchslice.data.table import Table

_WIDE_QUANTILE, _MAX_SPREAD_RATIO = 0.9, 10.0
"""In one unit, nine columns in ten have at most ten times the median sd. Measurements in their own units do not."""


def numbered_sets(table: Table, columns: Sequence[str]) -> list[list[str]]:
    """The sets of two or more `columns` that are in one 2-D entry, or whose names differ only in their numbers."""
    entries = {name: entry for entry, names in table.groups.items() for name in names}
    sets: dict[object, list[str]] = {}
    for name in columns:
        sets.setdefault(entries.get(name) or tuple(re.split(r"\d+", name)), []).append(name)
    return [names for names in sets.values() if len(names) > 1]


def shared_scale(sds: Sequence[float]) -> float | None:
    """The sd of a wide column, if columns with these sds seem to be in one unit."""
    if not (varying := [sd for sd in sds if sd > 0]):
        return None
    median, wide = np.quantile(varying, [0.5, _WIDE_QUANTILE], method="nearest")
    return float(wide) if wide <= _MAX_SPREAD_RATIO * median else None
