"""With one cluster, a profile regression is a regression: β must agree with statsmodels and lifelines on real data."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import statsmodels.api as sm
from lifelines import WeibullAFTFitter

import torchslice as ts
from torchslice.data.sources import as_table

FLAT = {"theta": dist.Normal(0.0, 100.0), "beta": dist.Normal(0.0, 100.0)}


def real(name):
    return pd.DataFrame(as_table(f"rdatasets:{name}").cells)


def one_cluster(family, frame):
    """No split is tried, since a skewed outcome can repay even this α."""
    model = ts.Model(outcome=family, process=ts.DirichletProcess(alpha=1e-200))
    posterior = ts.fit(model, frame, chains=4, warmup=30, draws=300, initial_clusters=1, search=False, split_merge=1e-9)
    assert (posterior.trace["clusters"] == 1).all()
    return posterior.summary()


def design(frame, columns):
    pieces = [pd.get_dummies(frame[[name]], drop_first=True) for name in columns]
    return sm.add_constant(pd.concat(pieces, axis=1).astype(float))


def assert_agrees(summary, estimates, errors):
    """The posterior of a few thousand rows is normal about the estimate to within a tenth of an sd.

    The rest of each margin is Monte Carlo error: at an ESS of 300, 0.06 sd for a mean and 0.15 for a limit.
    """
    found, estimates, errors = summary.filter(like="beta", axis=0), np.ravel(estimates), np.ravel(errors)
    assert found.ess_bulk.min() > 200
    assert (np.abs(found["mean"] - estimates) < 0.35 * errors).all()
    assert (np.abs(found.lower - estimates + 1.96 * errors) < 0.8 * errors).all()
    assert (np.abs(found.upper - estimates - 1.96 * errors) < 0.8 * errors).all()


def test_bernoulli():
    frame, effects = real("AER/NMES1988"), ["age", "school", "region"]
    theirs = sm.Logit(frame.insurance == "yes", design(frame, effects)).fit(disp=0)
    assert_agrees(
        one_cluster(ts.outcomes.Bernoulli("insurance", fixed_effects=effects), frame), theirs.params[1:], theirs.bse[1:]
    )


def test_binomial():
    frame, effects = real("MASS/menarche"), ["Age"]
    counts = np.column_stack([frame.Menarche, frame.Total - frame.Menarche])
    theirs = sm.GLM(counts, design(frame, effects), sm.families.Binomial()).fit()
    family = ts.outcomes.Binomial("Menarche", trials="Total", fixed_effects=effects, **FLAT)
    assert_agrees(one_cluster(family, frame), theirs.params[1:], theirs.bse[1:])


def test_poisson():
    frame, effects = real("MASS/Insurance"), ["District", "Age"]
    theirs = sm.GLM(frame.Claims, design(frame, effects), sm.families.Poisson(), exposure=frame.Holders).fit()
    family = ts.outcomes.Poisson("Claims", exposure="Holders", fixed_effects=effects)
    assert_agrees(one_cluster(family, frame), theirs.params[1:], theirs.bse[1:])


def test_negative_binomial():
    frame, effects = real("AER/NMES1988"), ["chronic", "school", "insurance"]
    theirs = sm.NegativeBinomial(frame.visits, design(frame, effects)).fit(disp=0)
    ours = one_cluster(ts.outcomes.NegativeBinomial("visits", fixed_effects=effects), frame)
    assert_agrees(ours, theirs.params[1:-1], theirs.bse[1:-1])
    assert ours["mean"]["dispersion"] == pytest.approx(theirs.params["alpha"], abs=0.35 * theirs.bse["alpha"])


@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_quantile(quantile):
    """Only the estimates are compared. statsmodels' errors do not assume asymmetric Laplace residuals."""
    frame, effects = real("AER/NMES1988"), ["age", "school", "gender"]
    theirs = sm.QuantReg(frame.income, design(frame, effects)).fit(quantile)
    ours = one_cluster(ts.outcomes.Quantile("income", quantile, fixed_effects=effects), frame)
    found, loss = ours.filter(like="beta", axis=0), np.mean(theirs.resid * (quantile - (theirs.resid < 0)))
    assert found.ess_bulk.min() > 200
    assert (np.abs(found["mean"].to_numpy() - theirs.params[1:]) < 0.35 * theirs.bse[1:]).all()
    assert ours["mean"]["scale"] == pytest.approx(loss, abs=0.35 * ours.sd["scale"])


def test_normal():
    frame, effects = real("AER/NMES1988"), ["age", "income", "afam"]
    theirs = sm.OLS(frame.school, design(frame, effects)).fit()
    ours = one_cluster(ts.outcomes.Normal("school", fixed_effects=effects), frame)
    assert_agrees(ours, theirs.params[1:], theirs.bse[1:])
    assert ours["mean"]["scale"] == pytest.approx(theirs.scale**0.5, abs=0.35 * ours.sd["scale"])


def test_categorical():
    frame, effects = real("AER/NMES1988"), ["school", "gender"]
    theirs = sm.MNLogit(frame.health.astype("category").cat.codes, design(frame, effects)).fit(disp=0)
    assert_agrees(
        one_cluster(ts.outcomes.Categorical("health", fixed_effects=effects), frame), theirs.params[1:], theirs.bse[1:]
    )


@pytest.mark.parametrize("priors", [{}, FLAT], ids=["default", "in days"])
def test_weibull(priors):
    frame, effects = real("survival/rotterdam"), ["age", "nodes"]
    fitted = WeibullAFTFitter().fit(frame[["dtime", "death", *effects]], "dtime", "death")
    # lifelines reports accelerated times γ. The hazards' β is -shape · γ, with errors by the delta method.
    keys = [*(("lambda_", name) for name in effects), ("rho_", "Intercept")]
    shape, gamma = np.exp(fitted.params_[keys[-1]]), fitted.params_[keys[:-1]].to_numpy()
    slopes = -shape * np.column_stack([np.eye(2), gamma])
    errors = np.sqrt(np.diag(slopes @ fitted.variance_matrix_.loc[keys, keys].to_numpy() @ slopes.T))
    ours = one_cluster(ts.outcomes.Weibull("dtime", event="death", fixed_effects=effects, **priors), frame)
    assert_agrees(ours, -shape * gamma, errors)
    assert ours["mean"]["shape"] == pytest.approx(shape, abs=0.35 * ours.sd["shape"])
    assert ours.ess_bulk["shape"] > 200


def test_a_rare_outcome_mixes():
    rng = np.random.default_rng(0)
    w, groups = rng.normal(size=(10_000, 3)), rng.integers(3, size=10_000)
    y = rng.random(10_000) < 1 / (1 + np.exp(6.0 - 0.3 * groups - w @ [0.8, -0.4, 0]))
    assert 0.004 < y.mean() < 0.006
    model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Bernoulli("y", fixed_effects="w"))
    data = {"x": 6 * groups + rng.normal(size=10_000), "w": w, "y": y}
    summary = ts.fit(model, data, chains=2, initial_labels=groups, search=False, warmup=20, draws=300).summary()
    assert summary.filter(like="beta", axis=0).ess_bulk.min() > 0.1 * 600
