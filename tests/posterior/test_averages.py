"""Averages keep what the data show, limit what they do not, and summarise a mixture as a whole."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize

import torchslice as ts
from torchslice.outcomes import mixture_quantile

outcomes = ts.outcomes


def fit(outcome, frame, labels, seed=0, draws=30):
    model = ts.Model(ts.Gaussian("x*"), outcome=outcome)
    start = {"initial_labels": np.asarray(labels, int), "search": False, "inner_sweeps": 0}
    return ts.fit(model, frame, chains=4, warmup=10, draws=draws, seed=seed, **start)


def lines(posterior, partition, kind):
    return posterior.profiles(partition).query("kind == @kind")


class Counts(outcomes.Family):
    def distribution(self, eta, row):
        return dist.Poisson(eta.exp(), validate_args=False)


def chance(size):
    return size / (size + 100)


FAMILIES = {
    "bernoulli": (outcomes.Bernoulli, {}, lambda rng, size, n: rng.random(len(n)) < chance(20 * size)),
    "categorical": (outcomes.Categorical, {}, lambda rng, size, n: rng.binomial(2, chance(20 * size))),
    "binomial": (outcomes.Binomial, {"trials": "n"}, lambda rng, size, n: rng.binomial(n, chance(size))),
    "poisson": (outcomes.Poisson, {"exposure": "n"}, lambda rng, size, n: rng.poisson(size * n / 100)),
    "extra variation": (outcomes.Poisson, {"extra_variation": True}, lambda rng, size, n: rng.poisson(3 * size)),
    "negative binomial": (outcomes.NegativeBinomial, {}, lambda rng, size, n: rng.poisson(rng.gamma(6, size))),
    "normal": (outcomes.Normal, {}, lambda rng, size, n: rng.normal(size, 0.5)),
    "weibull": (outcomes.Weibull, {}, lambda rng, size, n: size * rng.weibull(3, len(n))),
    "cluster shapes": (outcomes.Weibull, {"shared_shape": False}, lambda rng, size, n: size * rng.weibull(3, len(n))),
    "custom": (Counts, {}, lambda rng, size, n: rng.poisson(size)),
}


def random_table(name, seed):
    """Two groups, and for a seed above 0 a rare extreme one. Only from seed 2 do the covariates show it."""
    rng = np.random.default_rng([seed, list(FAMILIES).index(name)])
    rows = rng.integers(400, 600)
    rare, side = np.arange(rows) < (seed > 0) * rng.integers(6, 13), rng.integers(2, size=rows)
    side[rare] = 0  # across both groups its one normal would put its mass in the gap, where no fitted row lies
    frame = pd.DataFrame(rng.normal(size=(rows, rng.integers(1, 4)))).add_prefix("x")
    frame["x0"] += 6 * side + 20 * rare * (seed > 1)
    frame = frame.assign(w=rng.normal(size=rows), n=rng.integers(100, 300, rows))
    size = np.where(rare, rng.uniform(100, 200), 1 + side) * np.exp(0.1 * frame.w.to_numpy())
    frame["y"] = FAMILIES[name][2](rng, size, frame.n.to_numpy()).astype(float)
    return frame, np.where(rare, 2, side)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", FAMILIES)
def test_the_mean_prediction_is_near_the_mean_outcome(name, seed):
    (frame, labels), (family, options, _) = random_table(name, seed), FAMILIES[name]
    posterior = fit(family("y", fixed_effects="w" if seed != 1 else (), **options), frame, labels, seed, draws=15)
    seen = frame.y / frame.n if name == "binomial" else frame.y
    seen = pd.get_dummies(seen).mean().to_numpy() if name == "categorical" else seen.mean()
    np.testing.assert_allclose(posterior.predict(frame).mean.mean(0), seen, rtol=0.15, atol=0.003)
    np.testing.assert_allclose(posterior._analysis.rows.risks.fitted.mean(0), seen, rtol=0.15, atol=0.003)
    everyone = lines(posterior, np.zeros(len(frame)), "predicted_risk")
    np.testing.assert_allclose(everyone["mean"], seen, rtol=0.15, atol=0.003)


def test_a_rare_high_rate_that_no_covariate_shows_counts_in_full():
    rng, side, rare = np.random.default_rng(0), np.arange(1000) % 2, np.arange(1000) < 20
    frame = pd.DataFrame({"x": rng.normal(size=1000) + 8 * side, "y": rng.poisson(np.where(rare, 15, 0.1))})
    posterior, seen = fit(outcomes.Poisson("y"), frame, side + 2 * rare), frame.y.groupby(side).mean().to_numpy()
    assert lines(posterior, side, "risk")["mean"].tolist() == pytest.approx(seen, rel=0.08)
    found = posterior.predict({"x": [0.0, 8.0]}).to_frame()
    assert ((found.lower < seen) & (seen < found.upper)).all()


def survival_table(seed):
    rng = np.random.default_rng(seed)
    frail = rng.integers(2, size=600)
    life, follow = rng.exponential(np.where(frail, 2, 8)), rng.uniform(1, 6, 600)
    frame = pd.DataFrame((rng.random((600, 5)) < 0.15 + 0.7 * frail[:, None]).astype(int)).add_prefix("item")
    return frame.assign(time=np.minimum(life, follow), status=(life < follow).astype(int)), frail


@pytest.mark.parametrize("seed", [0, 2])
def test_mean_and_median_survival_have_intervals_near_the_plain_ones(seed):
    frame, frail = survival_table(seed)
    model = ts.Model(ts.Categorical("item*"), outcome=outcomes.Weibull("time", event="status", shape=1.0))
    posterior = ts.fit(model, frame, chains=4, warmup=30, draws=80, initial_labels=frail, search=False)
    side = (frame.filter(like="item").sum(axis=1) > 2).to_numpy()
    totals = frame.groupby(side).sum()
    spread = np.exp(np.outer(totals.status**-0.5, [0, -1.96, 1.96]))
    plain = (totals.time / totals.status).to_numpy()[:, None] * spread
    for kind, share in {"risk": 1, "median": np.log(2)}.items():
        np.testing.assert_allclose(lines(posterior, side, kind)[["mean", "lower", "upper"]], share * plain, rtol=0.2)


@pytest.mark.parametrize("shared_shape", [True, False])
def test_the_median_time_is_that_of_the_rows_together(shared_shape):
    rng, group = np.random.default_rng(0), np.arange(450) % 3
    frame = pd.DataFrame({"x": rng.normal(10 * group), "t": rng.weibull(2, 450) * np.array([1, 3, 50])[group]})
    posterior = fit(outcomes.Weibull("t", shared_shape=shared_shape), frame, group, draws=15)
    partition = (group == 2) & (np.arange(450) < 225)
    found = lines(posterior, partition, "median")
    assert found["mean"].tolist() == pytest.approx(frame.t.groupby(partition).median().tolist(), rel=0.15)
    assert found.overall.tolist() == pytest.approx([frame.t.median()] * 2, rel=0.15)


def test_the_median_of_a_weibull_mixture_matches_scipy():
    rng = np.random.default_rng(0)
    intercepts, shapes = rng.normal(0, 4, (3, 5)), rng.lognormal(size=(3, 5))
    weights = rng.dirichlet(np.full(5, 0.5), (3, 4))
    found = mixture_quantile.weibull_median(torch.tensor(intercepts), torch.tensor(shapes), torch.tensor(weights).mT)
    for draw, at in np.ndindex(3, 4):
        given = (intercepts[draw], shapes[draw], weights[draw, at])
        with np.errstate(over="ignore"):
            root = optimize.brentq(lambda u, a, b, w: np.exp(-np.exp(a + b * u)) @ w - 0.5, -200, 200, given)
        assert float(found[draw, at].log()) == pytest.approx(root, abs=1e-5)


@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.9])
def test_the_right_share_of_a_cluster_lies_below_its_quantile(quantile):
    rng, side, layer = np.random.default_rng(0), np.arange(600) % 2, np.digitize(np.arange(600), [360, 480])
    frame = pd.DataFrame({"x": rng.normal(8 * side), "y": rng.normal(100 + 15 * side + 30 * layer, 3)})
    posterior = fit(outcomes.Quantile("y", quantile), frame, side + 2 * layer, draws=15)
    found = lines(posterior, side, "risk")
    below = (frame.y < found["mean"].to_numpy()[side]).groupby(side).mean()
    assert below.tolist() == pytest.approx([quantile] * 2, abs=0.05)
    assert (frame.y < found.overall.iloc[0]).mean() == pytest.approx(quantile, abs=0.05)


def test_a_fitted_quantile_is_at_the_rows_own_effects():
    rng, side, high = np.random.default_rng(0), np.arange(400) % 2, np.arange(400) < 120
    frame = pd.DataFrame({"x": rng.normal(8 * side), "w": rng.normal(2 * side)})
    noise = rng.normal(40 * high, 2)
    frame["y"] = 10 * frame.w + noise
    posterior = fit(outcomes.Quantile("y", 0.9, fixed_effects="w"), frame, side + 2 * high, draws=15)
    risks = torch.tensor(lines(posterior, side, "risk")[["mean"]].to_numpy())
    fitted = posterior._analysis.rows.risks.fitted_risks(torch.tensor(side), None, torch.arange(2), risks)
    np.testing.assert_allclose(fitted[:, 0], 10 * frame.w.groupby(side).mean() + np.quantile(noise, 0.9), atol=1.5)
