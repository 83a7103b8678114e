"""Continuous selection against the listing. The weights and any learned prior are integrated over a grid."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import gammaln, logsumexp, poch

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import CODES, LIMIT, W, X, Y, assert_matches, errors, sample, table, worst_error
from torchslice.covariates.categorical.continuous import ContinuousDirichlet
from torchslice.mcmc.moves.split_merge import split_or_merge
from torchslice.mcmc.statistics import collapse

ONE = ts.DirichletProcess(alpha=1.0)
GAPPED, HOLED = CODES.copy(), X.copy()
GAPPED[2, 1], HOLED[[0, 3, 6], [1, 0, 1]] = -1, np.nan
PRIOR = {"mean": 0.8, "kappa": 0.2, "df": 3.0, "scale": 0.6}
BLOCKS = (
    ts.Categorical("c*", prior=0.3, levels=3, select="continuous"),
    ts.Gaussian("x*", diagonal=True, prior=ts.NormalInverseWishart(**PRIOR), select="continuous"),
)
SLAB, LOG_SLAB = exact.quantile_grid(stats.beta(0.5, 0.5), 32)
WEIGHTS, LOG_PRIOR = np.append(SLAB, 0.0), np.append(LOG_SLAB, 0.0) - np.log(2)


def categorical_column(codes, a, weight):
    """Sum over which cells came from the cluster's own probabilities. `a` is `[3, points or 1]`."""
    frequencies = np.bincount(codes[codes >= 0]) / (codes >= 0).sum()

    def marginal(rows):
        cells, total = [code for code in codes[list(rows)] if code >= 0], 0
        for own in itertools.product([True, False], repeat=len(cells)):
            counts = np.bincount(np.array(cells, dtype=int)[list(own)], minlength=3)
            rest = np.prod([frequencies[code] for code, its in zip(cells, own, strict=True) if not its])
            moment = poch(a, counts[:, None]).prod(0) / poch(a.sum(0), sum(own))
            total = total + weight ** sum(own) * (1 - weight) ** (len(cells) - sum(own)) * moment * rest
        return np.log(total)

    return marginal


def gaussian_column(column, weight, mean, kappa, df, scale):
    """A cluster's cells are a multivariate t, whose matrix is inverted numerically."""
    centre, spread = weight * mean + (1 - weight) * np.nanmean(column), weight**2 / kappa

    def marginal(rows):
        cells = column[[row for row in rows if not np.isnan(column[row])]]
        n, residual = len(cells), cells - centre[:, None]
        matrix = np.eye(n) + spread[:, None, None]
        distance = (np.linalg.solve(matrix, residual[..., None])[..., 0] * residual).sum(1)
        constant = gammaln((df + n) / 2) - gammaln(df / 2) - n / 2 * np.log(np.pi * scale)
        return constant - np.linalg.slogdet(matrix)[1] / 2 - (df + n) / 2 * np.log1p(distance / scale)

    return marginal


def fixed_terms(gaussian=True):
    columns = [categorical_column(codes, np.full((3, 1), 0.3), WEIGHTS) for codes in GAPPED.T]
    columns += [gaussian_column(column, WEIGHTS, **PRIOR) for column in HOLED.T] * gaussian
    return [exact.Term(column, LOG_PRIOR, {f"relevance:{index}": WEIGHTS}) for index, column in enumerate(columns)]


@pytest.mark.parametrize(
    "options",
    [{"inner_sweeps": 2, "split_merge": 0.25}, {"scheme": "polya_urn"}, {"scheme": "blocked", "warmup": 100}],
    ids=["anchored", "polya_urn", "blocked"],
)
def test_both_blocks_with_missing_cells_and_a_fixed_effect(options):
    model = ts.Model(*BLOCKS, outcome=ts.outcomes.Bernoulli("y", fixed_effects="w"), process=ONE)
    outcome = exact.bernoulli(Y, effect=W - W.mean(), beta=stats.t(7, 0, 2.5 / W.std(ddof=1)))
    listing = exact.Listing.of(7, exact.pitman_yor(1.0), *fixed_terms(), outcome)
    assert_matches(model, table(GAPPED, HOLED), listing, **{"chains": 300, "warmup": 30, "draws": 20} | options)


@pytest.mark.parametrize("broken", [False, True])
def test_split_merge_alone_matches_the_listing_only_with_the_right_weights(monkeypatch, broken):
    engine = ts.Sampler(ts.Model(BLOCKS[0], process=ONE), table(GAPPED), chains=400)._engine
    likelihood, state, draws = engine.likelihood, engine.state, []
    if broken:  # Laplace's approximation in place of the importance weight
        right = ContinuousDirichlet.log_importance_weight
        monkeypatch.setattr(
            ContinuousDirichlet,
            "log_importance_weight",
            lambda self, sets, part, rng: (
                self.log_marginal(part.statistics, part.shared),
                right(self, sets, part, rng)[1],
            ),
        )
    with engine.working():
        state.parts[0].shared["relevance"].fill_(0.8)
        part = state.parts[0]
        part.clusters.update(likelihood.factors[0].init_at_mode(part, state.labels, state.sizes, engine.rng).clusters)
        state = collapse(likelihood, state)
        for _ in range(60):
            state = split_or_merge(likelihood, engine.scheme.process, state, engine.rng)[0].compacted()
            draws.append(state.labels)
    terms = [exact.Term(categorical_column(codes, np.full((3, 1), 0.3), 0.8)) for codes in GAPPED.T]
    listing = exact.Listing.of(7, exact.pitman_yor(1.0), *terms)
    assert (worst_error(torch.stack(draws[30:], 1).cpu().numpy(), {}, listing)[0] > LIMIT) == broken


