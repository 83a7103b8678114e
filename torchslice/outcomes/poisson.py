"""Counts, with the log link."""

from dataclasses import dataclass

import pyro.distributions as dist
from torch import Tensor

from torchslice.data.table import Table
from torchslice.factor import Schema
from torchslice.numerics.groups import Tensors
from torchslice.numerics.priors import check_number
from torchslice.outcomes.family import Family, Row, check_values, column_or_number, read_counts


@dataclass(frozen=True, eq=False, kw_only=True)
class Poisson(Family):
    """A count with mean `exposure` · exp(η). `exposure` is a column or a number, 1 if left out."""

    exposure: str | float | None = None

    _log_link = True
    _quantity = "rate"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.exposure, str | None):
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
