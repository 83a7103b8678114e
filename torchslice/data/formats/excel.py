"""xlsx workbooks: choosing the sheet, and finding the table on it."""

import contextlib
import io
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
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


def read_excel(
    raw: bytes, source: str, missing: Sequence[Level], decimal: str | None, sheet: str | int | None
) -> Table:
    library, notes = import_reader("openpyxl", source), list[str]()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # it warns of styles and extensions that it drops
        book = library.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
        with contextlib.closing(book):
            sheets = {page.title: page for page in book.worksheets}
            title = _find_sheet(sheets, source, notes) if sheet is None else _named_sheet(list(sheets), sheet, source)
            grid = _grid(dict(_filled_rows(sheets[title], source)))
    return _from_grid(grid, source, missing, decimal, notes)


def _cell_value(cell: Any) -> Any:
    if cell.value is None or cell.data_type == "e":  # an error, such as #DIV/0!
        return ""
    return int(cell.value) if isinstance(cell.value, float) and cell.value.is_integer() else cell.value


def _filled_rows(sheet: Any, source: str) -> Iterator[tuple[int, list[Any]]]:
    """Each row that holds something, with its number."""
    sheet.reset_dimensions()  # the size that a sheet declares is often wrong
    rows, width, max_rows = 0, 0, 0
    for number, cells in enumerate(sheet.rows, 1):
        values = [_cell_value(cell) for cell in cells]
        while values and not str(values[-1]).strip():
            values.pop()
        if len(values) > width:
            width, max_rows = len(values), limits.max_rows(len(values))
        if values:
            if (rows := rows + 1) > max_rows:
                limits.check_table(rows, width, source)
            yield number, values


def _grid(rows: dict[int, list[Any]]) -> pd.DataFrame:
    """The rows, indexed by their numbers, without the columns that are empty."""
    columns = itertools.zip_longest(*rows.values(), fillvalue="")
    filled = [column for column in columns if any(str(cell).strip() for cell in column)]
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


def _find_sheet(sheets: dict[str, Any], source: str, notes: list[str]) -> str:
    """The first sheet if it holds a table, and otherwise the only sheet that does."""
    titles = list(sheets)
    if len(titles) == 1:
        return titles[0]
    samples = {
        title: _sample(_grid(dict(itertools.islice(_filled_rows(sheet, source), SAMPLE_ROWS))))
        for title, sheet in sheets.items()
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
