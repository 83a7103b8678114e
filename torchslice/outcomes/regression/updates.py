"""Metropolis-Hastings updates of θ, β and the dispersion, each with a Newton proposal."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchslice.numerics.differences import central_differences
from torchslice.numerics.groups import Tensors, select
from torchslice.numerics.newton import Newton
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression.centering import Centering
from torchslice.outcomes.regression.coefficients import VectorPrior
from torchslice.outcomes.regression.likelihood import Regression, Rows

_TYPICAL_CLUSTERS = 10


@dataclass(frozen=True)
class OutcomeState:
    """The outcome's parameters, with the log likelihood and its derivatives there."""

    theta: Tensor
    shared: Tensors
    offset: Tensor
    """`[chains, width, rows]`: βᵀw, plus any γᵀx and area's effect."""
    sums: Tensor
    """`[chains, clusters, terms]`: each cluster's log likelihood, gradient and curvature."""
    derivatives: Tensor | None = None
    """Each row's gradient and curvature, which only the step of β needs."""

    @classmethod
    def at(
        cls, model: Regression, theta: Tensor, shared: Tensors, labels: Tensor, offset: Tensor | None = None
    ) -> "OutcomeState":
        rows = model.rows(shared, offset=offset)
        return cls(theta, shared, rows.offset, *rows.terms(theta, labels))

    def keep(self, accepted: Tensor, other: "OutcomeState") -> "OutcomeState":
        """`other` in the chains that accepted it, without the rows' derivatives."""
        shared = {
            name: value if other.shared[name] is value else select(accepted, other.shared[name], value)
            for name, value in self.shared.items()
        }
        where = accepted[:, None, None]
        offset = self.offset if other.offset is self.offset else other.offset.where(where, self.offset)
        return OutcomeState(other.theta.where(where, self.theta), shared, offset, other.sums.where(where, self.sums))


@dataclass(frozen=True)
class Tilt:
    """How far θ, β and each row's η shift for one unit of the dispersion, so that the fit stays the same."""

    theta: Tensor
    beta: Tensor
    eta: Tensor


def resistance_of_intercepts(model: Regression, pooled: OutcomeState) -> Tensor:
    """The precision with which the prior resists a shift of all intercepts: that of a few, or of their centre."""
    weight = model.centre_prior.derivatives(pooled.theta[..., : model.predictors])[1].mean()
    return weight if model.learns_theta else _TYPICAL_CLUSTERS * weight


def theta_newton(model: Regression, prior: VectorPrior, theta: Tensor, sums: Tensor) -> Newton:
    """The Newton step of each cluster, from its summed terms."""
    _, gradient, curvature = sums.tensor_split([1, 1 + model.width], -1)
    slope, weight = prior.expansion(theta)
    return Newton.at(theta, gradient + slope, curvature + weight, model.traits.damp)


def fit_theta(model: Regression, prior: VectorPrior, rows: Rows, labels: Tensor, theta: Tensor, steps: int) -> Newton:
    """The expansion after `steps` Newton steps from `theta`."""
    for _ in range(steps):
        newton = theta_newton(model, prior, theta, rows.sums(theta, labels))
        theta = newton.centre
    return newton


def random_reach(rng: Rng, *shape: int) -> Tensor:
    """The share of a Newton step to take, `[*shape, 1]`: all of it two times in three, and otherwise down to e⁻⁵."""
    return rng.between(-5, 10, *shape, 1).clamp_max_(0).exp_()


def _reach_of_theta(model: Regression, rng: Rng, theta: Tensor) -> Tensor | None:
    """None where every step is whole. A kink, or a learned prior over several predictors, is far from normal."""
    whole = model.traits.smooth and not (model.learns_theta and model.predictors > 1)
    return None if whole else random_reach(rng, *theta.shape[:2])


