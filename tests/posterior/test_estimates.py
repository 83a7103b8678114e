"""Reported values under log links, and what must hold of every summary of every family."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchslice as ts
from tests.studies import same_partition
from torchslice.numerics.groups import map_tensors
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.estimates import mean_of_draws

outcomes = ts.outcomes


class NegativeBinomial(outcomes.Family):
    def distribution(self, eta, row):
        return dist.NegativeBinomial(5.0, logits=eta - np.log(5.0), validate_args=False)


def two_groups(rows):
    rng, side = np.random.default_rng(0), np.arange(rows) % 2
    times, ends = rng.exponential(np.where(side, 5, 20)), rng.uniform(0, 15, rows)
    columns = {f"c{j}": (rng.random(rows) < np.where(side, 0.85, 0.15)).astype(int) for j in range(6)}
    counts = rng.poisson(np.where(side, 6, 1))
    return pd.DataFrame(columns | {"t": np.minimum(times, ends), "e": (times <= ends).astype(int), "y": counts}), side


LOG_LINKS = {
    "weibull": outcomes.Weibull("t", event="e"),
    "weibull, wide prior": outcomes.Weibull("t", event="e", theta=dist.Normal(0.0, 10.0)),
    "poisson, wide prior": outcomes.Poisson("y", theta=dist.Normal(0.0, 10.0)),
    "custom": NegativeBinomial("y"),
}


@pytest.mark.parametrize("name", LOG_LINKS)
def test_means_under_a_log_link_are_those_of_the_data(name):
    family, (frame, side) = LOG_LINKS[name], two_groups(600)
    totals = frame.groupby(side).sum()
    truth = (totals.t / totals.e if family.column == "t" else totals.y / 300).tolist()  # maximum likelihood
    model = ts.Model(ts.Categorical("c*"), outcome=family)
    posterior = ts.fit(model, frame, chains=8, warmup=30, draws=50, initial_labels=side, search=False, split_merge=0.1)
    new = pd.DataFrame({f"c{j}": [0, 1] for j in range(6)} | {"e": 1, family.column: np.nan})
    predicted = posterior.predict(new).mean.tolist()
    assert predicted == pytest.approx(truth, rel=0.35)
    # A side's profile also averages in the other side's risk, for its rows that are misplaced.
    # Under the wide prior, censored rows also form clusters that never fail. Long runs put the risks 1.4 and 1.8
    # times above the data's own, where a plain mean of the draws would be in the thousands.
    expected = np.multiply(truth, [1.4, 1.8]) if name == "weibull, wide prior" else truth
    assert posterior.profiles(side).query("kind == 'risk'")["mean"].tolist() == pytest.approx(expected, rel=0.5)
    assert posterior.impute(new)[family.column].tolist() == pytest.approx(predicted)
    assert posterior.predict(pd.concat([new, *[frame] * 4])).mean[:2].tolist() == pytest.approx(predicted, rel=1e-4)


def test_a_rare_cluster_keeps_its_extreme_rate():
    rng, rare = np.random.default_rng(0), np.arange(300) < 6
    frame = pd.DataFrame({"x": 30 * rare + rng.normal(size=300), "y": rng.poisson(np.where(rare, 900, 1))})
    model = ts.Model(ts.Gaussian("x"), outcome=outcomes.Poisson("y"))
    posterior = ts.fit(model, frame, chains=4, warmup=20, draws=20, initial_labels=rare.astype(int), search=False)
    assert posterior.predict({"x": [0.0, 30.0]}).mean.tolist() == pytest.approx([1, 900], rel=0.2)
    risks = posterior.profiles(rare).query("kind == 'risk'")["mean"]
    assert risks.tolist() == pytest.approx(frame.y.groupby(rare).mean().tolist(), rel=0.03)


def test_winsorising_leaves_a_wide_posterior_alone_and_tames_a_wild_draw():
    sd = np.log(20) / (2 * 1.96)
    values = (sd * torch.special.ndtri((torch.arange(10**5).double() + 0.5) / 10**5)).exp()
    weights = torch.tensor([1e-5], dtype=torch.float64)
    assert mean_of_draws(values, weights, 0.0) == pytest.approx(np.exp(sd**2 / 2), rel=0.01)
    assert mean_of_draws(values.index_fill(0, torch.tensor(0), 1e30), weights, 0.0) < 1.01 * np.exp(sd**2 / 2)


FAMILIES = {
    "bernoulli": (outcomes.Bernoulli, {}, lambda rng, eta: rng.random(len(eta)) < 1 / (1 + np.exp(-eta))),
    "binomial": (outcomes.Binomial, {"trials": 9}, lambda rng, eta: rng.binomial(9, 1 / (1 + np.exp(-eta)))),
    "categorical": (outcomes.Categorical, {}, lambda rng, eta: np.digitize(eta + rng.normal(size=len(eta)), [-1, 1])),
    "normal": (outcomes.Normal, {}, lambda rng, eta: rng.normal(100 * eta, 30)),
    "poisson": (outcomes.Poisson, {"exposure": 2.0}, lambda rng, eta: rng.poisson(np.exp(eta))),
    "weibull": (outcomes.Weibull, {"event": "e"}, lambda rng, eta: rng.exponential(np.exp(eta))),
    "custom": (NegativeBinomial, {}, lambda rng, eta: rng.poisson(np.exp(eta))),
}


def random_run(name, seed):
    """A small table with missing cells, under a random process, blocks and prior."""
    rng = np.random.default_rng([seed, list(FAMILIES).index(name)])
    rows, (family, options, simulate) = rng.integers(15, 50), FAMILIES[name]
    truth = np.arange(rows) % 3
    frame = pd.DataFrame(
        {"x0": rng.normal(3 * truth), "x1": rng.lognormal(truth), "c": rng.binomial(2, 0.1 + 0.4 * truth)}
    )
    frame = frame.mask(rng.random(frame.shape) < 0.1)
    frame = frame.assign(y=simulate(rng, 2.0 * truth - 2), w=rng.normal(size=rows), e=rng.integers(2, size=rows))
    priors = [None, dist.Normal(0.0, 10.0), dist.Cauchy(0.0, 2.5), dist.Uniform(-8.0, 8.0)]
    gaussian = ts.Gaussian("x*", diagonal=bool(rng.integers(2)), transform={"x1": "log"} if seed else None)
    model = ts.Model(
        ts.Categorical("c", select=bool(rng.integers(2))),
        gaussian,
        outcome=family("y", fixed_effects="w", theta=priors[rng.integers(4)], **options),
        process=[ts.DirichletProcess(), ts.PitmanYor(1.0, 0.4)][rng.integers(2)],
    )
    return ts.fit(model, frame, chains=6, warmup=6, draws=10, search=False, seed=seed), frame


def with_chains_reordered(posterior, order):
    whole = posterior._analysis
    draws = replace(
        whole.draws, **{key: map_tensors(lambda v: v[order], getattr(whole.draws, key)) for key in ("blocks", "kept")}
    )
    return ts.Posterior(Analysis(whole.model, whole.schema, whole.options, draws))


@pytest.fixture(scope="module", params=[(name, seed) for name in FAMILIES for seed in range(2)], ids=str)
def run(request):
    return random_run(*request.param)


def test_every_value_lies_within_its_interval(run):
    posterior, frame = run
    for level in (0.95, 0.1):
        found = posterior.predict(frame, level=level)
        assert ((found.lower <= found.mean) & (found.mean <= found.upper) & found.upper.isfinite()).all()
        assert posterior.profiles(level=level).eval("lower <= mean <= upper < inf").all()
    assert posterior.summary().eval("lower <= mean <= upper").all()


def test_probabilities_sum_to_one(run):
    posterior, frame = run
    profiles = posterior.profiles()
    assert profiles.query("kind == 'share'")["mean"].sum() == pytest.approx(1)
    assert np.allclose(profiles.query("column == 'c'").groupby("cluster")["mean"].sum(), 1)
    if isinstance(posterior.model.outcome, outcomes.Categorical):
        assert np.allclose(profiles.query("kind == 'risk'").groupby("cluster")["mean"].sum(), 1)
        assert np.allclose(posterior.predict(frame).mean.sum(1), 1)


def test_the_order_of_the_chains_changes_no_summary(run):
    posterior, frame = run
    other = with_chains_reordered(posterior, [3, 5, 4, 0, 2, 1])
    assert same_partition(other.partition(), posterior.partition())
    assert same_partition(other.partition(clusters=2), posterior.partition(clusters=2))
    assert torch.equal(other.similarity(), posterior.similarity())
    assert torch.allclose(other.certainty(), posterior.certainty())
    from_draws = posterior.profiles().query("kind != 'predicted_risk'").reset_index(drop=True)  # `other` has no table
    pd.testing.assert_frame_equal(other.profiles(), from_draws.assign(observed=np.nan, cells=np.nan))
    pd.testing.assert_frame_equal(other.summary(), posterior.summary())
    # Each draw is paired with other prior draws of a new cluster's θ, which is Monte Carlo error.
    first, second = posterior.predict(frame), other.predict(frame)
    assert ((first.mean - second.mean).abs() < 0.1 * (first.upper - first.lower)).all()
