"""Each family and option of an outcome, as a user meets it."""

import re
import warnings

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, stats
from scipy.special import expit

import torchslice as ts
from tests.comparing import LIMIT, errors
from tests.run.own_code import Robust
from tests.studies import study
from torchslice import outcomes
from torchslice.data.sources import as_table
from torchslice.model.binding import bind, describe
from torchslice.numerics.device import Compute
from torchslice.outcomes.regression.expected import expected_outcomes
from torchslice.run.config import read_config, write_settings
from torchslice.run.model_settings import model_of_settings, settings_of_model

CPU = Compute(torch.device("cpu"), torch.float64)


@pytest.mark.parametrize("family", [outcomes.Bernoulli, outcomes.Poisson, outcomes.Categorical])
def test_rows_that_are_alike_are_scored_once(family):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.choice([0, 1, np.nan], 200), "w": rng.integers(4, size=200)})
    engine = ts.Sampler(ts.Model(outcome=family("y", fixed_effects="w")), frame, device="cpu")._engine
    factor, part = engine.likelihood.factors[-1], engine.state.parts[-1]
    with engine.working():
        scores, kinds = factor.unique_scores(part.clusters, part.shared)
        assert scores.shape[1] == 12
        torch.testing.assert_close(scores[:, kinds].mT, factor.score(part.clusters, part.shared, slice(0, 200)))


@pytest.mark.parametrize("scheme", ["anchored", "polya_urn", "blocked", "walker", "geometric"])
def test_without_feedback_no_label_depends_on_the_outcome(scheme):
    frame = study(60).assign(weight=lambda frame: frame.weight.mask(frame.age < 30))
    blocks = ts.Categorical("colour", prior="learned"), ts.Gaussian(["height", "weight"])
    model, found = ts.Model(*blocks, outcome=Robust("y", fixed_effects="sex", feedback=False)), []
    for y in (frame.age / 10, frame.height / 100):
        sampler = ts.Sampler(model, frame.assign(y=y), chains=2, scheme=scheme, inner_sweeps=2)
        sampler.warmup(10 if scheme == "anchored" else 2)
        found.append(sampler.step() | {"labels": sampler.state.labels})
    assert [name for name in found[0] if not found[0][name].equal(found[1][name])] == ["beta"]


def test_without_feedback_theta_is_right_at_once_in_clusters_with_few_events():
    """θ restarts at every sweep, so one draw of many chains shows any bias that too few steps would leave."""
    clusters = [(1, 0), (1, 1), (4, 0), (30, 1), (150, 0), (300, 40)]
    labels = np.repeat(np.arange(len(clusters)), [size for size, _ in clusters])
    y = np.concatenate([np.arange(size) < events for size, events in clusters])
    model = ts.Model(outcome=outcomes.Bernoulli("y", feedback=False))
    engine = ts.Sampler(model, {"y": y}, chains=3000, initial_labels=labels, device="cpu")._engine
    draws, grid = engine.state.parts[-1].clusters["theta"][..., 0].numpy(), np.linspace(-80, 80, 32001)
    for own, (size, events) in zip(draws.T, clusters, strict=True):
        mass = (stats.t.pdf(grid, 7, 0, 2.5) * stats.binom.pmf(events, size, expit(grid))).cumsum()
        levels = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
        assert errors(np.interp(own, grid, mass / mass[-1])[:, None] < levels, levels).max() < LIMIT


W = np.arange(12.0)
ARM = np.array(["a", "b", "c"] * 4)
MIXED = np.array([0, 1, 1, 1, 0, 0, 0, 1, 0, 1, 0, 1])