def step_theta(model: Regression, point: OutcomeState, labels: Tensor, rng: Rng) -> tuple[OutcomeState, Tensor]:
    """As `update_theta`, for a caller that needs no marginal and goes on from the new state."""
    theta, prior = point.theta, model.theta_prior(point.shared)
    forward = theta_newton(model, prior, theta, point.sums)
    reach = _reach_of_theta(model, rng, theta)
    forward = forward if reach is None else forward.shortened(theta, reach)
    proposed = forward.draw(rng)
    sums = model.rows(point.shared, offset=point.offset).sums(proposed, labels)
    backward = theta_newton(model, prior, proposed, sums)
    backward = backward if reach is None else backward.shortened(proposed, reach)
    gain = sums[..., 0] - point.sums[..., 0] + prior.log_prob(proposed) - prior.log_prob(theta)
    accepted = rng.accept(gain + backward.log_prob(theta) - forward.log_prob(proposed))
    theta = forward.flag_failure(select(accepted, proposed, theta))
    return OutcomeState(theta, point.shared, point.offset, select(accepted, sums, point.sums)), accepted


def update_theta(model: Regression, point: OutcomeState, labels: Tensor, rng: Rng) -> tuple[Tensor, Tensor, Tensor]:
    """One step for all clusters at once. Gives θ, which were accepted, and each cluster's Laplace log marginal."""
    theta, sums, prior = point.theta, point.sums, model.theta_prior(point.shared)
    if prior.fixed:
        return theta, torch.ones_like(sums[..., 0], dtype=torch.bool), sums[..., 0]
    forward, here = theta_newton(model, prior, theta, sums), sums[..., 0] + prior.log_prob(theta)
    reach = _reach_of_theta(model, rng, theta)
    step = forward if reach is None else forward.shortened(theta, reach)
    # Both the proposal and its centre are evaluated. The centre is near the mode, which Laplace's method needs.
    both, rows = torch.stack([step.draw(rng), forward.centre], 1), model.rows(point.shared, offset=point.offset)
    sums = torch.stack([rows.sums(one, labels) for one in both.unbind(1)], 1)
    backward, there = theta_newton(model, prior, both, sums), sums[..., 0] + prior.log_prob(both)
    back = (backward if reach is None else backward.shortened(both, reach[:, None])).log_prob(theta[:, None])[:, 0]
    accepted = rng.accept(there[:, 0] - here + back - step.log_prob(both[:, 0]))
    marginal = backward.log_integral(there)[:, 1]
    theta = forward.flag_failure(select(accepted, both[:, 0], theta))
    return theta, accepted, torch.where(marginal.isfinite(), marginal, here)


def beta_newton(model: Regression, point: OutcomeState, centering: Centering) -> Newton:
    assert model.beta_prior is not None and point.derivatives is not None
    beta, size = point.shared["beta"], model.predictors
    gradient, curvature = point.derivatives.tensor_split([model.width], 1)
    if model.width > size:  # β acts on the first entry of θ alone
        gradient, curvature = gradient[:, :1], curvature[:, :1]
    gradient, hessian = centering.expansion(gradient, curvature, point.theta, point.shared)
    slope, weight = model.beta_prior.derivatives(beta)
    hessian = hessian.unflatten(1, (size, size)).transpose(2, 3)
    hessian = hessian.reshape(len(beta), beta[0].numel(), -1) + weight.flatten(1).diag_embed()
    return Newton.at(beta.flatten(1), (gradient + slope).flatten(1), hessian.flatten(1))


def move_beta(
    model: Regression, point: OutcomeState, labels: Tensor, beta: Tensor, centering: Centering
) -> OutcomeState:
    """β changed, and every θ with it so that η stays the same at the pivot."""
    beta = beta.view_as(point.shared["beta"])
    shift, followers = centering.follow(beta - point.shared["beta"], point.shared)
    return OutcomeState.at(model, point.theta - model.widened(shift), point.shared | followers | {"beta": beta}, labels)


def update_beta(
    model: Regression, point: OutcomeState, labels: Tensor, occupied: Tensor, centering: Centering, rng: Rng
) -> tuple[OutcomeState, Tensor]:
    """One Metropolis-Hastings step for β, whose proposal is centred on a Newton step (Gamerman 1997).

    One time in three the step is shortened at random, for posteriors that are far from Gaussian. Also gives the share
    of a whole step that each chain took, which is 0 after a rejection.
    """
    assert model.beta_prior is not None
    reach = random_reach(rng, len(occupied))
    forward = beta_newton(model, point, centering).shortened(point.shared["beta"].flatten(1), reach)
    beta = forward.draw(rng)
    proposed = move_beta(model, point, labels, beta, centering)
    backward = beta_newton(model, proposed, centering).shortened(beta, reach)
    betas = model.beta_prior.log_prob(torch.stack([proposed.shared["beta"], point.shared["beta"]])).sum(-1)
    ratio = log_gain(model, point, proposed, occupied) + betas[0] - betas[1]
    if centering.moves_areas:
        ratio += centering.log_prior_change(proposed.shared["beta"] - point.shared["beta"], point.shared)
    accepted = rng.accept(ratio + backward.log_prob(point.shared["beta"].flatten(1)) - forward.log_prob(beta))
    point = point.keep(accepted, proposed)
    beta = forward.flag_failure(point.shared["beta"].flatten(1)).view_as(point.shared["beta"])
    return replace(point, shared=point.shared | {"beta": beta}), reach[:, 0] * accepted


