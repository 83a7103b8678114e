"""One of several levels, with the multinomial logit link."""

from dataclasses import dataclass

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchslice.data import limits
from torchslice.data.table import Table
from torchslice.errors import InputError, listing
from torchslice.factor import Schema
from torchslice.numerics.groups import Tensors
from torchslice.outcomes.family import Family, Row
from torchslice.outcomes.levels import read_levels


def _with_reference(eta: Tensor) -> Tensor:
    return pad(eta, (0, 0, 1, 0))


@dataclass(frozen=True, eq=False)
class Categorical(Family):
    """An unordered outcome, whose first level is the reference.

    `eta` is `[..., levels - 1, rows]`: θ and β have an entry for every other level.
    """

    _float32_safe = True
    _quantity = "probability"

    def distribution(self, eta: Tensor, row: Row) -> dist.Categorical:
        return dist.Categorical(logits=_with_reference(eta).mT[..., None, :, :], validate_args=False)

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        logs = _with_reference(eta).log_softmax(-2)
        return logs.gather(-2, row["y"].long().expand_as(logs[..., :1, :]))

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        chances = _with_reference(eta).softmax(-2)[..., 1:, :]
        levels = torch.arange(1, eta.shape[-2] + 1, device=eta.device)[:, None]
        same = (levels == levels.T).to(eta.dtype)[..., None]
        curvature = chances[..., None, :] * (same - chances[..., None, :, :])
        return (row["y"] == levels).to(eta.dtype) - chances, curvature.flatten(-3, -2)

    def _describe(self, table: Table) -> Schema:
        levels = table.levels(self.column)
        if not 2 <= len(levels) <= limits.OUTCOME_LEVELS:
            raise InputError(
                f"A categorical outcome needs 2 to {limits.OUTCOME_LEVELS} levels, "
                f"but column {self.column!r} has {len(levels):,}: {listing(levels)}."
            )
        return {"levels": levels, "predictors": levels[1:]}

    def _encode(self, schema: Schema, table: Table) -> Tensors:
        return {"y": read_levels(table, self.column, schema["levels"])}

    def _expected(self, eta: Tensor, row: Row) -> Tensor:
        return _with_reference(eta).softmax(-2)
