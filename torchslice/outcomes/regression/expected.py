"""The expected outcome given a cluster's parameters, and simulated outcomes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng
from torchslice.outcomes.family import trial_row
from torchslice.outcomes.regression.likelihood import Regression

LARGEST = 1e250
"""Stands in for an expected value that overflows, so that a weight of zero still cancels it."""


def _fields(model: Regression, known: Mapping[str, Any], shared: Tensors) -> Tensors:
    fields = {name: model.compute.tensor(value) for name, value in known.items()}
    if model.traits.dispersion:
        fields[model.traits.dispersion] = shared["log_dispersion"].exp()[:, None, None, None]
    return fields


def in_user_units(model: Regression, values: Tensor) -> Tensor:
    return model.centre + model.unit * values


def _expected(model: Regression, eta: Tensor, fields: Tensors) -> Tensor:
    return model.traits.risk(eta, fields).nan_to_num(0.0).clamp(-LARGEST, LARGEST)


def risk_of_clusters(model: Regression, theta: Tensor, shared: Tensors) -> Tensor:
    """`[draws, clusters, features]`: the standardised expected outcome at the effects' means and an exposure of 1."""
    return _expected(model, theta[..., None], _fields(model, model.traits.reference_row, shared))[..., 0]


def expected_outcomes(model: Regression, theta: Tensor, shared: Tensors, rows: slice) -> Tensor:
    """`[draws, clusters, features, rows]`: the standardised expected outcome at each row's effects and exposure."""
    model.require_areas()
    fields = _fields(model, {name: value[rows] for name, value in model.raw.items()}, shared)
    return _expected(model, theta[..., None] + model.offset(shared, rows, torch.float64)[:, None], fields)


def reference_floor(model: Regression) -> float | None:
    """None if the expected outcome is bounded. Otherwise, the least size against which a value is judged to be wild.

    That is 0 for a positive outcome. One that can take either sign may have a mean near 0, so its floor is 1 unit.
    Many trials measure a probability so small that the prior's, in a new cluster, is wild beside it. So that has a
    floor too, of one success in the typical number of trials.
    """
    if model.traits.link == "logit":
        trials = model.schema.get("typical", {}).get("trials", 1.0)
        return 1 / trials if trials > 1 else None
    if model.schema.get("linear") or model.traits.link == "log":
        return 1.0 if model.schema.get("linear") else 0.0
    eta = model.compute.zeros(1)
    support = model.family.distribution(eta, trial_row(model.family, eta + model.schema.get("filler", 1.0))).support
    if support is constraints.boolean or hasattr(support, "upper_bound"):
        return None
    return 0.0 if hasattr(support, "lower_bound") else 1.0


def simulate_outcomes(model: Regression, theta: Tensor, shared: Tensors, rng: Rng) -> dict[str, Any]:
    """An uncensored outcome for each `theta` `[rows, 1, predictors]`, at the typical exposure or trials."""
    schema, typical = model.schema, model.schema.get("typical", {})
    if model.traits.noise_expansion:
        theta = theta + shared["log_dispersion"].exp()[:, None, None] * rng.normal(*theta.shape)
    eta = theta[..., None].clamp(-40, 40) if model.traits.link == "log" else theta[..., None]
    values = rng.sample(model.family.distribution(eta, _fields(model, typical, shared))).flatten().double()
    companion = schema["event_levels"][1] if "event_levels" in schema else next(iter(typical.values()), None)
    others = {name: [companion] * len(theta) for name in schema["columns"][1 : None if model.areas is None else -1]}
    values = values if "levels" in schema else in_user_units(model, values)
    return {schema["columns"][0]: decode(model, values)} | others


def decode(model: Regression, values: Tensor) -> np.ndarray:
    if "levels" in model.schema:
        return np.array(model.schema["levels"], dtype=object)[values.long().cpu().numpy()]
    return values.cpu().numpy()


def best_outcomes(model: Regression, expected: Tensor) -> np.ndarray:
    """The value to fill in from `expected` `[rows, features]`: the likeliest level, or else the mean."""
    if "levels" in model.schema:
        return decode(model, expected.argmax(1) if expected.shape[1] > 1 else expected[:, 0] > 0.5)
    return decode(model, expected[:, 0] * model.raw.get("trials", torch.ones_like(expected[:, 0])))
