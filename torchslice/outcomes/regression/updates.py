"""Metropolis-Hastings updates of θ, β and the dispersion, each with a Newton proposal."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchslice.numerics.differences import central_differences
from torchslice.numerics.groups import Tensors, select, sum_by
from torchslice.numerics.newton import Newton
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression.centering import Centering
from torchslice.outcomes.regression.likelihood import Regression, Rows


@dataclass(frozen=True)
class OutcomeState:
    """The outcome's parameters, with each row's η and `terms` there."""

    theta: Tensor
    shared: Tensors
    eta: Tensor
    terms: Tensor

    def keep(self, accepted: Tensor, other: "OutcomeState") -> "OutcomeState":
        """`other` in the chains that accepted it."""
        shared = {name: select(accepted, other.shared[name], value) for name, value in self.shared.items()}
        where = accepted[:, None, None]
        return OutcomeState(
            other.theta.where(where, self.theta),
            shared,
            other.eta.where(where, self.eta),
            other.terms.where(where, self.terms),
        )


def theta_newton(model: Regression, theta: Tensor, sums: Tensor) -> Newton:
    """The Newton step of each cluster, from its summed terms."""
    _, gradient, curvature = sums.tensor_split([1, 1 + model.predictors], -1)
    slope, weight = model.theta_prior.derivatives(theta)
    weight = weight if model.predictors == 1 else weight.diag_embed().flatten(-2)
    return Newton.at(theta, gradient + slope, curvature + weight, model.hooks.damp)


def fit_theta(model: Regression, rows: Rows, labels: Tensor, theta: Tensor, steps: int) -> Newton:
    """The expansion after `steps` Newton steps from `theta`."""
    for _ in range(steps):
        newton = theta_newton(model, theta, rows.sums(theta, labels))
        theta = newton.centre
    return newton


def update_theta(model: Regression, point: OutcomeState, labels: Tensor, rng: Rng) -> tuple[Tensor, Tensor, Tensor]:
    """One step for all clusters at once. Gives θ, which were accepted, and each cluster's Laplace log marginal."""
    theta, count, prior = point.theta, point.theta.shape[1], model.theta_prior
    sums = sum_by(point.terms, labels[:, None], count).mT
    if prior.fixed:
        return theta, torch.ones_like(sums[..., 0], dtype=torch.bool), sums[..., 0]
    forward, here = theta_newton(model, theta, sums), sums[..., 0] + prior.log_prob(theta)
    # One pass evaluates the proposal and its centre. The centre is near the mode, which Laplace's method needs.
    both = torch.stack([forward.draw(rng), forward.centre], 1)
    rows = model.rows(point.shared, offset=False).stacked()
    index = labels[:, None, None]
    eta = (
        (both - theta[:, None])
        .mT.to(model.dtype)
        .gather(3, index.expand(-1, 2, model.predictors, -1))
        .add_(point.eta[:, None])
    )
    sums = sum_by(rows.terms(eta), index, count).mT
    backward, there = theta_newton(model, both, sums), sums[..., 0] + prior.log_prob(both)
    back = backward.log_prob(theta[:, None])[:, 0]
    accepted = rng.accept(there[:, 0] - here + back - forward.log_prob(both[:, 0]))
    marginal = backward.log_integral(there)[:, 1]
    return (
        forward.flag_failure(select(accepted, both[:, 0], theta)),
        accepted,
        torch.where(marginal.isfinite(), marginal, here),
    )


def beta_newton(model: Regression, point: OutcomeState, centering: Centering) -> Newton:
    assert model.beta_prior is not None
    beta, size = point.shared["beta"], model.predictors
    _, gradient, curvature = point.terms.tensor_split([1, 1 + size], 1)
    slope, weight = model.beta_prior.derivatives(beta)
    hessian = centering.moments(curvature).unflatten(1, (size, size)).transpose(2, 3)
    hessian = hessian.reshape(len(beta), beta[0].numel(), -1) + weight.flatten(1).diag_embed()
    return Newton.at(beta.flatten(1), (gradient @ centering.effects.T + slope).flatten(1), hessian.flatten(1))


def move_beta(model: Regression, point: OutcomeState, beta: Tensor, centering: Centering) -> OutcomeState:
    """β changed, and every θ with it so that η stays the same at the pivot."""
    change = beta.view_as(point.shared["beta"]) - point.shared["beta"]
    shared = point.shared | {"beta": beta.view_as(change)}
    eta = point.eta + (change @ centering.effects).to(model.dtype)
    return OutcomeState(
        point.theta - (change @ centering.pivot)[:, None], shared, eta, model.rows(shared, offset=False).terms(eta)
    )


