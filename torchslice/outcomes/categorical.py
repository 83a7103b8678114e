"""One of several levels, with the multinomial logit link."""

from dataclasses import dataclass, replace

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchslice.data import limits
from torchslice.data.table import Table
from torchslice.errors import InputError, listing
from torchslice.numerics.groups import Tensors
from torchslice.outcomes.family import Family
from torchslice.outcomes.levels import read_levels
from torchslice.outcomes.traits import Row, Traits
from torchslice.schema import OutcomeSchema


def _with_reference(eta: Tensor) -> Tensor:
    return pad(eta, (0, 0, 1, 0))


def _gradient(eta: Tensor, row: Row) -> Tensor:
    levels = torch.arange(1, eta.shape[-2] + 1, device=eta.device)[:, None]
    return (row["y"] == levels).to(eta.dtype) - _with_reference(eta).softmax(-2)[..., 1:, :]


@dataclass(frozen=True, eq=False)
class Categorical(Family):
    """An outcome with several unordered levels, under the multinomial logit link.

    The first level is the reference. Every other level has its own θ and β, which give its log odds
    against the reference, so `eta` is `[..., levels - 1, rows]`.

    Args:
        column: The name of the outcome's column. A pandas categorical sets the order of the levels.
        <inherited>
        spatial: Not available, as this family has a predictor for each level.

    Example:
        >>> import torchslice as ts
        >>> data = {"x": [0.1, 0.3, 9.1, 9.4], "y": ["bus", "car", "foot", "foot"]}
        >>> model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Categorical("y"))
        >>> posterior = ts.fit(model, data, chains=2, warmup=5, draws=10)
        >>> posterior.predict(data).mean.shape
        torch.Size([4, 3])
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.spatial:
            raise InputError(
                "A spatial term needs a family with one predictor, and Categorical has one for each level."
            )

    def family_traits(self) -> Traits:
        traits = replace(super().family_traits(), link="logit", risk_name="probability", per_level=True)
        own_derivatives = type(self).derivatives is Categorical.derivatives
        return replace(traits, float32_safe=True, gradient=_gradient if own_derivatives else None)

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

    def _describe(self, table: Table) -> OutcomeSchema:
        levels = table.levels(self.column)
        if not 2 <= len(levels) <= limits.OUTCOME_LEVELS:
            raise InputError(
                f"A categorical outcome needs 2 to {limits.OUTCOME_LEVELS} levels, "
                f"but column {self.column!r} has {len(levels):,}: {listing(levels)}."
            )
        return {"levels": [*levels], "predictors": levels[1:]}

    def _encode(self, schema: OutcomeSchema, table: Table) -> Tensors:
        return {"y": read_levels(table, self.column, schema["levels"])}

    def _expected(self, eta: Tensor, row: Row) -> Tensor:
        return _with_reference(eta).softmax(-2)
