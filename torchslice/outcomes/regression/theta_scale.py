"""The step of the intercepts' centre μ and scale τ, under `theta="learned"`.

Where τ is near 0 or a cluster is small, its θ holds μ and τ in place unless it moves with them. Where its rows say
much, it cannot move. So each θ follows them by the share a = 1 / (1 + information · τ²) that the prior has in it. That
is the partly non-centred form of Papaspiliopoulos, Roberts and Sköld (2007). The step is exact for any `information`
that does not depend on θ, μ or τ.
"""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchslice.numerics.groups import Tensors
from torchslice.numerics.linalg import matmul
from torchslice.numerics.newton import Newton
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression.likelihood import Regression
from torchslice.outcomes.regression.shrinkage import DF, LearnedIntercepts
from torchslice.outcomes.regression.updates import OutcomeState, log_gain, random_reach


def _joined(shared: Tensors) -> Tensor:
    return torch.cat([shared["theta_centre"], shared["log_theta_scale"][:, None]], 1)


def _newton(model: Regression, point: OutcomeState, share: Tensor, occupied: Tensor) -> Newton:
    """The expansion in μ and log τ, while each θ follows by its `share` `[chains, clusters, 1]`."""
    size, width, shared = model.predictors, model.width, point.shared
    theta, held = point.theta[..., :size], 1 - share
    offset = theta - shared["theta_centre"][:, None]
    slope, weight = LearnedIntercepts(shared, model.compute).expansion(theta)
    pull = torch.addcmul(share * point.sums[..., 1 : 1 + size], held, slope, value=-1)
    curvature = point.sums[..., 1 + width :].unflatten(2, (width, width))[..., :size, :size].flatten(2) * share.square()
    mixed = matmul(curvature.unflatten(2, (size, size)), offset[..., None])[..., 0]
    held_square, information = held.square(), 2 * DF * size / (DF + size + 2)  # that of one t draw about log τ
    terms = [
        pull,
        torch.sub((pull * offset).sum(2, keepdim=True), held, alpha=size),
        torch.addcmul(curvature, held_square, weight),
        mixed,
        torch.add((mixed * offset).sum(2, keepdim=True), held_square, alpha=information),
    ]
    totals = torch.cat(terms, 2).where(occupied[..., None], 0.0).sum(1)
    of_centre, of_scale, square, mixed, corner = totals.split([size, 1, size * size, size, 1], 1)
    slope, weight = model.centre_prior.expansion(shared["theta_centre"])
    variance = (2 * shared["log_theta_scale"][:, None]).exp_()  # the prior of log τ has the slope 1 - τ²
    gradient = torch.cat([of_centre + slope, of_scale + (1 - variance)], 1)
    upper = torch.cat([(square + weight).unflatten(1, (size, size)), mixed[..., None]], 2)
    return Newton.at(_joined(shared), gradient, torch.cat([upper.flatten(1), mixed, corner + (2 * variance + 1)], 1))


def update_theta_scale(
    model: Regression, point: OutcomeState, labels: Tensor, occupied: Tensor, information: Tensor, rng: Rng
) -> tuple[OutcomeState, Tensor]:
    """One Metropolis-Hastings step, and who accepted it. `information` `[chains, clusters]` is the rows' about θ."""
    size, current, log_information = model.predictors, _joined(point.shared), information.log()[..., None]

    def log_share(value: Tensor) -> Tensor:
        return logsigmoid(torch.add(log_information, value[:, None, size:], alpha=2).neg_())

    before, reach = log_share(current), random_reach(rng, len(current))
    forward = _newton(model, point, before.exp(), occupied).shortened(current, reach)
    value = forward.draw(rng)
    after, step = log_share(value), (value - current)[:, None]
    # Half of the stretch comes before the shift and half after, so that the opposite step undoes this one.
    log_stretch = torch.add(step[..., size:], after - before, alpha=0.5)
    half, held = (log_stretch / 2).exp_(), 1 - (before.exp() + after.exp()) / 2
    offset = point.theta[..., :size] - current[:, None, :size]
    moved = torch.addcmul(value[:, None, :size], half, torch.addcmul(half * offset, held, step[..., :size], value=-1))
    shared = point.shared | {"theta_centre": value[:, :size], "log_theta_scale": value[:, size]}
    proposed = OutcomeState.at(model, torch.cat([moved, point.theta[..., size:]], 2), shared, labels, point.offset)
    backward = _newton(model, proposed, after.exp(), occupied).shortened(value, reach)
    jacobian = size * log_stretch[..., 0].where(occupied, 0.0).sum(1)
    hastings = backward.log_prob(current) - forward.log_prob(value)
    accepted = rng.accept(log_gain(model, point, proposed, occupied) + jacobian + hastings)
    return point.keep(accepted, proposed), accepted
