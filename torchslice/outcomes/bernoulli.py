"""Yes or no, with the logit link."""

from dataclasses import dataclass

import pyro.distributions as dist
import torch
from torch import Tensor

from torchslice.data.table import Table
from torchslice.data.values import Level, as_level
from torchslice.factor import Schema
from torchslice.numerics.groups import Tensors
from torchslice.outcomes.family import Family, Row
from torchslice.outcomes.levels import read_levels, two_levels


@dataclass(frozen=True, eq=False, kw_only=True)
class Bernoulli(Family):
    """A binary outcome. `positive` names the event: by default 1, True or yes, else the later value."""

    positive: Level | None = None

    _float32_safe = True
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
