"""The learned intercepts and the main effects against the enumeration, with what clusters share on Sobol points."""

from dataclasses import replace
from functools import cache

import numpy as np
import pyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import log_softmax, softmax

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import CODES, LIMIT, W, Y, sample, table, worst_error
from tests.exact.test_outcomes import AREAS, COUNTS, EVENTS, LEVELS, PAIRS, TIMES

ROWS, POINTS = len(Y), 2**14
MARKS = np.array([0, 0, 0, 1, 1, np.nan, 0])
DOSES = np.array([-1.3, -1.0, 0.9, 0.2, 1.1, 1.4, 0.1])
BETA = {"fixed_effects": "w", "beta": dist.Normal(0.1, 0.5)}
BOTH = {"theta": "learned", "main_effects": ["mark", "dose"]}


def design():
    """The terms as the manual defines them, `[rows, terms]`: the dose, the mark, and the mark's being missing."""
    missing = np.isnan(MARKS)
    step = np.nan_to_num(MARKS - np.nanmean(MARKS)) * np.sqrt(2)
    return np.stack([(DOSES - DOSES.mean()) / DOSES.std(ddof=1), step, missing - missing.mean()], 1)


def enumerated(log_likelihood, learned=True, main=True, predictors=1, spread=None, spatial=False):
    """`log_likelihood(eta [rows, points, θ, predictors], dispersion)`. `spread` is the name and prior of that."""
    columns = iter(stats.qmc.Sobol(24, seed=1).random(POINTS).T)

    def normals(*shape):
        return stats.norm.ppf([next(columns) for _ in range(np.prod(shape))]).T.reshape(POINTS, *shape)

    root, terms = np.linalg.cholesky((np.eye(predictors) + 1) / 2), design()
    tau, sigma = (prior.ppf((1 + next(columns)) / 2) for prior in (stats.norm(), stats.t(4)))
    sigma = sigma / np.sqrt(1 + terms[:, 1:].var(0).sum()) * main
    centre = stats.t(7, 0, 2.5).ppf([next(columns) for _ in range(predictors)]).T
    gamma, beta = sigma[:, None, None] * normals(3, predictors) @ root.T, 0.1 + 0.5 * normals(predictors)
    offset = np.einsum("nt,gtp->ngp", terms, gamma) + (W - W.mean())[:, None, None] * beta
    values = {"beta": beta[:, 0]} | ({"main_effect_scale": np.log(sigma)} if main else {})
    if spatial:
        laplacian = np.zeros((7, 7))
        for one, other in PAIRS[:-1]:
            laplacian[[one, other, one, other], [one, other, other, one]] += [1, 1, -1, -1]
        sizes, vectors = np.linalg.eigh(laplacian)
        offset += (normals(4) / np.sqrt(4 * sizes[3:]) @ vectors[:, 3:].T)[:, AREAS].T[..., None]
    dispersion = spread[1].ppf(next(columns)) if spread else np.ones(POINTS)
    values |= {spread[0]: dispersion} if spread else {}
    if predictors > 1:
        own = stats.qmc.Sobol(3, seed=2).random(64)
        nodes = stats.norm.ppf(own[:, :2]) @ root.T / np.sqrt(stats.chi2(4).ppf(own[:, 2:]) / 4)
        inner = np.full(len(nodes), -np.log(len(nodes)))
    else:
        nodes, inner = exact.quantile_grid(stats.t(4) if learned else stats.norm(-0.5, 1.0), 32)
        nodes = nodes[:, None]
    theta = centre[:, None] + tau[:, None, None] * nodes if learned else nodes
    values |= {"theta_scale": np.log(tau)} if learned else {}
    with np.errstate(over="ignore"):
        densities = np.exp(np.nan_to_num(log_likelihood(offset[:, :, None] + theta, dispersion[:, None]), nan=0.0))
    return exact.Term(
        lambda rows: np.log(densities[list(rows)].prod(0) @ np.exp(inner) + 1e-300), np.zeros(POINTS), values
    )


def per_row(values):
    return values[:, None, None]


def bernoulli(eta, _):
    return per_row(Y) * eta[..., 0] - np.logaddexp(0, eta[..., 0])


def normal(eta, scale):
    standard = (COUNTS - np.nanmean(COUNTS)) / np.nanstd(COUNTS, ddof=1)
    return -0.5 * ((per_row(standard) - eta[..., 0]) / scale) ** 2 - np.log(scale)


def weibull(eta, shape):
    log_hazard = eta[..., 0] + shape * per_row(np.log(TIMES / np.nanmean(TIMES)))
    return per_row(EVENTS) * (log_hazard + np.log(shape)) - np.exp(log_hazard)


