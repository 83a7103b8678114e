"""Workbooks of Excel and OpenDocument: choosing the sheet, and finding the table on it."""

import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchslice.data import limits
from torchslice.data.formats.guards import import_reader
from torchslice.data.layout import SAMPLE_ROWS, extent, find_header, is_units_row, name_columns, total_note
from torchslice.data.table import Format1, Table
from torchslice.data.values import Level, needed_decimal, parse_number, tidy
from torchslice.errors import InputError, listing

_NOTES_TITLE = re.compile(r"notes?|read ?me|about|cover|contents|code ?book|(data )?dictionary|metadata", re.IGNORECASE)
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d+)"[^>/]*><(?!/)')
_CELL_BYTES = 32


def check_extent(archive: zipfile.ZipFile, source: str) -> None:
    """Calamine holds every cell up to a sheet's last row and column, and ends the process if it cannot."""
    for name in archive.namelist():
        if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            last_rows = {match[1]: match[2] for match in _FILLED_CELL.finditer(archive.read(name))}
            columns = [sum((code - 64) * 26**at for at, code in enumerate(letters[::-1])) for letters in last_rows]
            rows, width = max(map(int, last_rows.values()), default=0), max(columns, default=0)
            limits.check_bytes(
                rows * width * _CELL_BYTES, f"A sheet of {source}, up to row {rows:,} and column {width:,},"
            )


def read_excel(
    raw: bytes, source: str, missing: Sequence[Level], decimal: str | None, sheet: str | int | None
) -> Table:
    library, notes = import_reader("python_calamine", source), list[str]()
    try:
        book = library.CalamineWorkbook.from_filelike(io.BytesIO(raw))
    except library.PasswordError:
        raise InputError(f"{source} is protected by a password. Save it without one.") from None
    pages = [page for page in book.sheets_metadata if page.typ == library.SheetTypeEnum.WorkSheet]
    titles = [page.name for page in pages]
    if sheet is None:
        visible = [page.name for page in pages if page.visible == library.SheetVisibleEnum.Visible]
        sheets = {title: _filled_rows(book, title, source) for title in visible}
        if not any(sheets.values()):
            sheets = {title: _filled_rows(book, title, source) for title in titles}
        elif hidden := [title for title in titles if title not in visible]:
            notes.append(
                f"The hidden sheets of {source} ({listing(hidden)}) are read only if the option sheet names one."
            )
        rows = sheets[_find_sheet(sheets, source, notes)]
    else:
        rows = _filled_rows(book, _named_sheet(titles, sheet, source), source)
    return _from_grid(_grid(rows), source, missing, decimal, notes)


def _cell_value(cell: Any) -> Any:
    if type(cell) is datetime.date:  # the fingerprints of stored runs spell a date with its time
        return datetime.datetime.combine(cell, datetime.time())
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def _filled_rows(book: Any, title: str, source: str) -> dict[int, list[Any]]:
    """Each row that holds something, by its number. An error such as #DIV/0! is an empty cell."""
    sheet = book.get_sheet_by_name(title)
    limits.check_table(sheet.height, sheet.width, source)
    rows = enumerate(sheet.to_python(skip_empty_area=False), 1)
    return {number: cells for number, cells in rows if any(str(cell).strip() for cell in cells)}


def _grid(rows: dict[int, list[Any]]) -> pd.DataFrame:
    """The rows, indexed by their numbers, without the columns that are empty."""
    columns = zip(*rows.values(), strict=True)
    filled = [[*map(_cell_value, column)] for column in columns if any(str(cell).strip() for cell in column)]
    return pd.DataFrame(dict(enumerate(filled)), index=list(rows), dtype=object)


def _sample(grid: pd.DataFrame) -> list[list[str]]:
    return [[str(cell) for cell in row] for row in grid.head(SAMPLE_ROWS).to_numpy()]


