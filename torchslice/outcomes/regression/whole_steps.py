"""Handing the steps of β, of a learned prior and of θ to a back end that takes them in one call.

The random numbers are drawn here, as the steps in `updates.py` and `theta_scale.py` draw them. So both ways make the
same draws, up to rounding.
"""

import torch
from torch import Tensor

from torchslice.kernels.glm import CoefficientDesign, Coefficients, CoefficientSteps, GlmRows
from torchslice.numerics.groups import Tensors
from torchslice.numerics.newton import proposal_noise
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression.coefficients import CoefficientPrior
from torchslice.outcomes.regression.likelihood import Regression
from torchslice.outcomes.regression.shrinkage import DF
from torchslice.outcomes.regression.updates import random_reach

STEPS = ("beta", "theta_scale", "theta")
"""The names of their acceptance counts."""


def _described(prior: CoefficientPrior) -> Tensor:
    """Only the sum of the log densities at the centre is known, and only that matters. So they share it."""
    assert prior.df is not None
    entries = prior.centre, prior.spread, prior.compute.tensor(prior.df), prior.peak / prior.size
    return torch.stack(torch.broadcast_tensors(*entries), 1)


def design_of(model: Regression, pivot: Tensor) -> CoefficientDesign | None:
    """None unless the family is one of `kernels/glm.py`, and every prior is a t or a normal distribution."""
    priors = [model.centre_prior, *([model.beta_prior] if model.beta_prior else [])]
    if not model.traits.glm or model.areas is not None or any(prior.df is None for prior in priors):
        return None
    return CoefficientDesign(model.rounded_effects, pivot, torch.cat(list(map(_described, priors))), DF)


def _noise(rng: Rng, chains: int, dims: int) -> Tensor:
    return torch.cat([random_reach(rng, chains), proposal_noise(rng, chains, dims), rng.uniform(chains, 1)], 1)


def take_steps(
    steps: CoefficientSteps,
    names: tuple[str, ...],
    model: Regression,
    design: CoefficientDesign,
    point: tuple[Tensor, Tensors],
    labels: Tensor,
    sizes: Tensor,
    information: Tensor,
    rng: Rng,
) -> tuple[Tensor, Tensors, Tensor, Tensors]:
    """From the `point` of θ and the shared parameters, take those of the steps in `names` that the model has.

    Gives θ, the shared parameters, each cluster's log marginal after a step of θ, and the acceptance counts.
    """
    (theta, shared), chains = point, len(sizes)
    noise: list[Tensor | None] = [
        _noise(rng, chains, len(model.effects)) if "beta" in names and model.beta_prior else None,
        _noise(rng, chains, 2) if "theta_scale" in names and model.learns_theta else None,
        None,
    ]
    if "theta" in names:
        noise[2] = torch.cat([proposal_noise(rng, *theta.shape), rng.uniform(*theta.shape)], 2)
    rest = design.effects.new_empty(chains, 0)
    if "_main_offset" in shared:
        rest = shared["_main_offset"][:, 0].to(model.dtype)
    assert model.traits.glm is not None
    rows = GlmRows(model.traits.glm.kind, model.glm_fields(shared), rest)
    end, marginal, counts = steps.step(design, rows, Coefficients.of(theta, shared), labels, sizes, information, noise)
    moves = {name: counts[step] for step, name in enumerate(STEPS) if noise[step] is not None}
    return *end.among(shared), marginal, moves
