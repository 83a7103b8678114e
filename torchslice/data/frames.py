"""Tables that are already in memory: pandas, polars and Arrow frames, and mappings of names to arrays."""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.data import limits
from torchslice.data.formats.guards import import_reader, reading_as
from torchslice.data.layout import name_columns
from torchslice.data.table import Slot, Table
from torchslice.data.values import Level
from torchslice.errors import InputError


def from_frame(frame: pd.DataFrame, source: str, missing: Sequence[Level], decimal: str | None) -> Table:
    names = name_columns([str(name) for name in frame.columns], source)
    cells = {name: frame.iloc[:, index] for index, name in enumerate(names)}
    return Table(cells, len(frame), source, missing=missing, decimal=decimal or ".")


def from_mapping(data: Mapping[str, Any], source: str, missing: Sequence[Level], decimal: str | None) -> Table:
    cells: dict[str, pd.Series | Slot] = {}
    groups, lengths = {}, {}
    for name, entry in zip(name_columns([str(name) for name in data], source), data.values(), strict=True):
        values = _as_array(name, entry)
        lengths[name] = len(values)
        if values.ndim == 1:
            cells[name] = Slot(values[:, None], 0) if isinstance(values, Tensor) else pd.Series(values)
            continue
        groups[name] = [f"{name}[{index}]" for index in range(values.shape[1])]
        for index, column in enumerate(groups[name]):
            cells[column] = Slot(values, index) if isinstance(values, Tensor) else pd.Series(values[:, index])
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{name!r} has {rows:,}" for name, rows in list(lengths.items())[:10])
        raise InputError(f"Every entry of the data must have the same number of rows, but {counts}.")
    return Table(cells, next(iter(lengths.values()), 0), source, groups=groups, missing=missing, decimal=decimal or ".")


def _as_array(name: str, entry: Any) -> Any:
    values = entry = _dense(name, entry) if is_sparse(entry) else entry
    if isinstance(entry, list | tuple) and not any(np.ndim(cell) for cell in entry[:1]):
        values = pd.Series(entry, dtype=None if entry else float)
    elif not isinstance(entry, Tensor | pd.Series | pd.Categorical):
        try:
            values = np.asarray(entry)
        except ValueError:
            raise InputError(f"The rows of entry {name!r} of the data differ in length.") from None
        if values.dtype.kind in "bif" and values.dtype.itemsize <= 8:
            values = torch.from_numpy(np.require(values, values.dtype.newbyteorder("="), ["C", "W"]))
    if values.ndim not in (1, 2) or 0 in values.shape[1:]:
        raise InputError(f"Entry {name!r} of the data must be [rows] or [rows, columns], not {list(values.shape)}.")
    if isinstance(values, Tensor) and values.is_complex():
        raise InputError(f"Entry {name!r} of the data must hold real numbers, not complex ones.")
    return values


def is_sparse(entry: object) -> bool:
    if isinstance(entry, Tensor):
        return entry.layout != torch.strided
    scipy_sparse = sys.modules.get("scipy.sparse")  # whoever made such a matrix has imported it
    return scipy_sparse is not None and scipy_sparse.issparse(entry)


def _dense(name: str, matrix: Any) -> Any:
    """A sparse matrix with its zeros written out, if that fits in memory."""
    columns = math.prod(matrix.shape[1:])
    limits.check_table(matrix.shape[0], columns, f"The sparse matrix {name!r}, with its zeros written out,")
    return matrix.to_dense() if isinstance(matrix, Tensor) else matrix.toarray()


def is_arrow_frame(data: object) -> bool:
    """Whether `data` is a frame of polars, pyarrow or another library that exports Arrow tables."""
    return hasattr(data, "__arrow_c_stream__") and any(hasattr(data, name) for name in ("schema", "columns"))


def arrow_to_pandas(data: Any) -> pd.DataFrame:
    library = type(data).__module__.partition(".")[0]
    source = f"the {library} {type(data).__name__}"
    arrow = import_reader("pyarrow", source)
    with reading_as("a table", source):
        if library == "polars":  # its Categorical, unlike its Enum, declares neither the levels nor their order
            polars = sys.modules["polars"]
            data = data.cast({polars.Categorical: polars.String}).to_arrow()
        table = arrow.table(data)
        limits.check_table(table.num_rows, table.num_columns, source, arrow_row_bytes(table.schema))
        return table.to_pandas()


def arrow_row_bytes(schema: Any) -> int:
    """The memory that one row of an Arrow table takes in pandas, not counting the characters of its text."""

    def width(kind: Any) -> int:
        try:
            return max(kind.bit_width // 8, 1)
        except ValueError:  # text and lists have no fixed width, and pandas holds a pointer to each
            return 8

    return sum(map(width, schema.types))
