"""Counts, with the log link."""

from dataclasses import dataclass

import pyro.distributions as dist
from torch import Tensor

from torchslice.data.table import Table
from torchslice.factor import Schema
from torchslice.numerics.groups import Tensors
from torchslice.numerics.priors import check_number
from torchslice.outcomes.family import Family, Row, check_values, column_or_number, one_column, read_counts


@dataclass(frozen=True, eq=False, kw_only=True)
class Poisson(Family):
    """A count with mean exposure · exp(η), where η = θₖ + βᵀw in cluster k.

    Profiles report the rate for one unit of exposure.

    Args:
        column: The name of the column of counts.
        fixed_effects: Columns whose effects β are the same in every cluster. They are centred, and
            text is coded against its first level.
        theta: The prior of each cluster's intercept θ, or a number that fixes it. The default is
            t₇(0, 2.5).
        beta: The prior of the coefficients β for one unit of each effect, or a number that fixes
            them. The default is t₇(0, 2.5) on standardised effects.
        exposure: The time or population at risk, not its logarithm: the name of a column, or one
            number for all rows. By default it is 1.

    Example:
        >>> import torchslice as ts
        >>> data = {"x": [0.1, 0.3, 9.1, 9.4], "y": [1, 0, 8, 9], "years": [1, 2, 1, 2]}
        >>> model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Poisson("y", exposure="years"))
        >>> posterior = ts.fit(model, data, chains=2, warmup=5, draws=10)
        >>> posterior.predict(data).mean.shape
        torch.Size([4])
    """

    exposure: str | float | None = None

    _log_link = True
    _quantity = "rate"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.exposure, str):
            object.__setattr__(self, "exposure", one_column("exposure", self.exposure))
        elif self.exposure is not None:
            object.__setattr__(self, "exposure", check_number("exposure", self.exposure, low=0))

    def distribution(self, eta: Tensor, row: Row) -> dist.Poisson:
        return dist.Poisson(eta.exp() * row["exposure"], validate_args=False)

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        return eta.exp().mul_(-row["exposure"]).addcmul_(eta, row["y"]).add_(row["constant"])

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        mean = eta.exp().mul_(row["exposure"])
        return row["y"] - mean, mean

    def _columns(self) -> list[str]:
        return [self.column, self.exposure] if isinstance(self.exposure, str) else [self.column]

    def _describe(self, table: Table) -> Schema:
        typical = (
            table.numbers([self.exposure]).nanmean().nan_to_num(1.0)
            if isinstance(self.exposure, str)
            else self.exposure
        )
        return {"typical": {"exposure": float(1.0 if typical is None else typical)}}

    def _encode(self, schema: Schema, table: Table) -> Tensors:
        y = read_counts(table, self.column)
        exposure = column_or_number(table, self.exposure or 1.0, ~y.isnan(), "exposure")
        valid = (exposure > 0) | ((exposure == 0) & ~(y > 0))
        check_values(table, str(self.exposure), exposure, valid, "a positive exposure")
        return {"y": y, "exposure": exposure, "constant": y.xlogy(exposure) - (y + 1).lgamma()}

    def _reference_row(self) -> dict[str, float]:
        return {"exposure": 1.0}
