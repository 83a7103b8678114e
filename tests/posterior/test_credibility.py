"""A cluster's own rows decide whether its value is wild, and not its size."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest

import torchslice as ts
from tests.posterior.test_averages import fit, lines
from torchslice.posterior.analysis import Analysis

WIDE = dist.Normal(0.0, 10.0)


def test_two_rows_with_a_high_count_are_believed():
    rng, rare = np.random.default_rng(0), np.arange(300) < 2
    frame = pd.DataFrame({"x": rng.normal(size=300), "y": rng.poisson(np.where(rare, 900, 1))})
    posterior = fit(ts.outcomes.Poisson("y", theta=WIDE), frame, rare)
    assert lines(posterior, np.zeros(300), "risk")["mean"].item() == pytest.approx(frame.y.mean(), rel=0.05)
    assert float(posterior.predict(frame).mean.mean()) > 0.85 * frame.y.mean()


@pytest.mark.parametrize(
    "family",
    [ts.outcomes.Poisson, ts.outcomes.NegativeBinomial, ts.outcomes.Weibull],
    ids=lambda family: family.__name__,
)
def test_a_cluster_with_no_outcome_wrecks_no_other_row(family):
    rng, unseen = np.random.default_rng(0), np.arange(400) < 40
    frame = pd.DataFrame({"x": rng.normal(8 * unseen), "y": np.where(unseen, np.nan, 1 + rng.poisson(3, 400))})
    posterior = fit(family("y", theta=WIDE), frame, unseen)
    near, far = posterior.predict({"x": [2.0, 8.0]}).to_frame().to_numpy()
    assert near == pytest.approx([frame.y.mean()] * 3, rel=0.2)
    assert far[2] > 1000 * far[1], "nothing is known of the cluster itself"
    everyone = lines(posterior, np.zeros(400), "risk")[["mean", "lower", "upper"]].to_numpy()[0]
    assert everyone == pytest.approx([frame.y.mean()] * 3, rel=0.2)


def test_rows_that_outlive_the_study_count_for_at_least_their_time():
    rng, cured = np.random.default_rng(0), np.arange(300) < 90
    frame = pd.DataFrame({"x": rng.normal(size=300), "t": np.where(cured, 50, rng.exponential(size=300)), "e": ~cured})
    posterior = fit(ts.outcomes.Weibull("t", event="e"), frame, cured)
    assert lines(posterior, np.zeros(300), "risk").lower.item() > frame.t.mean()


def test_stored_draws_that_hold_no_credibility_keep_a_rare_rate():
    rng, rare = np.random.default_rng(0), np.arange(400) < 10
    frame = pd.DataFrame({"x": rng.normal(size=400), "y": rng.poisson(np.where(rare, 100, 1))})
    whole = fit(ts.outcomes.Poisson("y"), frame, rare)._analysis
    for at in list(whole.draws.kept)[:20]:  # as in a stored run that was then resumed
        del whole.draws.kept[at]["credibility"]
    posterior = ts.Posterior(Analysis(whole.model, whole.schema, whole.options, replace(whole.draws)))
    assert float(posterior.predict(frame).mean.mean()) == pytest.approx(frame.y.mean(), rel=0.15)
    assert lines(posterior, np.zeros(400), "risk")["mean"].item() == pytest.approx(frame.y.mean(), rel=0.1)
