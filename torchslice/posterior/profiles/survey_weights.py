"""Reading and checking survey weights."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.data.table import Table
from torchslice.errors import InputError

_FORMS = "weights must be the name of a column, or one number for each row"


def _checked(values: np.ndarray, what: str, place: Callable[[int], str]) -> Tensor:
    """The weights over their largest, since only their ratios matter."""
    if (absent := np.isnan(values)).any():
        raise InputError(
            f"{what} is missing in {int(absent.sum()):,} of the rows, first in {place(int(absent.argmax()))}. "
            "Give a row the weight 0 to leave it out of the profiles."
        )
    if (wrong := (values < 0) | np.isinf(values)).any():
        row = int(wrong.argmax())
        raise InputError(f"{what} must be finite and not negative, but {place(row)} has {values[row]:g}.")
    if not values.any():
        raise InputError(f"{what} is 0 in every row that was fitted. Some weights must be positive.")
    return torch.from_numpy(values / values.max())


def _place(kept: np.ndarray) -> Callable[[int], str]:
    return lambda row: f"row {np.flatnonzero(kept)[row] + 1:,}"


def column_weights(table: Table, name: str, kept: np.ndarray) -> Tensor:
    """The weights `[rows]` in a column of the fitted table. `kept` says which rows of the input that holds."""
    name = table.require(name)
    if not (table.is_numeric(name) or table.is_padded(name)):
        raise InputError(f"Column {name!r} of {table.source} cannot be the weights, as it does not hold numbers.")
    place = _place(kept) if table.lines is None else lambda row: f"line {table.lines[row]} of {table.source}"
    return _checked(table.numbers([name])[:, 0].detach().numpy(), f"The weight {name!r}", place)


def index_keys(index: pd.Index) -> Tensor:
    """A hash of each label, which unlike the labels can be stored as a tensor."""
    if index.dtype.kind in "iuf" and not index.hasnans and (index % 1 == 0).all():
        index = index.astype(np.int64)  # 3 and 3.0 are one label
    return torch.from_numpy(pd.util.hash_pandas_object(index).to_numpy(copy=True).view(np.int64))


def _aligned(weights: pd.Series, keys: Tensor | None) -> pd.Series:
    """In the order of the fitted rows, if the `index_keys` of their index find each of them once."""
    if keys is None:
        return weights
    fitted, given = pd.Index(keys.numpy()), pd.Index(index_keys(weights.index).numpy())
    if fitted.is_unique and given.is_unique and ((places := given.get_indexer(fitted)) >= 0).all():
        return weights.iloc[places]
    return weights


def given_weights(weights: Any, kept: np.ndarray, keys: Tensor | None) -> Tensor:
    """The weights `[rows]` from a number for each fitted row, or for each input row, of which some are `kept`."""
    if isinstance(weights, Tensor):
        weights = weights.detach().cpu().double()
    try:
        if isinstance(weights, pd.Series):
            weights = _aligned(weights, keys).to_numpy(dtype=np.float64, na_value=np.nan)
        values = np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{_FORMS}, but this {type(weights).__name__} holds something else.") from None
    rows = int(kept.sum())
    if values.shape not in ((rows,), kept.shape):
        counts = f"{rows:,} were fitted" + f", of {len(kept):,} in the table" * (rows < len(kept))
        found = f"the shape {list(values.shape)}" if values.ndim > 1 else f"{values.size:,}"
        raise InputError(f"{_FORMS}: {counts}, but weights has {found}.")
    return _checked(values if len(values) == rows else values[kept], "The weight", _place(kept))
