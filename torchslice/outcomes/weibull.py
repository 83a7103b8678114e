"""Survival times with right censoring, under proportional hazards."""

from dataclasses import dataclass

import pyro.distributions as dist
import torch
from torch import Tensor

from torchslice.data.table import Table
from torchslice.factor import Schema
from torchslice.numerics.groups import Tensors
from torchslice.numerics.priors import Prior
from torchslice.outcomes.family import Family, Row, check_values
from torchslice.outcomes.levels import read_levels, two_levels


@dataclass(frozen=True, eq=False, kw_only=True)
class Weibull(Family):
    """A time with the cumulative hazard t^shape · exp(η).

    `event` tells an event (1, True or yes; as in R, 2 among 1 and 2) from a censored time; without it no
    time is censored. `shape`, which all clusters share, is LogNormal(0, 1) by default. Under the
    default prior of θ, time is counted in units of its mean.
    """

    event: str | None = None
    shape: Prior | None = None

    _dispersion = "shape"
    _log_link = True
    _quantity = "mean survival time"

    def distribution(self, eta: Tensor, row: Row) -> dist.Weibull:
        return dist.Weibull((-eta / row["shape"]).exp(), row["shape"], validate_args=False)

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        log_hazard = torch.addcmul(eta, row["shape"], row["y"])
        density = (row["shape"].log() - row["y"]) * row["event"]
        return torch.addcmul(density, log_hazard, row["event"]).sub_(log_hazard.exp_())

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        hazard = torch.addcmul(eta, row["shape"], row["y"]).exp_()
        return row["event"] - hazard, hazard

    def _columns(self) -> list[str]:
        return [self.column] if self.event is None else [self.column, self.event]

    def _describe(self, table: Table) -> Schema:
        times = table.numbers([self.column])[:, 0]
        positive = times[times > 0]
        mean = float(positive.mean().nan_to_num(1.0))
        schema: Schema = {"unit": mean if self.theta is None else 1.0}
        schema["pivot"] = float((positive / schema["unit"]).log().mul(positive / mean).mean().nan_to_num())
        if self.event is not None:
            schema["event_levels"] = two_levels(table, self.event, 2 if table.levels(self.event) == [1, 2] else None)
        return schema

    def _encode(self, schema: Schema, table: Table) -> Tensors:
        """`y` is the log time. A row without its time or its event, or censored at 0, tells nothing."""
        times = table.numbers([self.column])[:, 0]
        event = torch.ones_like(times) if self.event is None else read_levels(table, self.event, schema["event_levels"])
        valid = (times > 0) | ((times == 0) & (event != 1))
        check_values(table, self.column, times, valid, "a positive time (for an event on day 0, use half a day)")
        log_time = (times / schema["unit"]).log().masked_fill_(event.isnan() | (times == 0), torch.nan)
        return {"y": log_time, "event": event}

    def _default_dispersion(self, one: Tensor) -> dist.LogNormal:
        return dist.LogNormal(0 * one, one)

    def _drift(self, schema: Schema, dispersion: Tensor) -> Tensor:
        return dispersion * schema["pivot"]
