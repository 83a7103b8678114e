"""A table of named columns, from any source. Each column can be read as numbers or as levels."""

import fnmatch
import functools
import hashlib
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.data import limits, matching
from torchslice.data.column import Column
from torchslice.data.dates import DAY
from torchslice.data.quantities import DAYS, MAX_STRAY_SHARE, YEARS, Quantity, from_times, parse_quantity
from torchslice.data.values import MISSING, SPREADSHEET_ERRORS, Level, as_level, level_key, tidy
from torchslice.errors import DataWarning, InputError, listing, suggest

_MAX_CODES = 10
"""A column of words and at most this many different numbers holds codes, not measurements with stray words."""
_FIRST_CELLS = 100
_LIKELY_YEARS = 1500, 2500
"""Plain numbers in this range may be dates in years, as those of `Posterior.sample` are."""
Units = Mapping[str, Mapping[str, Any]]


def count_levels(codes: Tensor, levels: int) -> list[int]:
    """The rows at each level, from `Table.codes`. Missing cells are not counted."""
    return (codes + 1).bincount(minlength=levels + 1)[1:].tolist()


@dataclass(frozen=True)
class Slot:
    """One column of a 2-D tensor, which stays whole and on its device."""

    matrix: Tensor
    index: int


@dataclass(frozen=True)
class Format1:
    """How runs stored in format 1 read a file. They can only resume on the very table that they began with."""

    decimal: str | None
    units_row: tuple[int, dict[str, str]] | None
    """The line and the cells of a row of units, which those runs took for data."""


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
    format1: Format1 | None = None
    fitted_units: Units | None = None
    """What `units` gave for the table that a model was fitted to, if this table is read for that model."""
    nanoseconds: bool = False
    """Whether durations are counted in nanoseconds, as in runs stored without units, and not in days."""
    former: dict[str, pd.Series] | None = None
    """The columns that earlier releases read otherwise, as they read them. Only the whole table keeps them."""
    earlier: bool = False
    """Whether the table is read for a model that such a release fitted."""
    constants: frozenset[str] = frozenset()
    """The columns that `with_columns` set, which are on the model's scale already."""
    _columns: dict[str, Column] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if not self.rows:
            raise InputError(f"There are no rows in {self.source}.")
        limits.check_shape(self.rows, len(self.cells), self.source)
        self._tokens = frozenset(as_level(token) for token in (*self.missing, ""))
        folded = Counter(name.casefold() for name in self.cells)
        self._folded = {name.casefold(): name for name in self.cells if folded[name.casefold()] == 1}

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn_once(self, text: str) -> None:
        if text not in self.notes:
            warnings.warn(text, DataWarning, stacklevel=3)
            self.notes.append(text)

    def place(self, row: int) -> str:
        """Where a row is, for use in a message."""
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
            cells = self.series(name)
            if cells.dtype.kind == "m":
                cells = cells.dt.as_unit("ns") if self.nanoseconds else cells / DAY
            self._columns[name] = self._factorize(name, cells, SPREADSHEET_ERRORS)
        return self._columns[name]

    def _factorize(self, name: str, cells: pd.Series, also_missing: frozenset[str] = frozenset()) -> Column:
        try:
            return Column.of(cells, self._tokens | also_missing, self.decimal)
        except TypeError:
            raise InputError(
                f"Column {name!r} of {self.source} holds lists or objects, not single values. Leave it out."
            ) from None

    @functools.cached_property
    def _quantities(self) -> dict[str, Quantity | None]:
        return {}

    def quantity(self, name: str) -> Quantity | None:
        """The column as numbers, if it holds dates, durations or numbers with a unit."""
        name = self.require(name)
        if name not in self._quantities:
            self._quantities[name] = self._read_quantity(name)
        return self._quantities[name]

    def _read_quantity(self, name: str) -> Quantity | None:
        if self._is_plain_numbers(name):
            return None
        cells = self.series(name)
        if cells.dtype.kind in "mM":
            return None if cells.dtype.kind == "m" and self.nanoseconds else from_times(cells)
        return parse_quantity(cells, self.column(name), self.decimal, self._fitted(name))

    @functools.cached_property
    def _fitted_by_column(self) -> dict[str | None, Mapping[str, Any]]:
        return {self.find(column): how for column, how in (self.fitted_units or {}).items()}

    def _fitted(self, name: str) -> Mapping[str, Any]:
        return self._fitted_by_column.get(name, {})

    def units(self, names: Iterable[str]) -> dict[str, dict[str, Any]]:
        """How each column is read: its unit if any, the order of day and month, and whether it is plain numbers."""
        units: dict[str, dict[str, Any]] = {}
        for name in names:
            if (quantity := self.quantity(name)) and not quantity.problem:
                units[name] = {"unit": quantity.unit, "order": quantity.order, "plain": not quantity.unit}
            else:
                units[name] = {"unit": "", "order": "", "plain": quantity is None and self.is_numeric(name)}
        return units

    def read_with(self, units: Units | None) -> "Table":
        """The table as a fitted model must read it. `units` is from its schema, and None if that has none."""
        if units and any("plain" in how for how in units.values()):
            return self if units is self.fitted_units else replace(self, fitted_units=units)
        if self.earlier:
            return self
        cells = self.cells | (self.former or {})
        return replace(self, cells=cells, fitted_units=units, nanoseconds=units is None, earlier=True, _columns={})

    def _check_kind(self, name: str, as_numbers: bool) -> None:
        """Refuse dates or durations where a fitted model had plain numbers, and plain numbers where it had dates."""
        fitted, quantity = self._fitted(name), self.quantity(name)
        if name in self.constants or not (fitted or self.earlier):
            return
        column, unit = f"Column {name!r} of {self.source}", fitted.get("unit")
        if quantity and quantity.is_time and not unit and (as_numbers or fitted.get("plain")):
            raise InputError(
                f"{column} holds {'dates' if quantity.is_date else 'durations'}, but the model was fitted to plain "
                "numbers there. Pass numbers on that scale, or fit the model again."
            )
        if quantity or unit not in (YEARS, DAYS) or not self.is_numeric(name) or self.absent(name).all():
            return
        if unit == YEARS:
            years = matching.positions(self.column(name).values, None)
            if not (as_numbers and ((years >= _LIKELY_YEARS[0]) & (years <= _LIKELY_YEARS[1])).all()):
                raise InputError(
                    f"{column} holds plain numbers, but the model was fitted to dates there. Pass dates, such as "
                    "2024-12-31."
                )
        self.warn_once(f"{column} holds plain numbers, which are taken to be in {unit}, as the model's are.")

    def as_format1(self) -> "Table":
        """The table with the rows and the decimal mark that a run stored without units began with."""
        if self.format1 is None:
            return self
        table = replace(self, decimal=self.format1.decimal, format1=None, _columns={})
        if self.format1.units_row is None or self.lines is None:
            return table
        line, units = self.format1.units_row
        cells = {name: pd.Series([units.get(name, ""), *self.series(name)], dtype=object) for name in self.cells}
        return replace(table, cells=cells, rows=self.rows + 1, lines=np.append(line, self.lines))

    def as_cells(self, name: str, numbers: np.ndarray) -> Any:
        """Numbers on the scale of `numbers`, in the form of the column's own cells: years become dates again."""
        quantity = self.quantity(name)
        if quantity is None or any(isinstance(value, str) for value in numbers):  # levels are cells already
            return numbers
        return quantity.as_cells(numbers, self.series(name))

    def _is_plain_numbers(self, name: str) -> bool:
        cells = self.cells[name]
        numeric = isinstance(cells, Slot) or cells.dtype.kind in "biuf"
        return numeric and all(isinstance(token, str) for token in self._tokens)

    def is_numeric(self, name: str) -> bool:
        """Whether the column is meant as numbers. A few stray words do not make it text."""
        name = self.require(name)
        if self._is_plain_numbers(name):
            return True
        if isinstance(self.series(name).dtype, pd.CategoricalDtype):
            return False
        if quantity := self.quantity(name):
            return not quantity.mixed
        return not self.column(name).coded and _is_mostly_numbers(self.column(name))

    def is_padded(self, name: str) -> bool:
        """Whether the cells are numbers but for leading zeros. They are codes, unless their role calls for numbers."""
        column = self.column(name)
        return column.coded and not column.declared and not any(isinstance(value, str) for value in column.values)

    def holds_lists(self, name: str) -> bool:
        """Whether the cells are lists or records, which no model can use."""
        cells = self.cells[self.require(name)]
        if isinstance(cells, Slot) or cells.dtype.kind != "O":
            return False
        return any(map(pd.api.types.is_list_like, cells.dropna().head(_FIRST_CELLS)))

    def absent(self, name: str) -> np.ndarray:
        """Which rows miss this column."""
        name = self.require(name)
        if self._is_plain_numbers(name) or self.series(name).dtype.kind in "mM":
            return np.asarray(self.series(name).array.isna())
        return self.column(name).codes < 0

    def _numbers(self, name: str) -> Tensor:
        cells = self.cells[name]
        self._check_kind(name, as_numbers=True)
        if self._is_plain_numbers(name):
            if isinstance(cells, Slot):
                return cells.matrix[:, cells.index].double()
            return torch.from_numpy(cells.to_numpy(dtype=np.float64, na_value=np.nan, copy=True))
        if quantity := self.quantity(name):
            return self._quantity_numbers(name, quantity)
        return self._parsed_numbers(name, self.column(name))

    def _quantity_numbers(self, name: str, quantity: Quantity) -> Tensor:
        if quantity.problem:
            where = "" if quantity.row is None else f" It is in {self.place(quantity.row)}."
            raise InputError(f"Column {name!r} of {self.source} {quantity.problem}{where}")
        if (unit := self._fitted(name).get("unit")) and quantity.unit not in (unit, ""):
            raise InputError(
                f"Column {name!r} of {self.source} is in {quantity.unit}, but the model was fitted in {unit}. "
                "Convert it."
            )
        self.note(f"Column {name!r} {quantity.description}")
        return torch.tensor(quantity.values, device="cpu")

    def _parsed_numbers(self, name: str, column: Column) -> Tensor:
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
        column, quantity = self.column(name), self.quantity(name)
        months = all(re.fullmatch(r"\d{4}-\d\d", str(value)) for value in column.values)
        if quantity and quantity.is_time and not (quantity.problem or column.declared or months):
            return quantity.time_levels()
        spellings = column.spellings()
        if quantity and quantity.problem:
            self.note(f"Column {name!r} is read as levels, because it {quantity.problem}")
        merged: list[Sequence[Level]] = [*spellings, *column.merged_numbers()]
        for ways in merged:
            if len(ways) > 1:
                self.note(f"Column {name!r}: {listing(ways)} are read as one level.")
        return [ways[0] for ways in spellings]

    def codes(self, name: str, levels: Sequence[Level | None], strict: bool = True, new_dates: bool = False) -> Tensor:
        """Each row's index into `levels`, -1 where missing.

        If `strict`, a value that is no level is refused. Otherwise a number or a date takes the nearest level and
        any other value is missing, with a warning. With `new_dates`, a date takes the nearest level in either case.
        """
        errors_are_levels = not SPREADSHEET_ERRORS.isdisjoint(levels)
        column = self._factorize(name, self.series(name)) if errors_are_levels else self.column(name)
        exact: dict[Any, int] = {level: index for index, level in enumerate(levels) if level is not None}
        loose = {level_key(level): index for level, index in reversed(exact.items())}
        lookup = [
            exact.get(text, exact.get(value, loose.get(level_key(value), -2)))
            for value, text in itertools.zip_longest(column.values, column.texts)
        ]
        codes = np.array([*lookup, -1], dtype=np.int64)[column.codes]
        if not (codes == -2).any():
            return torch.from_numpy(codes)

        def problem(rows: np.ndarray) -> str:
            values = dict.fromkeys(np.array(column.labels(), dtype=object)[np.unique(column.codes[rows])])
            return f"Column {name!r} has {listing(values)}, first in {self.place(int(rows.argmax()))}"

        self._check_kind(self.require(name), as_numbers=False)
        quantity = None if (found := self.quantity(name)) is None or found.problem else found
        numbers = quantity.values if quantity else matching.positions([*column.values, None], None)[column.codes]
        scale = matching.positions(levels, quantity)
        index, distance = matching.nearest(numbers, scale)
        codes = np.where((codes == -2) & (distance <= (quantity.tolerance if quantity else 0)), index, codes)
        if not strict or (new_dates and quantity and quantity.is_date):
            near = (codes == -2) & matching.has_nearest(numbers, scale, ordered=quantity is not None)
            if near.any():
                self.warn_once(
                    f"{problem(near)}, which training did not see. The nearest level stands for it: "
                    f"{listing(levels[at] for at in np.unique(index[near]))}."
                )
                codes[near] = index[near]
        if (unknown := codes == -2).any():
            if strict:
                raise InputError(f"{problem(unknown)}, but its levels are {listing(exact)}.")
            self.warn_once(f"{problem(unknown)}, which training did not see. It is treated as missing.")
        return torch.from_numpy(np.maximum(codes, -1))

    def take(self, keep: np.ndarray) -> "Table":
        """The rows where `keep` is True."""
        rows = torch.from_numpy(np.flatnonzero(keep))
        matrices = {id(slot.matrix): slot.matrix for slot in self.cells.values() if isinstance(slot, Slot)}
        matrices = {key: matrix[rows.to(matrix.device)] for key, matrix in matrices.items()}
        places = rows.numpy()
        cells = {
            name: Slot(matrices[id(cells.matrix)], cells.index) if isinstance(cells, Slot) else cells.take(places)
            for name, cells in self.cells.items()
        }
        lines = None if self.lines is None else self.lines[keep]
        units = self._units_of_whole()
        return replace(self, cells=cells, rows=len(rows), lines=lines, former=None, fitted_units=units, _columns={})

    def _units_of_whole(self) -> Units:
        """Some of the rows may not show the order of day and month that all of them do."""
        texts = [name for name, cells in self.cells.items() if not isinstance(cells, Slot) and cells.dtype.kind == "O"]
        if self.fitted_units or self.earlier:
            return self.fitted_units or {}
        units = self.units(name for name in texts if name in self._columns)
        return {name: how for name, how in units.items() if how["unit"]}

    def with_columns(self, values: dict[str, Level | None]) -> "Table":
        """The table with each named column set to one value, or made wholly missing by None."""
        constant = {
            self.find(name) or name: pd.Series([np.nan if value is None else value] * self.rows)
            for name, value in values.items()
        }
        if not constant:
            return self
        constants = self.constants.union(constant)
        columns = {name: column for name, column in self._columns.items() if name not in constant}
        return replace(self, cells=self.cells | constant, former=None, constants=constants, _columns=columns)

    def fingerprint(self, names: Iterable[str]) -> str:
        """A digest of the values of these columns, whatever the form of the file.

        Stored runs hold it, so it must never change. It therefore takes units and spreadsheet errors as they are
        written, and not as they are interpreted. For the runs of `earlier` releases it takes times so too.
        """
        digest = hashlib.sha256()
        for name in map(self.require, names):
            if self._is_plain_numbers(name):
                numbers = self._numbers(name)
            elif not self.earlier and (quantity := self.quantity(name)) and quantity.is_time and not quantity.problem:
                if quantity.is_date:  # both are given in nanoseconds
                    texts = (
                        "" if text == "NaT" else f"{text.casefold()}000000" for text in quantity.times().astype(str)
                    )
                    digest.update("\0".join(texts).encode())
                    continue
                numbers = torch.from_numpy(quantity.times() / np.timedelta64(1, "ms") * 1e6)
            else:
                cells = self.series(name)
                column = self._factorize(name, cells.astype("timedelta64[ns]") if cells.dtype.kind == "m" else cells)
                if column.declared or any(isinstance(value, str) for value in column.values):
                    keys = np.array([*(str(value).casefold() for value in column.values), ""], dtype=object)
                    digest.update("\0".join(keys[column.codes]).encode())
                    continue
                numbers = self._parsed_numbers(name, column)
            digest.update(numbers.detach().cpu().nan_to_num(np.pi).numpy().tobytes())
        return digest.hexdigest()


def _is_mostly_numbers(column: Column) -> bool:
    words = np.array([isinstance(value, str) for value in column.values], dtype=bool)
    counts = column.counts()
    strays = (~words).sum() > _MAX_CODES and counts[words].sum() < MAX_STRAY_SHARE * counts.sum()
    return column.ambiguous is not None or not words.any() or bool(strays)
