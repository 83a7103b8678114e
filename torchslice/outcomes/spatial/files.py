"""Reading neighbours: pairs of areas in a table or a file, or a list of each area's neighbours.

Areas are read as a table's levels are, so 1, 1.0, "1" and "01" are one area, and letter case does not count.
"""

import csv
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np

from torchslice.data.delimited import decode
from torchslice.data.formats import archives
from torchslice.data.frames import is_arrow_frame
from torchslice.data.layout import ROW_NAMES, extent
from torchslice.data.sources import Data, as_table
from torchslice.data.table import Table
from torchslice.data.values import MISSING, Level, as_level, level_key
from torchslice.errors import InputError, listing
from torchslice.outcomes.spatial.graph import Graph

Neighbours: TypeAlias = Graph | Data | Mapping[Any, Iterable[Any]] | Iterable[Sequence[Any]]
_Row: TypeAlias = Sequence[Level | None]
_Line: TypeAlias = tuple[int, list[str]]
"""The number of a line in its file, and its cells."""

_ASCII_FORMATS = (".por", ".rds", ".rda", ".rdata")
"""Formats that can pass for text, although they are not delimited."""
_PAIRS = "Give two columns, with a pair of neighbouring areas in each row."
_FILL = "Name both areas of every pair. A cell such as NA counts as empty."
_MAX_TITLES = 5
_SKIPPED = re.compile(r"\s*($|#|```)")


def read_graph(neighbours: Neighbours) -> Graph:
    """The graph that a user's `neighbours` describes.

    Args:
        neighbours: One of these:

            - pairs of areas, as a table of two columns, an array or a list. A pair may be given once or both ways. An
              area that is paired with itself or with nothing is declared, which is how to name an island;
            - a mapping of each area to its neighbours;
            - the path of a table of pairs, with or without a header;
            - the path of a neighbours file of PReMiuM and INLA, or of GeoDa (GAL).
    """
    if isinstance(neighbours, Graph):
        return neighbours
    source = "neighbours"
    if isinstance(neighbours, str | os.PathLike):
        path = Path(neighbours).expanduser()
        source, graph = str(path), _from_file(path)
    elif isinstance(neighbours, Mapping) and not _holds_columns(neighbours):
        graph = _from_mapping(neighbours)
    elif isinstance(neighbours, Mapping | Table) or hasattr(neighbours, "iloc") or is_arrow_frame(neighbours):
        graph = _from_table(as_table(cast(Data, neighbours)))
    else:
        graph = _from_rows(_rows_of(neighbours), lambda row: f"Pair {row + 1:,} of neighbours")
    if not graph.first:
        raise InputError(f"No two areas in {source} are neighbours. {_PAIRS}")
    return graph


class _Areas(dict[Any, Level | None]):
    """The area that each cell names, or None if it is empty. Each distinct cell is read once."""

    def __missing__(self, cell: Any) -> Level | None:
        area = None if cell is None else as_level(cell)
        self[cell] = area = None if area != area or area in MISSING else area
        return area

    def of(self, cells: Iterable[Any]) -> list[Level | None]:
        try:
            return list(map(self.__getitem__, cells))
        except TypeError:
            raise InputError(f"neighbours must name areas by numbers or text, but holds {cells!r:.60}.") from None


