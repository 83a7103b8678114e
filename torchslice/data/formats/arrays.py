"""NumPy, Parquet and Feather files. Their declared sizes are checked before any values are decoded."""

import io
import math

import numpy as np
import pandas as pd

from torchslice.data import limits
from torchslice.data.formats.guards import import_reader
from torchslice.data.frames import arrow_row_bytes
from torchslice.errors import InputError


def read_npy(raw: bytes, source: str, name: str = "x") -> dict[str, np.ndarray]:
    """The fields of a structured array, or else the whole array under `name`. Nothing is ever unpickled."""
    file, npy = io.BytesIO(raw), np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{source} holds pickled Python objects, which are not read because they can run code. "
            "Save numbers or fixed-width text, or export the table as CSV."
        )
    columns = math.prod(shape[1:])
    limits.check_table(shape[0] if shape else 1, columns, source, row_bytes=columns * dtype.itemsize)
    array = np.load(io.BytesIO(raw), allow_pickle=False)
    entries = {field: array[field] for field in array.dtype.names} if array.dtype.names else {name: array}
    return {
        key: np.char.decode(values, "utf-8") if values.dtype.kind == "S" else values for key, values in entries.items()
    }


def read_parquet(raw: bytes, source: str) -> pd.DataFrame:
    file = import_reader("pyarrow.parquet", source).ParquetFile(io.BytesIO(raw))
    declared = file.metadata
    limits.check_table(declared.num_rows, declared.num_columns, source, arrow_row_bytes(file.schema_arrow))
    limits.check_bytes(sum(declared.row_group(at).total_byte_size for at in range(declared.num_row_groups)), source)
    return _with_named_index(pd.read_parquet(io.BytesIO(raw)))


def read_feather(raw: bytes, source: str) -> pd.DataFrame:
    """Feather of either version, which includes Arrow's own file format, or an Arrow stream."""
    arrow = import_reader("pyarrow", source)
    buffer = arrow.py_buffer(raw)
    if raw.startswith(b"FEA1"):  # the first version is never compressed
        return import_reader("pyarrow.feather", source).read_feather(arrow.BufferReader(buffer))
    if raw.startswith(b"ARROW1"):
        reader = arrow.ipc.open_file(buffer)
        rows = import_reader("pyarrow.dataset", source).IpcFileFormat().make_fragment(buffer).count_rows()
        limits.check_table(rows, len(reader.schema), source, arrow_row_bytes(reader.schema))
        batches = map(reader.get_batch, range(reader.num_record_batches))
    else:
        batches = reader = arrow.ipc.open_stream(buffer)
    kept, size = [], 0
    for batch in batches:  # the size of text shows only once it is decoded
        limits.check_bytes(size := size + batch.nbytes, source)
        batch.validate(full=True)
        kept.append(batch)
    return _with_named_index(arrow.Table.from_batches(kept, reader.schema).to_pandas())


def _with_named_index(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.reset_index() if any(frame.index.names) else frame
