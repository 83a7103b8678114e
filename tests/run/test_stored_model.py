"""A stored run gives back the very model that was fitted, and accepts no other."""

import logging

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchslice as ts
from tests.run.own_code import Counts, Robust
from tests.studies import assert_same_draws, command
from torchslice import outcomes
from torchslice.run.config import read_config, write_settings
from torchslice.run.model_settings import model_of_settings, settings_of_model

pytestmark = pytest.mark.usefixtures("no_report")
TINY = {"chains": 2, "warmup": 2, "draws": 4, "device": "cpu"}
NUMBERS = ["2020", "1e3", "inf", "-1", "1_000", "0.50", "007"]
WORDS = ["none", "null", "~", "a,b", "x*", "[a]", "<code>", "true", "no", "a: b", "# c"]
WORDS += ["it's", "'q'", '"', "Gamma(2, 1)", "größe", "a\\"]
FAMILIES = {
    "bernoulli": lambda y, other, level, **given: outcomes.Bernoulli(y, positive=level, **given),
    "binomial": lambda y, other, level, **given: outcomes.Binomial(y, trials=other, **given),
    "poisson": lambda y, other, level, **given: outcomes.Poisson(y, exposure=other, **given),
    "normal": lambda y, other, level, **given: outcomes.Normal(y, **given),
    "categorical": lambda y, other, level, **given: outcomes.Categorical(y, **given),
    "weibull": lambda y, other, level, **given: outcomes.Weibull(y, event=other, positive=level, **given),
}


def awkward_study(family, seed):
    """A model and its table, with every column and level called something that could be misread."""
    rng, rows = np.random.default_rng([seed, list(FAMILIES).index(family)]), 24
    other = rng.choice(NUMBERS)  # as numpy's own strings, which is how a program often has them
    y, c, g, w = rng.choice([name for name in NUMBERS + WORDS if name != other], 4, replace=False)
    levels = rng.choice(WORDS, 3, replace=False)
    two, three = levels[np.arange(rows) % 2], levels[np.arange(rows) % 3]
    values = {"bernoulli": two, "categorical": three}.get(family, rng.integers(1, 5, rows))
    companion = two if family == "weibull" else rng.integers(5, 9, rows)
    frame = pd.DataFrame({y: values, other: companion, c: three, g: rng.normal(size=rows), w: rng.normal(size=rows)})
    blocks = [ts.Categorical(c, levels={c: levels}, prior={c: 0.5}), ts.Gaussian(g)]
    outcome = FAMILIES[family](y, other, levels[0], fixed_effects=w)
    return ts.Model(*blocks[:: 1 if seed % 2 else -1], outcome=outcome), frame  # reversed blocks are stored as text


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("family", FAMILIES)
def test_a_stored_run_gives_the_same_answers_whatever_its_columns_are_called(family, seed, tmp_path):
    model, frame = awkward_study(family, seed)
    frame.to_csv(tmp_path / "table.csv", index=False)
    fitted = ts.fit(model, tmp_path / "table.csv", out=tmp_path / "run", **TINY)
    assert command("fit", tmp_path / "run" / "config.yaml", "--out", tmp_path / "again") == 0
    for loaded in (ts.load(tmp_path / "run"), ts.load(tmp_path / "again", model=model)):
        assert_same_draws(loaded, fitted)
        assert torch.equal(loaded.log_density(frame), fitted.log_density(frame))
        assert torch.equal(loaded.predict(frame).mean, fitted.predict(frame).mean)
        pd.testing.assert_frame_equal(loaded.profiles(), fitted.profiles())


@pytest.mark.parametrize("name", NUMBERS + WORDS)
def test_any_name_survives_a_config_in_every_role(name, tmp_path):
    models = [
        ts.Model(outcome=outcomes.Poisson("y", exposure=name)),
        ts.Model(outcome=outcomes.Binomial("y", trials=name)),
        ts.Model(outcome=outcomes.Weibull("y", event=name, positive=name)),
        ts.Model(outcome=outcomes.Bernoulli(name, positive=name)),
        ts.Model(outcome=outcomes.Normal("y", fixed_effects=name)),
        ts.Model(ts.Categorical(name, levels={name: [name, "z"]}, prior={name: 2.0})),
        ts.Model(ts.Gaussian("z"), ts.Categorical(name, levels={name: [name, float("-inf")]})),
    ]
    for model in models:
        (tmp_path / "config.yaml").write_text(write_settings(settings_of_model(model)), encoding="utf-8")
        for settings in (settings_of_model(model), read_config(tmp_path / "config.yaml")):
            assert repr(model_of_settings(settings)) == repr(model)


def test_a_flag_says_whether_digits_are_a_number_or_a_column(tmp_path, capsys):
    pd.DataFrame({"y": [1, 4, 2, 8], "2020": [1.5, 2, 1, 3]}).to_csv(tmp_path / "t.csv", index=False)
    flags = ["--data", tmp_path / "t.csv", "--outcome", "y", "--gaussian", *(f"--{k}={v}" for k, v in TINY.items())]
    for index, (typed, meant) in enumerate([("'2020'", "2020"), ("2020", 2020.0), ("'7'", 7.0)]):
        assert command("fit", *flags, "--exposure", typed, "--out", tmp_path / str(index)) == 0
        assert ts.load(tmp_path / str(index)).model.outcome.exposure == meant
        assert ("put it in quotes" in capsys.readouterr().err) == (typed == "2020")


