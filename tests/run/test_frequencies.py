import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchslice as ts
from torchslice.cli.main import main
from torchslice.sklearn import DirichletProcessMixture, ProfileClassifier, ProfileRegressor

SHORT = {"chains": 2, "warmup": 40, "draws": 20}
ITEMS = list("ABCDE")
MODEL = ts.Model(ts.Categorical(ITEMS))


def people(rows=600, items=ITEMS):
    rng = np.random.default_rng(0)
    chance = np.where(rng.random((rows, 1)) < 0.3, 0.85, 0.1)
    return pd.DataFrame((rng.random((rows, len(items))) < chance).astype(int), columns=items)


def tallied(frame, name="freq"):
    return frame.value_counts().rename(name).reset_index()


PATTERNS = tallied(people())
PATTERNS.loc[7, "freq"] = 0
ORIGINS = PATTERNS.index.repeat(PATTERNS.freq).to_numpy()
EXPANDED = PATTERNS.loc[ORIGINS, ITEMS].reset_index(drop=True)


def commonest(labels):
    modes = pd.Series(np.asarray(labels)).groupby(ORIGINS).agg(lambda each: each.mode().min())
    return modes.reindex(PATTERNS.index, fill_value=-1).tolist()


@pytest.fixture(scope="module")
def fits():
    return ts.fit(MODEL, PATTERNS, frequencies="freq", **SHORT), ts.fit(MODEL, EXPANDED, **SHORT)


def test_the_posterior_is_that_of_the_expanded_table(fits):
    counted, expanded = fits
    assert all(values.equal(expanded.trace[name]) for name, values in counted.trace.items())
    pd.testing.assert_frame_equal(counted.profiles(), expanded.profiles())
    sizes = counted.profiles().groupby("cluster")["size"].first()
    assert sizes.sum() == len(ORIGINS)


def test_each_input_row_has_a_result(fits):
    counted, expanded = pickle.loads(pickle.dumps(fits[0])), fits[1]
    partition = counted.partition()
    assert partition.tolist() == commonest(expanded.partition())
    assert counted.labels[1, 5].tolist() == commonest(expanded.labels[1, 5])
    certainty = pd.Series(expanded.certainty(partition[ORIGINS])).groupby(ORIGINS).mean().reindex(PATTERNS.index)
    np.testing.assert_allclose(counted.certainty(), certainty)
    pairs = pd.DataFrame(expanded.similarity().numpy()).groupby(ORIGINS).mean().T.groupby(ORIGINS).mean()
    together, fitted = counted.similarity(), np.unique(ORIGINS)
    apart = ~np.eye(len(fitted), dtype=bool)
    assert np.abs(together[fitted][:, fitted].numpy() - pairs.to_numpy())[apart].mean() < 0.06
    assert together[7].isnan().all() and together[:, 7].isnan().all()
    assert counted.similarity([3, 0]).equal(together[[3, 0]][:, [3, 0]])


def test_arguments_have_a_value_for_each_input_row(fits):
    counted, expanded = fits
    given, weights = PATTERNS.A.to_numpy(), PATTERNS.B + 0.5
    expected = expanded.profiles(given[ORIGINS], weights=weights.to_numpy()[ORIGINS])
    pd.testing.assert_frame_equal(counted.profiles(given, weights=weights[::-1]), expected)
    pd.testing.assert_frame_equal(counted.diagnostics(given), expanded.diagnostics(given[ORIGINS]))
    assert counted.assign(PATTERNS, given).equal(expanded.assign(PATTERNS, given[ORIGINS]))
    assert counted.to_module(given).shares.equal(expanded.to_module(given[ORIGINS]).shares)
    brief = {"chains": 1, "warmup": 0, "draws": 2}
    started = ts.fit(MODEL, PATTERNS, frequencies="freq", initial_labels=torch.tensor(given), **brief)
    plain = ts.fit(MODEL, EXPANDED, initial_labels=given[ORIGINS], **brief)
    assert started.trace["log_likelihood"].equal(plain.trace["log_likelihood"])


