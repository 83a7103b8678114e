"""A continuous outcome, with the identity link."""

from dataclasses import dataclass

import pyro.distributions as dist
from torch import Tensor

from torchslice.data.scaling import centre_and_scale
from torchslice.data.table import Table
from torchslice.factor import Schema
from torchslice.numerics.groups import Tensors
from torchslice.numerics.logs import LOG_2PI
from torchslice.numerics.priors import Prior
from torchslice.outcomes.family import Family, Row


@dataclass(frozen=True, eq=False, kw_only=True)
class Normal(Family):
    """A measurement. `scale` is the prior of the residual sd that all clusters share, or its value.

    By default that sd, as a fraction of the outcome's own, is InverseGamma(1, 0.1): nearly flat in
    its logarithm, but kept from 0 when the outcome has few distinct values.
    """

    scale: Prior | None = None

    _dispersion = "scale"

    def distribution(self, eta: Tensor, row: Row) -> dist.Normal:
        return dist.Normal(eta, row["scale"], validate_args=False)

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        return ((eta - row["y"]) / row["scale"]).square_().mul_(-0.5).sub_(row["scale"].log() + LOG_2PI / 2)

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        precision = row["scale"] ** -2
        return (row["y"] - eta) * precision, precision.expand_as(eta)

    def _describe(self, table: Table) -> Schema:
        centre, scale, _ = centre_and_scale(table.numbers([self.column]))
        return {"centre": float(centre), "unit": float(scale), "linear": True}

    def _encode(self, schema: Schema, table: Table) -> Tensors:
        return {"y": (table.numbers([self.column])[:, 0] - schema["centre"]) / schema["unit"]}

    def _default_dispersion(self, one: Tensor) -> dist.InverseGamma:
        return dist.InverseGamma(one, 0.1 * one)

    def _damp(self, step: Tensor) -> Tensor:
        return step
