"""Every block against the listing of all partitions."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import CODES, W, X, Y, assert_matches, table
from torchslice.mcmc.moves import split_proposal
from torchslice.mcmc.schemes import anchored

ROWS = len(Y)
ONE = ts.DirichletProcess(alpha=1.0)
HOLED = X.copy()
HOLED[[0, 3, 6, 6], [1, 0, 0, 1]] = np.nan
THREE = np.column_stack([X, [0.3, -0.2, 0.9, -1.0, 0.4, 1.2, -0.6]])
THREE[[1, 1, 4], [0, 2, 1]] = np.nan
SCHEMES = ["anchored", "polya_urn", "blocked"]


@pytest.mark.parametrize("with_outcome", [False, True])
@pytest.mark.parametrize("kind", ["categorical", "full", "diagonal", "mixed"])
def test_main_models(kind, with_outcome):
    random_alpha = with_outcome == (kind in ("full", "mixed"))  # every two of the three choices meet in all ways
    blocks, terms = [], [exact.pitman_yor(stats.gamma(2) if random_alpha else 0.7)]
    if kind in ("categorical", "mixed"):
        blocks.append(ts.Categorical("c*"))
        terms.append(exact.categorical(CODES, 3))
    if kind != "categorical":
        blocks.append(ts.Gaussian("x*", diagonal=kind == "diagonal"))
        terms.append(exact.default_gaussian(X, diagonal=kind == "diagonal"))
    if with_outcome:
        terms.append(exact.bernoulli(Y))
    process = ts.DirichletProcess() if random_alpha else ts.DirichletProcess(alpha=0.7)
    model = ts.Model(*blocks, outcome=ts.outcomes.Bernoulli("y") if with_outcome else None, process=process)
    assert_matches(model, table(), exact.Listing.of(ROWS, *terms))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_packs_chunks_subsamples_and_a_fixed_effect(monkeypatch, dtype):
    monkeypatch.setattr(split_proposal, "LAUNCH_ROWS", (3, 3))
    codes = np.random.default_rng(0).integers(2, size=(ROWS, 9))
    codes[[0, 2, 5], [1, 1, 8]] = -1
    model = ts.Model(
        ts.Categorical("c*", levels=2, prior=2.0),
        ts.Gaussian("x*"),
        outcome=ts.outcomes.Bernoulli("y", fixed_effects="w"),
        process=ONE,
    )
    sd = W.std(ddof=1)
    terms = exact.categorical(codes, 2, 2.0), exact.default_gaussian(X)
    outcome = exact.bernoulli(Y, effect=W - W.mean(), beta=stats.t(7, 0, 2.5 / sd))
    listing = exact.Listing.of(ROWS, exact.pitman_yor(1.0), *terms, outcome)
    assert_matches(model, table(codes), listing, chunk_rows=3, dtype=dtype)


def test_ties_among_priorities_do_no_harm(monkeypatch):
    monkeypatch.setattr(anchored, "draw_priorities", lambda state, rng: (4 * rng.uniform(*state.labels.shape)).floor())
    listing = exact.Listing.of(ROWS, exact.pitman_yor(1.0), exact.categorical(CODES, 3))
    assert_matches(ts.Model(ts.Categorical("c*"), process=ONE), table(), listing, split_merge=0.25, warmup=120)


def test_births_in_a_window_of_the_rows(monkeypatch):
    monkeypatch.setattr(anchored.Anchored, "_window", lambda self, turn: [slice(0, 3), slice(3, 7)][turn % 2])
    listing = exact.Listing.of(ROWS, exact.pitman_yor(1.0), exact.categorical(CODES, 3), exact.bernoulli(Y))
    model = ts.Model(ts.Categorical("c*"), outcome=ts.outcomes.Bernoulli("y"), process=ONE)
    assert_matches(model, table(), listing, split_merge=0.25, warmup=80)


@pytest.mark.parametrize("concentration", [[0.02, 0.02, 0.02], [3.0, 0.5, 1.0]])
def test_dirichlet_priors(concentration):
    model = ts.Model(ts.Categorical("c*", prior=dist.Dirichlet(torch.tensor(concentration))), process=ONE)
    assert_matches(
        model, table(), exact.Listing.of(ROWS, exact.pitman_yor(1.0), exact.categorical(CODES, 3, concentration))
    )


@pytest.mark.parametrize(("x", "scheme"), [*((HOLED, scheme) for scheme in SCHEMES), (THREE, "anchored")])
def test_missing_cells_of_a_full_gaussian(x, scheme):
    dims = x.shape[1]
    mean, scale = np.full(dims, 0.2), 0.5 * np.eye(dims) + 0.4
    model = ts.Model(ts.Gaussian("x*", prior=ts.NormalInverseWishart(mean, 0.5, dims + 2, scale)), process=ONE)
    listing = exact.Listing.of(ROWS, exact.pitman_yor(1.0), exact.inverse_wishart(x, mean, 0.5, dims + 2, scale))
    assert_matches(model, table(x=x), listing, scheme=scheme, **effort(scheme))


def effort(scheme):
    return {"warmup": 150} if scheme == "blocked" else {}


@pytest.mark.parametrize("diagonal", [False, True])
def test_missing_cells_under_the_default_prior(diagonal):
    listing = exact.Listing.of(ROWS, exact.pitman_yor(1.0), exact.default_gaussian(HOLED, diagonal))
    assert_matches(ts.Model(ts.Gaussian("x*", diagonal=diagonal), process=ONE), table(x=HOLED), listing)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_variable_selection(scheme):
    codes = CODES.copy()
    codes[2, 1] = -1
    terms = []
    for index, column in enumerate(codes.T):
        frequencies = np.bincount(column[column >= 0]) / (column >= 0).sum()
        baseline = np.where(column >= 0, np.log(frequencies[column]), np.nan)
        terms.append(exact.selected(exact.dirichlet_column(column, [0.3] * 3), baseline, f"relevance:{index}"))
    for index, column in enumerate(HOLED.T):
        mean, variance = np.nanmean(column), np.nanvar(column, ddof=1)
        own = exact.inverse_gamma_column(column, mean, 0.1, 3, variance / 4)
        terms.append(exact.selected(own, stats.norm(mean, variance**0.5).logpdf(column), f"relevance:{index + 2}"))
    model = ts.Model(
        ts.Categorical("c*", prior=0.3, levels=3, select=True),
        ts.Gaussian("x*", diagonal=True, select=True),
        process=ONE,
    )
    listing = exact.Listing.of(ROWS, exact.pitman_yor(1.0), *terms)
    assert_matches(model, table(codes, HOLED), listing, scheme=scheme, **effort(scheme))


def gamma_grid():
    nodes, weights = exact.quantile_grid(stats.gamma(2, scale=1 / 0.7), 24)
    first, second = (grid.ravel() for grid in np.meshgrid(nodes, nodes, indexing="ij"))
    return np.eye(2) * np.column_stack([first, second])[:, None], (weights[:, None] + weights).ravel()


WISHART_SCALE = np.array([[0.8, -0.3], [-0.3, 0.6]])


def wishart_grid():
    """Bartlett's three independent entries, each on its own quantiles."""
    grids = [exact.quantile_grid(law, 14) for law in (stats.chi(4), stats.chi(3), stats.norm())]
    (a, b, c), weights = (np.meshgrid(*parts, indexing="ij") for parts in zip(*grids, strict=True))
    roots = np.linalg.cholesky(WISHART_SCALE) @ np.stack([a, 0 * a, c, b], -1).reshape(-1, 2, 2)
    return roots @ roots.swapaxes(1, 2), sum(weights).ravel()