def _is_collection(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _plain(values: Any) -> Any:
    """An array or a tensor as lists of Python values."""
    return values.tolist() if hasattr(values, "tolist") else values


def _rows_of(pairs: Any) -> list[_Row]:
    shape = tuple(getattr(pairs, "shape", ()))
    if len(shape) == 2 and shape[0] == shape[1] > 2:
        raise InputError("neighbours must be pairs of areas, not a square matrix. Pass np.transpose(matrix.nonzero()).")
    pairs = _plain(pairs)
    rows = [_plain(pair) for pair in pairs] if _is_collection(pairs) else [pairs]
    for row in {type(row): row for row in rows}.values():
        if not _is_collection(row):
            raise InputError(f"neighbours must be pairs of areas, a table or a path, but holds {row!r:.60}.")
    areas = _Areas()
    return [areas.of(row) for row in rows]


def _from_rows(rows: Sequence[_Row], place: Callable[[int], str]) -> Graph:
    """Each row is a pair or one area. A third cell may be a weight of 1, as spdep and PySAL write it."""
    pairs: list[tuple[Level, Level]] = []
    alone: dict[object, int] = {}
    for index, row in enumerate(rows):
        if len(row) == 2 and row[0] is not None and row[1] is not None:  # the usual case
            pairs.append((row[0], row[1]))
            continue
        ends = [area for area in row[:2] if area is not None]
        rest = [cell for cell in row[2:] if cell is not None]
        if rest and not (ends and (rest == [1] or (rest == [0] and ends[0] == ends[-1]))):
            raise InputError(
                f"{place(index)} has {listing(row, 5)}, which is more than a pair. {_PAIRS} Pairs have no weights."
            )
        if ends and row[0] is None:
            raise InputError(f"{place(index)} has the neighbour {ends[0]!r}, but no area before it. {_FILL}")
        if len(ends) == 1:
            alone.setdefault(level_key(ends[0]), index)
        if ends:
            pairs.append((ends[0], ends[-1]))
    graph = Graph.from_pairs(pairs)
    for area, degree in zip(graph.areas, graph.degrees, strict=True) if alone else ():
        if degree and level_key(area) in alone:
            raise InputError(
                f"{place(alone[level_key(area)])} gives {area!r} no neighbour, but it is not an island. {_FILL}"
            )
    return graph


def _from_table(table: Table, header_may_be_a_pair: bool = False) -> Graph:
    names = [name for name in table.cells if name != ROW_NAMES]
    if len(names) == 1 and ROW_NAMES in table.cells:
        names.insert(0, ROW_NAMES)
    columns = [table.column(name) for name in names]
    rows: list[_Row] = list(
        zip(*(np.array([*column.values, None], dtype=object)[column.codes] for column in columns), strict=True)
    )
    if header_may_be_a_pair and not _is_header(first := _Areas().of(names), rows):
        rows.append(first)
    return _from_rows(rows, lambda row: f"In neighbours, {table.place(min(row, table.rows - 1))}")


def _is_header(first: _Row, rows: Sequence[_Row]) -> bool:
    """Whether a file's first row names its columns: it is two words that are not areas, nor patterned like them."""
    if list(first) == [0, 1]:  # what pandas calls unnamed columns. It is a pair unless it alone lacks its reverse.
        pairs = {tuple(row) for row in rows if len(row) == 2 and None not in row}
        return bool(pairs) and all(pair[::-1] in pairs for pair in pairs)
    if len(first) < 2 or not all(isinstance(cell, str) for cell in first[:2]):
        return False

    def patterns(cells: Iterable[Level | None]) -> set[str]:
        return {re.sub(r"\d+", "0", cell.casefold()) for cell in cells if isinstance(cell, str)}

    return patterns(first[:2]).isdisjoint(patterns({cell for row in rows for cell in row[:2]}))


def _holds_columns(mapping: Mapping[Any, Any]) -> bool:
    """Whether a mapping is a table of pairs. The keys of a list of neighbours would recur among its values."""
    if len(mapping) > 3 or not all(isinstance(key, str) and _is_collection(mapping[key]) for key in mapping):
        return False
    return not any(str(cell) in mapping for cells in mapping.values() for cell in _plain(cells))


def _from_mapping(mapping: Mapping[Any, Any]) -> Graph:
    areas, lists = _Areas(), []
    for key, others in mapping.items():
        if (area := areas[key]) is None or not _is_collection(others):
            raise InputError(f"neighbours must map each area to a list of areas, but maps {key!r} to {others!r:.60}.")
        lists.append((area, [other for other in areas.of(_plain(others)) if other is not None]))
    return _from_lists(lists, "neighbours")


def _from_lists(lists: Sequence[tuple[Level, list[Level]]], source: str) -> Graph:
    """Each area with all its neighbours. Every pair must so appear twice, and one that does not is a mistake."""
    listed: dict[object, set[object]] = {}
    for area, others in lists:
        if level_key(area) in listed:
            raise InputError(f"Area {area!r} has two entries in {source}.")
        listed[level_key(area)] = set(map(level_key, others))
    for area, others in lists:
        key = level_key(area)
        for other in others:
            back = listed.get(level_key(other))
            if back is None or key not in back:
                problem = "has no entry" if back is None else f"does not list {area!r}. Each must list the other"
                raise InputError(f"In {source}, area {area!r} has the neighbour {other!r}, but {other!r} {problem}.")
    return Graph.from_pairs((area, other) for area, others in lists for other in others or [area])


def _from_file(path: Path) -> Graph:
    source = str(path)
    try:
        with path.open("rb") as file:
            raw = archives.decompress(archives.read_within_limit(file, source), source)
        text = None if path.suffix.lower() in _ASCII_FORMATS else decode(raw, source)
    except (OSError, InputError):  # the reader of tables knows the format, or else says what is wrong
        text = None
    if text is None:
        table = as_table(path)
        return _from_table(table, header_may_be_a_pair=table.lines is not None)
    lines, spaced = _split(text, source)
    if not lines:
        raise InputError(f"There are no rows in {source}.")
    top = lines[0][1]
    if spaced and len(top) == 1 and top[0].isdecimal():
        return _from_counted_lists(int(top[0]), lines[1:], source)
    if spaced and len(top) == 4 and top[0] == "0" and top[1].isdecimal():  # GAL: 0, areas, file, key
        return _from_counted_lists(int(top[1]), lines[1:], source)
    if spaced and 2 * sum(len(cells) > 1 for _, cells in lines) < len(lines):  # names, a few of which hold a space
        raise InputError(f"Most lines of {source} have only one column. {_PAIRS}")
    return _from_lines(lines, source)


def _split(text: str, source: str) -> tuple[list[_Line], bool]:
    """The lines that are neither blank nor comments, and whether white space is what separates their cells."""
    numbered = [(number, line) for number, line in enumerate(text.split("\n"), 1) if not _SKIPPED.match(line)]
    if numbered and re.fullmatch(r'"?sep=."?\s*', numbered[0][1]):  # a hint for Excel
        del numbered[0]
    unquoted = re.sub(r'"[^"]*"', "", "\n".join(line for _, line in numbered)).split("\n")
    counts = {mark: sum(mark in line for line in unquoted) for mark in "\t;|,"}
    delimiter = max(counts, key=counts.__getitem__) if any(counts.values()) else " "
    counted = bool(numbered) and delimiter in "\t " and numbered[0][1].strip(" ").isdecimal()
    lines = []
    for number, line in numbered:
        if counted or '"' not in line:
            cells = line.split(None if counted or delimiter == " " else delimiter)
        else:
            try:
                cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True, strict=True))
            except csv.Error:
                raise InputError(f"Line {number} of {source} has a stray quotation mark.") from None
        if width := extent(cells):
            lines.append((number, cells[:width]))
    return lines, counted or delimiter == " "


