"""The steps that extra variation adds to a sweep. `outcomes/extra_variation.py` defines each row's noise z."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchslice.factor import acceptance_counts
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression.likelihood import Regression
from torchslice.outcomes.regression.updates import OutcomeState, log_gain

_SD_ABOUT_POOLED, _SD_ABOUT_ZERO = 1.0, 3.0
"""How far a row's η is taken to lie from the fit with one cluster, or from 0 for a new row, in its expansion."""
_WALK_SHARE, _WALK_SD = 0.2, 2.0
"""How often z takes a random walk, and how far. That frees a row whose posterior is wider than N(0, 1)."""
_ATTENUATION = (16 * math.sqrt(3) / (15 * math.pi)) ** 2
"""Averaged over the error, a log odds of η becomes about η / √(1 + this · σ²) (Zeger, Liang and Albert 1988)."""
_LOG_SCALE_STEPS = (0.05, 1.5)
"""The least and the greatest sd of a step of log σ. Each step takes one between them, evenly on the log scale."""


class RowNoise:
    def __init__(self, model: Regression, fit_one_cluster: Callable[[], OutcomeState] | None) -> None:
        """Give the model's rows their expansions. New rows have no fit to expand about, and get no noise."""
        assert model.traits.noise_expansion
        self.model, zeros = model, torch.zeros_like(model.fields["y"])
        centre, sd = zeros, _SD_ABOUT_ZERO
        if fit_one_cluster:
            model.fields |= dict.fromkeys(("information", "pull", "noise"), zeros)  # so that the error is 0
            pooled = fit_one_cluster()
            centre, sd = pooled.theta + pooled.offset, _SD_ABOUT_POOLED
        model.fields |= model.traits.noise_expansion(centre, sd, model.fields)

    def update(self, theta: Tensor, shared: Tensors, labels: Tensor, rng: Rng) -> tuple[Tensors, Tensor]:
        """One Metropolis step for all rows at once, most often to a fresh draw of z from its prior."""
        fresh = rng.normal(*labels.shape)
        noise = shared["_noise"] if "_noise" in shared else torch.zeros_like(fresh)
        walks = rng.uniform(*labels.shape, dtype=torch.float32) < _WALK_SHARE
        proposed = torch.where(walks, noise + _WALK_SD * fresh, fresh)
        rows = self.model.rows(shared)
        eta, moved = rows.predictor(theta, labels), self.model.rows(shared | {"_noise": proposed}, offset=rows.offset)
        gain = (moved.log_likelihood(eta) - rows.log_likelihood(eta))[:, 0]
        accepted = rng.accept(gain.addcmul_(walks.double(), noise.square() - proposed.square(), value=0.5))
        return shared | {"_noise": proposed.where(accepted, noise)}, acceptance_counts(accepted).sum(-1)

    def rescale(self, point: OutcomeState, labels: Tensor, occupied: Tensor, rng: Rng) -> tuple[OutcomeState, Tensor]:
        """A random walk of log σ, which θ, β and γ follow so that the outcome's mean stays about the same.

        Small counts and binary outcomes fix that mean far better than they fix σ.
        """
        model, current, beta = self.model, point.shared["log_dispersion"], point.shared["beta"]
        least, greatest = _LOG_SCALE_STEPS
        value = current + least * (greatest / least) ** rng.uniform(len(current)) * rng.normal(len(current))
        before, after = (2 * current).exp()[:, None, None], (2 * value).exp()[:, None, None]
        ratio = model.log_dispersion_prior(value) - model.log_dispersion_prior(current)
        shared = point.shared
        if model.traits.link == "log":
            theta, shared = model.shifted(point.theta, shared, (before - after)[:, 0] / 2)
        else:
            growth = ((1 + _ATTENUATION * after) / (1 + _ATTENUATION * before)).sqrt_()
            theta, rescaled = point.theta * growth, occupied.sum(1)
            if model.beta_prior and not model.beta_prior.fixed:
                beta, rescaled = beta * growth, rescaled + beta.shape[2]
                ratio += (model.beta_prior.log_prob(beta) - model.beta_prior.log_prob(point.shared["beta"]))[:, 0]
            log_growth = growth.log()[:, 0, 0]
            if model.learns_theta:
                centre, log_scale = shared["theta_centre"] * growth[:, 0], shared["log_theta_scale"] + log_growth
                shared, rescaled = shared | {"theta_centre": centre, "log_theta_scale": log_scale}, rescaled + 1
            if "main_effects" in shared:  # γ grows with its scale, so its prior cancels its share of the Jacobian
                log_scale = shared["log_main_scale"] + log_growth
                ratio += model.log_main_scale_prior(log_scale) - model.log_main_scale_prior(shared["log_main_scale"])
                shared = (
                    shared | model.with_main_offset(shared["main_effects"] * growth) | {"log_main_scale": log_scale}
                )
            ratio += rescaled * log_growth  # the Jacobian
        proposed = OutcomeState.at(model, theta, shared | {"log_dispersion": value, "beta": beta}, labels)
        accepted = rng.accept(log_gain(model, point, proposed, occupied) + ratio)
        return point.keep(accepted, proposed), acceptance_counts(accepted)
