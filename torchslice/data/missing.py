"""The option `missing`, for the cells that are not compared with it as text: declared categories and typed dates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torchslice.data import dates, matching
from torchslice.data.table import Slot, Table
from torchslice.data.values import Level, as_level


def with_missing(table: Table, missing: Sequence[Level]) -> Table:
    """The table without the cells that the user listed. The usual words, such as `NA`, may be declared levels."""
    tokens = {as_level(token) for token in missing}
    times = [text for text in map(str, missing) if dates.parse_date(text) or dates.parse_duration(text) is not None]
    changed = {}
    for name, cells in table.cells.items():
        if isinstance(cells, Slot):
            continue
        if isinstance(cells.dtype, pd.CategoricalDtype):
            if listed := [level for level in cells.cat.categories if as_level(level) in tokens]:
                changed[name] = cells.cat.remove_categories(listed)
        elif times and not table.holds_lists(name) and (quantity := table.quantity(name)) and quantity.is_time:
            _, distance = matching.nearest(quantity.values, matching.positions(times, quantity))
            if np.any(same := distance <= quantity.tolerance):
                changed[name] = cells.mask(same)
    if not changed:
        return table
    former = {name: table.series(name) for name in changed} | (table.former or {})
    return replace(table, cells=table.cells | changed, former=former, _columns={})
