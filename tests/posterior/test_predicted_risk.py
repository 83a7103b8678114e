"""Each cluster's predicted risk, and the note on risks that mislead."""

import pickle

import numpy as np
import pandas as pd
import pytest

import torchslice as ts
from tests.studies import QUICK, study, study_model
from torchslice.cli.printing import print_results
from torchslice.posterior.profiles import row_risks
from torchslice.report.tables import cluster_view

FAMILIES = {
    "bernoulli": lambda: ts.outcomes.Bernoulli("ill", fixed_effects="age"),
    "binomial": lambda: ts.outcomes.Binomial("wins", trials="tries", fixed_effects="age"),
    "poisson": lambda: ts.outcomes.Poisson("events", exposure="years", fixed_effects="age"),
    "normal": lambda: ts.outcomes.Normal("level", fixed_effects="age"),
    "categorical": lambda: ts.outcomes.Categorical("grade", fixed_effects="age"),
    "weibull": lambda: ts.outcomes.Weibull("time", fixed_effects="age"),
    "cluster shapes": lambda: ts.outcomes.Weibull("time", fixed_effects="age", shared_shape=False),
    "quantile": lambda: ts.outcomes.Quantile("level", quantile=0.9, fixed_effects="age"),
    "negative binomial": lambda: ts.outcomes.NegativeBinomial("events", exposure="years"),
    "extra variation": lambda: ts.outcomes.Poisson("events", exposure="years", extra_variation=True),
    "no feedback": lambda: ts.outcomes.Bernoulli("ill", fixed_effects="age", feedback=False),
}


def confounded(rows=180):
    """Three plain clusters, whose ages, exposures and trials differ widely. Age has a strong effect."""
    rng, group = np.random.default_rng(0), np.arange(rows) % 3
    age, years, tries = 30 + 20 * group + rng.normal(0, 8, rows), 10.0**group, 2 + 10 * group
    eta = (age - 50) / 15
    chance = 1 / (1 + np.exp(-eta))
    columns = {"x": 20 * group + rng.normal(size=rows), "age": age, "years": years, "tries": tries}
    return pd.DataFrame(columns).assign(
        ill=rng.random(rows) < chance,
        wins=rng.binomial(tries, chance),
        events=rng.poisson(years * np.exp(eta)),
        level=100 + 10 * eta + rng.normal(size=rows),
        grade=np.array(["a", "b", "c"])[np.digitize(eta + rng.logistic(size=rows), [-1, 1])],
        time=rng.exponential(np.exp(-eta)),
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_it_is_the_mean_of_predict_and_effects_and_exposures_raise_no_note(family):
    frame = confounded()
    posterior = ts.fit(ts.Model(ts.Gaussian("x"), outcome=FAMILIES[family]()), frame, **QUICK)
    partition = np.arange(len(frame)) % 4 * 10
    lines = posterior.profiles(partition).query("kind == 'predicted_risk'")
    expected = pd.DataFrame(posterior.predict(frame).mean.numpy()).groupby(partition).mean()
    np.testing.assert_allclose(lines["mean"], expected.to_numpy().ravel(), rtol=1e-6)
    assert ((lines.lower < lines["mean"]) & (lines["mean"] < lines.upper)).all()
    view = cluster_view(posterior._analysis, 10)
    risks = view.risks.lines
    assert np.abs(np.log(risks["mean"] / risks.predicted)).max() > 0.1, "the adjusted risk is no fair comparison"
    np.testing.assert_allclose(risks.fitted, risks.predicted, rtol=0.1)
    assert not view.note


def test_clusters_that_the_outcome_formed_get_a_note(tmp_path, capsys):
    rng, high = np.random.default_rng(0), np.arange(200) % 4 == 0
    data = {"x": rng.normal(size=200), "y": 50 * high + rng.normal(size=200)}
    model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Normal("y"))
    posterior = ts.fit(model, data, initial_labels=high.astype(int), search=False, out=tmp_path, **QUICK)
    means = posterior.profiles().query("cluster == 1").set_index("kind")["mean"]
    assert means.risk == pytest.approx(50, abs=1) and means.predicted_risk == pytest.approx(12.5, abs=3)
    print_results(posterior._analysis, tmp_path)
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text(), posterior._repr_html_()):
        assert "helped to form clusters 0, 1" in " ".join(text.split()) and "feedback=False" in text


def test_a_row_without_its_exposure_is_left_out():
    frame = confounded()
    frame.loc[:20, ["events", "years"]] = np.nan
    posterior = ts.fit(ts.Model(ts.Gaussian("x"), outcome=FAMILIES["poisson"]()), frame, **QUICK)
    lines = posterior.profiles(np.zeros(len(frame))).query("kind == 'predicted_risk'")
    assert lines["mean"].item() == pytest.approx(float(posterior.predict(frame[21:]).mean.mean()))


def test_a_large_run_reads_fewer_draws_a_few_rows_at_a_time(monkeypatch):
    monkeypatch.setattr(row_risks, "_MAX_WORK", 1)
    monkeypatch.setattr(row_risks, "_MAX_NUMBERS", 1000)
    posterior = ts.fit(study_model(), study(), chains=8, warmup=10, draws=20)
    lines = posterior.profiles().query("kind == 'predicted_risk'")
    expected = pd.Series(posterior.predict(study()).mean.numpy()).groupby(posterior.partition().numpy()).mean()
    assert posterior._analysis.rows.risks.draws.shape == (120, 1, 40)
    standard_errors = (lines.upper - lines.lower).to_numpy() / 4 / np.sqrt(40)
    assert (np.abs(lines["mean"].to_numpy() - expected) < 5 * standard_errors).all()


def test_a_stored_run_needs_no_table_and_never_uses_stale_values(tmp_path):
    path, folder = tmp_path / "study.csv", tmp_path / "run"
    study().to_csv(path, index=False)
    first = ts.fit(study_model(), path, out=folder, **QUICK)
    stale = (folder / "rows.pt").read_bytes()
    profiles = ts.resume(folder, draws=20).profiles()
    current = (folder / "rows.pt").read_bytes()
    for content in (stale, current[:100]):
        (folder / "rows.pt").write_bytes(content)
        pd.testing.assert_frame_equal(ts.load(folder).profiles(), profiles)
    study(seed=1).to_csv(path, index=False)
    assert "predicted_risk" not in set(ts.load(folder).profiles().kind)
    assert "gone or has changed" in ts.load(folder)._repr_html_()
    (folder / "rows.pt").write_bytes(current)
    pd.testing.assert_frame_equal(ts.load(folder).profiles(), profiles)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(first)).profiles(), first.profiles())


def test_changing_the_table_after_the_fit_changes_nothing():
    data = {name: np.array(values) for name, values in confounded().items()}
    model = ts.Model(ts.Gaussian("x"), outcome=FAMILIES["bernoulli"]())
    before, after = ts.fit(model, data, **QUICK).profiles(), ts.fit(model, data, **QUICK)
    data["x"][:] = 0
    pd.testing.assert_frame_equal(after.profiles(), before)
