"""Columns that stand for numbers without being plain numbers: dates, durations, and numbers with a unit.

Such a column keeps its levels too, so it can still be named as categorical.

A model that was fitted to plain numbers refuses dates and durations in that column. One that was fitted to dates
refuses plain numbers, unless all are years from 1500 to 2500, as `sample` gives them. Those, and plain numbers in place
of durations, are taken as years and days, with a warning.
"""

import datetime
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchslice.data import dates
from torchslice.data.column import Column, read_numbers
from torchslice.data.units import is_unit, split_unit
from torchslice.data.values import Level, as_level
from torchslice.errors import listing

MAX_STRAY_SHARE = 0.2
"""Words in fewer than this share of a column's rows are taken for mistakes among numbers or dates."""
_FIRST_LOOK = 50
"""If none of this many distinct values is a quantity, the column is text and the others are not parsed."""
_MIN_MEASURED_VALUES = 11
"""An unfamiliar word is a unit only beside at least this many different numbers. Fewer may be codes."""
YEARS, DAYS = "calendar years", "days"
_AS_ISO = "Write the dates as 2024-12-31, or pass a column of datetimes."


@dataclass(frozen=True)
class Quantity:
    values: np.ndarray
    """Each row's number, NaN where it is missing."""
    unit: str
    description: str
    """How the column is read, as the rest of a sentence that begins with its name."""
    is_time: bool = False
    """Whether the cells are dates or durations."""
    order: str = ""
    """Whether the day or the month comes first, if the dates are written so that it matters."""
    problem: str | None = None
    """Why the numbers cannot be used, as the rest of a sentence that begins with the column's name."""
    row: int | None = None
    """The first row that has the problem."""
    mixed: bool = False
    """Whether the problem is that the cells have different units."""

    @property
    def is_date(self) -> bool:
        return self.unit == YEARS

    @property
    def tolerance(self) -> float:
        """Numbers that lie no further apart than this are one date, duration or amount."""
        return (1 / dates.DAYS_A_YEAR if self.is_date else 1) / dates.MILLISECONDS_A_DAY if self.is_time else 0.0

    def times(self) -> np.ndarray:
        """Each row's date or duration, to the millisecond."""
        days = (self.values - dates.EPOCH.year) * dates.DAYS_A_YEAR if self.is_date else self.values
        spans = np.rint(days * dates.MILLISECONDS_A_DAY).astype("timedelta64[ms]")
        return spans + np.datetime64(dates.EPOCH, "ms") if self.is_date else spans

    def time_levels(self) -> list[Level]:
        """The distinct dates or durations in order, spelled alike whatever their source."""
        seen = ~np.isnan(self.values)
        if not self.is_date:
            return [as_level(days) for days in np.unique(self.values[seen])]
        moments = np.unique(self.times()[seen])
        unit = next(unit for unit in ("D", "s", "ms") if (moments == moments.astype(f"datetime64[{unit}]")).all())
        return [str(moment).replace("T", " ") for moment in moments.astype(f"datetime64[{unit}]")]

    def as_cells(self, numbers: np.ndarray, cells: pd.Series) -> Any:
        """These numbers as dates or durations, to stand among `cells`. Numbers with a unit stay numbers."""
        if not self.is_time:
            return numbers
        numbers = numbers.astype(np.float64)
        days = numbers if self.unit == DAYS else (numbers - dates.EPOCH.year) * dates.DAYS_A_YEAR
        spans = pd.TimedeltaIndex((days * 86_400).round().astype("timedelta64[s]"))  # nanoseconds span only 584 years
        if self.unit == DAYS:
            return spans.astype(object).to_numpy()
        moments, zone = spans + np.datetime64(dates.EPOCH, "s"), getattr(cells.dtype, "tz", None)
        return (moments.tz_localize("UTC").tz_convert(zone) if zone else moments).astype(object).to_numpy()


