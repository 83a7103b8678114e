"""Carrying the columns that name a table's rows into the files that have a line for each row."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeAlias

import pandas as pd

from torchslice.data.infer import identifier_columns
from torchslice.data.table import Table
from torchslice.errors import InputError

Identifiers: TypeAlias = dict[str, list[str]]
"""The cells of each such column as text, which is empty where they are missing."""


def find_identifiers(table: Table, taken: Iterable[str | None]) -> list[str]:
    """The identifiers among the columns that have no other role."""
    used, found = {table.find(name) for name in taken if name}, []
    for name, cells in table.cells.items():
        if name not in used:
            with contextlib.suppress(InputError):  # a column that the model does not use may hold anything
                found += identifier_columns(replace(table, cells={name: cells}), set())
    return found


def _as_text(cell: object) -> str:
    """Stata and SPSS store whole numbers as floats, and so does pandas where one is missing."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def read_identifiers(table: Table, names: Iterable[str]) -> Identifiers:
    columns = {name: table.series(name).astype(object) for name in names}
    return {name: [_as_text(cell) for cell in cells.where(cells.notna(), "")] for name, cells in columns.items()}


def with_identifiers(lines: pd.DataFrame, identifiers: Identifiers) -> pd.DataFrame:
    """The identifiers come last, and give way in a clash of names, so the other columns are always found as usual."""
    columns: Identifiers = {}
    for name, cells in identifiers.items():
        while name in lines or name in columns or name == "group":  # that one is in some runs' files only
            name = f"input_{name}"
        columns[name] = cells
    return pd.concat([lines, pd.DataFrame(columns, index=lines.index)], axis=1) if columns else lines
