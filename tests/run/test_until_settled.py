"""Going on until the leading answers are settled: where a run ends, what it says, and resuming it."""

import pickle
import signal
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter

import torchslice as ts
from tests.studies import assert_same_draws, command
from torchslice.mcmc.engine import Engine
from torchslice.options import Options
from torchslice.posterior import analysis
from torchslice.posterior.diagnostics import leading, monte_carlo, regrouping
from torchslice.report.verdict import describe_verdict
from torchslice.run import checks
from torchslice.run.config import read_config
from torchslice.sklearn import DirichletProcessMixture, ProfileClassifier

pytestmark = pytest.mark.slow

RNG, GROUPS = np.random.default_rng(0), np.arange(120) % 2
DATA = pd.DataFrame(RNG.normal(size=(120, 3)) + 8 * np.eye(2, 3)[GROUPS], columns=["a", "b", "c"])
DATA = DATA.assign(age=RNG.normal(size=120), y=RNG.random(120) < 0.2 + 0.6 * GROUPS)
BLOCK = ts.Gaussian(["a", "b", "c"])
MODEL = ts.Model(BLOCK, outcome=ts.outcomes.Bernoulli("y", fixed_effects="age"))
OPTIONS = {"warmup": 10, "draws": 12, "inner_sweeps": 0, "split_merge": 0.05, "held_out": False, "device": "cpu"}


def fit(model=MODEL, data=DATA, **options):
    return ts.fit(model, data, **OPTIONS | {"until_settled": True} | options)


def length(posterior):
    return posterior.trace["clusters"].shape[1]


@pytest.fixture(scope="module")
def unbroken():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return fit()


def test_a_run_ends_settled_with_a_margin_and_says_so_in_the_users_terms(unbroken):
    assert unbroken.ending == "settled" and unbroken.settled and 12 < length(unbroken) < 300
    table = unbroken.diagnostics(unbroken.groups())
    answers = table.loc[["cluster[0]", "cluster[1]", "risk[0]", "risk[1]", "beta[age]", "predictions"]]
    assert answers.settled.all() and answers.ess.min() >= checks.STOPPING_ESS
    verdict, errors = describe_verdict(unbroken._analysis), unbroken._analysis.leading.errors
    assert verdict.headline.startswith("Settled") and not verdict.step
    points = float(verdict.sentences[-1].split("risk by about ")[-1].split()[0])
    assert points == pytest.approx(100 * np.hypot(errors["risk[0]"], errors["risk[1]"]) / 2**0.5, rel=0.05)
    # A risk of 20% among 60 rows has an sd of 5 points, and the draws are worth 140 to 1,200 independent ones.
    assert 5 / 1200**0.5 < points < 6 / 140**0.5


def test_groups_are_formed_only_at_a_check_that_the_predictions_and_fixed_effects_pass(unbroken, monkeypatch):
    formed, of_groups = [], analysis.of_groups
    monkeypatch.setattr(
        analysis, "of_groups", lambda rows, *rest: formed.append(rows.draws.count) or of_groups(rows, *rest)
    )
    assert length(fit()) == length(unbroken) > OPTIONS["draws"]
    assert formed and min(formed) > OPTIONS["draws"]


def test_the_length_is_chosen_unless_it_is_given():
    def lengths(**given):
        return (options := Options(**given)).warmup, options.draws

    assert lengths() == lengths(until_converged=True) == (500, 1000)
    assert lengths(until_settled=True, warmup=500, draws=1000) == (500, 1000)
    assert [lengths(until_settled=True, chains=chains) for chains in (1, 4, 64)] == [(60, 320), (60, 80), (60, 40)]
    with pytest.raises(ts.InputError, match="not both"):
        fit(until_converged=True)
    with pytest.raises(ts.InputError, match="until_settled"):
        fit(until_settled="yes")


def test_a_stopped_run_ends_where_an_unbroken_one_does(unbroken, tmp_path, monkeypatch, no_report):
    def sweep_and_interrupt(engine):
        if engine.sweeps == 35:
            signal.raise_signal(signal.SIGINT)
        return sweep(engine)

    with pytest.warns(ts.ConvergenceWarning, match="The time is up.*until_settled=True"):
        assert fit(out=tmp_path, max_minutes=1e-9).ending == "time"
    sweep = Engine.sweep
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="torchslice resume"):
        patch.setattr(Engine, "sweep", sweep_and_interrupt)
        ts.resume(tmp_path, data=DATA, max_minutes=30)
    assert ts.load(tmp_path).ending is None
    assert ts.resume(tmp_path, data=DATA, max_minutes=1e-9).ending == "time"  # between two checks
    ended = ts.resume(tmp_path, data=DATA, max_minutes=30)
    for posterior in (ended, ts.resume(tmp_path, data=DATA), ts.load(tmp_path), pickle.loads(pickle.dumps(ended))):
        assert_same_draws(posterior, unbroken)
        assert posterior.ending == "settled" and posterior.settled
    longer = ts.resume(tmp_path, data=DATA, draws=length(unbroken) + 3)
    assert length(longer) == length(unbroken) + 3 and longer.ending is None


