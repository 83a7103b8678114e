"""Going on past `draws`: where a run stops, what it discards, and resuming it."""

import pickle
import signal
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter

import torchslice as ts
from tests.run.test_folder import board
from tests.studies import assert_same_draws, command
from torchslice.mcmc.engine import Engine
from torchslice.options import Options
from torchslice.posterior.draws import Draws, History
from torchslice.run import checks, monitor
from torchslice.run.config import read_config

MODEL = ts.Model(ts.Categorical(["a", "b"]), process=ts.DirichletProcess(1.0))
DATA = pd.DataFrame({"a": list("xxxyyyzz"), "b": list("uuuvvvuv")})
OPTIONS = {"chains": 4, "warmup": 5, "draws": 20, "keep": 32, "inner_sweeps": 0, "split_merge": 0.05, "device": "cpu"}


@pytest.fixture(scope="module")
def unbroken():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return ts.fit(MODEL, DATA, until_converged=True, **OPTIONS)


def length(posterior):
    return posterior.trace["clusters"].shape[1]


def test_a_run_goes_on_until_it_has_converged_with_a_margin(unbroken):
    assert unbroken.converged is True and length(unbroken) > 20
    assert unbroken.summary().ess_bulk.min() >= checks.STOPPING_ESS
    assert 8 <= unbroken.labels.shape[1] <= 32


def test_an_interrupted_run_stops_where_an_unbroken_one_does(unbroken, tmp_path, monkeypatch, no_report):
    def sweep_and_interrupt(engine):
        if engine.sweeps == 40:
            signal.raise_signal(signal.SIGINT)
        return sweep(engine)

    sweep = Engine.sweep
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="torchslice resume"):
        patch.setattr(Engine, "sweep", sweep_and_interrupt)
        ts.fit(MODEL, DATA, until_converged=True, out=tmp_path, **OPTIONS)
    assert_same_draws(ts.resume(tmp_path, data=DATA), unbroken)
    assert_same_draws(ts.resume(tmp_path, data=DATA, until_converged=True), unbroken)  # it has converged already
    assert board(tmp_path).Scalars("convergence/least_ess")[-1].value >= checks.STOPPING_ESS
    assert length(ts.resume(tmp_path, data=DATA, draws=length(unbroken) + 3)) == length(unbroken) + 3


def test_the_command_converges_a_run_of_a_set_length(unbroken, tmp_path, capsys, no_report):
    DATA.to_csv(tmp_path / "table.csv", index=False)
    ts.fit(MODEL, tmp_path / "table.csv", out=tmp_path / "run", **OPTIONS)
    assert command("resume", tmp_path / "run", "--until-converged") == 0
    printed = capsys.readouterr()
    assert "Converged" in printed.out and "worst R-hat" in printed.err
    assert_same_draws(ts.load(tmp_path / "run"), unbroken)


def test_the_time_limit_leaves_the_draws_and_more_time_converges(unbroken, tmp_path, no_report):
    with pytest.warns(ts.ConvergenceWarning, match="The time is up"):
        assert length(ts.fit(MODEL, DATA, until_converged=True, max_minutes=1e-9, out=tmp_path, **OPTIONS)) == 20
    assert_same_draws(ts.resume(tmp_path, data=DATA, max_minutes=30), unbroken)


def test_discarded_draws_are_gone_wherever_the_run_is_opened(tmp_path, monkeypatch, no_report):
    monkeypatch.setattr(checks, "_EARLY_SHARES", (0.5,))
    monkeypatch.setattr(monitor.Monitor, "_is_full", lambda _, draws: draws.count > 20)
    posterior = ts.fit(MODEL, DATA, until_converged=True, out=tmp_path, **OPTIONS)
    plain = ts.fit(MODEL, DATA, **OPTIONS | {"draws": 70})
    assert torch.equal(posterior.trace["log_likelihood"], plain.trace["log_likelihood"][:, 35:])
    assert torch.equal(posterior.labels, plain.labels[:, 9:])  # every fourth draw, from draw 36
    for other in (ts.load(tmp_path), pickle.loads(pickle.dumps(posterior))):
        assert_same_draws(other, posterior)
        assert other.partition("map").equal(posterior.partition("map")) and other._analysis.history.discarded == 35
    assert length(ts.resume(tmp_path, data=DATA, until_converged=False)) == 35
    longer = ts.resume(tmp_path, data=DATA, draws=40).trace["log_likelihood"]
    assert longer.shape[1] == 40 and torch.equal(longer[:, :35], posterior.trace["log_likelihood"])
    assert "ask for 75 and leave those out" in (tmp_path / "config.yaml").read_text()
    assert read_config(tmp_path / "config.yaml")["draws"] == 40


def test_the_set_length_of_a_run_without_a_file_asks_for_the_table(tmp_path, no_report):
    with pytest.warns(ts.ConvergenceWarning) as caught:
        ts.fit(MODEL, DATA, out=tmp_path, **OPTIONS | {"draws": 4})
    DATA.to_csv(table := tmp_path / "table.csv", index=False)
    step = str(caught[0].message).split("set length: torchslice")[1]
    assert command(*step.replace("FILE", str(table)).split()) == 0
    assert length(ts.load(tmp_path)) == 100


@pytest.mark.parametrize("value", [0, -1, float("nan"), float("inf"), "5", True, None])
def test_a_bad_limit_is_refused(value):
    with pytest.raises(ts.InputError, match="max_minutes"):
        ts.fit(MODEL, DATA, until_converged=True, max_minutes=value)


