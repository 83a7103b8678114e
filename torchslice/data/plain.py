"""A table as plain values, pandas columns and tensors, which is how a pickled `Sampler` holds its rows."""

from dataclasses import fields
from typing import Any

from torchslice.data.table import Slot, Table


def table_as_plain(table: Table) -> dict[str, Any]:
    """The cells and how to read them, without caches or an autograd graph. A `Slot` is its matrix and its index."""
    matrices = {id(slot.matrix): slot.matrix.detach() for slot in table.cells.values() if isinstance(slot, Slot)}
    cells = {
        name: (matrices[id(column.matrix)], column.index) if isinstance(column, Slot) else column
        for name, column in table.cells.items()
    }
    # `format1` is another reading of the file. It is left out, so that these rows are the ones that are read again.
    names = [field.name for field in fields(Table) if not field.name.startswith("_") and field.name != "format1"]
    return {name: getattr(table, name) for name in names} | {"cells": cells}


def table_from_plain(plain: dict[str, Any]) -> Table:
    cells = {name: Slot(*column) if isinstance(column, tuple) else column for name, column in plain["cells"].items()}
    given: dict[str, Any] = plain | {"cells": cells}
    return Table(**given)
