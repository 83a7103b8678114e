"""Finding the table within a sheet of cells: its header, any row of units, and the columns that hold something."""

import re
from collections import Counter
from collections.abc import Sequence

from torchslice.data.units import is_unit
from torchslice.data.values import Level, parse_number, tidy
from torchslice.errors import InputError, listing

ROW_NAMES = "(row names)"
"""The name given to a first column that has none, as R and pandas write it."""
SAMPLE_ROWS = 200
"""The rows at the top of a file from which its layout is judged."""


def extent(cells: Sequence[str]) -> int:
    """The number of cells up to the last one that is not blank."""
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return end


def _is_all_text(cells: Sequence[str]) -> bool:
    return all(parse_number(tidy(cell), mark) is None for cell in cells for mark in ".,")


def find_header(records: Sequence[Sequence[str]]) -> int:
    """The index of the header among the first records that are not empty. Titles may precede it."""
    extents = [extent(record) for record in records]
    width = sorted(extents)[(3 * len(extents)) // 4]
    if width == 1:  # only a change from words to numbers can tell a title from a header
        words = next((index for index, record in enumerate(records) if not _is_all_text(record)), 1)
        numbers = sum(not _is_all_text(record) for record in records)
        return words - 1 if 1 < words <= 4 and numbers >= 0.9 * (len(records) - words) and numbers > 10 else 0
    for index, record in enumerate(records):
        if record[0].lstrip().startswith("#") and extents[index] != width:
            continue
        if extents[index] >= width:
            return index
        # A header that is too short is still the header when the next line is data.
        following = records[index + 1]
        if extents[index] >= max(2, width - 1) and not _is_all_text(following):
            return index
    return 0


def is_units_row(records: Sequence[Sequence[str]], missing: Sequence[Level]) -> bool:
    """Whether the first record under the header gives the columns' units, such as `mm` or `(years)`.

    It must hold no number, and no word that recurs in its column. Most of its words above numbers must be units.
    A dash stands for no unit, and a row of nothing but dashes counts too.
    """
    blank = {"", *map(str, missing)}
    if len(records) < 2 or not _is_all_text(records[0]):
        return False
    words, above_numbers = [tidy(cell) for cell in records[0]], []
    for index, word in enumerate(words):
        if word in blank:
            continue
        below = [cell for record in records[1:] if index < len(record) and (cell := tidy(record[index])) not in blank]
        if word in below and word != "-":
            return False
        if 2 * sum(not _is_all_text([cell]) for cell in below) > len(below):
            above_numbers.append(word)
    if set(words) - blank == {"-"}:
        return bool(above_numbers)
    above_numbers = [word for word in above_numbers if word != "-"]
    units = sum(is_unit(word) or bool(re.fullmatch(r"\(.+\)|\[.+\]", word)) for word in above_numbers)
    return units > 0 and 2 * units >= len(above_numbers)


def total_note(first_cell: str, place: str) -> list[str]:
    """A note if the table's last row, which begins with this cell, looks like a total."""
    if re.match(r"\W*(grand )?(total|sum|mean|average)s?\W*$", first_cell, re.IGNORECASE):
        return [f"{place} looks like a total, but is read as a row. Remove it if it is one."]
    return []


def name_columns(header: Sequence[str], source: str) -> list[str]:
    """A tidy name for every column. A repeated name is refused."""
    names = [tidy(cell) or (f"(column {index + 1})" if index else ROW_NAMES) for index, cell in enumerate(header)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"The header of {source} repeats {listing(repeated)}. Give each column a name of its own.")
    return names