def test_a_limit_alone_warns_and_a_bad_resume_changes_nothing(tmp_path, no_report):
    with pytest.warns(UserWarning, match="no effect without until_converged"):
        assert length(ts.fit(MODEL, DATA, max_minutes=1e-9, out=tmp_path, **OPTIONS)) == 20
    before = (tmp_path / "checkpoint.pt").read_bytes()
    for name, value in {"until_converged": "yes", "max_minutes": -1, "draws": 2.5}.items():
        with pytest.raises(ts.InputError, match=name):
            ts.resume(tmp_path, data=DATA, **{name: value})
    assert (tmp_path / "checkpoint.pt").read_bytes() == before


def autoregressive(rng, draws, rho=0.8):
    """Four chains with nine draws for each effective one."""
    return lfilter([1], [1, -rho], rng.normal(size=(4, 100 + draws)))[:, 100:]


def monitored(values, promised, labels=None, keep=250):
    """The monitor after a run whose one trace is `values`. Its clock runs out with them."""
    options = Options(chains=len(values), draws=promised, keep=keep, until_converged=True)
    watcher, draws = monitor.Monitor(options, {}, History(), began=np.inf), Draws()
    snapshot = {"labels": torch.zeros(len(values), 20, dtype=torch.uint8) if labels is None else labels}
    watcher.begin(draws, finished=False)
    while draws.count < watcher.goal:
        end = min(watcher.goal, values.shape[1])
        kept = dict.fromkeys(range(draws.count, end), snapshot)
        draws.add({"clusters": torch.from_numpy(values[:, draws.count : end])}, {}, kept, keep)
        watcher.began = -np.inf if end == values.shape[1] else np.inf
        watcher.review(draws, shown=False)
    kept = len(values) * len(draws.without_first(watcher.history.discarded).kept)
    return SimpleNamespace(count=draws.count, kept=kept, **vars(watcher.history))


def test_stopping_on_a_lucky_check_is_rare():
    """Nearly half of the runs would be lucky if a check asked only what `converged` does."""
    rng = np.random.default_rng(0)
    runs = [monitored(autoregressive(rng, 1000), 60 + index) for index in range(40)]
    assert {run.ending for run in runs} == {"converged"}
    assert sum(4 * (run.count - run.discarded) / 9 < 100 for run in runs) <= 4


def test_an_early_drift_is_taken_as_warm_up_but_the_promised_draws_stay():
    values = autoregressive(np.random.default_rng(0), 4000)
    values[0, :400] += 20
    run = monitored(values, 1000)
    assert run.ending == "converged" and run.count == 1440 and 360 <= run.discarded <= 440
    assert monitored(values, 1000, keep=2).discarded == 0  # too few partitions would be left to compare


@pytest.mark.parametrize(("chains", "least"), [(1, 150), (2, 200)])
def test_a_converged_run_keeps_enough_draws_to_settle_its_answers(chains, least):
    """The drift passes once half is discarded, which leaves as few as 63 of a chain's 250 kept draws."""
    values = np.random.default_rng(0).normal(size=(chains, 4000))
    values[0, :450] += 20
    run = monitored(values, 500)
    assert run.ending == "converged" and run.kept >= least
    assert abs(values[:, run.discarded : run.count].mean()) < 0.1  # the error of 100 effective draws


def test_a_short_drift_that_ranks_hide_is_discarded():
    """These 60 draws pass R-hat and the bulk ESS, and move the mean by 0.3 sd."""
    values = np.random.default_rng(0).normal(size=(4, 1000))
    values[0, :60] += 20
    assert checks.read_traces({"clusters": values}, 0).shortfall < 1
    labels = torch.zeros(4, 20, dtype=torch.uint8)
    draws = Draws(1000, [{"clusters": torch.from_numpy(values)}])
    draws.kept = {draw: {"labels": labels} for draw in range(0, 1000, 4)}
    watcher = monitor.Monitor(Options(draws=500, until_converged=True), {}, History(), np.inf, goal=1000)
    watcher.review(draws, shown=False)
    assert (watcher.history.ending, watcher.history.discarded) == ("converged", 250)


def test_chains_stuck_apart_never_stop_as_converged():
    values, rows = autoregressive(np.random.default_rng(0), 3000), torch.arange(20, dtype=torch.uint8)
    assert monitored(values, 100).ending == "converged"
    assert monitored(values + np.array([[0], [0], [0], [3]]), 100).ending == "time"
    assert monitored(values, 100, torch.stack([rows % 2, rows % 2, rows % 2, rows // 10])).ending == "time"


def test_the_traces_are_bounded(monkeypatch):
    monkeypatch.setattr(monitor, "_MAX_BYTES", 4 * 8 * 500)
    run = monitored(autoregressive(np.random.default_rng(0), 5000).cumsum(1), 100)
    assert run.ending == "memory" and 500 <= run.count <= 600


def test_a_reading_finds_the_slowest_of_many_traces():
    rng = np.random.default_rng(0)
    scalars = {f"relevance[{index}]": rng.normal(size=(4, 400)) for index in range(200)}
    scalars |= {"clusters": np.ones((4, 400)), "relevance[77]": autoregressive(rng, 400, 0.95)}
    assert checks.read_traces(scalars, 0).ess < 100