KNOWN = np.array([[3.0, -1.0], [-1.0, 2.0]])
PRECISIONS = {
    "number": (2.5, lambda: (2.5 * np.eye(2)[None], np.zeros(1))),
    "matrix": (KNOWN, lambda: (KNOWN[None], np.zeros(1))),
    "gamma": (dist.Gamma(2.0, 0.7), gamma_grid),
    "wishart": (dist.Wishart(torch.tensor(4.0), covariance_matrix=torch.tensor(WISHART_SCALE).float()), wishart_grid),
}


@pytest.mark.parametrize(
    ("precision", "shared", "correlated", "scheme"),
    [
        ("number", False, False, "anchored"),
        ("matrix", False, True, "anchored"),
        ("gamma", False, False, "anchored"),
        ("gamma", False, False, "polya_urn"),
        ("gamma", True, False, "anchored"),
        ("gamma", False, True, "anchored"),
        ("wishart", False, True, "anchored"),
        ("wishart", False, False, "polya_urn"),
        ("wishart", True, False, "anchored"),
        ("wishart", True, False, "blocked"),
    ],
)
def test_mean_precision(precision, shared, correlated, scheme):
    x = 3 + 1.5 * HOLED
    covariance = np.array([[4.0, 2.0], [2.0, 3.0]]) if correlated else 4.0 * np.eye(2)
    mean = (
        dist.MultivariateNormal(torch.full((2,), 2.5), torch.tensor(covariance).float())
        if correlated
        else dist.Normal(2.5, 2.0)
    )
    prior, grid = PRECISIONS[precision]
    model = ts.Model(ts.Gaussian("x*", prior=ts.MeanPrecision(mean, prior, shared)), process=ONE)
    listing = exact.Listing.of(ROWS, exact.pitman_yor(1.0), exact.mean_precision(x, 2.5, covariance, *grid(), shared))
    assert_matches(model, table(x=x), listing, scheme=scheme, **effort(scheme))
