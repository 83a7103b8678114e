"""Continuous selection in clusters of up to 2,000 rows, where no listing reaches.

Each chain has a table of its own, drawn from the prior. A right sampler's draw is then exchangeable with the truth.
"""

import numpy as np
import pytest
import torch
from scipy import stats

import torchslice as ts
from tests.comparing import LIMIT, errors
from tests.exact.test_continuous_selection import log_marginal_by_convolution
from torchslice.covariates.categorical import continuous as categorical
from torchslice.covariates.gaussian import continuous as gaussian
from torchslice.factor import FactorState, SplitSets

SIZES, BASELINE = np.array([2000, 300, 40, 1, 0]), np.array([0.6, 0.3, 0.1])
CODES = np.repeat(range(3), [6, 3, 1])
TABLES, SWEEPS = 800, 30


def bound(block, values):
    engine = ts.Sampler(ts.Model(block), {"x": values}, chains=1, initial_clusters=1)._engine
    return engine, engine.likelihood.factors[0]


def after_sweeps(engine, factor, statistics, clusters, shared):
    """The parameters after so many of the block's own steps, with the labels held."""
    tensor = engine.likelihood.compute.tensor
    clusters, shared = ({name: tensor(value) for name, value in each.items()} for each in (clusters, shared))
    part, sizes = FactorState(tensor(statistics), clusters, shared), tensor(np.tile(SIZES, (TABLES, 1)))
    with engine.working():
        for sweep in range(10, 10 + SWEEPS):
            shared = factor.sample_hyperparameters(part, sizes, engine.rng, sweep)[0]
            part = factor.update(FactorState(part.statistics, part.clusters, shared), None, sizes, engine.rng).part
    return {name: value.cpu().numpy() for name, value in (part.clusters | part.shared).items()}


def worst_difference(features, truth, drawn):
    before, after = (np.column_stack(features(**each)) for each in (truth, drawn))
    assert (before != after).mean() > 0.5, "a sampler that stands still would pass"
    return errors(after - before, 0.0).max()


def weights_from_the_prior(rng, columns):
    return rng.beta(0.5, 0.5, (TABLES, columns)) * rng.integers(2, size=(TABLES, columns))


@pytest.mark.parametrize("broken", [False, True])
def test_the_joint_distribution_of_a_learned_categorical_block(monkeypatch, broken):
    if broken:  # φ as if all cells came from it
        monkeypatch.setattr(categorical.ContinuousDirichlet, "_own_counts", lambda _, part, rng: part.statistics)
    rng = np.random.default_rng(0)
    weight, a = weights_from_the_prior(rng, 1), 0.02 + rng.exponential(2, (TABLES, 3))
    own = rng.gamma(a[:, None], size=(TABLES, len(SIZES), 3)).clip(1e-300)
    own /= own.sum(2, keepdims=True)
    mixed = BASELINE + weight[..., None] * (own - BASELINE)
    counts = rng.multinomial(rng.binomial(SIZES, 0.9, (TABLES, len(SIZES))), mixed)
    clusters = {"log_own": np.log(own), "log_probabilities": np.log(mixed)}
    shared = {"relevance": weight, "concentration": a}

    def features(relevance, concentration, log_own, log_probabilities):
        fit, of_all = (counts * log_probabilities).sum(2), np.exp(log_own).reshape(TABLES, -1)
        return relevance, relevance == 0, relevance > 0.9, np.log(concentration), fit[:, :4], of_all, of_all**2

    engine, factor = bound(ts.Categorical("x", prior="learned", select="continuous"), CODES)
    drawn = after_sweeps(engine, factor, counts, clusters, shared)
    assert (worst_difference(features, clusters | shared, drawn) > LIMIT) == broken


@pytest.mark.parametrize("broken", [False, True])
def test_the_joint_distribution_of_a_learned_gaussian_block(monkeypatch, broken):
    if broken:  # another prior on κ
        monkeypatch.setattr(gaussian, "MAX_KAPPA", 2.0)
    rng, shape = np.random.default_rng(0), (TABLES, len(SIZES), 2)
    weight, excess = weights_from_the_prior(rng, 2), rng.lognormal(np.log(3), 1.5, TABLES)
    kappa, typical = rng.beta(0.5, 1, TABLES), rng.chisquare(1, (TABLES, 2)) / 4
    df = 1 + excess[:, None, None]
    sd = np.sqrt(df * typical[:, None] / rng.chisquare(df, shape))
    mean = weight[:, None] * rng.normal(0, sd / np.sqrt(kappa)[:, None, None])
    count = rng.binomial(SIZES[:, None], 0.9, shape)
    average, scatter = rng.normal(mean, sd / np.sqrt(count.clip(1))), 2 * sd**2 * rng.gamma((count - 1).clip(0) / 2)
    statistics = np.concatenate([count * average, scatter + count * average**2, count], 2)
    shared = {"relevance": weight, "typical": typical, "excess_df": excess, "kappa": kappa}

    def features(relevance, typical, excess_df, kappa, mean, root):
        fit = count * np.log(root) - root**2 * (scatter + count * (average - mean) ** 2) / 2
        spread = np.tanh(mean * root).reshape(TABLES, -1) ** 2
        return relevance, relevance == 0, np.log(typical), np.log(excess_df), kappa, fit[:, :3].sum(2), spread

    values = np.where(np.eye(50, 2), np.nan, rng.normal(size=(50, 2)))
    engine, factor = bound(ts.Gaussian("x", diagonal=True, prior="learned", select="continuous"), values)
    drawn = after_sweeps(engine, factor, statistics, {}, shared)
    assert (worst_difference(features, shared | {"mean": mean, "root": 1 / sd}, drawn) > LIMIT) == broken


@pytest.mark.parametrize(("a", "weight"), [(0.1, 0.3), (0.1, 0.95), (1.0, 0.05), (3.0, 0.6)])
def test_the_weight_of_a_proposed_cluster_averages_its_marginal_likelihood(a, weight):
    counts, copies = np.array([[230, 60, 10], [100, 105, 45], [330, 165, 55]]), 4000
    engine, factor = bound(ts.Categorical("x", prior=a, select="continuous"), CODES)
    tensor = engine.likelihood.compute.tensor
    statistics, shared = tensor(np.tile(counts, (copies, 1, 1))), {"relevance": tensor(np.full((copies, 1), weight))}
    part = FactorState(statistics, {"log_own": torch.full_like(statistics, -np.log(3))}, shared)
    with engine.working():
        logs = factor.log_importance_weight(SplitSets(None, None, statistics[..., 0] < 0), part, engine.rng)[0]
    exact = [log_marginal_by_convolution(each, BASELINE, a, weight) for each in counts]
    assert errors(np.exp(logs.cpu().numpy() - exact), 1.0).max() < LIMIT


def test_a_column_whose_groups_differ_only_in_spread_forms_clusters_at_a_weight_of_zero():
    """The papers' model selects the means alone, and `select=True` the variances too."""
    wide, relevance = np.arange(300) % 2, {}
    x = np.where(wide, 20, 1) * stats.norm.ppf((np.arange(300) // 2 + 0.5) / 150)
    for select in ("continuous", True):
        model = ts.Model(ts.Gaussian("x", diagonal=True, prior="learned", select=select))
        posterior = ts.fit(model, {"x": x}, chains=2, warmup=40, draws=30)
        labels, relevance[select] = posterior.partition().numpy(), posterior.trace["relevance"].mean()
        assert np.bincount(labels[wide == 0]).argmax() not in labels[abs(x) > 6]
    assert relevance["continuous"] < 0.1 and relevance[True] > 0.5