def log_gain(model: Regression, point: OutcomeState, proposed: OutcomeState, occupied: Tensor) -> Tensor:
    """The change in the log likelihood and the log prior of the occupied clusters' θ, with any hyperprior."""
    after, before = (model.theta_prior(each.shared).log_prob(each.theta) for each in (proposed, point))
    gain = torch.where(occupied, proposed.sums[..., 0] - point.sums[..., 0] + after - before, 0.0).sum(1)
    return gain + (model.log_hyperprior(proposed.shared) - model.log_hyperprior(point.shared))


def _drift(model: Regression, start: Tensor, end: Tensor) -> Tensor:
    """How far every θ shifts when the log dispersion moves from `start` to `end`, so that the fit stays the same."""
    if not model.moves_theta or not model.traits.proportional_hazards:
        return torch.zeros_like(end)
    return start.exp() * model.schema["pivot"] - end.exp() * model.schema["pivot"]


def dispersion_newton(model: Regression, point: OutcomeState, labels: Tensor, tilt: Tilt | None = None) -> Newton:
    """The Newton step of the log dispersion, by finite differences, with θ following its `_drift` or the `tilt`."""
    step, value = 1e-3, point.shared["log_dispersion"][:, None]
    values = value + step * (model.compute.arange(3) - 1)
    rows = model.rows(point.shared, offset=point.offset)
    eta = rows.predictor(point.theta, labels)[:, None]
    if tilt:
        eta = eta + (values.exp() - value.exp())[..., None, None] * tilt.eta[:, None]
    elif model.traits.proportional_hazards:
        eta = eta + _drift(model, value, values)[..., None, None]
    heights = rows.sum_at_dispersions(eta, values) + model.log_dispersion_prior(values)
    below, at, above = heights.split(1, 1)
    gradient, curvature = central_differences(below, at, above, step)
    return Newton.at(value, gradient, curvature.clamp_min_(1.0), lambda change: change.clamp(-0.5, 0.5))


def move_dispersion(
    model: Regression, point: OutcomeState, labels: Tensor, value: Tensor, tilt: Tilt | None = None
) -> OutcomeState:
    if tilt:
        change = (value[:, 0].exp() - point.shared["log_dispersion"].exp())[:, None, None]
        moved = {"log_dispersion": value[:, 0], "beta": point.shared["beta"] + change * tilt.beta}
        return OutcomeState.at(model, point.theta + change * tilt.theta, point.shared | moved, labels)
    drift = _drift(model, point.shared["log_dispersion"], value[:, 0])[:, None]
    theta, shared = model.shifted(point.theta, point.shared, drift)
    return OutcomeState.at(model, theta, shared | {"log_dispersion": value[:, 0]}, labels, point.offset)


def update_dispersion(
    model: Regression, point: OutcomeState, labels: Tensor, occupied: Tensor, rng: Rng, tilt: Tilt | None = None
) -> tuple[OutcomeState, Tensor]:
    forward, current = dispersion_newton(model, point, labels, tilt), point.shared["log_dispersion"][:, None]
    value = forward.draw(rng)
    proposed = move_dispersion(model, point, labels, value, tilt)
    prior = (model.log_dispersion_prior(value) - model.log_dispersion_prior(current))[:, 0]
    if tilt and model.beta_prior:
        after, before = (model.beta_prior.log_prob(each.shared["beta"])[:, 0] for each in (proposed, point))
        prior += after - before
    hastings = dispersion_newton(model, proposed, labels, tilt).log_prob(current) - forward.log_prob(value)
    accepted = rng.accept(log_gain(model, point, proposed, occupied) + prior + hastings)
    return point.keep(accepted, proposed), accepted
