"""Continuous selection as a user meets it: finding the columns that matter, new rows, the command and a device."""

import numpy as np
import pytest
import torch
import yaml
from sklearn.metrics import adjusted_rand_score

import torchslice as ts
from tests import cuda_standin
from tests import test_cuda_standin as on_cuda
from tests.backends import using
from tests.studies import FLAGS, assert_same_draws, command, study
from torchslice.run import driver


def blocks(prior, categorical="c", gaussian="x"):
    given = {"select": "continuous"} | ({"prior": prior} if prior else {})
    return ts.Categorical(categorical, **given), ts.Gaussian(gaussian, diagonal=True, **given)


def test_a_chain_that_starts_from_one_cluster_finds_the_columns_among_noise():
    rng, group = np.random.default_rng(0), np.arange(450) % 3
    codes, x = rng.integers(3, size=(450, 40)), rng.normal(size=(450, 40))
    codes[:, :4] = np.where(rng.random((450, 4)) < 0.8, group[:, None], codes[:, :4])
    x[:, :2] += 2.5 * group[:, None]
    x[rng.random(x.shape) < 0.05] = np.nan
    model = ts.Model(*blocks("learned"))
    posterior = ts.fit(model, {"c": codes, "x": x}, chains=2, warmup=50, draws=20, initial_clusters=[1, 20])
    assert adjusted_rand_score(group, posterior.partition()) > 0.95
    relevance, matters = posterior.trace["relevance"].mean(1), np.isin(range(80), [0, 1, 2, 3, 40, 41])
    assert relevance[:, matters].min() > 0.5
    assert relevance[:, ~matters].max() < 0.25


@pytest.mark.parametrize("prior", [None, "learned"])
def test_the_predictive_density_sums_to_one_and_matches_simulated_rows(prior):
    frame, grid = study(12), np.linspace(-3000, 6000, 9001)
    model = ts.Model(*blocks(prior, "colour", "height"), process=ts.DirichletProcess(alpha=5.0))
    posterior = ts.fit(model, frame, chains=2, warmup=8, draws=10)
    levels = sorted(set(frame.colour))
    rows = {"colour": np.repeat(levels, len(grid)), "height": np.tile(grid, len(levels))}
    masses = posterior.log_density(rows).exp().view(len(levels), -1).sum(1).numpy()
    assert masses.sum() == pytest.approx(1, abs=2e-3)
    assert posterior.sample(20_000).colour.value_counts(normalize=True)[levels].to_numpy() == pytest.approx(
        masses, abs=5 * 0.5 / 20_000**0.5
    )


def test_a_constant_column_a_missing_one_and_an_unseen_level_do_no_harm():
    frame = study(45).assign(same=1, empty=np.nan, flat=2.5)
    model = ts.Model(
        ts.Categorical(["code", "same", "empty"], levels={"code": [-5, 5, 15, 25]}, prior=1e-3, select="continuous"),
        ts.Gaussian(["height", "flat"], diagonal=True, prior="learned", select="continuous"),
    )
    posterior = ts.fit(model, frame, chains=2, warmup=12, draws=5)
    assert all(torch.isfinite(values).all() for values in posterior.trace.values())
    assert torch.isfinite(posterior.log_density(frame.assign(code=25))).all()


def test_the_command_and_its_config_give_the_draws_of_a_resumed_run(tmp_path):
    study(60).to_csv(tmp_path / "study.csv", index=False)
    first, second = tmp_path / "first", tmp_path / "second"
    options = "--select", "continuous", "--priors", "learned", "--chains", 2, "--warmup", 10, "--draws", 6
    assert command("fit", "--data", tmp_path / "study.csv", *FLAGS, *options, "--out", first) == 0
    assert yaml.safe_load((first / "config.yaml").read_text())["select"] == "continuous"
    assert "continuous variable selection" in (first / "report.html").read_text()
    assert command("fit", first / "config.yaml", "--draws", 3, "--out", second) == 0
    assert_same_draws(ts.resume(second, draws=6), ts.load(first))


def test_on_the_stand_in_for_cuda(tmp_path, monkeypatch):
    if reason := cuda_standin.why_unavailable():
        pytest.skip(reason)
    monkeypatch.setattr(driver, "write_results", lambda *_: np.zeros((2, 2, 3), dtype=np.uint8))
    model = ts.Model(*blocks("learned", "code", on_cuda.SIZE), outcome=ts.outcomes.Bernoulli("ill"))
    with using("torch"):  # the CPU's results too, as its fused kernels round differently
        on_cuda.assert_runs_as_on_the_cpu(model, "anchored", tmp_path)


@pytest.mark.parametrize("select", ["yes", 1, None])
def test_another_value_is_refused(select):
    with pytest.raises(ts.InputError, match="'continuous'"):
        ts.Categorical("c", select=select)


def test_a_full_covariance_is_refused():
    with pytest.raises(ts.InputError, match="diagonal=True"):
        ts.Gaussian("x", select="continuous")
