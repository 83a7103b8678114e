"""The estimators, under scikit-learn's own checks and in its tools."""

import doctest
import inspect
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

import torchslice as ts
import torchslice.sklearn
from tests.studies import study
from torchslice.sklearn import DirichletProcessMixture, ProfileClassifier, ProfileRegressor

KINDS = [DirichletProcessMixture, ProfileClassifier, ProfileRegressor]
SHORT = {"chains": 2, "warmup": 20, "draws": 6, "random_state": 0}
GROUPS = np.arange(120) % 3


def holed(rows=120, seed=0):
    frame = study(rows, seed)[["colour", "code", "height", "weight"]]
    return frame.assign(colour=frame.colour.mask(frame.index % 11 == 0), weight=frame.weight.mask(frame.index % 7 == 0))


@pytest.mark.parametrize("kind", KINDS)
def test_every_check_of_scikit_learn_passes(kind):
    estimator = kind(chains=1, warmup=10, draws=3)
    check_estimator(estimator, on_skip=None)
    check_dataframe_column_names_consistency(kind.__name__, estimator)


def test_the_clusterer_on_text_and_holes(tmp_path):
    frame, new = holed().assign(site="A"), holed(30, 1).assign(site="A")
    mixture = DirichletProcessMixture(**SHORT)
    assert adjusted_rand_score(mixture.fit_predict(frame), GROUPS) > 0.95
    assert mixture.predict(new).tolist() == mixture.labels_[:30].tolist()
    assert mixture.score(new) == pytest.approx(float(mixture.posterior_.log_density(new).mean()))
    rows, clusters = mixture.sample(600)
    assert list(rows) == list(frame) and set(rows.colour) == {"red", "grün", "None"} and set(rows.site) == {"A"}
    assert rows.height.median() == pytest.approx(1650, abs=30) and (mixture.predict(rows) == clusters).mean() > 0.9
    joblib.dump(mixture, tmp_path / "mixture.joblib")
    assert (joblib.load(tmp_path / "mixture.joblib").predict_proba(new) == mixture.predict_proba(new)).all()
    as_array = clone(mixture).fit(frame.to_numpy())
    assert (as_array.labels_ == mixture.labels_).all() and as_array.sample(2)[0].shape == (2, 5)


def test_sampled_levels_are_spelled_as_in_the_table():
    frame = pd.DataFrame({"zip": np.array(["01", "02", "10"])[GROUPS], "grade": pd.Categorical(GROUPS.astype(str))})
    rows, _ = DirichletProcessMixture(chains=1, warmup=0, draws=2, random_state=0).fit(frame).sample(200)
    assert set(rows.zip) == {"01", "02", "10"} and rows.grade.dtype == frame.grade.dtype and rows.grade.notna().all()


@pytest.mark.parametrize("classes", [["NA", "a", "A"], ["Survived", "Died", "Died"], [True, False, False]])
def test_any_labels_come_back_as_they_were_given(classes):
    y = np.array(classes)[GROUPS]
    classifier = ProfileClassifier(**SHORT).fit(holed().rename(columns={"code": "Y"}), y)
    assert classifier.predict(holed(30, 1).rename(columns={"code": "Y"})).tolist() == y[:30].tolist()


def test_fixed_effects_by_name_or_position_and_the_family():
    frame = holed().assign(age=study().age)
    y = 10 * GROUPS + 0.5 * frame.age + np.random.default_rng(0).normal(size=120)
    named, placed = (ProfileRegressor(fixed_effects=effects, **SHORT).fit(frame, y) for effects in ("age", [-1]))
    assert named.score(frame, y) > 0.95 and (named.predict(frame) == placed.predict(frame)).all()
    brief = partial(ProfileRegressor, chains=1, warmup=0, draws=2)
    for values, family, expected in ((GROUPS, None, "Normal"), (GROUPS, ts.outcomes.Poisson, "Poisson")):
        assert type(brief(family=family).fit(frame, values).posterior_.model.outcome).__name__ == expected
    counts = np.arange(120) % 9
    inferred = ts.Model.infer(frame.assign(y=counts), outcome="y").outcome
    assert type(brief().fit(frame, counts).posterior_.model.outcome) is type(inferred)


def test_pipelines_and_searches():
    X = study()[["height", "weight"]].to_numpy()
    assert cross_val_score(make_pipeline(StandardScaler(), ProfileClassifier(**SHORT)), X, GROUPS, cv=2).min() > 0.9
    vague = ts.Model(ts.Gaussian("x*", prior=ts.NormalInverseWishart([0, 0], 1000.0, 1000, [1e9, 1e9])))
    search = GridSearchCV(DirichletProcessMixture(**SHORT), {"model": [vague, None]}, cv=2, refit=False).fit(X)
    assert search.best_params_ == {"model": None} and np.isfinite(search.cv_results_["mean_test_score"]).all()


def test_a_column_that_is_left_out_is_named():
    with pytest.warns(ts.DataWarning, match="leaves out 'id'"):
        DirichletProcessMixture(chains=1, warmup=0, draws=2).fit(holed().assign(id=range(120)))


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (ProfileRegressor(fixed_effects="hieght"), "Did you mean 'height'"),
        (ProfileRegressor(fixed_effects=[4]), "positions below 4"),
        (ProfileRegressor(family="normal"), "family must be"),
        (ProfileClassifier(fixed_effects="weight"), "is missing in 18 rows"),
        (ProfileClassifier(model="auto"), "model must be"),
        (DirichletProcessMixture(n_clusters=0), "n_clusters must be"),
        (DirichletProcessMixture(chains=0), "chains must be"),
    ],
)
def test_a_mistake_is_named_before_sampling(estimator, message):
    with pytest.raises(ts.InputError, match=message):
        estimator.fit(holed(), pd.Series(GROUPS))


def test_the_docstrings_explain_every_argument_and_their_examples_run():
    for kind in KINDS:
        assert [name for name in inspect.signature(kind).parameters if f"\n    {name}: " not in kind.__doc__] == []
    failed, attempted = doctest.testmod(torchslice.sklearn)
    assert attempted and not failed
