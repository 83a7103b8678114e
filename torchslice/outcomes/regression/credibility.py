"""How much of a sampled cluster's expected outcome its own rows bear out.

A cluster's *credibility* is a share from 0 to 1. Averages never limit that share of its value (`posterior.estimates`).
It is 1 for a rare cluster whose high rate was seen, and 0 for one whose θ came from the prior.
"""

import math

import torch
from torch import Tensor

from torchslice.numerics.groups import Tensors, sum_by_label
from torchslice.outcomes.regression.expected import reference_floor
from torchslice.outcomes.regression.likelihood import Regression

_MAX_EXCESS = 5.0
"""Rows bear out this many times their own total. A Poisson rate that rests on one event then loses under 1%."""
_MAX_CENSORED = 5.0
"""A mean survival time is borne out as far as it would stand if so many of the censored rows had their event."""
_MIN_ROWS = 4.5
"""Where the rows are not known, a cluster of five or more is taken to have seen its outcome."""


def _of_survival(hazard: Tensor, censored: Tensor, shared: Tensors) -> Tensor:
    """From the sum of the rows' cumulative hazards, which is about their number of events.

    One more event is always supposed, which makes the mean of the draws nearly the plain estimate.
    """
    share = 1 / (1 + (1 + censored.clamp_max(_MAX_CENSORED)) / hazard)
    return share ** (-shared["log_dispersion"][:, None]).exp()


def _measured(model: Regression, theta: Tensor, shared: Tensors, labels: Tensor) -> Tensor:
    rows = model.rows(shared)
    eta, fields = rows.predictor(theta, labels), rows.fields

    def total(values: Tensor) -> Tensor:
        return sum_by_label(rows.masked(values).double().expand(len(eta), 1, -1), labels, theta.shape[1])[:, 0]

    if model.traits.proportional_hazards:
        return _of_survival(total(model.family.derivatives(eta, fields)[1]), total(1 - fields["event"]), shared)
    seen = fields["y"].exp() if model.traits.survival else fields["y"]
    fitted = model.traits.risk(eta, fields) * fields.get("trials", 1.0)
    return (_MAX_EXCESS * total(seen.abs()) / total(fitted.abs())).nan_to_num_(0.0).clamp_max_(1.0)


def measure_credibility(model: Regression, theta: Tensor, shared: Tensors, labels: Tensor) -> Tensors:
    """The entry `credibility` `[chains, clusters]` of a snapshot, if the outcome's averages need one."""
    try:
        return {} if reference_floor(model) is None else {"credibility": _measured(model, theta, shared, labels)}
    except (ValueError, RuntimeError, LookupError):  # a user's own family can sample without having a mean
        return {}


def credibility_of_draws(
    model: Regression, part: dict[str, Tensors], sizes: Tensor, measured: Tensor | None, complete: bool = False
) -> Tensor:
    """The `measured` credibility `[draws, clusters]`. Where stored draws hold none, it is judged from the `sizes`.

    `complete` says that no outcome was missing, so that even the smallest cluster has seen one.
    """
    if model.traits.proportional_hazards:
        follow_up = model.schema["pivot"] + math.log(2)  # about the log of the longest time
        hazard = (part["clusters"]["theta"][..., 0] + part["shared"]["log_dispersion"].exp()[:, None] * follow_up).exp()
        events = sizes * torch.expm1(-hazard).abs() if model.traits.companions else sizes
        supposed = _of_survival(events, sizes - events, part["shared"])
    else:
        supposed = (sizes > (0 if complete else _MIN_ROWS)).double()
    return supposed if measured is None else supposed.where(measured.isnan(), measured)
