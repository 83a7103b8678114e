"""A table of named columns, from any source, that hands out tensors."""

import fnmatch
import hashlib
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.data import limits
from torchslice.data.column import Column
from torchslice.data.values import MISSING, Level, as_level, level_key, tidy
from torchslice.errors import DataWarning, InputError, listing, suggest


def count_levels(codes: Tensor, levels: int) -> list[int]:
    """The rows at each level, from `Table.codes`. Missing cells are not counted."""
    return (codes + 1).bincount(minlength=levels + 1)[1:].tolist()


@dataclass(frozen=True)
class Slot:
    """One column of a 2-D tensor, which stays whole and on its device."""

    matrix: Tensor
    index: int


@dataclass
class Table:
    cells: dict[str, pd.Series | Slot]
    rows: int
    source: str = "the data"
    groups: dict[str, list[str]] = field(default_factory=dict)
    """The columns of each 2-D entry."""
    lines: np.ndarray | None = None
    """Each row's line in its file."""
    missing: Sequence[Level] = MISSING
    decimal: str | None = "."
    notes: list[str] = field(default_factory=list)
    """What was decided about the data that a user should know."""
    _columns: dict[str, Column] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if not self.rows:
            raise InputError(f"There are no rows in {self.source}.")
        if self.rows > limits.ROWS or len(self.cells) > limits.COLUMNS:
            raise InputError(f"{self.source} is past the limit of {limits.ROWS:,} rows and {limits.COLUMNS:,} columns.")
        self._tokens = frozenset(as_level(token) for token in (*self.missing, ""))
        folded = Counter(name.casefold() for name in self.cells)
        self._folded = {name.casefold(): name for name in self.cells if folded[name.casefold()] == 1}

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def place(self, row: int) -> str:
        """A row, in the words of a message."""
        return f"row {row + 1:,} of {self.source}" + ("" if self.lines is None else f" (line {self.lines[row]})")

    def find(self, name: str) -> str | None:
        """The column of this name, ignoring outer spaces and, failing that, letter case."""
        name = tidy(name)
        if len(self.groups.get(name, ())) == 1:
            return self.groups[name][0]
        return name if name in self.cells else self._folded.get(name.casefold())

    def require(self, name: str) -> str:
        found = self.find(name)
        if found is None:
            raise InputError(
                f"There is no column {name!r} in {self.source}. {suggest(name, [*self.groups, *self.cells])}"
            )
        return found

    def select(self, patterns: Iterable[str]) -> list[str]:
        """The columns that names, 2-D entries and globs stand for, each once."""
        chosen: list[str] = []
        for pattern in patterns:
            if found := self.groups.get(pattern) or ([name] if (name := self.find(pattern)) else None):
                chosen += found
                continue
            matches = [name for name in self.cells if fnmatch.fnmatchcase(name, pattern)]
            matches = matches or [
                name for name in self.cells if fnmatch.fnmatchcase(name.casefold(), pattern.casefold())
            ]
            chosen += matches or [self.require(pattern)]
        return list(dict.fromkeys(chosen))

    def series(self, name: str) -> pd.Series:
        cells = self.cells[self.require(name)]
        if isinstance(cells, Slot):
            values = cells.matrix[:, cells.index].detach().cpu()
            return pd.Series((values.float() if values.dtype == torch.bfloat16 else values).numpy())
        return cells

    def column(self, name: str) -> Column:
        name = self.require(name)
        if name not in self._columns:
            try:
                self._columns[name] = Column.of(self.series(name), self._tokens, self.decimal)
            except TypeError:
                raise InputError(
                    f"Column {name!r} of {self.source} holds lists or objects, not single values."
                ) from None
        return self._columns[name]

    def _is_plain_numbers(self, name: str) -> bool:
        cells = self.cells[name]
        numeric = isinstance(cells, Slot) or cells.dtype.kind in "biuf"
        return numeric and all(isinstance(token, str) for token in self._tokens)

    def is_numeric(self, name: str) -> bool:
        """Whether the column is meant as numbers. A few stray words do not make it text."""
        name = self.require(name)
        if self._is_plain_numbers(name):
            return True
        column = self.column(name)
        if column.declared:
            return False
        words = np.array([isinstance(value, str) for value in column.values], dtype=bool)
        counts = column.counts()
        strays = (~words).sum() > 10 and counts[words].sum() < 0.2 * counts.sum()
        return column.ambiguous is not None or not words.any() or bool(strays)

    def absent(self, name: str) -> np.ndarray:
        """Which rows miss this column."""
        name = self.require(name)
        return self.series(name).isna().to_numpy() if self._is_plain_numbers(name) else self.column(name).codes < 0

    def _numbers(self, name: str) -> Tensor:
        cells = self.cells[name]
        if self._is_plain_numbers(name):
            if isinstance(cells, Slot):
                return cells.matrix[:, cells.index].double()
            return torch.from_numpy(cells.to_numpy(dtype=np.float64, na_value=np.nan, copy=True))
        column = self.column(name)
        if column.ambiguous is not None:
            raise InputError(
                f"Column {name!r} of {self.source} holds {column.ambiguous!r}, whose mark may separate decimals or "
                "thousands. Set the option decimal to '.' or ','."
            )
        words = np.array([*(isinstance(value, str) for value in column.values), False])[column.codes]
        if words.any():
            row = int(words.argmax())
            raise InputError(
                f"Column {name!r} must hold numbers, but {self.place(row)} has {column.values[column.codes[row]]!r}. "
                "Correct it, list it in the option missing, or treat the column as categorical."
            )
        values = [np.nan if isinstance(value, str) else value for value in column.values]
        return torch.from_numpy(np.array([*values, np.nan], dtype=np.float64)[column.codes])

    def numbers(self, names: Sequence[str], device: torch.device | None = None) -> Tensor:
        """`[rows, columns]` in float64, NaN where missing. Gradients flow back to tensor inputs."""
        device = device or torch.device("cpu")
        names = [self.require(name) for name in names]
        first = self.cells[names[0]]
        if isinstance(first, Slot) and names in self.groups.values() and self._is_plain_numbers(names[0]):
            values = first.matrix.to(device, torch.float64)
        else:
            values = torch.stack([self._numbers(name).to(device) for name in names], 1)
        if bool((infinite := values.isinf()).any()):
            row, column = infinite.nonzero()[0].tolist()
            raise InputError(
                f"Column {names[column]!r} must hold finite numbers, but {self.place(row)} has "
                f"{values[row, column].item()}. Correct it or leave the cell empty."
            )
        return values

    def levels(self, name: str) -> list[Level]:
        """A pandas categorical's categories, or else the values seen, sorted."""
        spellings = self.column(name).spellings()
        for ways in spellings:
            if len(ways) > 1:
                self.note(f"Column {name!r}: {listing(ways)} are read as one level.")
        return [ways[0] for ways in spellings]

    def codes(self, name: str, levels: Sequence[Level | None], strict: bool = True) -> Tensor:
        """Each row's index into `levels`, -1 where missing. Unless `strict`, an unknown level is missing."""
        column = self.column(name)
        exact = {level: index for index, level in enumerate(levels) if level is not None}
        loose = {level_key(level): index for level, index in reversed(exact.items())}
        lookup = [exact.get(value, loose.get(level_key(value), -2)) for value in column.values]
        codes = np.array([*lookup, -1], dtype=np.int64)[column.codes]
        if (unknown := codes == -2).any():
            values = list(dict.fromkeys(column.values[code] for code in np.unique(column.codes[unknown])))
            problem = f"Column {name!r} has {listing(values)}, first in {self.place(int(unknown.argmax()))}"
            if strict:
                raise InputError(f"{problem}, but its levels are {listing(exact)}.")
            warnings.warn(
                f"{problem}, which training did not see. It is treated as missing.", DataWarning, stacklevel=2
            )
        return torch.from_numpy(np.maximum(codes, -1))

    def take(self, keep: np.ndarray) -> "Table":
        """The rows where `keep` is True."""
        rows = torch.from_numpy(np.flatnonzero(keep))
        matrices = {id(slot.matrix): slot.matrix for slot in self.cells.values() if isinstance(slot, Slot)}
        matrices = {key: matrix[rows.to(matrix.device)] for key, matrix in matrices.items()}
        cells = {
            name: Slot(matrices[id(cells.matrix)], cells.index) if isinstance(cells, Slot) else cells[keep]
            for name, cells in self.cells.items()
        }
        lines = None if self.lines is None else self.lines[keep]
        return replace(self, cells=cells, rows=len(rows), lines=lines, _columns={})

    def with_columns(self, values: dict[str, Level | None]) -> "Table":
        """The table with each named column set to one value, or made wholly missing by None."""
        constant = {
            self.find(name) or name: pd.Series([np.nan if value is None else value] * self.rows)
            for name, value in values.items()
        }
        return replace(self, cells=self.cells | constant, _columns={}) if constant else self

    def fingerprint(self, names: Iterable[str]) -> str:
        """A digest of the values of these columns, whatever the form of the file."""
        digest = hashlib.sha256()
        for name in names:
            if self.is_numeric(name) and (self._is_plain_numbers(self.require(name)) or self._all_numbers(name)):
                digest.update(self._numbers(self.require(name)).detach().cpu().nan_to_num(np.pi).numpy().tobytes())
            else:
                column = self.column(name)
                keys = np.array([*(str(value).casefold() for value in column.values), ""], dtype=object)
                digest.update("\0".join(keys[column.codes]).encode())
        return digest.hexdigest()

    def _all_numbers(self, name: str) -> bool:
        return not any(isinstance(value, str) for value in self.column(name).values)
