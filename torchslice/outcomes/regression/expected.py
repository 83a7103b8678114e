"""Expected and simulated outcomes, in the user's units."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice.numerics.groups import Tensors
from torchslice.numerics.priors import bounds
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression.likelihood import Regression


def _fields(model: Regression, known: dict[str, Any], shared: Tensors) -> Tensors:
    fields = {name: model.compute.tensor(value) for name, value in known.items()}
    if model.hooks.dispersion:
        fields[model.hooks.dispersion] = shared["log_dispersion"].exp()[:, None, None, None]
    return fields


def _in_user_units(model: Regression, values: Tensor) -> Tensor:
    return model.centre + model.unit * values


def risk_of_clusters(model: Regression, theta: Tensor, shared: Tensors) -> Tensor:
    """`[draws, clusters, features]`: the expected outcome at the fixed effects' means and an exposure of 1."""
    fields = _fields(model, model.hooks.reference_row(), shared)
    return _in_user_units(model, model.hooks.expected(theta[..., None], fields)[..., 0])


def expected_outcomes(model: Regression, theta: Tensor, shared: Tensors, rows: slice) -> Tensor:
    """`[draws, clusters, features, rows]`, at each row's own fixed effects and exposure."""
    fields = _fields(model, {name: value[rows] for name, value in model.raw.items()}, shared)
    eta = theta[..., None] + (shared["beta"] @ model.effects[:, rows])[:, None]
    return _in_user_units(model, model.hooks.expected(eta, fields))


def has_no_mean(model: Regression) -> bool:
    """Whether the expected outcome is exp(±θ) under a prior whose tails may make that infinite."""
    prior = model.theta_prior
    if not model.hooks.log_link or prior.fixed or prior.df == math.inf:
        return False
    return not all(map(math.isfinite, bounds(prior.prior)))


def simulate_outcomes(model: Regression, theta: Tensor, shared: Tensors, rng: Rng) -> dict[str, Any]:
    """An uncensored outcome for each `theta` `[rows, 1, predictors]`, at the typical exposure or trials."""
    schema, typical = model.schema, model.schema.get("typical", {})
    law = model.family.distribution(
        theta[..., None].clamp(-40, 40) if model.hooks.log_link else theta[..., None], _fields(model, typical, shared)
    )
    values = rng.sample(law).flatten().double()
    companion = schema["event_levels"][1] if "event_levels" in schema else next(iter(typical.values()), None)
    others = {name: [companion] * len(theta) for name in schema["columns"][1:]}
    return {
        schema["columns"][0]: decode(model, values if "levels" in schema else _in_user_units(model, values))
    } | others


def decode(model: Regression, values: Tensor) -> np.ndarray:
    if "levels" in model.schema:
        return np.array(model.schema["levels"], dtype=object)[values.long().cpu().numpy()]
    return values.cpu().numpy()


def best_outcomes(model: Regression, expected: Tensor) -> np.ndarray:
    """The value to fill in from `expected` `[rows, features]`: the likeliest level, or else the mean."""
    if "levels" in model.schema:
        return decode(model, expected.argmax(1) if expected.shape[1] > 1 else expected[:, 0] > 0.5)
    return decode(model, expected[:, 0] * model.raw.get("trials", torch.ones_like(expected[:, 0])))
