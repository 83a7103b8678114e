"""R's .rds and .RData files. The package rdata parses them, and no R code is run."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchslice.data import limits
from torchslice.data.formats.guards import import_reader
from torchslice.data.formats.labelled import apply_labels
from torchslice.data.formats.serial_dates import Serial, as_times
from torchslice.data.layout import ROW_NAMES
from torchslice.data.values import Level
from torchslice.errors import InputError, listing

_VECTORS = ("LGL", "INT", "REAL", "STR")
_LATIN1_FLAG = 4
_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}


def read_r(
    raw: bytes, source: str, missing: Sequence[Level], notes: list[str], former: dict[str, pd.Series]
) -> pd.DataFrame:
    """The file's one data frame. `former` receives the columns of `Table.former`."""
    workspace = raw.startswith(b"RD")
    root = _parse(raw, source, ".rda" if workspace else ".rds")
    objects = _entries(root) if workspace else {"": root}
    frames = {name: item for name, item in objects.items() if "data.frame" in _attribute(item, "class")}
    if len(frames) != 1:
        found = f"the data frames {listing(frames)}" if frames else "no data frame"
        raise InputError(f"{source} holds {found}. In R, save one table with saveRDS(as.data.frame(x), file).")
    (frame,) = frames.values()
    columns = []
    for name, item in zip(_attribute(frame, "names"), frame.value, strict=True):
        if item.info.type.name not in _VECTORS or np.prod(_attribute(item, "dim")[1:]) > 1:
            notes.append(f"Column {name!r} of {source} is a list or a matrix, and is left out.")
        else:
            columns.append(_column(item, name, missing, notes, former).rename(name))
    if len({len(column) for column in columns}) > 1:
        raise ValueError("its columns differ in length")
    row_names = _entries(frame.attributes).get("row.names")
    if row_names is not None and row_names.info.type.name == "STR":
        columns.insert(0, pd.Series(_values(row_names), name=ROW_NAMES))
    return pd.concat(columns, axis=1) if columns else pd.DataFrame()


def _parse(raw: bytes, source: str, extension: str) -> Any:
    """R stores a sequence such as 1:n by its length alone, so that length is checked before it is expanded."""
    parser, size = import_reader("rdata.parser", source), len(raw)

    def expand_sequence(expand: Any, state: Any) -> Any:
        nonlocal size
        limits.check_table(int(state.value[0]), 1, source)
        limits.check_bytes(size := size + 8 * int(state.value[0]), source)
        return expand(state)

    constructors = {
        name: functools.partial(expand_sequence, expand) if name.startswith(b"compact_") else expand
        for name, expand in parser.DEFAULT_ALTREP_MAP.items()
    }
    return parser.parse_data(raw, altrep_constructor_dict=constructors, extension=extension).object


def _entries(pairlist: Any) -> dict[str, Any]:
    """The items of an R pairlist by name. Attributes and workspaces are pairlists."""
    entries = {}
    while pairlist is not None and pairlist.info.type.name == "LIST":
        symbol = pairlist.tag.referenced_object or pairlist.tag
        entries[_text(symbol.value) or ""], pairlist = pairlist.value
    return entries


def _text(item: Any) -> str | None:
    if item.value is None:  # NA
        return None
    try:
        return item.value.decode("cp1252" if item.info.gp & _LATIN1_FLAG else "utf-8")
    except UnicodeDecodeError:  # R on Windows used to leave its own encoding unmarked
        return item.value.decode("cp1252")


def _values(item: Any) -> np.ndarray:
    """A vector's values, with NaN or None for NA."""
    if item.info.type.name == "STR":
        return np.array([_text(entry) for entry in item.value], dtype=object)
    values = np.ma.getdata(item.value)
    absent = np.isnan(values) if values.dtype.kind == "f" else np.ma.getmaskarray(item.value)
    if not absent.any():
        return values
    return np.where(absent, np.array(None if values.dtype.kind == "b" else np.nan), values)


def _attribute(item: Any, name: str) -> list[Any]:
    found = _entries(item.attributes).get(name)
    return _values(found).tolist() if found is not None and found.info.type.name in _VECTORS else []


def _column(
    item: Any, name: str, missing: Sequence[Level], notes: list[str], former: dict[str, pd.Series]
) -> pd.Series:
    classes, values = _attribute(item, "class"), pd.Series(_values(item))
    if "factor" in classes:
        levels = _attribute(item, "levels")
        cells = values.map(dict(enumerate(levels, 1)))
        used = set(cells.dropna())
        return cells.astype(pd.CategoricalDtype([level for level in dict.fromkeys(levels) if level in used]))
    if "Date" in classes or "POSIXct" in classes:
        with contextlib.suppress(ValueError, ArithmeticError):
            former[name] = pd.to_datetime(values, unit="D" if "Date" in classes else "s")
        return as_times(values, Serial("1970-01-01", _SECONDS["days" if "Date" in classes else "secs"]), name, notes)
    if "difftime" in classes:
        seconds = float(_SECONDS[_attribute(item, "units")[0]])
        with contextlib.suppress(ValueError, ArithmeticError):
            former[name] = pd.to_timedelta(values * seconds, unit="s")
        return as_times(values, Serial(None, seconds), name, notes)
    if "integer64" in classes:  # the package bit64 keeps integers in the bytes of doubles
        whole = pd.Series(np.ma.getdata(item.value).view(np.int64), dtype="Int64")
        return whole.mask(whole == np.iinfo(np.int64).min)
    if "haven_labelled" in classes:  # a column that the package haven read from SPSS or Stata
        values = values.mask(values.isin(_attribute(item, "na_values")))
        if bounds := _attribute(item, "na_range"):
            values = values.mask(values.between(*bounds))
        if codes := _attribute(item, "labels"):
            labels = _attribute(_entries(item.attributes)["labels"], "names")
            return apply_labels(values, dict(zip(codes, labels, strict=True)), name, missing, notes, former)
    return values
