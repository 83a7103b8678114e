"""On many weak columns, warm-up reaches a partition as probable as the true one, and finds none in noise."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchslice as ts
from tests.mcmc import wide_tables
from torchslice.mcmc.engine import Engine
from torchslice.mcmc.problem import Problem
from torchslice.options import Options

GROUPS = np.arange(96) % 3
DRAW_SLACK = 10
"""In nats. A chain's labels are a draw, and so can be a little less probable than their mode."""


def table_and_block(kind, prior, groups, effect, columns=500):
    """A table, its block, and the log posterior of a partition."""
    rng, learned = np.random.default_rng(2), prior == "learned"
    options = {"prior": prior} if learned else {}
    if kind == "categorical":
        x = wide_tables.genotypes(groups, columns, effect, rng)
        block, evidence = ts.Categorical("x", **options), wide_tables.categorical_evidence
    else:
        x = wide_tables.shifted_normals(groups, columns, effect, rng)
        x = (x - x.mean(0)) / x.std(0)
        block, evidence = ts.Gaussian("x", diagonal=True, **options), wide_tables.gaussian_evidence
    return x, block, lambda labels: evidence(x, labels, learned) + wide_tables.log_partition_prior(labels)


def warmed_labels(model, data, sweeps=30, **options):
    sampler = ts.Sampler(model, data, chains=2, **options)
    sampler.warmup(sweeps)
    return sampler.state.labels.cpu().numpy()


def finds(groups, labels):
    """Whether the clusters are the groups, but for a few rows on their own."""
    counts = pd.crosstab(groups, labels).to_numpy()
    return min(counts.max(0).sum(), counts.max(1).sum()) >= 0.9 * len(groups)


@pytest.mark.parametrize("start", [{}, {"initial_labels": GROUPS, "search": False}], ids=["default", "truth"])
@pytest.mark.parametrize(("kind", "effect"), [("categorical", 0.05), ("gaussian", 0.31)])
def test_a_learned_prior_does_not_hide_weak_groups(kind, effect, start):
    x, block, log_posterior = table_and_block(kind, "learned", GROUPS, effect)
    truth = log_posterior(GROUPS)
    assert truth > log_posterior(0 * GROUPS) + 100
    for labels in warmed_labels(ts.Model(block), {"x": x}, **start):
        assert finds(GROUPS, labels)
        assert log_posterior(labels) > truth - DRAW_SLACK


def test_three_groups_are_found_where_no_two_are_better_than_one():
    x, block, log_posterior = table_and_block("categorical", "fixed", GROUPS, 0.0615, columns=1500)
    assert log_posterior(GROUPS) > log_posterior(0 * GROUPS) > max(log_posterior(k == GROUPS) for k in range(3))
    assert all(finds(GROUPS, labels) for labels in warmed_labels(ts.Model(block), {"x": x}))


def test_many_groups_are_found_where_the_eigenvalues_have_no_wide_gap():
    groups = np.arange(300) % 20
    x = wide_tables.genotypes(groups, 500, 0.07, np.random.default_rng(5))
    model = ts.Model(ts.Categorical("x", prior="learned"))
    assert all(finds(groups, labels) for labels in warmed_labels(model, {"x": x}))


@pytest.mark.parametrize("prior", ["learned", "fixed"])
@pytest.mark.parametrize("kind", ["categorical", "gaussian"])
def test_wide_noise_gives_one_cluster(kind, prior):
    x, block, _ = table_and_block(kind, prior, 0 * GROUPS, 0.05)
    assert not warmed_labels(ts.Model(block), {"x": x}).any()


@pytest.mark.parametrize("scheme", ["anchored", "blocked"])
def test_weak_groups_are_found_beside_other_blocks_an_outcome_and_missing_cells(scheme):
    rng = np.random.default_rng(0)
    data = {"x": wide_tables.genotypes(GROUPS, 500, 0.06, rng), "g": rng.normal(size=(96, 3))}
    data = {name: np.where(rng.random(cells.shape) < 0.1, np.nan, cells) for name, cells in data.items()}
    data |= {"h": rng.normal(size=(96, 2)), "w": rng.normal(size=96), "y": rng.integers(2, size=96)}
    model = ts.Model(
        ts.Categorical("x", prior="learned"),
        ts.Gaussian("g", prior="learned"),
        ts.Gaussian("h", diagonal=True, prior=ts.MeanPrecision(dist.Normal(0.0, 1.0), dist.Gamma(2.0, 2.0))),
        outcome=ts.outcomes.Bernoulli("y", fixed_effects="w"),
    )
    assert all(finds(GROUPS, labels) for labels in warmed_labels(model, data, scheme=scheme))


@pytest.mark.parametrize("rows", [2, 3, 12])
def test_a_wide_table_of_equal_rows_gives_one_cluster(rows):
    model = ts.Model(ts.Categorical("x", levels=3, prior="learned"))
    assert not warmed_labels(model, {"x": np.tile(np.arange(200) % 3, (rows, 1))}).any()


@pytest.mark.parametrize(("kind", "effect", "error"), [("categorical", 0.05, 0.07), ("gaussian", 0.3, 0.01)])
def test_the_occam_factor_integrates_a_learned_prior_out(kind, effect, error):
    """`error` is that of Laplace's method, in nats a column. The factor itself is worth over 0.3."""
    x, block, _ = table_and_block(kind, "learned", GROUPS, effect, columns=200)
    labels = np.stack([GROUPS, 0 * GROUPS])
    engine = Engine(Problem.of(ts.Model(block), {"x": x}, Options(chains=2, initial_labels=labels, device="cpu")))
    (factor,), (part,) = engine.likelihood.factors, engine.state.parts
    with torch.inference_mode():
        shared, occam = factor.fit_hyperparameters(part.statistics, part.shared)
        three, one = (factor.log_marginal(part.statistics, shared).sum(1) + occam).tolist()
    if kind == "categorical":
        exact = [wide_tables.categorical_evidence(x, each, True) for each in labels]
    else:
        standard = (x - factor.data.centre.numpy()) / factor.data.scale.numpy()
        exact = [wide_tables.gaussian_evidence(standard, each, True) for each in labels]
    assert three - one == pytest.approx(exact[0] - exact[1], abs=200 * error)
    assert abs(occam[0] - occam[1]) > 200 * 0.3


def test_nothing_is_made_on_the_default_device():
    rng = np.random.default_rng(0)
    data = {"c": wide_tables.genotypes(GROUPS, 60, 0.1, rng), "g": rng.normal(size=(96, 20))}
    model = ts.Model(ts.Categorical("c", prior="learned"), ts.Gaussian("g", diagonal=True, prior="learned"))
    plain = warmed_labels(model, data, 5, device="cpu")
    with torch.device("meta"):
        assert (warmed_labels(model, data, 5, device="cpu") == plain).all()
