"""Figures of prediction come from rows that the second fit never saw, and cost the run nothing."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import torch
from lifelines.utils import concordance_index
from sklearn import metrics
from sklearn.linear_model import LogisticRegression

import torchslice as ts
from torchslice.cli.main import main
from torchslice.data.sources import as_table
from torchslice.mcmc.problem import Problem
from torchslice.options import DEFAULTS
from torchslice.posterior.held_out import folds, scores, scoring, second_fit
from torchslice.posterior.held_out.plain import PlainFit
from torchslice.posterior.profiles.outcome_values import OutcomeValues
from torchslice.report.prediction import Performance

SHORT = {"chains": 2, "warmup": 5, "draws": 8}


@pytest.fixture(autouse=True)
def one_short_fold(monkeypatch):
    for module, name, value in [(folds, "_ENOUGH_ROWS", 1), (folds, "_ENOUGH_EVENTS", 1)]:
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(second_fit, "WARMUP", 8)
    monkeypatch.setattr(second_fit, "DRAWS", 4)


def people(rows=400, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=rows), "noise": rng.normal(size=rows), "w": rng.normal(size=rows)})
    eta, times = 2 * frame.x + 0.5 * frame.w, rng.exponential(size=rows)
    return frame.assign(
        ill=(eta + rng.logistic(size=rows) > 1).astype(int),
        years=(years := rng.uniform(0.5, 2, rows)),
        visits=rng.poisson(years * np.exp(eta / 2)),
        heads=rng.binomial(6, 1 / (1 + np.exp(-eta))),
        cost=100 + 10 * (eta + rng.normal(size=rows)),
        grade=pd.cut(eta + rng.logistic(size=rows), [-99, -1, 1, 99], labels=list("abc")),
        time=np.minimum(times / np.exp(eta), 2),
        died=times / np.exp(eta) < 2,
    )


def inferred(frame, family="ill"):
    own = ts.Model(outcome=ts.outcomes.Bernoulli(family) if isinstance(family, str) else family).outcome
    used = {"x", "noise", own.column, *own.family_traits().companions, *own.fixed_effects}
    return ts.Model.infer(frame, outcome=own, exclude=[name for name in frame if name not in used])


def test_the_measures_are_those_of_other_libraries():
    rng = np.random.default_rng(0)
    risk, ones = rng.random(300).round(1).clip(0.05, 0.95), np.ones(300)
    y, times, counts = 1.0 * (rng.random(300) < risk), rng.integers(1, 9, 300) * (2 - risk), 1.0 * rng.poisson(risk)
    binary = OutcomeValues("binary", y, ones)
    auc = scores.skill(binary, risk[:, None], ones)
    assert auc.mean() == pytest.approx(metrics.roc_auc_score(y, risk))
    resamples = [metrics.roc_auc_score(y[rows], risk[rows]) for rows in rng.integers(300, size=(300, 300))]
    assert scores.estimate(auc)[1] == pytest.approx(np.std(resamples), rel=0.2)
    for outcomes, expected in [
        (binary, metrics.log_loss(y, risk)),
        (OutcomeValues("count", counts, ones), metrics.mean_poisson_deviance(counts, risk)),
        (OutcomeValues("quantile", counts, ones, 0.8), metrics.mean_pinball_loss(counts, risk, alpha=0.8)),
        (OutcomeValues("survival", y, times), 1 - concordance_index(times, risk, y)),
    ]:
        assert scores.losses(outcomes, risk[:, None]).mean() == pytest.approx(expected)
    loss, base = np.square(counts - risk), np.square(counts - counts.mean())
    assert scores.explained(loss, base).mean() == pytest.approx(metrics.r2_score(counts, risk))


def test_the_plain_regression_is_a_logistic_regression():
    frame = people()
    training, held = frame[:300], frame[300:]
    plain = PlainFit(ts.outcomes.Bernoulli("ill", fixed_effects="w"), as_table(training), as_table(held))
    found = plain.with_terms(*(torch.tensor(part[["x"]].to_numpy().T).float() for part in (training, held)))
    expected = LogisticRegression(C=5).fit(training[["x", "w"]], training.ill).predict_proba(held[["x", "w"]])[:, 1]
    np.testing.assert_allclose(found[:, 0], expected, atol=0.01)


def test_the_split_follows_the_rows_content_and_keeps_rare_levels_for_training(monkeypatch):
    monkeypatch.setattr(folds, "_ENOUGH_ROWS", 1000)
    frame = people().assign(site=["lone", *["a", "b", "c"] * 133])
    frame.loc[5:9, "ill"] = np.nan
    model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Bernoulli("ill", fixed_effects="site"))

    def split(rows):
        problem = Problem.of(model, rows, DEFAULTS)
        outcomes = OutcomeValues.of(model.outcome, problem.schema["outcome"], problem.table)
        return [
            [set(rows.index[part]) for part in fold] for fold in folds.folds_of(problem.schema, problem.table, outcomes)
        ]

    found = split(frame)
    assert found == split(frame.sample(frac=1, random_state=0)) and len(found) == 4
    assert sorted(row for _, held in found for row in held) == [*range(1, 5), *range(10, 400)]
    assert all(0 in training and not training & held for training, held in found)
    assert np.ptp([frame.ill[list(held)].sum() for _, held in found]) <= 2


def test_neither_the_choice_nor_the_fit_sees_a_held_out_row(monkeypatch):
    frame, seen, choose, predict = people(), {}, second_fit.choose_again, scoring.predicting.predict

    def choosing(model, screening, table):
        seen["chosen"] = set(table.series("x"))
        return choose(model, screening, table)

    def predicting(mixture, table, level):
        seen["fitted"], seen["scored"] = mixture.schema["rows"], set(table.series("x"))
        return predict(mixture, table, level)

    monkeypatch.setattr(second_fit, "choose_again", choosing)
    monkeypatch.setattr(scoring.predicting, "predict", predicting)
    posterior = ts.fit(inferred(frame), frame, **SHORT)
    pickle.dumps(posterior)
    assert not seen, "a fit that shows nothing makes no second fit"
    assert set(posterior.held_out().rows) == {100} and seen["fitted"] == len(seen["chosen"]) == 300
    assert seen["chosen"] | seen["scored"] == set(frame.x)


@pytest.mark.parametrize(
    ("family", "measure", "least"),
    [
        (ts.outcomes.Bernoulli("ill", fixed_effects="w"), "AUC", 0.75),
        (ts.outcomes.Binomial("heads", trials=6), "deviance explained", 0.4),
        (ts.outcomes.Poisson("visits", exposure="years"), "deviance explained", 0.3),
        (ts.outcomes.Normal("cost"), "R²", 0.5),
        (ts.outcomes.Quantile("cost", quantile=0.75), "loss explained", 0.25),
        (ts.outcomes.Categorical("grade"), "accuracy", 0.5),
        (ts.outcomes.Weibull("time", event="died"), "C index", 0.75),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, ts.outcomes.Family) else "",
)
def test_every_family_is_scored_beside_its_rivals(family, measure, least):
    frame = people()
    posterior = ts.fit(inferred(frame, family), frame, **SHORT)
    skill = posterior.held_out().query("measure == @measure").set_index("predictor").value
    assert skill["model"] > least and skill["ridge"] > least > skill["base rate"]
    assert ("fixed effects" in skill) == bool(family.fixed_effects)
    shown = posterior._repr_html_()
    assert f"with {measure}" in shown and "x matters most" in shown and "Nothing was found" not in shown


def test_a_mixture_that_only_fits_the_outcomes_shape_finds_nothing():
    frame = people()
    frame["visits"] = np.random.default_rng(1).poisson(np.where(np.arange(400) % 3, 1, 30))
    posterior = ts.fit(inferred(frame, ts.outcomes.Poisson("visits")), frame, **SHORT)
    shown = posterior._repr_html_()
    assert "Nothing was found" in shown and "matters most" not in shown and "no finding" in shown


def test_a_fixed_effect_alone_is_no_finding():
    frame = people().assign(w=lambda rows: rows.x, x=lambda rows: rows.x.sample(frac=1, random_state=0).to_numpy())
    posterior = ts.fit(inferred(frame, ts.outcomes.Bernoulli("ill", fixed_effects="w")), frame, **SHORT)
    assert posterior.held_out().value[0] > 0.75 and Performance.of(posterior._analysis).found is False
    assert "do not predict ill beyond the fixed effects" in posterior._repr_html_()


@pytest.mark.slow
def test_the_scores_are_stored_and_change_no_draw(tmp_path, monkeypatch, capsys):
    frame = people(100).assign(count=np.arange(100) % 4)
    model, options = inferred(frame), SHORT | {"frequencies": "count"}
    state = torch.get_rng_state()
    fitted, plain = ts.fit(model, frame, out=tmp_path, **options), ts.fit(model, frame, held_out=False, **options)
    assert torch.equal(fitted.labels, plain.labels) and torch.equal(state, torch.get_rng_state())
    with pytest.raises(ts.InputError, match="held_out is off"):
        plain.held_out()
    assert "every figure here is in-sample" in plain._repr_html_()
    expected, page = fitted.held_out(), (tmp_path / "report.html").read_text(encoding="utf-8")
    assert expected.rows[0] == 38, "a quarter of the copies"
    monkeypatch.setattr(second_fit, "fit_again", None)
    assert main(["report", str(tmp_path)]) == 0 and "On held-out rows" in capsys.readouterr().out
    pages = page, (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len({re.sub(r'base64,[^"]+', "", each) for each in pages}) == 1
    for again in (ts.load(tmp_path), pickle.loads(pickle.dumps(fitted)), ts.resume(tmp_path, draws=10, data=frame)):
        pd.testing.assert_frame_equal(again.held_out(), expected)


@pytest.mark.parametrize(
    ("error", "words"), [(RuntimeError("no room"), "no room"), (KeyboardInterrupt(), "interrupted")]
)
def test_a_second_fit_that_fails_costs_nothing(error, words, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(second_fit, "fit_again", fail)
    frame = people(80)
    shown = ts.fit(inferred(frame), frame, **SHORT)._repr_html_()
    assert words in shown and "every figure here is in-sample" in shown and "<table>" in shown
