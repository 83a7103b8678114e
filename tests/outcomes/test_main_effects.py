"""Main effects and learned intercepts, as a user meets them: their design, their results, and stored runs."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchslice as ts
from tests.run.own_code import Robust
from torchslice import outcomes
from torchslice.cli.main import main
from torchslice.covariates.regressors import Regressor
from torchslice.numerics.device import Compute
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression import main_design
from torchslice.outcomes.regression.shrinkage import LearnedIntercepts

TERMS = {"theta": "learned", "main_effects": True}
BRIEF = {"chains": 2, "warmup": 3, "draws": 4}


def study(rows=600):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"group": rng.integers(2, size=rows), "weight": rng.normal(70, 10, rows)})
    frame = frame.assign(job=rng.choice(["farm", "mine", "shop"], rows), w=rng.normal(size=rows))
    frame["marker"] = 8 * frame.group + rng.normal(size=rows)
    frame["y"] = 500 + 2 * frame.weight + 30 * (frame.job == "mine") + 5 * frame.w + rng.normal(0, 4, rows)
    frame["y"] += 40 * frame.pop("group")
    frame.loc[:19, "weight"] = np.nan
    return frame


def model_of(family):
    described = ts.Gaussian("weight", active=False), ts.Categorical("job", active=False)
    return ts.Model(ts.Gaussian("marker"), *described, outcome=family)


@pytest.fixture(scope="module")
def fitted():
    model = model_of(outcomes.Normal("y", fixed_effects="w", **TERMS))
    return ts.fit(model, study().iloc[20:], chains=2, warmup=40, draws=40)


def test_effects_are_in_the_users_units_and_apart_from_beta(fitted):
    effects = fitted.main_effects()
    assert list(effects.index) == ["marker", "weight", "job=mine", "job=shop"]
    assert (np.abs(effects["mean"] - [0, 2, 30, 0]) < 5 * effects.sd).all() and effects.sd["weight"] < 0.03
    assert fitted.trace["beta"].shape == (2, 40, 1) and abs(float(fitted.trace["beta"].mean()) - 5) < 1
    assert {"theta_scale", "main_effect_scale"} <= set(fitted.trace) and "main_effects" in fitted.diagnostics().index


def test_a_risk_is_over_the_rows_own_covariates_even_when_the_table_is_gone(fitted):
    frame = study().iloc[20:]
    heavy = (frame.weight > 70).to_numpy().astype(int)
    risks = [
        each.profiles(heavy).query("kind == 'risk'")["mean"] for each in (fitted, pickle.loads(pickle.dumps(fitted)))
    ]
    assert np.allclose(risks[0], (frame.y - 5 * (frame.w - frame.w.mean())).groupby(heavy).mean(), atol=1)
    assert risks[0].equals(risks[1])


def test_new_rows_follow_the_effects(fitted):
    rows = pd.DataFrame({"marker": 0.0, "weight": [60, 80, 1e12, np.nan, 70], "job": [*["farm"] * 4, "sea"], "w": 0.0})
    with pytest.warns(ts.DataWarning, match="did not see"):
        light, heavy, wild, unknown, at_sea = fitted.predict(rows).mean.tolist()
    assert np.allclose([light, heavy, unknown, at_sea], [620, 660, 640, 650], atol=3) and heavy < wild < 750
    simulated = fitted.sample(2000)
    slope = stats.theilslopes(simulated.y[:500], simulated.weight[:500]).slope
    assert abs(slope - 2) < 0.6


def test_a_quantile_is_that_of_the_mixture_of_the_rows():
    frame = study().iloc[20:]
    posterior = ts.fit(model_of(outcomes.Quantile("y", 0.9, feedback=False, **TERMS)), frame, **BRIEF)
    risk = posterior.profiles(np.zeros(len(frame), int)).query("kind == 'risk'")["mean"].item()
    assert abs(risk - frame.y.quantile(0.9)) < 5  # the quantile at the mean weight is some 15 lower


@pytest.mark.parametrize(
    "family",
    [
        outcomes.Bernoulli("ill", extra_variation=True, **TERMS),
        outcomes.Binomial("count", trials=9, **TERMS),
        outcomes.Poisson("count", main_effects="weight", theta=0.0),
        outcomes.NegativeBinomial("count", **TERMS),
        outcomes.Categorical("count", **TERMS),
        outcomes.Normal("y", **TERMS),
        outcomes.Quantile("y", **TERMS),
        outcomes.Weibull("y", shared_shape=False, **TERMS),
        Robust("w", **TERMS),
    ],
    ids=lambda family: type(family).__name__,
)
def test_gradients_reach_the_covariates_through_the_outcome(family):
    frame = study(60).assign(ill=np.arange(60) % 2, count=np.arange(60) % 3)
    sampler = ts.Sampler(model_of(family), frame, chains=1, dtype="float64")
    sampler.set_data(frame.assign(weight=frame.weight + 1))
    sampler.step()
    module, rows = sampler.mixture(), {name: frame[name].to_numpy()[18:23] for name in frame}
    weight = torch.tensor(rows["weight"], requires_grad=True)
    module(rows | {"weight": weight}).sum().backward()
    above, below = (module(rows | {"weight": rows["weight"] + step}) for step in (1e-5, -1e-5))
    assert torch.allclose(weight.grad, (above - below) / 2e-5, rtol=1e-4, atol=1e-6)


def bounds(values):
    return main_design.describe_main_effects(["x"], [Regressor("x", torch.tensor(values))])["numbers"][0]["bounds"]


def test_wild_values_are_bounded_and_real_ones_are_not():
    rng = np.random.default_rng(0)
    ordinary, skewed = rng.normal(size=500), rng.lognormal(0, 1.5, 500)
    assert bounds(np.r_[ordinary, -999, 1e6 + np.arange(20)]) == [ordinary.min(), ordinary.max()]
    for values in (skewed, np.r_[np.zeros(480), rng.uniform(1000, 2000, 20)], np.r_[ordinary, ordinary + 50]):
        assert bounds(values)[1] > values.max()


def test_the_rarest_levels_give_way_where_the_terms_are_too_many(monkeypatch):
    monkeypatch.setattr(main_design, "MAX_TERMS", 3)
    levels = Regressor("x", torch.arange(5).repeat_interleave(torch.tensor([9, 1, 7, 2, 5])), list("abcde"))
    design = main_design.MainDesign(main_design.describe_main_effects(["x"], [levels]))
    terms = design.encode([levels], torch.float64)
    assert (terms > 0).sum(1).tolist() == [9, 7, 5] and np.isclose(design.variance, terms.var(1, correction=0).sum())
    with pytest.raises(ts.InputError, match="past the limit"):
        main_design.describe_main_effects(["x"], [Regressor(name, torch.arange(4.0).double()) for name in "abcd"])


def test_the_prior_of_several_intercepts_is_a_multivariate_t():
    cpu, shape = torch.device("cpu"), 0.25 * (np.eye(3) + 1) / 2
    shared = {"theta_centre": torch.ones(1, 3).double(), "log_theta_scale": torch.tensor([np.log(0.5)])}
    prior = LearnedIntercepts(shared, Compute(cpu, torch.float64))
    draws = prior.draw(1, 4000, Rng(0, cpu))
    assert np.allclose(prior.log_prob(draws)[0], stats.multivariate_t(np.ones(3), shape, 4).logpdf(draws[0]))
    assert stats.kstest((draws[0, :, 0] - draws[0, :, 2]) / 0.5, stats.t(4).cdf).pvalue > 1e-6


def test_bad_input_is_named():
    frame = study(40)
    with pytest.raises(ts.InputError, match="'learned'"):
        outcomes.Normal("y", theta="learnt")
    with pytest.raises(ts.InputError, match="'w', which is no covariate"):
        ts.fit(model_of(outcomes.Normal("y", main_effects="w")), frame)
    with pytest.raises(ts.InputError, match="no main effects"):
        ts.fit(model_of(outcomes.Normal("y")), frame, **BRIEF).main_effects()


@pytest.mark.slow
def test_the_flags_give_a_run_that_opens_without_its_table(tmp_path):
    study(80).to_csv(path := tmp_path / "study.csv", index=False)
    flags = "--outcome y --gaussian marker weight --categorical job --theta learned --main-effects we*,job"
    main(["fit", "--data", str(path), "--out", str(tmp_path / "run"), *f"{flags} --warmup 4 --draws 6".split()])
    halves = np.arange(80) % 2
    before = ts.load(tmp_path / "run").profiles(halves).query("kind == 'risk'")["mean"]
    path.unlink()
    posterior = ts.load(tmp_path / "run")
    assert list(posterior.main_effects().index) == ["job=mine", "job=shop", "weight", "weight is missing"]
    assert (
        posterior.profiles(halves).query("kind == 'risk'")["mean"].equals(before) and "theta_scale" in posterior.trace
    )
