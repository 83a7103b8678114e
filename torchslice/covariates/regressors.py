"""What a block offers to an outcome's main effects."""

from dataclasses import dataclass

from torch import Tensor

from torchslice.data.table import Table
from torchslice.data.values import Level
from torchslice.schema import BlockSchema


@dataclass(frozen=True)
class Regressor:
    """One quantity with a main effect: a column, or something that a block derives from its columns."""

    name: str
    values: Tensor
    """`[rows]` on the CPU: float64 with NaN where missing, or indices into `levels` with -1."""
    levels: list[Level | None] | None = None
    unit: float | None = None
    """The change in a number that the prior takes for one unit. By default it is the number's sd."""


def columns_as_regressors(schema: BlockSchema, table: Table, columns: list[str]) -> list[Regressor]:
    """Some of a block's columns, as they were observed."""
    if "levels" not in schema:
        return list(map(Regressor, columns, table.numbers(columns).unbind(1)))
    levels = dict(zip(schema["columns"], schema["levels"], strict=True))
    return [Regressor(name, table.codes(name, levels[name], strict=False), levels[name]) for name in columns]