def multinomial(eta, _):
    logs = log_softmax(np.pad(eta, ((0, 0), (0, 0), (0, 0), (1, 0))), axis=-1)
    return np.stack([0 * row[..., 0] if np.isnan(y) else row[..., int(y)] for row, y in zip(logs, LEVELS, strict=True)])


def varying_bernoulli(eta, scale):
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    chances = sum(w * np.exp(bernoulli(eta + z * scale[..., None], None)) for z, w in zip(nodes, weights, strict=True))
    return np.log(chances + 1e-300)


outcomes, STANDARD = ts.outcomes, (COUNTS - np.nanmean(COUNTS)) / np.nanstd(COUNTS, ddof=1)
CASES = {
    "learned alone": (outcomes.Bernoulli("y", theta="learned", **BETA), {}, lambda: enumerated(bernoulli, main=False)),
    "main effects alone": (
        outcomes.Bernoulli("y", theta=dist.Normal(-0.5, 1.0), main_effects=["mark", "d*"], **BETA),
        {},
        lambda: enumerated(bernoulli, learned=False),
    ),
    "bernoulli": (outcomes.Bernoulli("y", **BOTH, **BETA), {}, lambda: enumerated(bernoulli)),
    "normal": (
        outcomes.Normal("y", scale=dist.LogNormal(-0.2, 0.2), **BOTH, **BETA),
        {"y": STANDARD},
        lambda: enumerated(normal, spread=("scale", stats.lognorm(0.2, scale=np.exp(-0.2)))),
    ),
    "weibull": (
        outcomes.Weibull("y", event="e", shape=dist.Gamma(8.0, 8.0), **BOTH, **BETA),
        {"y": TIMES, "e": EVENTS},
        lambda: enumerated(weibull, spread=("shape", stats.gamma(8, scale=1 / 8))),
    ),
    "categorical": (
        outcomes.Categorical("y", **BOTH, **BETA),
        {"y": LEVELS},
        lambda: enumerated(multinomial, predictors=2),
    ),
    "extra variation": (
        outcomes.Bernoulli("y", extra_variation=True, extra_scale=dist.Gamma(4.0, 4.0), **BOTH, **BETA),
        {},
        lambda: enumerated(varying_bernoulli, spread=("extra_scale", stats.gamma(4, scale=1 / 4))),
    ),
    "spatial": (
        outcomes.Bernoulli("y", spatial=ts.CAR("area", PAIRS, precision=4.0), **BOTH, **BETA),
        {"area": AREAS},
        lambda: enumerated(bernoulli, spatial=True),
    ),
}


def parts(name):
    family, columns, _ = CASES[name]
    # The marks and doses form clusters too, under priors that the enumeration knows.
    blocks = ts.Categorical(["c0", "mark"]), ts.Gaussian("dose", diagonal=True)
    terms = [
        exact.categorical(CODES[:, :1], 3),
        exact.categorical(np.nan_to_num(MARKS, nan=-1).astype(int)[:, None], 2),
    ]
    terms += [exact.pitman_yor(1.0), exact.default_gaussian(DOSES[:, None], diagonal=True)]
    return family, blocks, table(mark=MARKS, dose=DOSES, **columns), terms, enumerations(name)


@cache
def enumerations(name):
    return CASES[name][2]()


def assert_matches(model, data, listing, **options):
    """The scales are compared by their logarithms. A few points in the tail would decide the mean of σ itself."""
    labels, trace = sample(model, data, **options)
    logs = {name: np.log(trace[name]) for name in ("theta_scale", "main_effect_scale") if name in trace}
    worst, where = worst_error(labels, trace | logs, listing)
    assert worst < LIMIT, f"{where} is {worst:.1f} standard errors from the listing"


def check(name, **options):
    family, blocks, data, terms, term = parts(name)
    model = ts.Model(*blocks, outcome=family, process=ts.DirichletProcess(1.0))
    assert_matches(model, data, exact.Listing.of(ROWS, *terms, term), **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name != "bernoulli"])
def test_the_terms_in_the_default_scheme(name):
    check(name, chains=250, warmup=45, draws=20)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["blocked", "polya_urn"])
def test_the_terms_in_another_scheme(scheme):
    check("bernoulli", scheme=scheme, chains=200, warmup=25 if scheme == "polya_urn" else 120, draws=20)


@pytest.mark.slow
def test_the_terms_under_the_cut_posterior():
    family, blocks, data, terms, term = parts("bernoulli")
    listing = exact.Listing.of(ROWS, *terms)
    given = softmax([term.on_grid(labels) for labels in listing.labels], axis=1)
    means = {name: listing.probabilities @ given @ value for name, value in term.values.items()}
    model = ts.Model(*blocks, outcome=replace(family, feedback=False), process=ts.DirichletProcess(1.0))
    assert_matches(model, data, replace(listing, means=means), chains=150, warmup=20, draws=6)
