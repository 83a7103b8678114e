"""Survival times with right censoring, under proportional hazards."""

from dataclasses import dataclass, replace

import pyro.distributions as dist
import torch
from torch import Tensor

from torchslice.data.table import Table
from torchslice.data.values import Level, as_level
from torchslice.errors import InputError, true_or_false
from torchslice.numerics.groups import Tensors
from torchslice.numerics.priors import Prior
from torchslice.outcomes.cluster_shapes import ClusterShapes
from torchslice.outcomes.events import survival_levels
from torchslice.outcomes.family import Family, check_values, one_column
from torchslice.outcomes.levels import read_levels
from torchslice.outcomes.mixture_quantile import weibull_median
from torchslice.outcomes.traits import Row, Traits, damp_under_log_link
from torchslice.schema import OutcomeSchema


def _median(theta: Tensor, weights: Tensor, shape: Tensor | None) -> Tensor:
    return weibull_median(theta[..., 0], theta[..., 1].exp() if shape is None else shape[:, None], weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class Weibull(Family):
    """A survival time with right censoring, under proportional hazards.

    The cumulative hazard at time t is t^shape · exp(η), where η = θₖ + βᵀw in cluster k. So β holds
    log hazard ratios.

    A risk is the mean survival time, which is extrapolated beyond the follow-up. So profiles also give the median,
    which needs no extrapolation once half have had their event. Tables differ on what 1 means in a column called
    `censored`. It is taken as the event there too, with a warning until you give `positive`.

    Args:
        column: The name of the column of times, until the event or until censoring.
        <inherited>
        theta: The prior of each cluster's intercept θ, or a number that fixes it. The default is
            t₇(0, 2.5), with time counted in units of its mean. With `"learned"`, the intercepts'
            centre and spread are learned.
        event: The name of a column with two values, which tells events from censored times. Without
            it, no time is censored.
        shape: The prior of the shape, or a number that fixes it. The default is LogNormal(0, 1).
        positive: The value of `event` that marks an event. It can be left out for 1 and 0, True and
            False, yes and no, R's 2 (event) and 1 (censored), and common words such as `Died`,
            `Deceased` or `Relapse` against `Alive`, `Survived` or `Censored`.
        shared_shape: Whether all clusters have the same shape. With False each draws its own from the
            prior `shape`, so that hazards are proportional only within a cluster. Profiles and
            predictions then give the mean survival time restricted to the longest time in the table.

    Example:
        >>> import torchslice as ts
        >>> data = {"x": [0.1, 0.3, 9.1, 9.4], "t": [9, 7, 1, 2], "status": ["alive", "dead", "dead", "dead"]}
        >>> model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Weibull("t", event="status"))
        >>> posterior = ts.fit(model, data, chains=2, warmup=5, draws=10)
        >>> posterior.trace["shape"].shape
        torch.Size([2, 10])
    """

    event: str | None = None
    shape: Prior | None = None
    positive: Level | None = None
    shared_shape: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not true_or_false("shared_shape", self.shared_shape):
            for name in ("shape", "theta"):
                if isinstance(getattr(self, name), float):
                    raise InputError(f"With shared_shape=False, {name} must be a prior and not a fixed number.")
        if self.event is not None:
            object.__setattr__(self, "event", one_column("event", self.event))
        if self.positive is not None:
            if self.event is None:
                raise InputError("positive is a value of the event column, so name that column with event= (--event).")
            object.__setattr__(self, "positive", as_level(self.positive))

    def distribution(self, eta: Tensor, row: Row) -> dist.Weibull:
        return dist.Weibull((-eta / row["shape"]).exp(), row["shape"], validate_args=False)

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        log_hazard = torch.addcmul(eta, row["shape"], row["y"])
        density = (row["shape"].log() - row["y"]) * row["event"]
        return torch.addcmul(density, log_hazard, row["event"]).sub_(log_hazard.exp_())

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        hazard = torch.addcmul(eta, row["shape"], row["y"]).exp_()
        return row["event"] - hazard, hazard

    def family_traits(self) -> Traits:
        traits = replace(super().family_traits(), link="log", risk_name="mean survival time", dispersion="shape")
        traits = replace(traits, survival=True, proportional_hazards=True, damp=damp_under_log_link)
        traits = replace(traits, companions=() if self.event is None else (self.event,))
        if type(self) is Weibull:  # a subclass may have another distribution
            traits = replace(traits, closed_form="exponential", mixture_quantile=_median)
        if self.shared_shape:
            return traits
        notes = ("Each cluster has its own Weibull shape.", *traits.notes)
        return replace(traits, risk_name="restricted mean survival time", notes=notes, variant=self._with_own_shapes)

    def _with_own_shapes(self, schema: OutcomeSchema) -> Family:
        return ClusterShapes(self.column, base=self, horizon=schema["horizon"])

    def _describe(self, table: Table) -> OutcomeSchema:
        times = table.numbers([self.column])[:, 0]
        times = times[times > 0]
        mean = float(times.mean().nan_to_num(1.0))
        schema: OutcomeSchema = {"unit": mean if isinstance(self.theta, str | None) else 1.0}
        # The mean log time, weighted by time. The data fix θ + shape · pivot far better than θ itself.
        schema["pivot"] = float((times / schema["unit"]).log().mul(times / mean).mean().nan_to_num())
        if self.event is not None:
            schema["event_levels"] = survival_levels(table, self.event, self.positive)
        if not self.shared_shape:
            longest = float(times.max()) if len(times) else 1.0
            schema["horizon"] = longest / schema["unit"]
            table.note(f"Mean survival times are restricted to {longest:,.6g}, the longest time that was seen.")
        return schema

    def _encode(self, schema: OutcomeSchema, table: Table) -> Tensors:
        """`y` is the log time. A row counts as missing if it lacks its time or its event, or is censored at 0."""
        times = table.numbers([self.column])[:, 0]
        event = torch.ones_like(times) if self.event is None else read_levels(table, self.event, schema["event_levels"])
        valid = (times > 0) | ((times == 0) & (event != 1))
        check_values(table, self.column, times, valid, "a positive time (for an event on day 0, use half a day)")
        log_time = (times / schema["unit"]).log().masked_fill_(event.isnan() | (times == 0), torch.nan)
        return {"y": log_time, "event": event}
