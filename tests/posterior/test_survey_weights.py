"""Survey weights in the profiles, from Python and from the command."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import torchslice as ts
from tests.studies import QUICK, assert_same_draws, command, study, study_model

WEIGHTS = np.random.default_rng(0).integers(4, size=120) * np.where(np.arange(120) % 3 == 0, 5, 1)
SHORT = [f"--{name}={value}" for name, value in QUICK.items()]


@pytest.fixture(scope="module")
def frame():
    table = study().assign(w=WEIGHTS).set_axis(np.arange(120)[::-1] + 1000)
    table.iloc[:6, table.columns.get_loc("age")] = np.nan
    return table


@pytest.fixture(scope="module")
def posterior(frame):
    return ts.fit(study_model(), frame, drop_missing="fixed_effects", **QUICK)


def values_by_row(posterior):
    """`[draws, rows, features]`: each row's part of the population, and its sampled cluster's risk and profile."""
    analysis, found = posterior._analysis, []
    with analysis.predictive.unbound() as factors:
        for snapshot in analysis.draws.snapshots():
            clusters = [{name: v.double() for name, v in part["clusters"].items()} for part in snapshot["parts"]]
            profiles = [factor.data.profile(own) for factor, own in zip(factors[:-1], clusters, strict=False)]
            values = torch.cat([snapshot["weights"][..., None], clusters[-1]["theta"].sigmoid(), *profiles], 2)
            for chain, labels in enumerate(snapshot["labels"].long()):
                found.append(values[chain, labels].numpy())
                found[-1][:, 0] /= labels.bincount()[labels].numpy()
    return np.array(found)


@pytest.mark.parametrize("mixed", [False, True])
def test_whole_weights_give_the_profiles_of_repeated_rows(posterior, frame, mixed):
    partition = np.arange(114) % 4 if mixed else posterior.partition().numpy()
    repeated = np.repeat(np.arange(114), WEIGHTS[6:])
    values, labels = values_by_row(posterior)[:, repeated], partition[repeated]
    predicted = posterior.predict(frame[6:].iloc[repeated]).mean.numpy()
    profiles = posterior.profiles(partition, weights=WEIGHTS[6:])
    for cluster, lines in profiles.groupby("cluster"):
        draws = values[:, labels == cluster].mean(1)
        draws[:, 0] = values[:, labels == cluster, 0].sum(1) / values[..., 0].sum(1)
        expected = np.array([draws.mean(0), *np.quantile(draws, [0.025, 0.975], axis=0)]).T
        np.testing.assert_allclose(lines.query("kind != 'predicted_risk'")[["mean", "lower", "upper"]], expected)
        np.testing.assert_allclose(lines.query("kind != 'predicted_risk'").overall[1:], values.mean((0, 1))[1:])
        assert lines["mean"].iloc[2] == pytest.approx(predicted[labels == cluster].mean())
        assert lines["mean"].iloc[0] == pytest.approx((labels == cluster).mean(), abs=0.05)
        assert (lines["size"] == (partition == cluster).sum()).all()


def test_every_form_of_the_weights_gives_the_same_profiles(posterior, frame):
    expected = posterior.profiles(weights=WEIGHTS[6:])
    forms = ["w", frame.w, frame.w.sort_index(), WEIGHTS.tolist(), torch.tensor(WEIGHTS), WEIGHTS * 1e300]
    for weights in forms:
        pd.testing.assert_frame_equal(posterior.profiles(weights=weights), expected)
    pd.testing.assert_frame_equal(posterior.profiles(weights=np.full(114, 7.0)), posterior.profiles())


def test_a_cluster_with_no_weight_is_left_out(posterior):
    profiles = posterior.profiles(weights=posterior.partition() != 1)
    assert 1 not in set(profiles.cluster) and profiles["mean"].notna().all()
    assert profiles.query("kind == 'share'")["mean"].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(7), "114 were fitted, of 120 in the table, but weights has 7"),
        (np.ones((114, 2)), r"shape \[114, 2\]"),
        (np.where(np.arange(120) == 9, -1, 1), "not negative, but row 10 has -1"),
        (np.where(np.arange(114) == 0, np.inf, 1), "row 7 has inf"),
        ([1] * 119 + [None], "missing in 1 of the rows, first in row 120"),
        (np.zeros(114), "0 in every row"),
        (["a"] * 114, "holds something else"),
        ("sex", "does not hold numbers"),
        ("weigth", "Did you mean 'weight'"),
    ],
)
def test_bad_weights_are_refused(posterior, weights, message):
    with pytest.raises(ts.InputError, match=message):
        posterior.profiles(weights=weights)


def test_the_command_keeps_the_weights_with_the_run(frame, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame.assign(w=frame.w.where(frame.age.notna())).to_csv("study.csv", index=False)
    Path("config.yaml").write_text("data: study.csv\noutcome: ill\nfixed_effects: age\nweights: w\n")
    for flags, message in (([], "Fill it in"), (["--gaussian", "w", "height"], "one role")):
        drop = ["--drop-missing", "fixed_effects"] * bool(flags)
        assert command("fit", "config.yaml", *flags, *drop, "--out", "run") == 2
        assert message in capsys.readouterr().err and not Path("run").exists()
    assert command("fit", "config.yaml", "--drop-missing", "fixed_effects", *SHORT, "--out", "run") == 0
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    assert config["weights"] == "w" and "w" not in config["categorical"] + config["gaussian"]
    assert command("resume", "run", "--draws", 14) == 0
    loaded = ts.load("run")
    assert_same_draws(loaded, ts.fit(loaded.model, "study.csv", drop_missing="fixed_effects", **QUICK | {"draws": 14}))
    Path("study.csv").unlink()
    capsys.readouterr()
    assert command("report", "run") == 0 and "weighted by the column 'w'" in " ".join(capsys.readouterr().out.split())
    loaded = ts.load("run")
    np.testing.assert_allclose(pd.read_csv("run/profiles.csv")["mean"], loaded.profiles(weights=WEIGHTS)["mean"])
    pd.testing.assert_frame_equal(loaded.profiles(weights=False), loaded.profiles(weights=np.ones(120)))
    with pytest.raises(ts.InputError, match="Pass the weights themselves"):
        loaded.profiles(weights="height")


def test_a_stored_posterior_still_aligns_a_series(posterior, frame):
    expected, stored = posterior.profiles(weights=WEIGHTS), pickle.loads(pickle.dumps(posterior))
    for weights in (frame.w.sort_index(), frame.w.set_axis(frame.index * 1.0).sort_values()):
        pd.testing.assert_frame_equal(stored.profiles(weights=weights), expected.assign(observed=np.nan, cells=np.nan))


def test_a_table_of_lists_has_no_index_to_align_by():
    shuffled = study().assign(w=WEIGHTS).sample(frac=1, random_state=0)
    posterior = ts.fit(ts.Model(ts.Gaussian("height")), {"height": shuffled.height.tolist()}, **QUICK)
    expected = posterior.profiles(weights=shuffled.w.to_numpy())
    pd.testing.assert_frame_equal(posterior.profiles(weights=shuffled.w), expected)