def in_years(days: Any) -> Any:
    return dates.EPOCH.year + days / dates.DAYS_A_YEAR


def _of_dates(days: np.ndarray, order: str = "", short_years: bool = False) -> Quantity:
    written = (f" with the {order}" if order else "") + (" (two-digit years are 1969 to 2039)" if short_years else "")
    description = f"holds dates{written}, which are read in years: mid-2020 is 2020.5."
    return Quantity(in_years(days), YEARS, description, is_time=True, order=order)


def _of_durations(days: np.ndarray) -> Quantity:
    return Quantity(days, DAYS, "holds durations, which are read in days.", is_time=True)


def from_times(cells: pd.Series) -> Quantity:
    """A column whose dtype is a datetime or a duration. Times with a zone are taken in UTC."""
    if cells.dtype.kind == "m":
        return _of_durations((cells / dates.DAY).to_numpy(dtype=np.float64, na_value=np.nan))
    moments = pd.to_datetime(cells, utc=True).dt.tz_localize(None).to_numpy()
    return _of_dates((moments - np.datetime64(dates.EPOCH, "s")) / np.timedelta64(1, "D"))


def parse_quantity(cells: pd.Series, column: Column, decimal: str | None, fitted: Mapping[str, Any]) -> Quantity | None:
    """A column of text or objects as a quantity, if it is one. `fitted` says how a fitted model read that column."""
    words = [value for value in column.values if isinstance(value, str)][:_FIRST_LOOK]
    if any(map(dates.parse_date, words)):
        return _parse_dates(column, fitted.get("order", ""))
    if any(dates.parse_duration(word) is not None for word in words):
        typed = isinstance(cells.iloc[int((column.codes >= 0).argmax())], datetime.timedelta)
        return _parse_durations(column, typed or fitted.get("unit") == DAYS)
    if any((parts := split_unit(word)) and parts[1] for word in words):
        return _parse_units(column, decimal, fitted.get("unit"))
    if any(_is_ledger_negative(word) and split_unit(word) for word in words):
        return _parse_ledger(column, decimal, bool(fitted.get("plain")))
    return None


def _by_row(column: Column, numbers: Sequence[float | None]) -> np.ndarray:
    return np.array([*numbers, None], dtype=np.float64)[column.codes]


def _check_strays(quantity: Quantity, column: Column, expected: str) -> Quantity | None:
    """The quantity, with a problem if a few cells could not be read. If many could not, the column is text."""
    observed = column.codes >= 0
    strays = np.isnan(quantity.values) & observed
    if not strays.any():
        return quantity
    if strays.sum() >= MAX_STRAY_SHARE * observed.sum():
        return None
    row = int(strays.argmax())
    problem = (
        f"has {column.values[column.codes[row]]!r} among {expected}. Correct it, or list it in the option missing."
    )
    return replace(quantity, problem=problem, row=row)


def _parse_dates(column: Column, fitted_order: str) -> Quantity | None:
    texts = [str(value) for value in column.values]
    if all(map(dates.is_season, texts)):
        return None
    parsed = [dates.parse_date(text) for text in texts]
    known = {text: date for text, date in zip(texts, parsed, strict=True) if date}
    day_first = [text for text, date in known.items() if date.month_first is None]
    month_first = [text for text, date in known.items() if date.day_first is None]
    either = [text for text, date in known.items() if date.day_first != date.month_first]
    centuries = [text for text, date in known.items() if date.short_year in dates.UNCLEAR_YEARS]
    order = dates.DAY_FIRST if day_first else dates.MONTH_FIRST if month_first else fitted_order if either else ""
    problem = None
    if day_first and month_first:
        problem = f"has the day first in {day_first[0]!r}, but the month first in {month_first[0]!r}. {_AS_ISO}"
    elif either and not order:
        problem = f"has dates such as {either[0]!r}, in which the day or the month may come first. {_AS_ISO}"
    elif centuries:
        problem = f"has dates such as {centuries[0]!r}, whose century is unclear. {_AS_ISO}"
    days = [date and date.in_order(order) for date in parsed]
    short_years = any(date.short_year is not None for date in known.values())
    quantity = _of_dates(_by_row(column, days), order, short_years)
    return _check_strays(replace(quantity, problem=problem), column, "dates")


