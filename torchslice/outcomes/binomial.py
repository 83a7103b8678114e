"""Successes out of a number of trials, with the logit link."""

from dataclasses import dataclass, replace
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from torchslice.data.table import Table
from torchslice.errors import whole_number
from torchslice.kernels.glm import LOGISTIC, GlmFamily
from torchslice.numerics.groups import Tensors
from torchslice.outcomes.extra_variation import MayVary
from torchslice.outcomes.family import check_values, column_or_number, one_column, read_counts
from torchslice.outcomes.traits import Row, Traits
from torchslice.schema import OutcomeSchema

_GLM = GlmFamily(LOGISTIC, lambda row: (row["y"], row["trials"], row["log_ways"]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Binomial(MayVary):
    """A count of successes in a known number of trials, with log odds η = θₖ + βᵀw in cluster k.

    Profiles and predictions report the probability of success in one trial.

    Args:
        column: The name of the column of successes.
        <inherited>
        trials: The number of trials: the name of a column, or one number for all rows.

    Example:
        >>> import torchslice as ts
        >>> data = {"x": [0.1, 0.3, 9.1, 9.4], "y": [1, 0, 8, 9]}
        >>> model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Binomial("y", trials=10))
        >>> posterior = ts.fit(model, data, chains=2, warmup=5, draws=10)
        >>> posterior.predict(data).mean.shape
        torch.Size([4])
    """

    trials: str | int

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.trials, str):
            object.__setattr__(self, "trials", one_column("trials", self.trials))
        else:
            trials: Any = self.trials
            whole = isinstance(trials, float) and trials.is_integer()
            object.__setattr__(self, "trials", whole_number("trials", int(trials) if whole else trials, 1))

    def family_traits(self) -> Traits:
        traits = replace(super().family_traits(), link="logit", risk_name="probability")
        companions = (self.trials,) if isinstance(self.trials, str) else ()
        exact = type(self) is Binomial  # a subclass may have another link
        return replace(traits, companions=companions, risk_is_inverse_link=exact, glm=_GLM if exact else None)

    def distribution(self, eta: Tensor, row: Row) -> dist.Binomial:
        return dist.Binomial(row["trials"], logits=eta, validate_args=False)

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        kernel = torch.nn.functional.softplus(eta, threshold=40).mul_(-row["trials"])
        return kernel.addcmul_(eta, row["y"]).add_(row["log_ways"])

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        mean = eta.sigmoid() * row["trials"]
        return row["y"] - mean, mean * eta.neg().sigmoid_()

    def _describe(self, table: Table) -> OutcomeSchema:
        trials = column_or_number(table, self.trials, torch.tensor(False, device="cpu"), "number of trials")
        return {"typical": {"trials": float(trials.nanmedian().nan_to_num(1.0))}}

    def _encode(self, schema: OutcomeSchema, table: Table) -> Tensors:
        y = read_counts(table, self.column)
        trials = column_or_number(table, self.trials, ~y.isnan(), "number of trials")
        if isinstance(self.trials, str):
            read_counts(table, self.trials)
        check_values(table, self.column, y, y <= trials, f"at most the trials ({self.trials})")
        ways = (trials + 1).lgamma() - (y + 1).lgamma() - (trials - y + 1).lgamma()
        return {"y": y, "trials": trials, "log_ways": ways}

    def _expected(self, eta: Tensor, row: Row) -> Tensor:
        return eta.sigmoid()
