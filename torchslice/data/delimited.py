"""CSV and its kin, in any usual encoding, delimiter and decimal mark."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from torchslice.data import limits
from torchslice.data.layout import ROW_NAMES, SAMPLE_ROWS, extent, find_header, is_units_row, name_columns, total_note
from torchslice.data.table import Format1, Table
from torchslice.data.values import Level, has_leading_zero, needed_decimal, parse_number, tidy
from torchslice.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ENCODING_SAMPLE_BYTES = 2**20
# From 3.1 on, pandas rounds correctly by default and deprecates the option.
_EXACT_FLOATS = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def decode(raw: bytes, source: str) -> str:
    """Text with plain line ends, from UTF-8, UTF-16 or Windows-1252."""
    encodings = [name for mark, name in _MARKS if raw.startswith(mark)][:1]
    if not encodings and raw[:2000].count(0) > min(len(raw), 2000) / 4:
        encodings = ["utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8-sig", "cp1252"]:
        try:
            text = raw.decode(encoding).rstrip("\x1a")
        except UnicodeDecodeError as error:
            # A file that is nearly all valid UTF-8 is not Windows-1252, which would garble its accents.
            if encoding == "utf-8-sig" and _is_mostly_utf8(raw):
                line = raw.count(b"\n", 0, error.start) + 1
                raise InputError(
                    f"{source} is UTF-8, but line {line} has a byte that is not. Correct that line."
                ) from None
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
        if encoding == "utf-8-sig":
            line = text.count("\n", 0, text.index("\0")) + 1
            raise InputError(f"{source} is not text: line {line} has a NUL byte. If it is a table, remove that byte.")
    raise InputError(f"{source} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def _is_legacy_text(raw: bytes) -> bool:
    """Whether `decode` fell back on Windows-1252, which cannot be told from other legacy code pages."""
    return not raw.isascii() and b"\0" not in raw and not _is_mostly_utf8(raw[:_ENCODING_SAMPLE_BYTES])


def _is_mostly_utf8(raw: bytes) -> bool:
    beyond_ascii = re.findall(r"[^\0-\x7f]", raw.decode("utf-8", "replace"))
    return 2 * beyond_ascii.count("\ufffd") <= len(beyond_ascii)


def _records(lines: Sequence[str], delimiter: str, start: int, source: str) -> Iterator[tuple[int, list[str]]]:
    """Each record from line `start` on, with the number of its first line."""
    reader = csv.reader((line + "\n" for line in lines[start:]), delimiter=delimiter, skipinitialspace=True)
    first = start + 1
    try:
        for record in reader:
            yield first, record
            first = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"Line {first} of {source} cannot be read ({error}). Is a quotation mark left open?") from None


def _find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that gives most lines the same number of fields. In a tie, any other delimiter beats the comma."""
    text = re.sub(r'(^|[\t;|,]) *"(?:[^"]|"")*"', r"\1quoted", "\n".join(lines[:SAMPLE_ROWS]), flags=re.MULTILINE)
    sample = [line for line in text.split("\n") if line.strip()]

    def agreement(delimiter: str) -> int:
        counts = Counter(line.count(delimiter) for line in sample)
        # A delimiter shows in the header too. A mark seen among numbers alone is part of those numbers.
        named = any(delimiter in line and re.search(r"[^\d\s.,+\-eE]", line) for line in sample)
        return max((seen for marks, seen in counts.items() if marks), default=0) if named or 0 not in counts else 0

    best = max("\t;|,", key=agreement)
    if agreement(best) and 2 * agreement(best) >= len(sample):
        return best
    # The file has one column. If its numbers hold commas, the comma must not be the delimiter.
    return ";" if "," in text and ";" not in text and not agreement(",") else ","


def _find_decimal(records: Sequence[Sequence[str]], delimiter: str) -> str | None:
    """The decimal mark of a file, or None if its cells leave that open."""
    cells = {tidy(cell) for record in records for cell in record[:200]}
    if mark := needed_decimal(cells):
        return mark
    unclear = any("," in cell and parse_number(cell, ".") is not None for cell in cells)
    return None if delimiter == ";" or unclear else "."


