"""Which covariates have main effects, and their design matrix over any table."""

import torch
from torch import Tensor

from torchslice.covariates.base import regressors_of
from torchslice.covariates.regressors import Regressor
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.model.model import Model
from torchslice.outcomes.regression.main_design import MainDesign, describe_main_effects
from torchslice.schema import BlockSchema, MainEffectsSchema, Schema


def _regressors(model: Model, blocks: list[BlockSchema], table: Table, columns: list[str]) -> list[Regressor]:
    wanted, found = set(columns), []
    for block, described in zip(model.blocks, blocks, strict=True):
        if own := [name for name in described["columns"] if name in wanted]:
            found += regressors_of(block, described, table, own)
    return found


def describe_main(model: Model, blocks: list[BlockSchema], table: Table) -> MainEffectsSchema | None:
    """None if the outcome has no main effects. A glob stands for the covariates that it matches."""
    patterns = model.outcome.main_effects if model.outcome else None
    columns = [name for described in blocks for name in described["columns"]]
    if not isinstance(patterns, bool | None):
        covariates, wanted = set(columns), set[str]()
        for pattern in patterns:
            if not (matches := covariates.intersection(table.select([pattern]))):
                raise InputError(
                    f"main_effects names {pattern!r}, which is no covariate of the model. Put it in a block, or give "
                    "it in fixed_effects."
                )
            wanted |= matches
        columns = [name for name in columns if name in wanted]
    return describe_main_effects(columns, _regressors(model, blocks, table, columns)) if patterns and columns else None


def main_design(model: Model, schema: Schema, table: Table, dtype: torch.dtype) -> Tensor | None:
    """`[terms, rows]` on the CPU, if there are main effects."""
    if (described := schema["outcome"].get("main_effects")) is None:
        return None
    return MainDesign(described).encode(_regressors(model, schema["blocks"], table, described["columns"]), dtype)
