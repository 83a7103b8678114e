"""Yes or no, with the logit link."""

from dataclasses import dataclass, replace

import pyro.distributions as dist
import torch
from torch import Tensor

from torchslice.data.table import Table
from torchslice.data.values import Level, as_level
from torchslice.numerics.groups import Tensors
from torchslice.outcomes.events import binary_levels
from torchslice.outcomes.extra_variation import MayVary
from torchslice.outcomes.levels import read_levels
from torchslice.outcomes.traits import Row, Traits
from torchslice.schema import OutcomeSchema


@dataclass(frozen=True, eq=False, kw_only=True)
class Bernoulli(MayVary):
    """A binary outcome, with log odds η = θₖ + βᵀw in cluster k.

    Args:
        column: The name of a column with two values, which may be numbers or text.
        <inherited>
        positive: The value whose probability is modelled. By default it is 1, True or yes, and
            otherwise the value that sorts last. You are warned if that looks like the wrong one, as
            with `Died` and `Survived`.

    Example:
        >>> import torchslice as ts
        >>> data = {"x": [0.1, 0.3, 9.1, 9.4], "y": ["well", "well", "ill", "ill"]}
        >>> model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Bernoulli("y", positive="ill"))
        >>> posterior = ts.fit(model, data, chains=2, warmup=5, draws=10)
        >>> posterior.predict(data).mean.shape
        torch.Size([4])
    """

    positive: Level | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.positive is not None:
            object.__setattr__(self, "positive", as_level(self.positive))

    def family_traits(self) -> Traits:
        traits = replace(super().family_traits(), link="logit", risk_name="probability", float32_safe=True)
        exact = type(self) is Bernoulli  # a subclass may have another link
        return replace(traits, closed_form="logistic", risk_is_inverse_link=True) if exact else traits

    def distribution(self, eta: Tensor, row: Row) -> dist.Bernoulli:
        return dist.Bernoulli(logits=eta, validate_args=False)

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        return torch.nn.functional.softplus(eta * row["negated_sign"], threshold=40).neg_()

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        chance = eta.sigmoid()
        return row["y"] - chance, torch.addcmul(chance, chance, chance, value=-1)

    def _describe(self, table: Table) -> OutcomeSchema:
        return {"levels": binary_levels(table, self.column, self.positive)}

    def _encode(self, schema: OutcomeSchema, table: Table) -> Tensors:
        y = read_levels(table, self.column, schema["levels"])
        return {"y": y, "negated_sign": 1 - 2 * y}
