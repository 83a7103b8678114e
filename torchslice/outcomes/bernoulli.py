"""Yes or no, with the logit link."""

from dataclasses import dataclass

import pyro.distributions as dist
import torch
from torch import Tensor

from torchslice.data.table import Table
from torchslice.data.values import Level, as_level, level_key
from torchslice.errors import InputError, listing
from torchslice.factor import Schema
from torchslice.numerics.groups import Tensors
from torchslice.outcomes.family import Family, Row


def two_levels(table: Table, column: str, positive: Level | None) -> list[Level | None]:
    """The level that is no event and the one that is. Either is None if the column cannot tell."""
    levels = table.levels(column)
    if len(levels) > 2:
        codes = table.codes(column, levels)
        counts = (codes + 1).bincount(minlength=len(levels) + 1)[1:].tolist()
        levels = [level for level, count in zip(levels, counts, strict=True) if count]
    if len(levels) > 2:
        usual = (
            [0, 1]
            if 0 in levels and 1 in levels
            else sorted(levels, key=lambda level: -counts[table.levels(column).index(level)])[:2]
        )
        stray = next(level for level in levels if level not in usual)
        row = int((table.codes(column, levels) == levels.index(stray)).nonzero()[0])
        raise InputError(
            f"Column {column!r} must have two values, but {table.place(row)} has {stray!r} beside {listing(usual)}. "
            "Correct it, or choose another family."
        )
    wanted: list[Level] = [1, "yes"] if positive is None else [positive]
    event = next((level for level in levels if level_key(level) in map(level_key, wanted)), None)
    if event is None and len(levels) == 2:
        if positive is not None:
            raise InputError(f"positive is {positive!r}, but the values of column {column!r} are {listing(levels)}.")
        event = max(levels, key=level_key)
    other = next((level for level in levels if level != event), None)
    partners: dict[object, Level] = {0: 1, 1: 0, "no": "yes", "yes": "no"}
    if event is None:
        event = positive if positive is not None else partners.get(str(other).casefold(), partners.get(other, 1))
    return [partners.get(str(event).casefold(), partners.get(event)) if other is None else other, event]


def read_levels(table: Table, column: str, levels: list[Level | None]) -> Tensor:
    """Level indices as float64, NaN where missing."""
    codes = table.codes(column, levels).double()
    return codes.masked_fill_(codes < 0, torch.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class Bernoulli(Family):
    """A binary outcome. `positive` names the event: by default 1, True or yes, else the later value."""

    positive: Level | None = None

    _faint = True
    _quantity = "probability"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.positive is not None:
            object.__setattr__(self, "positive", as_level(self.positive))

    def distribution(self, eta: Tensor, row: Row) -> dist.Bernoulli:
        return dist.Bernoulli(logits=eta, validate_args=False)

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        return torch.nn.functional.softplus(eta * row["against"], threshold=40).neg_()

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        chance = eta.sigmoid()
        return row["y"] - chance, torch.addcmul(chance, chance, chance, value=-1)

    def _describe(self, table: Table) -> Schema:
        return {"levels": two_levels(table, self.column, self.positive)}

    def _encode(self, schema: Schema, table: Table) -> Tensors:
        y = read_levels(table, self.column, schema["levels"])
        return {"y": y, "against": 1 - 2 * y}
