"""The sizes past which an input is refused at once. They lie well above any real use."""

import torch

from torchslice.errors import InputError
from torchslice.numerics.device import gigabytes, memory_of

ROWS = 100_000_000
COLUMNS = 100_000
LEVELS = 10_000
"""The levels of one categorical column."""
OUTCOME_LEVELS = 50
FIXED_EFFECTS = 2_000
"""The coefficients of the fixed effects, after dummy coding."""
FULL_COVARIANCE = 4_096
"""The columns of one Gaussian block with a full covariance."""
CONFIG_BYTES = 20_000_000
_COPIES = 8
"""Reading and encoding a table makes several copies of it, so one copy may take an eighth of the memory."""
_CELL_BYTES = 8


def max_bytes() -> int:
    return memory_of(torch.device("cpu")) // _COPIES


def max_rows(columns: int) -> int:
    """The most rows that a table of numbers this wide may have."""
    return min(ROWS, max_bytes() // (_CELL_BYTES * max(columns, 1)))


def check_shape(rows: int, columns: int, source: str) -> None:
    if rows > ROWS or columns > COLUMNS:
        raise InputError(f"{source} is past the limit of {ROWS:,} rows and {COLUMNS:,} columns.")


def check_bytes(size: int, source: str) -> None:
    if size > (most := max_bytes()):
        raise InputError(f"{source} holds over {gigabytes(most)}, too much to read here. Pass fewer rows or columns.")


def check_table(rows: int, columns: int, source: str, row_bytes: int | None = None) -> None:
    """Refuse a table by its declared size, before its values are decoded."""
    check_shape(rows, columns, source)
    check_bytes(rows * (row_bytes or _CELL_BYTES * columns), source)
