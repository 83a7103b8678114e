"""`Posterior.diagnostics`, and the sentences that are made from it."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from arviz_stats.base import array_stats
from scipy.signal import lfilter

import torchslice as ts
from tests.studies import study, study_model
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.diagnostics import agreement, convergence, monte_carlo, settled
from torchslice.posterior.draws import Draws, History
from torchslice.report import verdict


def autoregressive(shape, rho):
    values = lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=(*shape[:-1], 200 + shape[-1])))
    return values[..., 200:] * np.sqrt(1 - rho**2)


@pytest.mark.parametrize(("chains", "gap"), [(1, 0), (4, 0), (4, 1)])
def test_one_series_has_the_ess_and_r_hat_of_arviz(chains, gap):
    values = autoregressive((chains, 2000), 0.8) + gap * np.arange(chains)[:, None]
    found = monte_carlo.pooled(values[None])
    assert found.ess == pytest.approx(array_stats.ess(values, method="mean"), rel=0.02)
    assert chains == 1 or found.r_hat == pytest.approx(array_stats.rhat(values, method="split"))


@pytest.mark.parametrize(("chains", "draws", "gap"), [(4, 500, 0), (1, 2000, 0), (128, 20, 0), (8, 100, 3)])
def test_the_stated_error_is_the_spread_between_runs(chains, draws, gap):
    """With a `gap`, each chain is stuck at a level of its own. The band is a factor of 1.4."""
    runs = autoregressive((200, chains, draws), 0.8) + gap * np.random.default_rng(1).normal(size=(200, chains, 1))
    spread = runs.mean((1, 2)).std() / runs.std()
    assert 1 / 1.4 < monte_carlo.pooled(runs).error / spread < 1.4


def test_only_the_clusters_that_chains_divide_differently_are_unsettled():
    rows = torch.arange(3000)
    partition = rows // 1000
    one, other = (partition.where(partition != 1, 3 + halves % 2) for halves in (rows, rows // 2))
    stray = other.index_fill(0, rows[:1], 5)
    kept = torch.stack([one, one, other, stray]).to(torch.uint8).expand(100, -1, -1)
    found = list(agreement.memberships(kept, partition, 3))
    assert [each.r_hat <= 1.05 and each.ess >= 100 for each in found] == [True, False, True]


def test_chains_stuck_apart_unsettle_just_the_clusters_on_which_they_differ():
    """One chain joins the two smallest groups. They are so far from the prior's mean that no row leaves alone."""
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(4), [130, 110, 90, 70])
    data = {
        "x": rng.normal(size=(400, 12)) + 9 * np.eye(4, 12)[groups],
        "y": rng.random(400) < np.array([0.3, 0.6, 0.1, 0.9])[groups],
    }
    model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Bernoulli("y"))
    stuck = {"initial_labels": [groups] * 3 + [groups.clip(max=2)], "search": False, "split_merge": 1e-9, "warmup": 5}
    with pytest.warns(ts.ConvergenceWarning) as caught:
        posterior = ts.fit(model, data, draws=100, until_converged=True, max_minutes=1e-9, **stuck)
    table = posterior.diagnostics()
    assert posterior.converged is False and posterior.partition().tolist() == groups.tolist()
    for kind in ("cluster", "risk"):
        assert [table.settled[f"{kind}[{k}]"] for k in range(4)] == [True, True, False, False]
        assert table.error[f"{kind}[3]"] > 2 * table.error[f"{kind}[0]"]
    assert not table.settled["predictions"] and not table.settled["log_density"]
    _, good, bad, _, step, *_ = str(caught[-1].message).splitlines()
    assert "clusters 0 and 1, with their risks" in good and "clusters 2 and 3, with their risks" in bad
    assert "stuck apart" in step
    renamed = posterior.diagnostics(np.array([7, -1, 5, 5])[groups]).settled.filter(like="cluster[")
    assert renamed.to_dict() == {"cluster[-1]": True, "cluster[5]": False, "cluster[7]": True}


@pytest.fixture(scope="module")
def short():
    return ts.fit(study_model(), study(), chains=2, warmup=20, draws=12)


def test_every_answer_has_a_row_and_a_pickle_has_the_same(short):
    table, summary = short.diagnostics(), short.summary()
    clusters = [f"{kind}[{k}]" for kind in ("cluster", "risk") for k in range(3)]
    assert list(table.index) == [*summary.index, "predictions", "log_density", *clusters]
    assert table.dtypes.to_dict() == {"r_hat": float, "ess": float, "error": float, "settled": bool}
    assert table.notna().all(axis=None) and not table.settled.any()
    assert np.array_equal(table.loc[summary.index, ["r_hat", "ess"]], summary[["r_hat", "ess_bulk"]])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(short)).diagnostics(), table)


def test_simulated_rows_have_the_fixed_effects_of_the_table(short):
    rows, frame = settled.new_rows(short._analysis.predictive, 4000), study()
    assert (rows.sex == "m").mean() == pytest.approx((frame.sex == "m").mean(), abs=0.04)
    assert (rows.age.mean(), rows.age.std()) == pytest.approx((frame.age.mean(), frame.age.std()), abs=1.5)