def update_beta(
    model: Regression, point: OutcomeState, occupied: Tensor, centering: Centering, rng: Rng
) -> tuple[OutcomeState, Tensor]:
    """One Metropolis-Hastings step for β, whose proposal is centred on a Newton step (Gamerman 1997).

    One time in three the step is shortened at random, for posteriors that are far from Gaussian.
    """
    assert model.beta_prior is not None
    reach = rng.uniform(len(occupied), 1).mul_(15).sub_(5).clamp_max_(0).exp_()
    forward = beta_newton(model, point, centering).shortened(point.shared["beta"].flatten(1), reach)
    beta = forward.draw(rng)
    proposed = move_beta(model, point, beta, centering)
    backward = beta_newton(model, proposed, centering).shortened(beta, reach)
    betas = model.beta_prior.log_prob(torch.stack([proposed.shared["beta"], point.shared["beta"]])).sum(-1)
    ratio = _gain(model, point, proposed, occupied) + betas[0] - betas[1]
    accepted = rng.accept(ratio + backward.log_prob(point.shared["beta"].flatten(1)) - forward.log_prob(beta))
    point = point.keep(accepted, proposed)
    beta = forward.flag_failure(point.shared["beta"].flatten(1)).view_as(point.shared["beta"])
    return replace(point, shared=point.shared | {"beta": beta}), accepted


def _gain(model: Regression, point: OutcomeState, proposed: OutcomeState, occupied: Tensor) -> Tensor:
    """The change in the log likelihood and the log prior of the occupied clusters' θ."""
    priors = model.theta_prior.log_prob(torch.stack([proposed.theta, point.theta]))
    return (proposed.terms[:, 0] - point.terms[:, 0]).sum(1) + torch.where(occupied, priors[0] - priors[1], 0.0).sum(1)


def _drift(model: Regression, start: Tensor, end: Tensor) -> Tensor:
    """How far every θ shifts when the log dispersion moves from `start` to `end`, so that the fit stays the same."""
    if model.theta_prior.fixed:
        return torch.zeros_like(end)
    return (
        torch.zeros_like(end)
        + model.hooks.drift(model.schema, start.exp())
        - model.hooks.drift(model.schema, end.exp())
    )


def dispersion_newton(model: Regression, point: OutcomeState) -> Newton:
    """The Newton step of the log dispersion, by finite differences, with θ following its `_drift`."""
    step, value = 1e-3, point.shared["log_dispersion"][:, None]
    values = value + step * (model.compute.arange(3) - 1)
    rows = model.rows(point.shared, offset=False).stacked()
    rows = replace(rows, fields=rows.fields | {str(model.hooks.dispersion): values.exp()[..., None, None]})
    eta = point.eta[:, None] + _drift(model, value, values)[..., None, None]
    below, at, above = (rows.log_likelihood(eta).sum((2, 3)) + model.log_dispersion_prior(values)).split(1, 1)
    gradient, curvature = central_differences(below, at, above, step)
    return Newton.at(value, gradient, curvature.clamp_min_(1.0), lambda change: change.clamp(-0.5, 0.5))


def move_dispersion(model: Regression, point: OutcomeState, value: Tensor) -> OutcomeState:
    shift = _drift(model, point.shared["log_dispersion"], value[:, 0])[:, None, None]
    shared, eta = point.shared | {"log_dispersion": value[:, 0]}, point.eta + shift
    return OutcomeState(point.theta + shift, shared, eta, model.rows(shared, offset=False).terms(eta))


def update_dispersion(
    model: Regression, point: OutcomeState, occupied: Tensor, rng: Rng
) -> tuple[OutcomeState, Tensor]:
    forward, current = dispersion_newton(model, point), point.shared["log_dispersion"][:, None]
    value = forward.draw(rng)
    proposed = move_dispersion(model, point, value)
    prior = (model.log_dispersion_prior(value) - model.log_dispersion_prior(current))[:, 0]
    hastings = dispersion_newton(model, proposed).log_prob(current) - forward.log_prob(value)
    accepted = rng.accept(_gain(model, point, proposed, occupied) + prior + hastings)
    return point.keep(accepted, proposed), accepted