def test_the_step_that_the_command_prints_settles(unbroken, tmp_path, capsys, no_report):
    DATA.to_csv(tmp_path / "table.csv", index=False)
    fit(data=tmp_path / "table.csv", out=tmp_path / "run", until_settled=False)
    assert command("resume", tmp_path / "run") == 0
    step = next(line for line in capsys.readouterr().out.splitlines() if "--until-settled" in line)
    assert command(*step.split("torchslice", 1)[1].split()) == 0
    printed = capsys.readouterr()
    assert "Settled: the chains agree" in printed.out and " s left" in printed.err
    assert ts.load(tmp_path / "run").ending == "settled"
    assert (tmp_path / "run" / "verdict.txt").read_text().startswith("ending: settled\nSettled")


def test_a_flag_takes_the_place_of_the_configs_other_rule(tmp_path, no_report):
    (tmp_path / "table.csv").write_text("a\n" + "x\ny\n" * 4)
    (config := tmp_path / "config.yaml").write_text("{data: table.csv, warmup: 2, draws: 4, until_converged: true}")
    assert command("fit", config, "--until-settled", "--max-minutes", 1e-9, "--out", tmp_path / "run") == 0
    stored = read_config(tmp_path / "run" / "config.yaml")
    assert stored["until_settled"] is True and stored["until_converged"] is False


@pytest.mark.parametrize(("joined", "has_outcome"), [(1, True), (3, True), (2, False), (3, False)])
def test_chains_stuck_apart_on_their_groups_end_in_different_modes(joined, has_outcome, monkeypatch):
    """Some chains join two groups. Those are so far from the prior's mean that no row leaves alone."""
    monkeypatch.setattr(leading, "_PATIENCE", (60, 60))
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(4), [130, 110, 90, 70])
    data = {"x": rng.normal(size=(400, 12)) + 9 * np.eye(4, 12)[groups], "y": rng.random(400) < 0.2 + groups / 5}
    model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Bernoulli("y") if has_outcome else None)
    starts = [groups] * (4 - joined) + [groups.clip(max=2)] * joined
    with pytest.warns(ts.ConvergenceWarning, match="different modes") as caught:
        posterior = fit(model, data, initial_labels=starts, search=False, split_merge=1e-9, draws=60, max_minutes=1)
    assert posterior.ending == "modes" and not posterior.settled and not posterior.converged
    assert "fit again with search=True" in str(caught[-1].message)
    plain = posterior._analysis  # the same draws, as a run of a set length with the default starts leaves them
    plain.history, plain.options = replace(plain.history, ending=None), Options(draws=60)
    assert describe_verdict(plain).step.endswith("fit again with chains=16, until_settled=True")


def given_up(series, draws):
    accuracy = monte_carlo.of_trace(series[:, :draws])
    found = leading.Leading({"cluster[0]": accuracy})
    return found.obstacle(checks.STOPPING_ESS, draws, Options(), least_draws=1000) == "modes"


def test_a_slow_run_that_is_improving_is_not_given_up_and_a_stuck_one_is():
    """Each series is one answer of four chains, which is the noisiest case."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(100, 4, 6000))
    for rho in (0.99, 0.998):  # 200 and 1,000 draws for each effective one
        slow = lfilter([1], [1, -rho], noise)[..., 2000:]
        assert np.mean([any(given_up(each, draws) for draws in (1000, 2000, 4000)) for each in slow]) < 0.1
    arriving = noise[..., :1000] + np.linspace(-3, 3, 4)[:, None] * np.exp(-np.arange(1000) / 1000)
    assert not any(given_up(each, 1000) for each in arriving)
    stuck = noise[..., :1000] + np.array([0, 0, 0, 2])[:, None]
    assert all(given_up(each, 1000) and not given_up(each, 999) for each in stuck)


@pytest.mark.filterwarnings("ignore:The outcome 'y' is fitted almost exactly")
def test_a_collapsed_outcome_ends_the_run_with_its_own_advice():
    data, model = DATA.assign(y=5.0 * GROUPS), ts.Model(BLOCK, outcome=ts.outcomes.Normal("y"))
    with pytest.warns(ts.ConvergenceWarning, match="More draws will not help. Fit again with feedback=False"):
        posterior = fit(model, data, draws=80)
    assert posterior.ending == "outcome" and not posterior.settled
    table = posterior.diagnostics()
    assert table.ess["risk[0]"] >= 100 and not table.settled["risk[0]"] and table.settled["cluster[0]"]


class NoMean(torch.distributions.Laplace):
    @property
    def mean(self):
        raise NotImplementedError


class OwnFamily(ts.outcomes.Family):
    def distribution(self, eta, row):
        return NoMean(eta, 1.0, validate_args=False)


@pytest.mark.filterwarnings("ignore::torchslice.ConvergenceWarning")
def test_a_family_with_main_effects_and_no_mean_does_not_lose_the_run():
    posterior = fit(ts.Model(BLOCK, outcome=OwnFamily("age", main_effects=True)), draws=26, max_minutes=1e-9)
    assert length(posterior) == 26 and "risk[0]" not in posterior._analysis.leading.known
    assert "no estimate of the error" in " ".join(describe_verdict(posterior._analysis).details)


def test_groups_that_are_settled_are_not_headed_by_the_modes_of_earlier_ones(unbroken):
    """`report --groups` forms other groups, and leaves the run's ending as it was."""
    analysis = pickle.loads(pickle.dumps(unbroken))._analysis
    analysis.history = replace(analysis.history, ending="modes")
    assert analysis.settled and "modes" not in describe_verdict(analysis).headline