def test_a_run_resumes_only_on_the_same_frequencies(tmp_path, monkeypatch):
    monkeypatch.setattr("torchslice.run.driver.write_results", lambda *_: np.zeros((2, 2, 3), dtype=np.uint8))
    table = pd.DataFrame({"x": [0, 0, None, 1], "n": [5, 3, 4, 2]})
    model, options = ts.Model(ts.Categorical("x")), {"frequencies": "n", "drop_missing": "any", "warmup": 2}
    ts.fit(model, table, draws=2, out=tmp_path, **options)
    with pytest.raises(ts.InputError, match="has changed"):
        ts.resume(tmp_path, draws=4, data=table.assign(n=[3, 5, 4, 2]))
    resumed = ts.resume(tmp_path, draws=4, data=table)
    assert resumed.labels.equal(ts.fit(model, table, draws=4, **options).labels)
    assert (ts.load(tmp_path).partition() == -1).tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequencies": "A"}, "both the frequencies and a part of the model"),
        ({"frequencies": "freq", "weights": "freq"}, "both the frequencies and the weights"),
        ({"frequencies": PATTERNS.freq}, "name of a column"),
        ({"frequencies": "freq", "weights": "w"}, "row 4 has -1"),
        ({"frequencies": "freq", "initial_labels": [0, 1]}, f"each of the {len(PATTERNS)} rows"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.fit(MODEL, PATTERNS.assign(w=np.where(PATTERNS.index == 3, -1, 1)), **options)


@pytest.mark.parametrize(
    ("table", "hinted"),
    [
        (tallied(people(), "w"), True),
        (tallied(people(300, [f"q{item}" for item in range(25)]), "w"), True),
        (pd.DataFrame({"A": [0, 0, 1], "B": [0, 1, 1], "Freq": [40, 3, 22]}), True),
        (people().assign(w=np.arange(600) % 4 + 1), False),
        (tallied(people(), "w").eval("w = w * 1.37"), False),
        (
            people(300, [f"q{item}" for item in range(25)]).drop_duplicates().pipe(lambda t: t.assign(w=t.index + 90)),
            False,
        ),
    ],
)
def test_weights_that_look_like_frequencies_get_a_hint(table, hinted):
    *columns, name = table
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ts.fit(ts.Model(ts.Categorical(columns)), table, weights=name, chains=1, warmup=0, draws=1)
    assert sum(f"frequencies={name!r}" in str(each.message) for each in caught) == hinted


def test_the_command_writes_a_line_for_each_input_row(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PATTERNS.to_csv("t.csv", index=False)
    (tmp_path / "c.yaml").write_text("data: t.csv\nfrequencies: freq\nchains: 2\nwarmup: 40\ndraws: 20\n")
    assert main(["fit", "c.yaml", "--groups", "3", "--out", "run"]) == 0
    assert f"{len(PATTERNS)} rows stand for {len(ORIGINS)}" in capsys.readouterr().out
    lines, expanded = pd.read_csv("run/clusters.csv"), ts.fit(ts.Model.infer(EXPANDED), EXPANDED, **SHORT)
    assert list(lines) == ["row", "cluster", "certainty", "group"] and lines.row.tolist() == list(PATTERNS.index)
    assert lines.group.fillna(-1).tolist() == commonest(expanded.groups(3))
    assert lines.cluster.fillna(-1).tolist() == commonest(expanded.partition())
    assert main(["predict", "run", "t.csv", "--out", "p.csv"]) == 0 and not capsys.readouterr().err
    assert pd.read_csv("p.csv").cluster[:2].tolist() == lines.cluster[:2].tolist() == [0, 1]


def test_the_estimators():
    options = SHORT | {"random_state": 0}
    mixture = DirichletProcessMixture(frequencies="freq", **options).fit(PATTERNS)
    assert mixture.labels_.tolist() == commonest(DirichletProcessMixture(**options).fit(EXPANDED).labels_)
    assert mixture.predict(PATTERNS[:2]).tolist() == [0, 1] and mixture.sample(3)[0].freq.tolist() == [1, 1, 1]
    X, y = PATTERNS.drop(columns="A").to_numpy(), PATTERNS.A.mask(PATTERNS.freq == 0, -5).to_numpy()
    for kind, method in ((ProfileClassifier, "predict_proba"), (ProfileRegressor, "predict")):
        counted = kind(frequencies=-1, **options).fit(X, y)
        plain = kind(**options).fit(X[ORIGINS, :-1], y[ORIGINS])
        np.testing.assert_allclose(getattr(counted, method)(X), getattr(plain, method)(X[:, :-1]))


def test_a_sampler_takes_and_gives_input_rows():
    counted, plain = ts.Sampler(MODEL, PATTERNS, chains=2, frequencies="freq"), ts.Sampler(MODEL, EXPANDED, chains=2)
    counted = pickle.loads(pickle.dumps(counted))
    counted.set_data(1 - PATTERNS[ITEMS])
    plain.set_data(1 - EXPANDED)
    assert counted.step()["log_likelihood"].equal(plain.step()["log_likelihood"])
    assert counted.state.sizes.equal(plain.state.sizes)
    assert counted.state.labels[1].tolist() == commonest(plain.state.labels[1])
    assert counted.mixture(PATTERNS.A).shares.equal(plain.mixture(EXPANDED.A).shares)


def test_an_identifier_is_not_a_covariate_of_the_copies():
    table = PATTERNS.assign(pattern=[f"P{row}" for row in PATTERNS.index], id=PATTERNS.index + 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ts.DataWarning)
        model = ts.Model.infer(table, frequencies="freq")
        ts.fit(model, table, frequencies="freq", chains=1, warmup=0, draws=1)
    assert [block.columns for block in model.blocks] == [tuple(ITEMS)]
