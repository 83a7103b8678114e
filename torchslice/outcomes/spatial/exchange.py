"""A step that trades the clusters' intercepts θ against the areas' effects.

Where an area's rows are all in one cluster and say much, the data fix θₖ + uₐ, and neither term can move alone. Here
θ moves by δ, and each area's effect by minus the mean of δ over its rows, centred in each connected part. That is a
shear, which depends only on the labels. δ comes from a Newton proposal.
"""

import torch
from torch import Tensor

from torchslice.kernels.areas import pick
from torchslice.numerics.groups import Tensors, select, sum_by
from torchslice.numerics.linalg import matmul
from torchslice.numerics.newton import Newton
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression.likelihood import Regression
from torchslice.outcomes.spatial.field import Field


def exchange(
    model: Regression, field: Field, theta: Tensor, shared: Tensors, labels: Tensor, occupied: Tensor, rng: Rng
) -> tuple[Tensor, Tensors, Tensor]:
    """θ and the shared parameters after one Metropolis-Hastings step, and the chains that accepted it."""
    assert model.areas is not None
    members = (labels[:, None] == model.compute.arange(theta.shape[1])[:, None]).double()
    counts = sum_by(members, model.areas, field.size)
    shares = field.centred(counts / counts.sum(1, keepdim=True).clamp_min(1))  # [chains, clusters, areas]
    design, precision = members - pick(shares, model.areas), shared["log_precision"].exp()[:, None, None]
    rough = precision * field.laplacian(shares)
    stiffness, prior = rough @ shares.mT, model.theta_prior(shared)

    def expand(theta: Tensor, effects: Tensor) -> tuple[Newton, Tensor]:
        """The Newton step of δ, and the log posterior. An empty slot has a unit curvature, and does not move."""
        rows = model.rows(shared | {"area_effects": effects})
        terms = rows.row_terms(rows.predictor(theta, labels))
        slope, weight = (part[..., 0] for part in prior.derivatives(theta))
        gradient = (design * terms[:, 1, None]).sum(2) + (rough * effects[:, None]).sum(2) + slope.where(occupied, 0.0)
        curvature = (design * terms[:, 1 + model.width, None]) @ design.mT + stiffness
        curvature += weight.where(occupied, 1.0).diag_embed()
        priors = prior.log_prob(theta).where(occupied, 0.0).sum(1)
        height = terms[:, 0].sum(1) + priors - precision[:, 0, 0] * field.roughness(effects) / 2
        return Newton.at(torch.zeros_like(gradient), gradient, curvature.flatten(1)), height

    effects = shared["area_effects"]
    forward, here = expand(theta, effects)
    step = forward.draw(rng)
    moved = theta + model.widened(step.where(occupied, 0.0)[..., None]), effects - matmul(step[:, None], shares)[:, 0]
    backward, there = expand(*moved)
    accepted = rng.accept(there - here + backward.log_prob(-step) - forward.log_prob(step))
    return select(accepted, moved[0], theta), shared | {"area_effects": select(accepted, moved[1], effects)}, accepted