@pytest.mark.parametrize(
    ("family", "columns", "named"),
    [
        (outcomes.Bernoulli, {"y": W > 5}, "'w'"),
        (outcomes.Bernoulli, {"y": W < 6, "w": W.clip(5, 6) - (W == 6)}, "'w'"),  # a tie at the threshold
        (outcomes.Bernoulli, {"y": MIXED * (ARM != "a")}, "'arm' (at 'a')"),
        (outcomes.Bernoulli, {"y": np.where(W == 0, np.nan, MIXED | (ARM == "a"))}, "'arm' (at 'a')"),
        (outcomes.Poisson, {"y": 3 * (ARM != "b")}, "'arm' (at 'b')"),
        (outcomes.NegativeBinomial, {"y": W * (W > 5), "w": W > 3}, "'w'"),
        (lambda y, **rest: outcomes.Binomial(y, trials=4, **rest), {"y": np.where(ARM == "c", 4, 2)}, "'arm' (at 'c')"),
        (lambda y, **rest: outcomes.Weibull(y, event="e", **rest), {"y": W + 1, "e": ARM != "c"}, "'arm' (at 'c')"),
        (outcomes.Categorical, {"y": [0, 0, 0, 1, 1, 1, 2, 2, 0, 2, 0, 1], "w": W % 2}, "'arm' (at 'c')"),
        (outcomes.Bernoulli, {"y": MIXED}, None),
        (outcomes.Bernoulli, {"y": 0 * W}, None),
        (outcomes.Poisson, {"y": W * (W > 5)}, None),  # the counts above the threshold hold β back
        (outcomes.Normal, {"y": W > 5}, None),
    ],
)
def test_a_fixed_effect_that_separates_the_outcome_is_named(family, columns, named):
    model = ts.Model(outcome=family("y", fixed_effects=["w", "arm"]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        describe(model, as_table({"w": W, "arm": ARM} | columns))
    found = [re.search("separated by the fixed effect (.*?):", str(each.message))[1] for each in caught]
    assert found == [named] * bool(named) and all(each.category is ts.DataWarning for each in caught)


def for_new_rows(family, data, theta, dispersion=1.0):
    """Each row's log likelihood and expected outcome at these parameters."""
    model, table = ts.Model(outcome=family), as_table(data)
    (factor,) = bind(model, describe(model, table), table, CPU, training=False)
    theta, rows = CPU.tensor(theta).view(1, 1, -1), slice(0, table.rows)
    shared = {"beta": CPU.zeros(1, 1, 0), "log_dispersion": CPU.tensor([dispersion]).log()}
    scores = factor.score({"theta": theta}, shared, rows).flatten() + factor.log_jacobian
    return scores.numpy(), expected_outcomes(factor.model, theta, shared, rows).flatten().numpy()


@pytest.mark.parametrize("scale", [0.1, 1.2])
@pytest.mark.parametrize("kind", ["poisson", "binomial"])
def test_predictions_integrate_the_extra_variation_out(kind, scale):
    data, noise = {"y": np.array([0, 0, 3, 400]), "n": np.array([1, 20, 9, 900])}, np.linspace(-9, 9, 9001)[:, None]
    if kind == "poisson":
        family, mean = outcomes.Poisson("y", exposure="n", extra_variation=True), data["n"] * np.exp(scale * noise - 1)
        chances = stats.poisson.pmf(data["y"], mean)
    else:
        family, mean = outcomes.Binomial("y", trials="n", extra_variation=True), expit(scale * noise - np.ones(4))
        chances = stats.binom.pmf(data["y"], data["n"], mean)
    weights = stats.norm.pdf(noise[:, 0]) / stats.norm.pdf(noise).sum()
    scores, expected = for_new_rows(family, data, -1.0, scale)
    np.testing.assert_allclose(scores, np.log(weights @ chances), atol=2e-3)
    np.testing.assert_allclose(expected, weights @ mean, rtol=1e-5)


@pytest.mark.parametrize(("theta", "shape"), [(-1.0, 1.5), (-30.0, 0.02), (4.0, 0.3), (-2.0, 9.0)])
def test_with_a_shape_for_each_cluster_the_mean_time_is_restricted(theta, shape):
    family = outcomes.Weibull("y", shared_shape=False, theta=dist.Normal(0.0, 9.0))
    expected = for_new_rows(family, {"y": [1.0, 3.0]}, [theta, np.log(shape)])[1]
    area = integrate.quad(lambda t: np.exp(-np.exp(theta) * t**shape), 0, 3, points=[1e-6, 1e-4, 1e-2], epsabs=0)[0]
    np.testing.assert_allclose(expected, area, rtol=1e-5)


def test_a_quantile_outcome_is_simulated_from_its_own_likelihood():
    family, row = outcomes.Quantile("y", 0.9), {"y": CPU.tensor([-1.0, 0.5, 4.0]), "scale": CPU.tensor(0.7)}
    eta = CPU.zeros(3) + 0.3
    torch.testing.assert_close(family.distribution(eta, row).log_prob(row["y"]), family.log_likelihood(eta, row))


@pytest.mark.parametrize(
    "family",
    [
        outcomes.Quantile("y", 0.9, scale=dist.Gamma(2.0, 1.0), feedback=False),
        outcomes.NegativeBinomial("y", "years", dispersion=0.5),
        outcomes.Weibull("y", shared_shape=False),
        outcomes.Binomial("y", trials=3, extra_variation=True, extra_scale=dist.HalfNormal(2.0)),
        outcomes.Normal("y", spatial=ts.CAR("no", [(1, 2), (2, "x"), ("z", "z")], precision=dist.Gamma(2.0, 1.0))),
    ],
    ids=lambda family: type(family).__name__,
)
def test_a_config_holds_every_option(family, tmp_path):
    (tmp_path / "config.yaml").write_text(write_settings(settings_of_model(ts.Model(outcome=family))))
    again = model_of_settings(read_config(tmp_path / "config.yaml")).outcome
    assert repr(again) == repr(family) and (not family.spatial or again.spatial.graph == family.spatial.graph)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: outcomes.Quantile("y", 90), r"quantile must lie in \(0, 1\)"),
        (lambda: outcomes.Normal("y", feedback="no"), "feedback must be True or False"),
        (lambda: outcomes.Poisson("y", extra_scale=0.3), "turn on extra_variation"),
        (lambda: outcomes.Weibull("y", shared_shape=False, shape=1.0), "shape must be a prior"),
        (lambda: outcomes.Poisson("y", spatial="area"), "spatial must be a ts.CAR"),
        (lambda: outcomes.Categorical("y", spatial=ts.CAR("a", [(1, 2)])), "one predictor"),
        (lambda: model_of_settings({"outcome": "y", "family": "poisson", "spatial": "a"}), "--neighbours"),
        (lambda: model_of_settings({"gaussian": ["x"], "feedback": False}), "there is no outcome"),
    ],
)
def test_a_mistake_is_named(build, message):
    with pytest.raises(ts.InputError, match=message):
        build()