def _named_sheet(titles: list[str], sheet: str | int, source: str) -> str:
    """Text is first taken as a name, and then as a position, because the command line passes numbers as text."""
    wanted = tidy(str(sheet)).casefold()
    by_name = {tidy(title).casefold(): title for title in titles}
    by_position = {str(position): title for position, title in enumerate(titles, 1)}
    found = (by_position | by_name if isinstance(sheet, str) else by_name | by_position).get(wanted)
    if found is None:
        raise InputError(f"{source} has no sheet {sheet!r}. Its sheets, counted from 1, are {listing(titles, 30)}.")
    return found


def _find_sheet(sheets: dict[str, dict[int, list[Any]]], source: str, notes: list[str]) -> str:
    """The first sheet if it holds a table, and otherwise the only sheet that does."""
    titles = list(sheets)
    if len(titles) == 1:
        return titles[0]
    samples = {
        title: _sample(_grid(dict(itertools.islice(rows.items(), SAMPLE_ROWS)))) for title, rows in sheets.items()
    }
    filled = [title for title in titles if samples[title]] or titles[:1]
    plausible = [title for title in filled if not _NOTES_TITLE.fullmatch(tidy(title))] or filled
    tables = [title for title in plausible if _holds_data(samples[title])] or plausible
    if len(tables) > 1 and tables[0] != titles[0]:
        raise InputError(
            f"{source} has tables on the sheets {listing(tables, 30)}. Choose one with the option sheet (--sheet)."
        )
    if others := [title for title in filled if title != tables[0]]:
        notes.append(
            f"The sheet {tables[0]!r} of {source} is read, not {listing(others)}. The option sheet changes that."
        )
    return tables[0]


def _holds_data(sample: list[list[str]]) -> bool:
    """Whether some column is mostly numbers or repeated values. In a sheet of notes, each line is different text."""
    body = sample[find_header(sample) + 1 :] if sample else []
    for column in zip(*body, strict=True):
        cells = [tidy(cell) for cell in column if cell.strip()]
        numbers = sum(any(parse_number(cell, mark) is not None for mark in ".,") for cell in cells)
        if 2 * max(numbers, len(cells) - len(set(cells)) + bool(cells[1:])) > len(body):
            return True
    return False


def _from_grid(
    grid: pd.DataFrame, source: str, missing: Sequence[Level], decimal: str | None, notes: list[str]
) -> Table:
    if grid.empty:
        raise InputError(f"There are no rows in {source}.")
    sample = _sample(grid)
    at = find_header(sample)
    body = grid.iloc[at + 1 :]
    for number, unnamed in zip(body.index, body.iloc[:, extent(sample[at]) :].to_numpy(), strict=True):
        if any(str(cell).strip() for cell in unnamed):
            raise InputError(f"Row {number} of {source} has a value in a column that has no name.")
    names, units_row = name_columns(sample[at], source), None
    if is_units_row(sample[at + 1 :], missing):
        notes.append(f"Row {body.index[0]} of {source} holds units, and is skipped.")
        units_row, body = (int(body.index[0]), dict(zip(names, sample[at + 1], strict=True))), body.iloc[1:]
    if len(body):
        notes += total_note(str(body.iloc[-1, 0]), f"Row {body.index[-1]} of {source}")
    return Table(
        {name: body.iloc[:, index] for index, name in enumerate(names)},
        len(body),
        source,
        lines=np.array(body.index),
        missing=missing,
        decimal=decimal or _find_decimal(body, source, notes),
        notes=notes,
        format1=Format1(decimal or ".", units_row),
    )


def _find_decimal(body: pd.DataFrame, source: str, notes: list[str]) -> str:
    """One decimal mark for all the numbers that are typed as text."""
    texts = {tidy(cell) for cell in set(body.to_numpy().flat) if isinstance(cell, str)}
    if mark := needed_decimal(texts):
        return mark
    if unclear := [text for text in texts if parse_number(text, ".") != parse_number(text, ",")]:
        notes.append(
            f"Text such as {min(unclear)!r} in {source} is read with a decimal point. The option decimal changes that."
        )
    return "."