def test_the_spread_of_groups_that_are_formed_again_follows_their_rows():
    rows = torch.arange(1000)
    first, moved = (rows >= 600).long(), (rows < 500).long()  # the border moves by a tenth, and the numbers swap
    found = regrouping.spread([first, moved], [np.array([[0.1], [0.5]]), np.array([[0.46], [0.06]])])
    assert found == pytest.approx({"share": 0.1 / 2**0.5, "risk": 0.04 / 2**0.5})
    assert regrouping.are_plain([torch.stack([first, 1 - first])])
    assert not regrouping.are_plain([torch.stack([first, moved])])


@pytest.mark.parametrize("chains", [1, 3])
def test_the_verdict_allows_for_borders_that_move(chains):
    """One cloud with a smooth risk has no groups of its own, so any border is a choice."""
    rng = np.random.default_rng(0)
    data = {"x": (x := rng.normal(size=300)), "y": x + rng.normal(size=300)}
    model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Normal("y", main_effects=True))
    posterior = fit(model, data, chains=chains, draws=120 // chains, until_settled=False, groups=3)
    verdict = describe_verdict(posterior._analysis)
    assert "redraw the borders" in verdict.sentences[-1] and posterior._analysis.regrouped["share"] > 0
    assert describe_verdict(pickle.loads(pickle.dumps(posterior))._analysis) == verdict


def test_a_small_keep_ends_the_run_and_is_named():
    with pytest.warns(ts.ConvergenceWarning, match="Too few draws are kept.*keep=200, until_settled=True"):
        assert fit(keep=8, draws=40).ending == "keep"


@pytest.mark.parametrize("chains", [1, 64])
def test_one_group_settles_in_one_chain_or_many(chains):
    model = ts.Model(BLOCK, process=ts.DirichletProcess(0.01))
    posterior = fit(model, DATA[GROUPS == 0], chains=chains, draws=None, max_minutes=1)
    assert posterior.ending == "settled" and not posterior.groups().any()


def test_the_estimators_take_it():
    options = {"until_settled": True, "warmup": 10, "chains": 16, "random_state": 0}
    assert (
        DirichletProcessMixture(model=ts.Model(BLOCK), **options).fit(DATA[["a", "b", "c"]]).posterior_.ending
        == "settled"
    )
    fitted = ProfileClassifier(main_effects=["age"], **options).fit(DATA[["age"]].assign(kind=GROUPS), DATA.y)
    stored = pickle.loads(pickle.dumps(fitted)).posterior_  # with main effects, the risks' errors need the table
    assert stored.ending == "settled" and stored._analysis.leading == fitted.posterior_._analysis.leading


def test_the_risks_that_are_judged_are_those_reported():
    outcome = ts.outcomes.Poisson("count", main_effects=["a", "age"])
    data = DATA.assign(count=np.random.default_rng(0).poisson(np.exp(DATA.age)), weight=1 + np.arange(120) % 3)
    model = ts.Model(ts.Gaussian(["a", "b", "c", "age"]), outcome=outcome)
    posterior = fit(model, data, until_settled=False, weights="weight")
    groups = torch.from_numpy((DATA.age > 0).to_numpy().astype(int))
    reported = posterior.profiles(groups).query("kind == 'risk'")["mean"]
    assert posterior._analysis.rows.own_risks(groups).mean(0)[:, 0].tolist() == pytest.approx(list(reported), rel=1e-3)
