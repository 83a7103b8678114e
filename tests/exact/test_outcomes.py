"""Every outcome family against the listing, with β and the dispersion integrated on grids."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from scipy.special import expit, gammaln, log_softmax, logsumexp, softmax

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import CODES, LIMIT, W, Y, assert_matches, errors, table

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


def asymmetric_laplace(eta, scale, quantile=0.8):
    return stats.laplace_asymmetric.logpdf(
        per_row(COUNTS / 2 - 2), np.sqrt(quantile / (1 - quantile)), eta, scale / np.sqrt(quantile * (1 - quantile))
    )


def negative_binomial(eta, dispersion):
    return stats.nbinom.logpmf(per_row(COUNTS), 1 / dispersion, 1 / (1 + dispersion * per_row(SIZES) * np.exp(eta)))


def on_points(logs, inner, outer, values):
    """A term from each row's log likelihood `[rows, shared points, a cluster's points]` and the points' log weights."""
    densities = np.exp(np.where(np.isnan(logs), 0.0, logs))
    return exact.Term(lambda rows: np.log(densities[list(rows)].prod(0) @ np.exp(inner) + 1e-300), outer, values)


def cluster_shapes():
    (thetas, first), (shapes, second) = exact.quantile_grid(GRIDS["theta"], 60), exact.quantile_grid(SHAPE, 24)
    betas, outer = exact.quantile_grid(GRIDS["beta"], 24)
    logs = weibull(per_row(CENTRED) * betas[:, None, None] + thetas, shapes[:, None])
    return on_points(logs.reshape(ROWS, len(betas), -1), (second[:, None] + first).ravel(), outer, {"beta": betas})


def with_extra_variation(log_likelihood):
    """The error is integrated out by the trapezium rule, on a grid of η that is then interpolated."""
    noise, etas = np.linspace(-7, 7, 281), np.linspace(-14, 14, 1401)
    weights = stats.norm.pdf(noise) / stats.norm.pdf(noise).sum()

    def marginal(eta, scales):
        found = [np.exp(log_likelihood(etas[:, None] + scale * noise))[:, 0] @ weights for scale in scales[:, 0]]
        logs = np.log(np.array(found) + 1e-300)
        return np.array([[np.interp(eta[row, :, 0], etas, own[row]) for own in logs] for row in range(ROWS)]).swapaxes(
            1, 2
        )

    return exact.outcome(marginal, dispersion=EXTRA_SCALE, name="extra_scale", **GRIDS)


def poisson(eta):
    return (
        per_row(COUNTS) * (eta + np.log(per_row(SIZES))) - per_row(SIZES) * np.exp(eta) - gammaln(per_row(COUNTS) + 1)
    )


def spatial(log_likelihood):
    """β, τ and the areas' effects on Sobol points of their prior."""
    laplacian = np.zeros((7, 7))
    for one, other in PAIRS[:-1]:
        laplacian[[one, other, one, other], [one, other, other, one]] += [1, 1, -1, -1]
    values, vectors = np.linalg.eigh(laplacian)  # the first three belong to the connected parts
    points = stats.qmc.Sobol(6, seed=0).random(2**14)
    betas, precisions = GRIDS["beta"].ppf(points[:, 0]), stats.gamma(4, scale=1 / 3).ppf(points[:, 1])
    effects = stats.norm.ppf(points[:, 2:]) / np.sqrt(precisions[:, None] * values[3:]) @ vectors[:, 3:].T
    thetas, inner = exact.quantile_grid(GRIDS["theta"], 24)
    eta = (CENTRED[:, None] * betas + effects[:, AREAS].T)[:, :, None, None] + thetas
    outer = np.full(len(points), -np.log(len(points)))
    return on_points(log_likelihood(eta)[:, :, 0], inner, outer, {"beta": betas, "spatial_precision": precisions})


SHAPE, EXTRA_SCALE = stats.gamma(4, scale=1 / 4), stats.gamma(4, scale=1 / 4)
EXTRA = {"extra_variation": True, "extra_scale": dist.Gamma(4.0, 4.0)}
PAIRS = [(0, 1), (1, 2), (0, 2), (2, 3), (4, 5), (6, 6)]
"""A triangle with a tail, a pair, and an island."""
AREAS = np.array([0, 0, 1, 3, 4, 5, 6])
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
    "quantile": (
        ts.outcomes.Quantile("y", 0.8, scale=dist.LogNormal(-0.7, 0.3), **PRIORS),
        {"y": COUNTS / 2 - 2},
        lambda: exact.outcome(
            asymmetric_laplace, dispersion=stats.lognorm(0.3, scale=np.exp(-0.7)), name="scale", **GRIDS
        ),
    ),
    "negative binomial": (
        ts.outcomes.NegativeBinomial("y", "n", dispersion=dist.Gamma(3.0, 4.0), **PRIORS),
        {"y": COUNTS, "n": SIZES},
        lambda: exact.outcome(negative_binomial, dispersion=stats.gamma(3, scale=1 / 4), name="dispersion", **GRIDS),
    ),
    "cluster shapes": (
        ts.outcomes.Weibull("y", event="e", shape=dist.Gamma(4.0, 4.0), shared_shape=False, **PRIORS),
        {"y": TIMES, "e": EVENTS},
        cluster_shapes,
    ),
    "extra poisson": (
        ts.outcomes.Poisson("y", exposure="n", **EXTRA, **PRIORS),
        {"y": COUNTS, "n": SIZES},
        lambda: with_extra_variation(poisson),
    ),
    "extra bernoulli": (
        ts.outcomes.Bernoulli("y", **EXTRA, **PRIORS),
        {},
        lambda: with_extra_variation(lambda eta: per_row(Y) * eta - np.logaddexp(0, eta)),
    ),
    "spatial": (
        ts.outcomes.Poisson("y", exposure="n", spatial=ts.CAR("area", PAIRS, precision=dist.Gamma(4.0, 3.0)), **PRIORS),
        {"y": COUNTS, "n": SIZES, "area": AREAS},
        lambda: spatial(poisson),
    ),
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


def cut_listing(term):
    """The covariates' posterior of the partitions, with the outcome's parameters averaged given each."""
    listing = exact.Listing.of(ROWS, exact.pitman_yor(1.0), exact.categorical(CODES, 3))
    grids = np.array([term.on_grid(labels) for labels in listing.labels])
    given = np.exp(grids - logsumexp(grids, axis=1, keepdims=True))
    return replace(listing, means={name: listing.probabilities @ given @ value for name, value in term.values.items()})


def without_feedback(family):
    return ts.Model(ts.Categorical("c*"), outcome=replace(family, feedback=False), process=ts.DirichletProcess(1.0))


@pytest.mark.parametrize("name", ["weibull", "categorical", "extra poisson", "spatial"])
def test_the_cut_posterior(name):
    family, columns, term = FAMILIES[name]
    assert_matches(without_feedback(family), table(**columns), cut_listing(term()), chains=400, warmup=15, draws=12)


def test_theta_and_beta_follow_the_very_partition_that_they_are_drawn_with():
    """Parameters that lagged behind the partitions would have nearly the right means, but not given the partition."""
    family, columns, _ = FAMILIES["poisson"]
    (thetas, inner), (betas, outer) = exact.quantile_grid(GRIDS["theta"], 80), exact.quantile_grid(GRIDS["beta"], 40)
    logs = np.nan_to_num(poisson(per_row(CENTRED) * betas[:, None, None] + thetas))[:, :, 0]
    term = on_points(logs, inner, outer, {})

    @cache
    def moments(labels):
        """The means and variances of β and of the first row's θ, given a partition."""
        labels = np.array(labels)
        of_beta, of_theta = softmax(term.on_grid(labels)), softmax(logs[labels == labels[0]].sum(0) + inner, axis=1)
        pairs = [(of_beta, betas), (of_beta @ of_theta, thetas)]
        return [[chances @ grid, chances @ grid**2 - (chances @ grid) ** 2] for chances, grid in pairs]

    sampler = ts.Sampler(without_feedback(family), table(**columns), chains=2000, search=False, device="cpu")
    sampler.warmup(8)
    before = np.array([moments(tuple(labels)) for labels in sampler.state.labels.tolist()])
    beta, state = sampler.step()["beta"][:, 0], sampler._engine.state
    theta = state.parts[-1].clusters["theta"][..., 0].gather(1, state.labels[:, :1])[:, 0]
    now = np.array([moments(tuple(labels)) for labels in sampler.state.labels.tolist()])
    standardised = (np.stack([beta, theta], 1) - now[..., 0]) / np.sqrt(now[..., 1])
    assert errors(standardised, 0.0).max() < LIMIT and errors(standardised**2, 1.0).max() < LIMIT
    assert errors(standardised * (before[..., 0] - now[..., 0]), 0.0).max() < LIMIT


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
