"""The fixed effects as a matrix: centred, with text dummy-coded against its first level."""

import torch
from torch import Tensor

from torchslice.data import limits
from torchslice.data.infer import looks_like_identifier
from torchslice.data.scaling import centre_and_scale
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.factor import Schema


def describe_effects(table: Table, columns: list[str]) -> Schema:
    """Continuous effects are also scaled to unit variance. Indicators keep their steps of 1."""
    schema: Schema = {"columns": columns, "levels": [], "names": []}
    for column in columns:
        levels = None if table.is_numeric(column) else table.levels(column)
        if levels and looks_like_identifier(len(levels), table.rows):
            raise InputError(f"The fixed effect {column!r} has {len(levels):,} levels, so it looks like an identifier.")
        schema["levels"].append(levels)
        schema["names"] += [column] if levels is None else [f"{column}={level}" for level in levels[1:]]
    if len(schema["names"]) > limits.FIXED_EFFECTS:
        raise InputError(
            f"The fixed effects make {len(schema['names']):,} coefficients, past the limit of {limits.FIXED_EFFECTS:,}."
        )
    raw = _raw(schema, table)
    centre, scale, _ = centre_and_scale(raw)
    indicator = ((raw == 0) | (raw == 1)).all(0)
    return schema | {"centre": centre.tolist(), "scale": torch.where(indicator, 1.0, scale).tolist()}


def _raw(schema: Schema, table: Table) -> Tensor:
    pieces = [torch.zeros(table.rows, 0, dtype=torch.float64, device="cpu")]
    for column, levels in zip(schema["columns"], schema["levels"], strict=True):
        if (absent := table.absent(column)).any():
            raise InputError(
                f"The fixed effect {column!r} is missing in {int(absent.sum()):,} rows, first in "
                f"{table.place(int(absent.argmax()))}. Fill it in, make it a covariate, or drop those rows "
                "when fitting: drop_missing='fixed_effects' (--drop-missing fixed_effects)."
            )
        if levels is None:
            pieces.append(table.numbers([column]))
        else:
            pieces.append((table.codes(column, levels)[:, None] == torch.arange(1, len(levels), device="cpu")).double())
    return torch.cat(pieces, 1)


def encode_effects(schema: Schema, table: Table) -> Tensor:
    """`[effects, rows]`"""
    raw = _raw(schema, table)
    return ((raw - raw.new_tensor(schema["centre"])) / raw.new_tensor(schema["scale"])).T.contiguous()