def test_learned_priors():
    rows, u = 5, stats.qmc.Sobol(8, seed=0).random(2**13).T
    codes, x = GAPPED[[0, 1, 2, 4, 5]], HOLED[[0, 1, 2, 4, 5]]
    weights, equal = np.sin(np.pi * np.maximum(u[6:] - 0.5, 0)) ** 2, np.full(2**13, -13 * np.log(2))

    def term(columns, first, **values):
        values |= {f"relevance:{first + index}": weight for index, weight in enumerate(weights)}
        return exact.Term(lambda rows: sum(column(rows) for column in columns), equal, values)

    a = 0.02 + stats.expon(scale=2).ppf(u[:6]).reshape(2, 3, -1)
    categorical = [categorical_column(*each) for each in zip(codes.T, a, weights, strict=True)]
    df, kappa, typical = 1 + stats.lognorm(1.5, scale=3).ppf(u[0]), u[1] ** 2, stats.chi2(1).ppf(u[2:4]) / 4
    standard = (x - np.nanmean(x, 0)) / np.nanstd(x, 0, ddof=1)
    gaussian = [gaussian_column(standard[:, j], weights[j], 0.0, kappa, df, df * typical[j]) for j in range(2)]
    listing = exact.Listing.of(
        rows,
        exact.pitman_yor(1.0),
        term(categorical, 0, dirichlet_concentration=np.exp(np.log(a).mean((0, 1)))),
        term(gaussian, 2, gaussian_kappa=kappa, gaussian_width=typical.prod(0) ** 0.25, inverse_df=1 / df),
    )
    model = ts.Model(
        ts.Categorical("c", prior="learned", levels=3, select="continuous"),
        ts.Gaussian("x", prior="learned", diagonal=True, select="continuous"),
        process=ONE,
    )
    labels, trace = sample(model, {"c": np.where(codes < 0, np.nan, codes), "x": x}, chains=400, warmup=50)
    worst = worst_error(labels, trace | {"inverse_df": 1 / trace["gaussian_df"]}, listing)
    assert worst[0] < LIMIT, worst


def test_the_weights_of_large_clusters_match_the_exact_sum():
    """Hundreds of rows a cluster, where the proposal of φ is far from both its prior and the counts' Dirichlet."""
    counts = np.array([[[200, 60, 40], [30, 100, 70], [10, 10, 80]], [[110, 90, 100], [55, 85, 60], [35, 25, 40]]])
    labels = np.repeat(range(3), counts[0].sum(1))
    data = {"c": np.stack([np.concatenate([np.repeat(range(3), each) for each in column]) for column in counts], 1)}
    model = ts.Model(ts.Categorical("c", prior=0.2, select="continuous"))
    engine = ts.Sampler(model, data, chains=200, initial_labels=labels)._engine
    state, (factor,), draws = engine.state, engine.likelihood.factors, []
    part = state.parts[0]
    with engine.working():
        for _ in range(160):
            part = factor.update(part, state.labels, state.sizes, engine.rng).part
            draws.append(part.shared["relevance"])
    slab, log_slab = exact.quantile_grid(stats.beta(0.5, 0.5), 150)
    weights, expected = np.append(slab, 0.0), []
    for column in counts:
        frequencies, logs = column.sum(0) / column.sum(), np.append(log_slab, 0.0)
        for cluster in column:
            logs = logs + [log_marginal_by_convolution(cluster, frequencies, 0.2, each) for each in weights]
        expected.append(np.exp(logs - logsumexp(logs)) @ weights)
    assert errors(torch.stack(draws[100:]).mean(0).cpu(), np.array(expected)).max() < LIMIT


def log_marginal_by_convolution(counts, frequencies, a, weight):
    """The sum over how many cells of each level came from φ."""
    product, offset = np.ones(1, dtype=np.longdouble), 0.0
    for n, frequency in zip(counts, frequencies, strict=True):
        m = np.arange(n + 1)
        logs = stats.binom.logpmf(m, n, weight) + (n - m) * np.log(frequency) + gammaln(a + m) - gammaln(a)
        logs -= m * np.log(counts.sum())  # a tilt, which keeps the terms within range
        product, offset = np.convolve(product, np.exp((logs - logs.max()).astype(np.longdouble))), offset + logs.max()
    m = np.arange(len(product))[product > 0]
    logs = np.log(product[product > 0]).astype(float) + m * np.log(counts.sum()) + gammaln(3 * a) - gammaln(3 * a + m)
    return logsumexp(logs) + offset