def _count_titles(rows: Sequence[_Row]) -> int:
    """The rows of one cell that stand above a header. With no header below them, they are islands."""
    for index, row in enumerate(rows[: _MAX_TITLES + 1]):
        if len(cells := [cell for cell in row if cell is not None]) > 1:
            return index if index and _is_header(cells, rows[index + 1 :]) else 0
    return 0


def _from_lines(lines: Sequence[_Line], source: str) -> Graph:
    areas = _Areas()
    rows: list[_Row] = [areas.of(cells) for _, cells in lines]
    titles = _count_titles(rows)
    lines, rows = lines[titles:], rows[titles:]
    # R and pandas write row names in a first column, whose name is empty or absent.
    unnamed = len(rows[0]) > 2 and rows[0][0] is None
    absent = len(rows) > 1 and all(len(row) == len(rows[0]) + 1 for row in rows[1:]) and _is_header(rows[0], rows[1:])
    if unnamed or absent:
        lines, rows = lines[1:], [row[1:] for row in rows[1:]]
    elif _is_header(rows[0], rows[1:]):
        lines, rows = lines[1:], rows[1:]
    return _from_rows(rows, lambda row: f"Line {lines[row][0]} of {source}")


def _from_counted_lists(size: int, lines: Sequence[_Line], source: str) -> Graph:
    """After the number of areas, each line has an area, its number of neighbours, and those neighbours.

    In a GAL file the neighbours have the next line to themselves.
    """
    layout = (
        "A file that begins with the number of areas must then give, for each area, its name, its number of "
        "neighbours and those neighbours."
    )
    areas, lists, rest = _Areas(), [], iter(lines)
    two_lines = next((len(cells) == 2 for _, cells in lines if cells[1:] != ["0"]), False)
    for number, cells in rest:
        if len(cells) < 2 or not cells[1].isdecimal():
            raise InputError(f"Line {number} of {source} lacks the number of neighbours. {layout}")
        count, named = int(cells[1]), cells[2:]
        if two_lines and count and not named:
            named = next(rest, (number, []))[1]
        area, *others = areas.of([cells[0], *named])
        known = [other for other in others if other is not None]
        if area is None or len(known) != count:
            raise InputError(
                f"Line {number} of {source} gives area {cells[0]} {count} neighbours, but lists {len(known)}. {layout}"
            )
        lists.append((area, known))
    if len(lists) != size:
        raise InputError(f"{source} begins with {size:,} areas, but has entries for {len(lists):,}. {layout}")
    return _from_lists(lists, source)
