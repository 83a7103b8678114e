"""The warning that a continuous outcome's scale has collapsed on its few values."""

import warnings

import numpy as np
import pytest

import torchslice as ts

QUICK = {"chains": 2, "warmup": 15, "draws": 6, "inner_sweeps": 0, "search": False}
SCORE = np.arange(150) % 3


@pytest.mark.parametrize("family", [ts.outcomes.Normal, ts.outcomes.Quantile])
def test_a_cluster_for_each_value_is_reported(family):
    with pytest.warns(ts.DataWarning, match="'y' is fitted almost exactly: its values lie 10 apart.*feedback=False"):
        ts.fit(ts.Model(outcome=family("y")), {"y": 10.0 * SCORE}, initial_labels=SCORE, **QUICK)


@pytest.mark.parametrize(
    ("family", "values"),
    [
        (ts.outcomes.Normal("y"), np.random.default_rng(0).normal(110 + 15 * SCORE, 6).round()),
        (ts.outcomes.Quantile("y", 0.9), 2 * np.random.default_rng(0).normal(55 + 7 * SCORE, 3).round()),
        (ts.outcomes.Normal("y", feedback=False), 10.0 * SCORE),
        (ts.outcomes.Normal("y", scale=1.0), 10.0 * SCORE),
    ],
)
def test_ordinary_rounding_no_feedback_and_a_fixed_scale_are_not(family, values):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ts.fit(ts.Model(outcome=family), {"y": values}, initial_labels=SCORE, **QUICK)
    assert not [each for each in caught if each.category is ts.DataWarning]