def read_delimited(
    raw: bytes, source: str, missing: Sequence[Level], decimal: str | None, keep_empty: bool = False
) -> Table:
    lines = decode(raw, source).split("\n")
    start, delimiter = 0, _find_delimiter(lines)
    if hint := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):  # as Excel reads it
        start, delimiter = 1, hint[1]
    filled = (entry for entry in _records(lines, delimiter, start, source) if extent(entry[1]))
    sample = list(itertools.islice(filled, SAMPLE_ROWS))
    if not sample:
        raise InputError(f"There are no rows in {source}.")
    at = find_header([record for _, record in sample])
    header, data = sample[at][1], [record for _, record in sample[at + 1 :]]
    limits.check_shape(len(lines), len(header), source)
    if data and _has_row_names(header, data, lines[sample[at + 1][0] - 1]):
        header = ["", *header]
    names = name_columns(header[: extent(header)], source)
    notes = [f"The header of {source} is taken from line {sample[at][0]}."] if at else []
    body_start = sample[at][0] + sum(cell.count("\n") for cell in header)
    units_row = None
    if is_units_row(data, missing) and extent(data[0]) <= len(names):
        line, units = sample[at + 1]
        notes.append(f"Line {line} of {source} holds units, and is skipped.")
        units_row, body_start = (line, dict(zip(names, units, strict=False))), line + "".join(units).count("\n")
    body, numbers = _body(lines, body_start, delimiter, len(names), source, keep_empty, notes)
    if not body:
        raise InputError(f"There are no rows in {source}, only a header.")
    notes += total_note(body[-1].split(delimiter)[0], f"Line {numbers[-1]} of {source}")
    if _is_legacy_text(raw):
        notes.append(f"{source} is read as Windows-1252. If its letters look wrong, save it as UTF-8.")
    decimal = decimal or _find_decimal(data, delimiter)
    frame = _parse(body, delimiter, len(names), missing, decimal)
    cells = {name: frame[index] for index, name in enumerate(names)}
    if ROW_NAMES in cells and cells[ROW_NAMES].isna().all():
        del cells[ROW_NAMES]
    return Table(
        cells,
        len(frame),
        source,
        lines=np.array(numbers),
        missing=missing,
        decimal=decimal,
        notes=notes,
        format1=Format1(decimal, units_row),
    )


def _has_row_names(header: Sequence[str], data: Sequence[Sequence[str]], first_line: str) -> bool:
    """R's write.table gives row names no cell in the header. They are quoted, or count from 1."""
    if any(len(record) != len(header) + 1 for record in data) or all(extent(r) <= len(header) for r in data):
        return False
    labels = [record[0] for record in data]
    counted = len(labels) > 2 and labels == [str(row + 1) for row in range(len(labels))]
    return len(set(labels)) == len(labels) and (first_line.startswith('"') or counted)


def _body(
    lines: list[str], start: int, delimiter: str, width: int, source: str, keep_empty: bool, notes: list[str]
) -> tuple[list[str], list[int]]:
    """The data lines, each with exactly `width` fields, and their line numbers."""
    body, numbers, short, empty = [], [], [], 0
    last = max((index + 1 for index in range(start, len(lines)) if lines[index].strip(f" \t{delimiter}")), default=0)
    entries: Iterator[tuple[int, str | list[str]]] = enumerate(lines[start:last], start + 1)
    if any('"' in line for line in lines[start:last]):
        entries = _records(lines[:last], delimiter, start, source)
    for number, entry in entries:
        if isinstance(entry, str) and entry.count(delimiter) == width - 1 and entry.strip(f" \t{delimiter}"):
            line = entry  # the usual case, which needs no repair
        else:
            record = entry.split(delimiter) if isinstance(entry, str) else entry
            if not extent(record) and not (keep_empty and len(record) >= width and lines[number - 1]):
                empty += len(record) > 1
                continue
            if extent(record) > width:
                raise InputError(
                    f"Line {number} of {source} has {extent(record)} fields, but the header names {width}. "
                    f"Name every column, and put a value that holds {delimiter!r} in quotation marks."
                )
            if any("\n" in cell for cell in record) and (len(record) < width or record[-1].endswith("\n")):
                raise InputError(f"A quotation mark on line {number} of {source} is never closed.")
            if len(record) < width:
                short.append(number)
            record = (record + [""] * width)[:width]
            line = delimiter.join('"' + cell.replace('"', '""') + '"' for cell in record)
        body.append(line)
        numbers.append(number)
    if short:
        notes.append(
            f"{len(short):,} lines of {source} have too few fields, first line {short[0]}. "
            "Their last cells are read as missing."
        )
    if empty:
        notes.append(f"{empty:,} empty rows of {source} are skipped.")
    return body, numbers


def _coded_columns(body: list[str], delimiter: str) -> set[int]:
    """The columns in which some cell has a leading zero, which parsing it as a number would lose."""
    inside = rf'[^{re.escape(delimiter)}"\s]'
    hint = re.compile(rf"0(?<!{inside}0)\d+(?!{inside})")  # most lines need not be split
    records = csv.reader(filter(hint.search, body), delimiter=delimiter)
    return {
        at for cells in records for at, cell in enumerate(cells) if cell[:1] in "0 " and has_leading_zero(cell.strip())
    }


def _parse(body: list[str], delimiter: str, width: int, missing: Sequence[Level], decimal: str | None) -> pd.DataFrame:
    """Plain numbers are parsed here, for speed. Any other cell stays text until its column is used."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        return pd.read_csv(
            io.BytesIO("\n".join(body).encode()),
            sep=delimiter,
            names=range(width),
            index_col=False,
            dtype=dict.fromkeys(_coded_columns(body, delimiter), object),
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=["", *map(str, missing)],
            decimal=decimal or "\x01",
            **_EXACT_FLOATS,
        )
