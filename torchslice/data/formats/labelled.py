"""Stata, SPSS and SAS files, whose numeric codes may carry value labels."""

import tempfile
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from torchslice.data import limits
from torchslice.data.formats.guards import import_reader
from torchslice.data.values import as_level, tidy

READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
"""The function of pyreadstat for each format."""
_TRANSPORT_RECORD_BYTES = 80


def read_labelled(raw: bytes, kind: str, source: str, notes: list[str]) -> pd.DataFrame:
    """The table with labels in place of codes. pyreadstat makes the declared missing codes missing."""
    read = getattr(import_reader("pyreadstat", source), READERS[kind])
    if kind == "SAS transport" and len(raw) % _TRANSPORT_RECORD_BYTES:  # it declares no number of rows to check
        raise ValueError("its last record is incomplete")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        path.write_bytes(raw)
        _, declared = read(str(path), metadataonly=True)
        rows, columns = max(declared.number_rows or 0, 0), declared.number_columns
        limits.check_table(rows, columns, source)
        # Where no number of rows is declared, reading stops at the first row past the limit.
        frame, _ = read(str(path), row_limit=0 if rows else limits.max_rows(columns) + 1)
    limits.check_table(len(frame), columns, source)
    if len(frame) < rows:
        raise ValueError(f"it holds {len(frame):,} of its {rows:,} rows")
    for name, labels in declared.variable_value_labels.items():
        frame[name] = apply_labels(frame[name], labels, name, notes)
    return frame


def apply_labels(codes: pd.Series, labels: Mapping[Any, str], name: str, notes: list[str]) -> pd.Series:
    """The labels, if every code that occurs has one. A partly labelled column keeps its values."""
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
