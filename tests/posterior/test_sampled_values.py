"""Simulated and imputed cells are values that their columns can take."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchslice as ts

pytestmark = pytest.mark.filterwarnings("ignore::torchslice.errors.DataWarning")
QUICK = {"chains": 2, "warmup": 40, "draws": 20}


def inferred(**columns):
    frame = pd.DataFrame(columns)
    return frame, ts.fit(ts.Model.infer(frame), frame, **QUICK)


def test_counts_and_costs_are_whole_and_never_negative():
    rng = np.random.default_rng(0)
    cost = rng.lognormal(5, 1, 800).round() * (rng.random(800) < 0.6)
    frame, posterior = inferred(cost=cost, calls=rng.negative_binomial(0.5, 0.2, 800))
    rows = posterior.sample(10_000)
    assert (rows.min() == 0).all() and (rows % 1 == 0).all(axis=None)
    assert rows.mean().to_numpy() == pytest.approx(frame.mean().to_numpy(), rel=0.15)
    assert (rows == 0).mean().to_numpy() == pytest.approx((frame == 0).mean().to_numpy(), abs=0.1)

    for block in posterior._analysis.schema["blocks"]:  # as an older run was stored
        del block["supports"]
    rows = posterior.sample(2000)
    assert (rows.min() == 0).all() and (rows.calls % 1 == 0).all()


def test_steps_and_ends_are_kept_and_no_others_are_made_up():
    rng = np.random.default_rng(1)
    frame, posterior = inferred(
        score=rng.normal(10, 4, 600).round().clip(1, 14),
        midpoint=rng.normal(0, 4, 600).round() * 5 + 2.5,
        tenths=rng.normal(0, 1, 600).round(1),
        share=rng.random(600),
    )
    rows = posterior.sample(10_000)
    assert set(rows.score) == set(range(1, 15)) and (rows.midpoint % 5 == 2.5).all()
    assert rows.tenths.equals(rows.tenths.round(1)) and rows.share.between(0, 1).all() and rows.share.nunique() > 9000
    assert rows.tenths.min() < frame.tenths.min() and rows.tenths.max() > frame.tenths.max()
    assert rows.std().to_numpy() == pytest.approx(frame.std().to_numpy(), rel=0.1)


def test_an_imputed_mean_stays_within_the_ends_and_is_not_rounded():
    x = np.random.default_rng(2).normal(size=(2, 400))
    frame = pd.DataFrame({"x": x[0], "items": (10 + 2 * x[0] + x[1]).round()})
    model = ts.Model(ts.Gaussian(list(frame), resolution={"items": 1}), process=ts.DirichletProcess(1e-200))
    posterior = ts.fit(model, frame, initial_clusters=1, search=False, **QUICK)
    filled = posterior.impute({"x": [-6.0, 0.25], "items": [np.nan, np.nan]})["items"]
    assert filled.tolist() == pytest.approx([0, 10.5], abs=0.2)


@pytest.mark.parametrize(("family", "centre"), [(ts.outcomes.Normal, np.mean), (ts.outcomes.Quantile, np.median)])
def test_a_continuous_outcome_keeps_its_step_and_its_floor(family, centre):
    y = np.random.default_rng(4).gamma(3.0, 1.0, 300).round(1)
    model = ts.Model(outcome=family("y"), process=ts.DirichletProcess(1e-200))
    drawn = ts.fit(model, {"y": y}, initial_clusters=1, search=False, **QUICK).sample(4000).y
    assert drawn.min() > 0 and drawn.equals(drawn.round(1)) and centre(drawn) == pytest.approx(centre(y), rel=0.1)


def test_a_plain_gaussian_column_stays_normal():
    data = {"x": np.random.default_rng(3).poisson(2.0, 100)}
    model = ts.Model(ts.Gaussian("x"), process=ts.DirichletProcess(1e-200))
    drawn = ts.fit(model, data, initial_clusters=1, search=False, **QUICK).sample(4000).x
    below = stats.norm.cdf(0, data["x"].mean(), data["x"].std())
    assert (drawn < 0).mean() == pytest.approx(below, abs=0.02) and drawn.nunique() == 4000


@pytest.mark.parametrize("family", [ts.outcomes.Poisson, ts.outcomes.NegativeBinomial, ts.outcomes.Weibull])
def test_new_clusters_do_not_set_the_mean_under_a_log_link(family):
    rng = np.random.default_rng(5)
    data = {"x": rng.normal(size=(100, 3)), "y": 1 + rng.poisson(5.0, 100)}
    drawn = ts.fit(ts.Model(ts.Gaussian("x"), outcome=family("y")), data, **QUICK).sample(50_000).y
    assert drawn.mean() == pytest.approx(data["y"].mean(), rel=0.1) and drawn.max() < 100
