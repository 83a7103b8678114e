"""Every outcome family against the listing, with β and the dispersion integrated on grids."""

import itertools

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from scipy.special import expit, log_softmax, logsumexp

import torchslice as ts
from tests import listing as exact
from tests.comparing import CODES, W, Y, assert_matches, table

ROWS = len(Y)
CENTRED = W - W.mean()
COUNTS = np.array([0.0, 1, np.nan, 6, 3, 9, 2])
SIZES = np.array([4.0, 6, 5, 8, 3, 10, 7])
TIMES = np.array([0.4, 3.0, np.nan, 7.0, 2.5, 11.0, 1.2])
EVENTS = np.array([1, 1, 0, 0, 1, 1, 0])
LEVELS = np.array([0.0, 1, np.nan, 2, 2, 1, 0])
PRIORS = {"fixed_effects": "w", "theta": dist.Normal(-0.5, 1.0), "beta": dist.Normal(0.1, 0.5)}
GRIDS = {"theta": stats.norm(-0.5, 1.0), "effect": CENTRED, "beta": stats.norm(0.1, 0.5)}


def per_row(values):
    return values[:, None, None, None]


def weibull(eta, shape):
    law = stats.weibull_min(shape, scale=np.exp(-eta / shape))
    return np.where(per_row(EVENTS), law.logpdf(per_row(TIMES)), law.logsf(per_row(TIMES)))


def multinomial():
    (thetas, inner), (betas, outer) = exact.quantile_grid(GRIDS["theta"], 20), exact.quantile_grid(GRIDS["beta"], 16)
    theta, beta = (np.array(list(itertools.product([0.0], grid, grid))) for grid in (thetas, betas))
    logs = log_softmax(theta + CENTRED[:, None, None, None] * beta[:, None], axis=-1)
    logs = np.stack(
        [0 * row[..., 0] if np.isnan(level) else row[..., int(level)] for row, level in zip(logs, LEVELS, strict=True)]
    )
    inner, outer = ((weights[:, None] + weights).ravel() for weights in (inner, outer))
    values = {"beta:0": beta[:, 1], "beta:1": beta[:, 2]}
    return exact.Term(lambda rows: logsumexp(logs[list(rows)].sum(0) + inner, axis=-1), outer, values)


FAMILIES = {
    "bernoulli": (
        ts.outcomes.Bernoulli("y", **PRIORS),
        {"y": np.where(np.isnan(COUNTS), np.nan, Y)},
        lambda: exact.bernoulli(np.where(np.isnan(COUNTS), np.nan, Y), **GRIDS),
    ),
    "binomial": (
        ts.outcomes.Binomial("y", trials="n", **PRIORS),
        {"y": COUNTS, "n": SIZES},
        lambda: exact.outcome(lambda eta, _: stats.binom.logpmf(per_row(COUNTS), per_row(SIZES), expit(eta)), **GRIDS),
    ),
    "poisson": (
        ts.outcomes.Poisson("y", exposure="n", **PRIORS),
        {"y": COUNTS, "n": SIZES},
        lambda: exact.outcome(
            lambda eta, _: stats.poisson.logpmf(per_row(COUNTS), per_row(SIZES) * np.exp(eta)), **GRIDS
        ),
    ),
    "normal": (
        ts.outcomes.Normal("y", scale=dist.LogNormal(-0.3, 0.4), **PRIORS),
        {"y": COUNTS / 2 - 2},
        lambda: exact.outcome(
            lambda eta, scale: stats.norm.logpdf(per_row(COUNTS / 2 - 2), eta, scale),
            dispersion=stats.lognorm(0.4, scale=np.exp(-0.3)),
            name="scale",
            **GRIDS,
        ),
    ),
    "weibull": (
        ts.outcomes.Weibull("y", event="e", shape=dist.Gamma(8.0, 8.0), **PRIORS),
        {"y": TIMES, "e": EVENTS},
        lambda: exact.outcome(weibull, dispersion=stats.gamma(8, scale=1 / 8), name="shape", **GRIDS),
    ),
    "categorical": (ts.outcomes.Categorical("y", **PRIORS), {"y": LEVELS}, multinomial),
}


def check(family, columns, term, covariates=True, **options):
    blocks, terms = ([ts.Categorical("c*")], [exact.categorical(CODES, 3)]) if covariates else ([], [])
    model = ts.Model(*blocks, outcome=family, process=ts.DirichletProcess(alpha=1.0))
    assert_matches(model, table(**columns), exact.Listing.of(ROWS, exact.pitman_yor(1.0), *terms, term), **options)


@pytest.mark.parametrize("name", FAMILIES)
def test_family_in_the_default_scheme(name):
    family, columns, term = FAMILIES[name]
    check(family, columns, term(), warmup=60)


@pytest.mark.parametrize(
    ("name", "scheme"),
    [("bernoulli", "walker"), ("binomial", "geometric"), ("poisson", "blocked"), ("normal", "polya_urn"),
     ("weibull", "blocked"), ("categorical", "polya_urn")],
)  # fmt: skip
def test_family_in_another_scheme(name, scheme):
    family, columns, term = FAMILIES[name]
    check(family, columns, term(), scheme=scheme, chains=500, warmup=50 if scheme == "polya_urn" else 250)


@pytest.mark.parametrize(
    ("theta", "theta_grid", "beta", "beta_grid"),
    [
        (dist.Laplace(0.5, 1.0), stats.laplace(0.5), dist.HalfNormal(1.0), stats.halfnorm()),
        (dist.Uniform(-1.0, 2.0), stats.uniform(-1, 3), 0.4, 0.4),
        (0.3, 0.3, dist.MultivariateNormal(torch.zeros(1), torch.eye(1)), stats.norm()),
    ],
)
def test_any_prior_or_a_fixed_value_with_no_covariates(theta, theta_grid, beta, beta_grid):
    family = ts.outcomes.Bernoulli("y", fixed_effects="w", theta=theta, beta=beta)
    check(family, {}, exact.bernoulli(Y, theta_grid, effect=CENTRED, beta=beta_grid), covariates=False, warmup=60)


def test_default_priors_of_a_normal_outcome_act_on_standardised_values():
    y = 1e3 + 50 * COUNTS
    mean, sd = np.nanmean(y), np.nanstd(y, ddof=1)
    term = exact.outcome(lambda eta, _: stats.norm.logpdf(per_row(y), eta, 70.0), stats.t(7, mean, 2.5 * sd))
    check(ts.outcomes.Normal("y", scale=70.0), {"y": y}, term)
