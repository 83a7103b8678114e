"""The plain values among a cluster's own rows, against pandas and SciPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchslice as ts
from tests.studies import QUICK, study, study_model
from torchslice.posterior import analysis

TINY = {"chains": 1, "warmup": 0, "draws": 4}
PARTS = np.array([7, -2, 7, 30])[np.arange(200) % 4]


def outcomes():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=200), "n": rng.integers(1, 30, 200), "y": rng.gamma(2, 50, 200)})
    frame = frame.assign(k=rng.binomial(frame.n, 0.3), ill=rng.choice(["no", "yes"], 200))
    frame = frame.assign(c=rng.choice(list("abc"), 200), dead=(rng.random(200) < 0.8).astype(int))
    for index, column in enumerate(["y", "k", "ill", "c"]):
        frame[column] = frame[column].mask(np.arange(200) % 11 == index)
    return frame


def kaplan_meier(rows, horizon=None):
    curve = stats.ecdf(stats.CensoredData.right_censored(rows.y, rows.dead == 0)).sf
    times = np.append(0, curve.quantiles)
    return curve.evaluate(times) @ np.diff(times, append=horizon or times[-1])


FAMILIES = {
    "bernoulli": (ts.outcomes.Bernoulli("ill", fixed_effects="n"), lambda rows: (rows.ill == "yes").mean()),
    "levels": (ts.outcomes.Categorical("c"), lambda rows: rows.c.value_counts(normalize=True).sort_index()),
    "binomial": (ts.outcomes.Binomial("k", trials="n"), lambda rows: rows.k.sum() / rows.n.sum()),
    "poisson": (ts.outcomes.Poisson("k", exposure="n"), lambda rows: rows.k.sum() / rows.n.sum()),
    "counts": (ts.outcomes.NegativeBinomial("k"), lambda rows: rows.k.mean()),
    "normal": (ts.outcomes.Normal("y", feedback=False), lambda rows: rows.y.mean()),
    "quantile": (ts.outcomes.Quantile("y", quantile=0.9), lambda rows: rows.y.quantile(0.9)),
    "uncensored": (ts.outcomes.Weibull("y"), lambda rows: rows.y.mean()),
    "censored": (ts.outcomes.Weibull("y", event="dead"), kaplan_meier),
    "restricted": (
        ts.outcomes.Weibull("y", event="dead", shared_shape=False),
        lambda rows: kaplan_meier(rows, outcomes().y.max()),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_has_the_plain_risk_of_the_rows_listed(name):
    (family, plain), frame = FAMILIES[name], outcomes()
    profiles = ts.fit(ts.Model(ts.Gaussian("x"), outcome=family), frame, **TINY).profiles(PARTS)
    assert list(profiles)[-3:] == ["overall", "observed", "cells"]
    for cluster, lines in profiles.query("kind == 'risk'").groupby("cluster"):
        rows = frame[cluster == PARTS].dropna(subset=family.column)
        np.testing.assert_allclose(lines.observed, plain(rows))
        assert (lines.cells == len(rows)).all()
    if name == "poisson":
        np.testing.assert_allclose(profiles.query("kind == 'predicted_risk'").observed, frame.k.groupby(PARTS).mean())


def test_a_mean_survival_time_is_not_observed_where_most_outlive_the_study():
    frame = outcomes().assign(dead=lambda f: (f.y < 60).astype(int), y=lambda f: f.y.clip(upper=60))
    model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Weibull("y", event="dead"))
    profiles = ts.fit(model, frame, **TINY).profiles(PARTS)
    risks = profiles.query("kind == 'risk'")
    assert profiles.query("kind == 'median'").cells.tolist() == risks.cells.tolist()
    assert risks.observed.isna().all() and risks.cells.tolist() == frame.y.groupby(PARTS).count().tolist()


@pytest.mark.parametrize(("events", "median"), [([1, 1, 1, 1], 2.5), ([1, 0, 1, 1], 3.0), ([1, 0, 0, 0], np.nan)])
def test_the_median_survival_time_is_that_of_the_curve(events, median):
    from torchslice.posterior.profiles.observed import _survival

    assert _survival(np.arange(1.0, 5), np.array(events), np.ones(4), None)[1] == pytest.approx(median, nan_ok=True)


@pytest.mark.parametrize("weighted", [False, True])
def test_covariates_are_in_their_own_units_and_leave_out_missing_cells(weighted):
    frame, weights = outcomes(), np.arange(200) % 3 if weighted else np.ones(200, int)
    frame.loc[PARTS == 30, ["y", "c"]] = None
    model = ts.Model(ts.Categorical("c"), ts.Gaussian(["y", "n"], transform={"y": "log"}, resolution={"n": 1}))
    profiles = ts.fit(model, frame, **TINY).profiles(PARTS, weights=weights if weighted else None)
    for line in profiles.itertuples():
        own = line.cluster == PARTS
        if line.kind == "share":
            assert line.observed == pytest.approx(weights[own].sum() / weights.sum())
            continue
        cells = frame[line.column][own].repeat(weights[own]).dropna()
        plain = cells.mean() if line.level is None else (cells == line.level).mean()
        assert line.observed == pytest.approx(plain, nan_ok=True) and line.cells == cells.index.nunique()
    assert profiles.query("cluster == 30 and column == 'y'").cells.item() == 0


def test_a_stored_run_keeps_the_values_of_its_clusters_and_groups_and_no_others(tmp_path, monkeypatch):
    monkeypatch.setattr(analysis.Analysis, "_leading", property(lambda self: (self.partition(clusters=2), "joined")))
    fitted = ts.fit(study_model(), study(), out=tmp_path, **QUICK)
    groups, other = fitted.partition(clusters=2), torch.arange(120) % 2
    assert fitted.partition().max() == 2 and fitted.profiles(other).observed.notna().all()
    copy = pickle.loads(pickle.dumps(fitted))
    for stored in (ts.load(tmp_path), copy, pickle.loads(pickle.dumps(copy))):
        for partition in (None, groups, 5 - groups):
            pd.testing.assert_frame_equal(stored.profiles(partition, level=0.5), fitted.profiles(partition, level=0.5))
        for unknown in (stored.profiles(other), stored.profiles(weights=1 + other)):
            assert unknown[["observed", "cells"]].isna().all(axis=None) and unknown["mean"].notna().all()


def test_a_run_that_stored_no_observed_values_says_that_it_shows_the_models():
    state = ts.fit(study_model(), study(), **QUICK).__getstate__()
    del state["_rows"]["observed"]
    old = ts.Posterior.__new__(ts.Posterior)
    old.__setstate__(state)
    assert old.profiles().cells.isna().all()
    assert "model&#x27;s means" in old._repr_html_() and "height high" in old._repr_html_()
    assert old.figures()["profiles"].axes[-2].get_title().startswith("modelled")
