"""The warm-up search ends at the same answer from any start. scripts/measure/convergence.py does this at full size."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchslice as ts
from tests.studies import same_partition
from torchslice.data.simulate import simulate
from torchslice.run.config import read_config

STARTS = {"chains": 3, "initial_clusters": [1, 5, 50]}
ROOT = Path(__file__).parents[2]
NHANES = ROOT.parent / "shared" / "data" / "nhanes.csv"


@pytest.mark.parametrize("scheme", ["anchored", "blocked"])
def test_separated_clusters_are_found(scheme):
    frame = simulate("categorical", 2500)
    model = ts.Model(ts.Categorical("c*"), outcome=ts.outcomes.Bernoulli("y", fixed_effects="w*"))
    sampler = ts.Sampler(model, frame, scheme=scheme, **STARTS)
    sampler.warmup(100)
    assert all(same_partition(labels.cpu(), frame.truth) for labels in sampler.state.labels)


@pytest.mark.parametrize("diagonal", [False, True])
def test_unequal_clusters_with_holes_are_found(diagonal):
    rng = np.random.default_rng(0)
    truth = rng.choice(6, 1500, p=[0.5, 0.25, 0.12, 0.07, 0.04, 0.02])
    x = 4 * rng.normal(size=(6, 10))[truth] + rng.normal(size=(1500, 10))
    sampler = ts.Sampler(
        ts.Model(ts.Gaussian("x", diagonal=diagonal)), {"x": np.where(rng.random(x.shape) < 0.05, np.nan, x)}, **STARTS
    )
    sampler.warmup(120)
    for labels in sampler.state.labels.cpu().numpy():
        counts = pd.crosstab(truth, labels).to_numpy()
        assert min(counts.max(0).sum(), counts.max(1).sum()) >= 0.99 * 1500


def test_data_without_clusters_gives_one():
    rng = np.random.default_rng(0)
    data = {"c": rng.integers(3, size=(2000, 10)), "g": rng.normal(size=(2000, 4))}
    sampler = ts.Sampler(ts.Model(ts.Categorical("c"), ts.Gaussian("g")), data, **STARTS)
    sampler.warmup(150)
    assert (sampler.state.sizes.amax(1) > 0.98 * 2000).all()


@pytest.mark.skipif(not NHANES.exists(), reason="the NHANES table is not beside the checkout")
def test_overlapping_clusters_reach_the_long_run_likelihood():
    categorical = read_config(ROOT / "configs" / "nhanes.yaml")["categorical"]
    frame = pd.read_csv(NHANES).drop(columns=["DaysPhysHlthBad", "Depressed", "Poverty"]).dropna()
    model = ts.Model(
        ts.Categorical(categorical), outcome=ts.outcomes.Bernoulli("Diabetes", fixed_effects=["Age", "Gender"])
    )
    fits = ts.fit(model, frame, draws=200, keep=5, inner_sweeps=4, **STARTS).trace["log_likelihood"].mean(1)
    assert ((fits + 88_200).abs() < 130).all()
