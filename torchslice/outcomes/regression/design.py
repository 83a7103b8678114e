"""The design matrix of the fixed effects.

Numbers get one slope each, dates one slope a year, and durations one slope a day. Text, and a few recurring
dates, are dummy-coded against the first level.
"""

import torch
from torch import Tensor

from torchslice.data import limits
from torchslice.data.infer import are_codes, looks_like_identifier
from torchslice.data.scaling import centre_and_scale
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.schema import EffectsSchema


def describe_effects(table: Table, columns: list[str]) -> EffectsSchema:
    """The levels, names, centres and scales of the fixed effects.

    Every column is centred. Continuous ones are also scaled to unit variance, while indicators keep their step of 1.
    """
    schema: EffectsSchema = {"columns": columns, "levels": [], "names": [], "centre": [], "scale": []}
    for column in columns:
        levels = None if _has_slope(table, column) else table.levels(column)
        if levels and looks_like_identifier(len(levels), table.rows):
            raise InputError(f"The fixed effect {column!r} has {len(levels):,} levels, so it looks like an identifier.")
        schema["levels"].append(levels)
        schema["names"] += [column] if levels is None else [f"{column}={level}" for level in levels[1:]]
    if len(schema["names"]) > limits.FIXED_EFFECTS:
        raise InputError(
            f"The fixed effects make {len(schema['names']):,} coefficients, past the limit of {limits.FIXED_EFFECTS:,}."
        )
    raw = _unscaled(schema, table)
    centre, scale, _ = centre_and_scale(raw)
    indicator = ((raw == 0) | (raw == 1)).all(0)
    return schema | {"centre": centre.tolist(), "scale": torch.where(indicator, 1.0, scale).tolist()}


def _has_slope(table: Table, column: str) -> bool:
    """A few recurring dates, or texts with a unit such as `5 mg` and `10 mg`, name groups and are dummy-coded."""
    if not table.is_numeric(column):
        if padded := table.is_padded(column):
            table.warn_once(
                f"The fixed effect {column!r} has one slope, though its leading zeros suggest codes. For levels, "
                "make it a pandas categorical or put a letter before each code."
            )
        return padded
    quantity = table.quantity(column)
    if quantity is None or not quantity.unit or (quantity.is_time and not quantity.is_date):
        return True
    if not are_codes(table.column(column).codes[~table.absent(column)]):
        return True
    remedy = "give the dates in years" if quantity.is_date else "remove the unit"
    table.note(f"The fixed effect {column!r} has few values, which are read as levels. For a slope, {remedy}.")
    return False


def _unscaled(schema: EffectsSchema, table: Table) -> Tensor:
    encoded = [torch.zeros(table.rows, 0, dtype=torch.float64, device="cpu")]
    for column, levels in zip(schema["columns"], schema["levels"], strict=True):
        codes = None if levels is None else table.codes(column, levels, new_dates=True)
        if (absent := table.absent(column) if codes is None else (codes < 0).numpy()).any():
            raise InputError(
                f"The fixed effect {column!r} is missing in {int(absent.sum()):,} rows, first in "
                f"{table.place(int(absent.argmax()))}. Fill it in, make it a covariate, or drop those rows "
                "when fitting: drop_missing='fixed_effects' (--drop-missing fixed_effects)."
            )
        if codes is None or levels is None:
            encoded.append(table.numbers([column]))
        else:
            encoded.append((codes[:, None] == torch.arange(1, len(levels), device="cpu")).double())
    return torch.cat(encoded, 1)


def encode_effects(schema: EffectsSchema, table: Table) -> Tensor:
    """The centred and scaled design matrix, `[effects, rows]`."""
    raw = _unscaled(schema, table)
    return ((raw - raw.new_tensor(schema["centre"])) / raw.new_tensor(schema["scale"])).T.contiguous()