OUTCOMES = [
    None,
    ts.outcomes.Categorical("colour", fixed_effects="sex"),
    ts.outcomes.Poisson("age", exposure="weight"),
    ts.outcomes.Binomial("age", trials=80),
    ts.outcomes.Normal("weight"),
    ts.outcomes.Weibull("age", event="ill"),
    ts.outcomes.Weibull("age", event="ill", shared_shape=False),
    ts.outcomes.Quantile("weight", feedback=False),
    ts.outcomes.Bernoulli("ill", extra_variation=True),
    ts.outcomes.NegativeBinomial("age", spatial=ts.CAR("colour", [("red", "grün"), ("grün", "None")])),
]


@pytest.mark.parametrize("outcome", OUTCOMES, ids=lambda outcome: type(outcome).__name__)
def test_one_short_chain_of_any_family_has_finite_diagnostics(outcome):
    model = ts.Model(ts.Gaussian("height"), outcome=outcome)
    posterior = ts.fit(model, study(60), chains=1, warmup=0, draws=8, initial_labels=np.arange(60) % 3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = posterior.diagnostics()
    assert np.isfinite(table.error).all() and "cluster[0]" in table.index
    assert np.isfinite(table.ess).equals(table.error > 0), "only a constant has no ESS"
    assert ("predictions" in table.index) == ("risk[0]" in table.index) == (outcome is not None)
    assert ("area_effects" in table.index) == isinstance(outcome, ts.outcomes.NegativeBinomial)


def test_chains_that_differ_on_the_areas_unsettle_them():
    schema, effects = {"outcome": {"spatial": {"areas": "abc"}}}, np.random.default_rng(0).normal(size=(100, 4, 3))
    for gap, agree in ((0, True), (2, False)):
        draws = torch.from_numpy(effects + gap * np.eye(4, 3))
        snapshots = [{"labels": range(4), "parts": [{"shared": {"area_effects": draw}}]} for draw in draws]
        assert settled.tabulate(settled.of_areas(snapshots, schema)).settled.tolist() == [agree]


def test_an_overflow_is_not_taken_for_a_constant():
    values = autoregressive((4, 200), 0.0) + 5 * np.arange(4)[:, None]
    values[0, 0] = np.inf
    assert np.isnan(monte_carlo.pooled(monte_carlo.standardised(values[None]))).all()
    assert convergence.r_hat_and_ess(values)[0] > 2


def test_clusters_too_small_to_judge_are_not_called_settled():
    good, bad = monte_carlo.Accuracy(1.0, 400, 0.05), monte_carlo.Accuracy(1.2, 20, 0.2)
    answers = {"cluster[0]": good, "cluster[1]": good, "clusters": bad}
    assert verdict._sentences(settled.tabulate(answers), False, 2)[0] == "Settled: both clusters."
    assert verdict._sentences(settled.tabulate(answers), False, 5)[0] == "Settled: the 2 largest clusters."
    assert "3 clusters too small" in verdict._sentences(settled.tabulate(answers | {"clusters": good}), True, 5)[1]


def test_a_cluster_whose_risk_is_not_settled_is_not_called_settled():
    good, bad = monte_carlo.Accuracy(1.0, 400, 0.05), monte_carlo.Accuracy(1.2, 20, 0.2)
    answers = {"cluster[0]": good, "cluster[1]": bad, "risk[0]": bad, "risk[1]": bad}
    assert verdict._sentences(settled.tabulate(answers), False, 2) == [
        "Settled: the members of cluster 0.",
        "Not settled: the members of cluster 1; the risks of both clusters.",
    ]


def test_the_verdict_says_when_too_few_partitions_are_kept(short):
    def verdict_on(kept):
        old, trace = short._analysis, {"clusters": torch.from_numpy(autoregressive((2, 400), 0.0))}
        draws = Draws(400, [trace], {}, {draw: {"labels": labels} for draw, labels in enumerate(kept)})
        return verdict.describe_verdict(Analysis(old.model, old.schema, old.options, draws, history=History(0, "time")))

    labels = torch.stack([torch.arange(40) % 2, torch.arange(40) // 20])
    assert "too few partitions" in verdict_on([labels]).details[0]
    assert "fit again with keep=" in verdict_on([labels, labels]).step


def test_a_fault_in_the_verdict_does_not_cost_the_fit(monkeypatch):
    monkeypatch.setattr(settled.imputation, "sample_rows", lambda *_: {}["a user's own code"])
    with pytest.warns(ts.ConvergenceWarning, match="Not converged"):
        posterior = ts.fit(study_model(), study(), chains=10, warmup=0, draws=10, inner_sweeps=0)
    with pytest.raises(KeyError):
        posterior.diagnostics()


def test_one_draw_settles_nothing():
    table = ts.fit(study_model(), study(), chains=1, warmup=10, draws=1).diagnostics()
    assert table.ess.isna().all() and not table.settled.any()


def test_a_run_of_the_first_release_has_diagnostics():
    table = ts.load(Path(__file__).parents[1] / "run" / "format1").diagnostics()
    assert np.isfinite(table.error[["clusters", "predictions", "log_density"]]).all()


def test_a_model_that_can_only_be_sampled_still_gets_its_verdict(monkeypatch):
    def refuse(*_):
        raise NotImplementedError

    monkeypatch.setattr(settled.imputation, "sample_rows", refuse)
    monkeypatch.setattr(settled.tabulation, "draws_by_cluster", refuse)
    with pytest.warns(ts.ConvergenceWarning, match="no estimate of the error of predictions, log_density, risk"):
        table = ts.fit(study_model(), study(), chains=10, warmup=10, draws=10).diagnostics()
    assert np.isfinite(table.error["cluster[0]"])