DATA = {"x": np.arange(12.0) % 5, "n": np.arange(12) % 3, "y": np.arange(12) % 4, "2020": np.linspace(1, 3, 12)}


def plain(**parts):
    return ts.Model(ts.Gaussian("x"), **parts)


def log_normal(sd):
    return dist.TransformedDistribution(dist.Normal(0.0, sd), [dist.transforms.ExpTransform()])


def family_with(scale):
    class Scaled(outcomes.Family):
        def distribution(self, eta, row):
            return dist.Normal(eta, scale)

    return Scaled("y")


def block_with(shape):
    return type("Shaped", (Counts,), {"shape": torch.tensor([shape])})("n", torch.ones(1))


CHANGES = {
    "process.sigma": lambda other: plain(process=ts.PoissonKingman(0.8 if other else 0.2, lambda t: -t)),
    "process.log_h": lambda other: plain(process=ts.PoissonKingman(0.2, lambda t: -(1 + other) * t)),
    "process.sticks": lambda other: plain(process=ts.StickBreaking(lambda j: dist.Beta(1 + 0 * j, 1 + other + 0 * j))),
    "process.alpha.base_dist.scale": lambda other: plain(process=ts.DirichletProcess(log_normal(1.0 + other))),
    "outcome is None": lambda other: plain(outcome=None if other else outcomes.Poisson("y")),
    "outcome.exposure": lambda other: plain(outcome=outcomes.Poisson("y", exposure=2020 if other else "2020")),
    "outcome.df": lambda other: plain(outcome=Robust("y", df=4.0 + other)),
    "outcome.theta is left out": lambda other: plain(outcome=Robust("y", theta=None if other else 0.5)),
    "outcome.fixed_effects": lambda other: plain(outcome=Robust("y", fixed_effects="n" if other else "2020")),
    "outcome.log_likelihood": lambda other: plain(outcome=family_with(1.0 + other)),
    r"blocks\[0\].rate": lambda other: ts.Model(Counts("n", torch.ones(1) + other)),
    r"blocks\[0\].shape": lambda other: ts.Model(block_with(1.0 + other)),
    r"blocks\[0\].columns": lambda other: ts.Model(Counts("y" if other else "n", torch.ones(1))),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_model_that_differs_is_refused_and_an_equal_one_is_not(change, tmp_path):
    build = CHANGES[change]
    ts.fit(build(False), DATA, out=tmp_path, **TINY)
    with pytest.raises(ts.InputError, match=f"not the run's model: its {change}"):
        ts.load(tmp_path, model=build(True))
    with pytest.raises(ts.InputError, match=f"not the run's model: its {change}"):
        ts.resume(tmp_path, model=build(True), data=DATA, draws=5)
    longer = ts.resume(tmp_path, model=build(False), data=DATA, draws=5)
    assert_same_draws(ts.load(tmp_path, model=build(False)), longer)


@pytest.mark.parametrize("change", [change for change in CHANGES if change != "outcome is None"])
def test_a_sampler_refuses_the_state_of_another_model(change, tmp_path):
    first, equal, other = (ts.Sampler(CHANGES[change](other), DATA, chains=1) for other in (False, False, True))
    first.step()
    torch.save(first.state_dict(), tmp_path / "state.pt")
    state = torch.load(tmp_path / "state.pt", weights_only=True)
    with pytest.raises(ts.InputError, match=f"not the saved state's model: its {change}"):
        other.load_state_dict(state)
    equal.load_state_dict(state)
    assert torch.equal(equal.step()["log_likelihood"], first.step()["log_likelihood"])


@pytest.mark.parametrize("change", ["process.sigma", "outcome is None", "outcome.exposure"])
def test_a_run_without_a_record_opens_and_is_checked_as_far_as_it_can_be(change, tmp_path):
    build = CHANGES[change]
    fitted = ts.fit(build(False), DATA, out=tmp_path, **TINY)
    saved = torch.load(tmp_path / "checkpoint.pt")
    del saved["model"]
    torch.save(saved, tmp_path / "checkpoint.pt")
    with pytest.raises(ts.InputError, match=f"its {change}"):
        ts.load(tmp_path, model=build(True))
    loaded = ts.load(tmp_path, model=build(False) if change == "process.sigma" else None)
    assert torch.equal(loaded.log_density(DATA), fitted.log_density(DATA))


def test_what_a_block_caches_or_logs_is_no_part_of_the_model(tmp_path):
    class Busy(Counts):
        log, _calls = logging.getLogger("busy"), 0

        def statistics(self, x):
            self._calls += 1
            return super().statistics(x)

    model = ts.Model(Busy("n", torch.ones(1)))
    fitted = ts.fit(model, DATA, out=tmp_path, **TINY)
    assert_same_draws(ts.load(tmp_path, model=model), fitted)


def test_code_inside_a_prior_asks_for_the_model(tmp_path):
    class Own(dist.Normal):
        pass

    ts.fit(ts.Model(ts.Gaussian("x", prior=ts.MeanPrecision(Own(0.0, 3.0), 1.0))), DATA, out=tmp_path, **TINY)
    with pytest.raises(ts.InputError, match="pass the model as model="):
        ts.load(tmp_path)
