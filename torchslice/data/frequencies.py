"""Tables in which each row stands for several identical rows, its copies."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice.data import limits
from torchslice.data.table import Slot, Table
from torchslice.errors import InputError


@dataclass
class Expanded(Table):
    """A table of copies. Its messages name the rows that the user gave."""

    origins: np.ndarray = field(kw_only=True)
    """The row of each copy."""

    def place(self, row: int) -> str:
        line = "" if self.lines is None else f" (line {self.lines[row]})"
        return f"row {self.origins[row] + 1:,} of {self.source}{line}"

    def take(self, keep: np.ndarray) -> Table:
        taken = super().take(keep)
        assert isinstance(taken, Expanded)
        taken.origins = self.origins[keep]
        return taken


def expand(table: Table, column: str) -> Expanded:
    """The table with each row as many times as `column` says, in the same order. The column itself stays."""
    return Copies(read_counts(table, column)).of_table(table)


def read_counts(table: Table, column: str) -> np.ndarray:
    """The frequencies `[rows]` in a column, if they are whole numbers and the copies will fit in memory."""
    name = table.require(column)
    if not (table.is_numeric(name) or table.is_padded(name)) or table.quantity(name):
        raise InputError(f"Column {name!r} of {table.source} cannot be the frequencies: it must hold plain numbers.")
    values = table.numbers([name])[:, 0].detach().numpy()
    if (absent := np.isnan(values)).any():
        raise InputError(
            f"The frequency {name!r} is missing in {int(absent.sum()):,} of the rows, first in "
            f"{table.place(int(absent.argmax()))}. Give a row the frequency 0 to leave it out."
        )
    counts = values.round()
    if (wrong := (counts < 0) | ~np.isclose(values, counts, rtol=1e-12, atol=1e-9)).any():  # 0.07 * 100 is not quite 7
        row = int(wrong.argmax())
        raise InputError(
            f"The frequency {name!r} must be a whole number of rows, but {table.place(row)} has {values[row]:.12g}."
            + " Survey weights belong in the option weights." * bool(values[row] > 0)
        )
    if not counts.any():
        raise InputError(f"The frequency {name!r} is 0 in every row of {table.source}, so there is nothing to fit.")
    if counts.sum() > (most := limits.max_rows(len(table.cells))):
        raise InputError(
            f"The frequencies {name!r} add up to {counts.sum():,.15g} rows. Each is held in memory, where there is "
            f"room for {most:,}. Fit a random sample of them. Survey weights belong in the option weights."
        )
    return counts.astype(np.int64)


class Copies:
    """Carries values between the rows that a user gave and their copies, which are the rows that are fitted."""

    def __init__(self, counts: np.ndarray) -> None:
        self.counts, self.rows = counts, len(counts)
        self.origins = np.repeat(np.arange(self.rows), counts)
        """The row of each copy."""
        self.first = (counts.cumsum() - counts)[counts > 0]
        """The first copy of each row that has any."""

    def of_table(self, table: Table) -> Expanded:
        origins = self.origins
        rows = torch.from_numpy(origins)
        matrices = {id(slot.matrix): slot.matrix for slot in table.cells.values() if isinstance(slot, Slot)}
        matrices = {key: matrix[rows.to(matrix.device)] for key, matrix in matrices.items()}
        cells = {
            name: Slot(matrices[id(cells.matrix)], cells.index) if isinstance(cells, Slot) else cells.iloc[origins]
            for name, cells in table.cells.items()
        }
        lines = None if table.lines is None else table.lines[origins]
        parts: dict[str, Any] = {part.name: getattr(table, part.name) for part in fields(Table)}
        parts |= {"cells": cells, "rows": len(origins), "lines": lines, "_columns": {}}
        return Expanded(**parts, origins=origins)

    def repeat(self, values: Tensor) -> Tensor:
        """From `[..., rows]` to `[..., copies]`."""
        return values[..., torch.from_numpy(self.origins).to(values.device)]

    def mean(self, values: Tensor) -> Tensor:
        """From `[copies]` on the CPU to the mean for each row, which is NaN if it has no copies."""
        totals = torch.from_numpy(np.bincount(self.origins, values.numpy(), self.rows))
        return (totals / torch.from_numpy(self.counts)).to(values.dtype)

    def commonest(self, labels: Tensor) -> Tensor:
        """From `[..., copies]` to the label that most of each row's copies have, and in a tie the lowest.

        A row with no copies gets -1. It takes a host sync.
        """
        each = labels.reshape(-1, len(self.origins)).cpu().numpy()
        width, chosen = int(each.max()) + 1, np.full((len(each), self.rows), -1)
        for result, given in zip(chosen, each, strict=True):
            cells, tallies = np.unique(self.origins * width + given, return_counts=True)
            ranked = cells[np.argsort(-tallies, kind="stable")]
            rows, first = np.unique(ranked // width, return_index=True)
            result[rows] = ranked[first] % width
        return torch.from_numpy(chosen).reshape(*labels.shape[:-1], self.rows).to(labels.device)