def _parse_durations(column: Column, expected: bool) -> Quantity | None:
    days = [dates.parse_duration(str(value)) for value in column.values]
    in_days = any("day" in str(value) for value in column.values) or any(span and span >= 1 for span in days)
    if not expected and not in_days:  # 08:30:00 may be a time of day
        return None
    return _check_strays(_of_durations(_by_row(column, days)), column, "durations")


def _parse_units(column: Column, decimal: str | None, fitted_unit: str | None) -> Quantity | None:
    """Numbers that share one unit. Some may be typed without it."""
    parts = _split_units(column)
    rows_by_unit: Counter[str] = Counter()
    for part, count in zip(parts, column.counts(), strict=True):
        if part and part[1]:
            rows_by_unit[part[1]] += count
    unit, rows = rows_by_unit.most_common(1)[0]
    measured = len(unit) > 1 and sum(bool(part and part[1] == unit) for part in parts) >= _MIN_MEASURED_VALUES
    if not (is_unit(unit) or measured or unit == fitted_unit):
        return None
    mixed = len(rows_by_unit) > 1
    if mixed and not all(len(other) > 1 or is_unit(other) for other in rows_by_unit):  # codes such as 1d and 1e
        return None
    if len(unit) == 1 and unit.isalpha() and unit != fitted_unit and 2 * rows < column.counts().sum():  # 1, 2, 2d
        return None
    quantity = _of_parts(column, parts, decimal, unit)
    if mixed:
        problem = f"mixes the units {listing(rows_by_unit)}. To use it as numbers, convert it to one unit."
        quantity = replace(quantity, problem=problem, mixed=True)
    return _check_strays(quantity, column, f"numbers in {unit}")


def _is_ledger_negative(value: Level) -> bool:
    return isinstance(value, str) and ("(" in value or value.endswith(("-", "−")))


def _parse_ledger(column: Column, decimal: str | None, expected: bool) -> Quantity | None:
    """Numbers whose negative ones are written as `(2.5)` or `2.5-`.

    Whole numbers may instead be codes, grades or age bands. They must be many, and some must be plain.
    """
    parts = _split_units(column)
    numbers = [value for value, part in zip(column.values, parts, strict=True) if part]
    fractions = any(re.search(r"[.,]", str(value)) for value in numbers)
    varied = len(numbers) >= _MIN_MEASURED_VALUES and not all(map(_is_ledger_negative, numbers))
    if not (expected or fractions or varied):
        return None
    return _check_strays(_of_parts(column, parts, decimal, ""), column, "numbers")


def _split_units(column: Column) -> list[tuple[Any, str] | None]:
    return [split_unit(value) if isinstance(value, str) else (value, "") for value in column.values]


def _of_parts(column: Column, parts: list[tuple[Any, str] | None], decimal: str | None, unit: str) -> Quantity:
    read, ambiguous = read_numbers([part[0] for part in parts if part], decimal)
    numbers = iter(0.0 if ambiguous else None if isinstance(value, str) else float(value) for value in read)
    values = _by_row(column, [next(numbers) if part else None for part in parts])
    problem = (
        ambiguous and f"holds {ambiguous!r}, whose mark may separate decimals or thousands. Set the option decimal."
    )
    description = f"is read as numbers, in {unit}." if unit else "is read as numbers."
    if marked := [
        value for value, part in zip(column.values, parts, strict=True) if part and _is_ledger_negative(value)
    ]:
        description += f" Those written as {marked[0]!r} are negative."
    return Quantity(values, unit, description, problem=problem)
