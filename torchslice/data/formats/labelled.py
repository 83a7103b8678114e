"""Stata, SPSS and SAS files, whose numeric codes may carry value labels."""

import contextlib
import functools
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from torchslice.data import limits
from torchslice.data.formats.guards import import_reader
from torchslice.data.formats.serial_dates import as_times, serial_of
from torchslice.data.units import split_unit
from torchslice.data.values import MISSING, Level, as_level, level_key, tidy

READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
"""The function of pyreadstat for each format."""
_TRANSPORT_RECORD_BYTES = 80


def read_labelled(
    raw: bytes, kind: str, source: str, missing: Sequence[Level], notes: list[str], former: dict[str, pd.Series]
) -> pd.DataFrame:
    """The table with labels in place of codes. pyreadstat makes the declared missing codes missing.

    `former` receives the columns of `Table.former`.
    """
    library = import_reader("pyreadstat", source)
    if kind == "SAS transport" and len(raw) % _TRANSPORT_RECORD_BYTES:  # it declares no number of rows to check
        raise ValueError("its last record is incomplete")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        path.write_bytes(raw)
        read = functools.partial(getattr(library, READERS[kind]), str(path))
        try:
            frame, declared = _read_numbers(read, source)
        except (UnicodeDecodeError, library.ReadstatError):
            if kind == "SPSS portable":  # its reader takes no encoding
                raise
            read = functools.partial(read, encoding="WINDOWS-1252")
            frame, declared = _read_numbers(read, source)
            notes.append(f"{source} is read as Windows-1252. If its letters look wrong, save it as UTF-8.")
        serials = {
            name: serial
            for name, display in declared.original_variable_types.items()
            if (serial := serial_of(kind.split()[0], display)) and frame[name].dtype.kind in "iuf"
        }
        if serials:
            with contextlib.suppress(Exception):  # no run was stored of a file on which this fails
                former.update(read(usecols=list(serials))[0].items())
    for name, labels in declared.variable_value_labels.items():
        if name in serials:
            frame[name] = _without_missing(frame[name], labels, missing)
        else:
            frame[name] = apply_labels(frame[name], labels, name, missing, notes, former)
    for name, serial in serials.items():
        frame[name] = as_times(frame[name], serial, name, notes)
    return frame


def _read_numbers(read: Callable[..., Any], source: str) -> tuple[pd.DataFrame, Any]:
    """The table and what the file declares of it. Dates stay numbers, as pyreadstat knows few of their formats."""
    _, declared = read(metadataonly=True)
    rows, columns = max(declared.number_rows or 0, 0), declared.number_columns
    limits.check_table(rows, columns, source)
    # Where no number of rows is declared, reading stops at the first row past the limit.
    frame, _ = read(row_limit=0 if rows else limits.max_rows(columns) + 1, disable_datetime_conversion=True)
    limits.check_table(len(frame), columns, source)
    if len(frame) < rows:
        raise ValueError(f"it holds {len(frame):,} of its {rows:,} rows")
    return frame, declared


def apply_labels(
    codes: pd.Series,
    labels: Mapping[Any, str],
    name: str,
    missing: Sequence[Level],
    notes: list[str],
    former: dict[str, pd.Series],
) -> pd.Series:
    """The labels, if every code that occurs has one. The option `missing` may name a code or its label."""
    kept = _without_missing(codes, labels, missing)
    if kept is not codes:
        former[name] = _labelled(codes, labels, name, [])
    cells = _labelled(kept, labels, name, notes)
    if cells is kept:
        return cells
    levels = sorted(set(cells.dropna()) - set(map(str, missing)), key=lambda label: level_key(as_level(label)))
    if len({split_unit(label) is None for label in levels}) > 1:  # "15 or more" is no mistake among numbers
        former.setdefault(name, cells)
        return cells.where(cells.isin(levels)).astype(pd.CategoricalDtype(levels))
    return cells


def _without_missing(codes: pd.Series, labels: Mapping[Any, str], missing: Sequence[Level]) -> pd.Series:
    tokens = set() if missing is MISSING else {as_level(token) for token in missing}
    listed = [code for code, label in labels.items() if not tokens.isdisjoint([as_level(code), as_level(label)])]
    return codes.mask(codes.isin(listed)) if listed else codes


def _labelled(codes: pd.Series, labels: Mapping[Any, str], name: str, notes: list[str]) -> pd.Series:
    """A partly labelled column keeps its values."""
    seen = [code for code in codes.dropna().unique() if code != ""]
    used = {code: tidy(labels[code]) for code in seen if tidy(labels.get(code, ""))}
    if not used:
        return codes
    if len(used) < len(seen):
        examples = ", ".join(f"{as_level(code)} is {used[code]!r}" for code in sorted(used)[:5])
        notes.append(
            f"Column {name!r} has labels for only some values ({examples}), so its values are read as they are. "
            "If a label means that the value is missing, declare that in the file or in the option missing."
        )
        return codes
    uses = Counter(label.casefold() for label in used.values())  # two codes with one label stay two levels
    return codes.map(
        {code: label if uses[label.casefold()] == 1 else f"{label} ({as_level(code)})" for code, label in used.items()}
    )
