"""Rounding errors are not taken for chains that differ, nor small real differences for rounding."""

import numpy as np
import pandas as pd
import pytest
import torch
from arviz_stats.base import array_stats

import torchslice as ts
from torchslice.posterior.diagnostics import convergence, monte_carlo, settled


@pytest.mark.parametrize("level", [-134.6823522618143, -46629.25930062173, 3e7])
def test_the_last_digits_of_one_partitions_log_posterior_do_not_count(level):
    """Nine draws in ten are the same partition, whose value each chain has rounded in its own way."""
    exact = level - 7.0 * (np.random.default_rng(0).random((4, 500)) < 0.1)
    summed = exact * (1 + 1e-15 * np.arange(4)[:, None])
    assert array_stats.rhat(summed) > 1.5
    found = convergence.summarise({"trace": summed}, 0.95).loc["trace"]
    assert found.r_hat == pytest.approx(array_stats.rhat(exact), abs=1e-3)
    assert found.ess_bulk == pytest.approx(array_stats.ess(exact, method="bulk"))
    assert convergence.r_hat_and_ess(exact + 0.01 * np.arange(4)[:, None])[0] > 1.5


def test_two_plain_groups_have_the_r_hat_of_their_rounded_trace():
    x = np.random.default_rng(0).normal(size=60) + 8 * (np.arange(60) % 2)
    model = ts.Model(ts.Gaussian("x"), process=ts.DirichletProcess(0.01))
    posterior = ts.fit(model, {"x": x}, chains=8, warmup=10, draws=300, inner_sweeps=0)
    rounded = posterior.trace["log_partition_posterior"].numpy().round(6)
    assert posterior.summary().r_hat["log_partition_posterior"] == pytest.approx(array_stats.rhat(rounded), abs=1e-3)


def test_a_count_keeps_its_own_ties():
    """The chains differ only in their spread, so it is the R-hat of the distances from the median that counts."""
    counts = 7 + np.round(np.random.default_rng(0).normal(size=(4, 300)) * [[1], [1], [1], [2]])
    assert convergence.r_hat_and_ess(counts)[0] == array_stats.rhat(counts) > 1.02


def test_an_offset_does_not_hide_chains_that_differ_on_a_mean():
    """The means are dates in years, and the chains lie two hours apart."""
    hours = np.random.default_rng(0).normal(size=(1, 4, 200)) + 2 * np.eye(4, 1)
    plain, dated = (monte_carlo.pooled(monte_carlo.standardised(each)) for each in (hours, 2021 + hours / 8766))
    assert plain.r_hat > 1.2 and dated == pytest.approx(plain)


def test_a_log_density_of_zero_is_a_constant():
    noise = 1e-16 * (torch.randn(100, 4, 3, generator=torch.Generator().manual_seed(0)) + torch.eye(4, 1))
    draws = noise.flatten(0, 1).double()
    assert settled._of_estimate(draws, 400 * draws.softmax(0), draws.std(0), 4) == (1, 400, 0, 0, 0)


def test_a_figure_that_failed_is_not_rounded_to_one_that_would_pass():
    summary = pd.DataFrame({"r_hat": [1.0502], "ess_bulk": [99.8]}, index=["clusters"])
    kept = [torch.zeros(2, 5, dtype=torch.uint8)]
    apart, few = convergence.judge(summary, {"clusters": np.eye(2, 8)}, kept).problems
    assert "is 1.051:" in apart and "clusters (99)" in few
