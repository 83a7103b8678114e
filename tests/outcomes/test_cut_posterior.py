"""With no feedback, the outcome's parameters follow their posterior given each partition."""

from dataclasses import replace

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import torchslice as ts
from tests.comparing import LIMIT, errors
from torchslice import outcomes
from torchslice.outcomes.regression import cut

pytestmark = pytest.mark.filterwarnings("ignore::torchslice.errors.DataWarning")
LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])


def engine_of(family, data, labels, chains):
    return ts.Sampler(ts.Model(outcome=family), data, chains=chains, initial_labels=labels, device="cpu")._engine


def updated(engine, part, labels=None):
    state = engine.state
    with engine.working():
        labels = state.labels if labels is None else labels
        return engine.likelihood.factors[-1].update(part, labels, state.sizes, engine.rng).part


def after_a_shuffle(family, data, labels, chains):
    """The first draw under `labels`, when the one before had a partition that explains nothing."""
    engine = engine_of(family, data, labels, chains)
    shuffled = engine.state.labels[:, np.random.default_rng(0).permutation(len(labels))]
    return engine.likelihood.factors[-1], updated(engine, updated(engine, engine.state.parts[-1], shuffled))


def assert_follows(draws, grid, log_density):
    mass = softmax(log_density)
    ranks = np.interp(np.asarray(draws), grid, mass.cumsum() - mass / 2)
    assert errors(ranks[:, None] < LEVELS, LEVELS, least=(0.025 / len(ranks)) ** 0.5).max() < LIMIT


@pytest.mark.parametrize("q", [0.01, 0.5, 0.99, 0.999])
def test_a_tail_quantile_far_from_the_pooled_one(q):
    sizes, scale = [400, 150, 10, 2, 1], 0.03
    labels = np.repeat(np.arange(5), sizes)
    y = np.array([0, 40, 10, -20, 5.0])[labels] + np.random.default_rng(0).normal(size=len(labels))
    family = outcomes.Quantile("y", q, scale=scale, theta=dist.Normal(0.0, 50.0), feedback=False)
    engine = engine_of(family, {"y": y}, labels, 800)
    model = engine.likelihood.factors[-1].model
    theta = model.centre + model.unit * engine.state.parts[-1].clusters["theta"]
    for cluster in range(5):
        own = y[labels == cluster]
        grid = np.quantile(own, q) + np.sinh(np.linspace(-11, 11, 4001)) / 100
        loss = ((own - grid[:, None]) * (q - (own < grid[:, None]))).sum(1) / scale
        density = stats.norm.logpdf(grid, 0, 50) - loss + np.log(np.gradient(grid))
        assert_follows(theta[:, cluster, 0], grid, density)


def test_each_clusters_own_shape_far_from_the_pooled_one():
    rng, labels = np.random.default_rng(1), np.repeat(np.arange(5), [200, 100, 30, 4, 1])
    t = np.array([1, 30, 0.02, 3, 1])[labels] * rng.weibull(np.array([0.5, 30, 3, 1, 1])[labels])
    event = (rng.random(len(t)) < 0.8) & (labels != 3)
    family = outcomes.Weibull("t", event="e", shared_shape=False, feedback=False)
    theta = engine_of(family, {"t": t, "e": event}, labels, 600).state.parts[-1].clusters["theta"].numpy()
    intercepts, log_shapes = np.linspace(-60, 40, 2501)[:, None], np.linspace(-5, 4, 901)
    for cluster in range(5):
        logs, seen = np.log(t / t.mean())[labels == cluster], event[labels == cluster]
        hazard = np.exp((intercepts + logsumexp(np.exp(log_shapes) * logs[:, None], 0)).clip(max=600))
        density = seen.sum() * (intercepts + log_shapes) + np.exp(log_shapes) * logs[seen].sum() - hazard
        density += stats.t.logpdf(intercepts, 7, 0, 2.5) + stats.norm.logpdf(log_shapes)
        assert_follows(theta[:, cluster, 0], intercepts[:, 0], logsumexp(density, 1))
        assert_follows(theta[:, cluster, 1], log_shapes, logsumexp(density, 0))


def test_levels_that_a_cluster_never_shows():
    counts = np.array([[0, 150, 0], [100, 0, 1], [0, 3, 3], [0, 0, 1]])
    labels, y = np.divmod(np.repeat(np.arange(12), counts.ravel()), 3)
    engine = engine_of(outcomes.Categorical("y", feedback=False), {"y": y}, labels, 1000)
    grid = np.linspace(-40, 40, 801)
    logits = np.stack(np.broadcast_arrays(0.0, grid[:, None], grid), -1)
    prior, logs = stats.t.logpdf(logits, 7, 0, 2.5).sum(2), logits - logsumexp(logits, 2, keepdims=True)
    for theta, own in zip(engine.state.parts[-1].clusters["theta"].unbind(1), counts, strict=False):
        for entry in range(2):
            assert_follows(theta[:, entry], grid, logsumexp(prior + logs @ own, 1 - entry))


def test_a_mode_at_the_end_of_a_narrow_prior():
    labels, y = np.repeat([0, 1], [200, 1]), np.arange(201) % 5 > 0
    family = outcomes.Bernoulli("y", theta=dist.Uniform(-0.125, 0.125), feedback=False)
    theta = engine_of(family, {"y": y}, labels, 1000).state.parts[-1].clusters["theta"]
    grid = np.linspace(-0.125, 0.125, 1001)
    assert_follows(theta[:, 0, 0], grid, stats.binom.logpmf(160, 200, expit(grid)))
    assert_follows(theta[:, 1, 0], grid, np.log(expit(-grid)))


def test_a_shared_shape_forgets_the_partition_before():
    rng, labels = np.random.default_rng(2), np.repeat([0, 1, 2], [200, 150, 50])
    t = np.array([1, 8, 0.1])[labels] * rng.weibull(6.0, 400)
    _, part = after_a_shuffle(outcomes.Weibull("t", feedback=False), {"t": t}, labels, 200)
    intercepts, log_shapes = np.linspace(-40, 40, 4001)[:, None], np.linspace(1, 2.4, 281)
    density = stats.norm.logpdf(log_shapes)
    for cluster in range(3):
        powers = np.exp(log_shapes) * np.log(t / t.mean())[labels == cluster, None]
        own = len(powers) * (intercepts + log_shapes) + powers.sum(0) - np.exp(intercepts + logsumexp(powers, 0))
        density += logsumexp(own + stats.t.logpdf(intercepts, 7, 0, 2.5), 0)
    assert_follows(part.shared["log_dispersion"], log_shapes, density)


def test_a_scale_forgets_the_partition_before():
    labels = np.repeat([0, 1], 150)
    y = 5000.0 * labels + np.random.default_rng(3).normal(size=300)
    family = outcomes.Normal("y", scale=dist.LogNormal(0.0, 5.0), feedback=False)
    factor, part = after_a_shuffle(family, {"y": y}, labels, 200)
    grid, squares = np.linspace(-1, 1, 2001), 150 * y.reshape(2, -1).var(1).sum()
    density = stats.norm.logpdf(grid, 0, 5) - 298 * grid - squares / 2 * np.exp(-2 * grid)
    assert_follows(factor.trace(part.shared)["scale"].log(), grid, density)


RING = ts.CAR("area", [(area, (area + 1) % 12) for area in range(12)])


def poisson(rng, eta):
    return rng.poisson(np.exp(eta))


def times(rng, eta):
    return np.exp(-eta / 2) * rng.weibull(4.0, len(eta))


def rough(rng, eta):
    return eta + rng.normal(0, 0.6, len(eta))


CASES = {
    "normal": (outcomes.Normal("y"), lambda rng, eta: rough(rng, 10 * eta), 2),
    "quantile": (outcomes.Quantile("y", 0.98), lambda rng, eta: rough(rng, 30 * eta), 1),
    "rare events": (outcomes.Bernoulli("y"), lambda rng, eta: rng.random(len(eta)) < expit(eta - 4), 2),
    "many effects": (outcomes.Bernoulli("y"), lambda rng, eta: rng.random(len(eta)) < expit(eta - 1), 12),
    "binomial": (outcomes.Binomial("y", trials=30), lambda rng, eta: rng.binomial(30, expit(eta)), 2),
    "levels": (outcomes.Categorical("y"), lambda rng, eta: np.digitize(eta + rng.logistic(size=len(eta)), [-1, 2]), 1),
    "poisson": (outcomes.Poisson("y"), lambda rng, eta: poisson(rng, 3 * eta), 2),
    "negative binomial": (outcomes.NegativeBinomial("y"), lambda rng, eta: poisson(rng, rough(rng, 2 * eta + 2)), 2),
    "extra variation": (
        outcomes.Poisson("y", extra_variation=True),
        lambda rng, eta: poisson(rng, rough(rng, eta + 2)),
        1,
    ),
    "weibull": (outcomes.Weibull("y", event="event"), times, 2),
    "cluster shapes": (outcomes.Weibull("y", event="event", shared_shape=False), times, 1),
    "spatial": (outcomes.Poisson("y", spatial=RING), lambda rng, eta: poisson(rng, eta + 1), 1),
}


def random_table(name, seed):
    """A family, a table with three clusters that its column x makes certain, and their labels."""
    family, outcome, effects = CASES[name]
    rng = np.random.default_rng([seed, *name.encode()])
    labels = np.repeat(np.arange(3), rng.integers([100, 50, 20], [160, 100, 50]))
    w, area = rng.normal(size=(len(labels), effects)) + labels[:, None] / 2, rng.integers(12, size=len(labels))
    eta = rng.permutation([-2, 0, 2.0])[labels] + w @ rng.normal(0, 0.5 / effects**0.5, effects)
    data = {"x": 1000.0 * labels + rng.normal(size=len(labels)), "w": w, "area": area}
    data |= {"y": outcome(rng, eta + np.sin(area / 2) * bool(family.spatial)), "event": rng.random(len(eta)) < 0.8}
    return replace(family, fixed_effects="w"), data, labels


def parameters(factor, part, labels, first_rows):
    """`[chains, values]`: the θ of the clusters of some rows, and all that is traced."""
    theta = part.clusters["theta"][torch.arange(len(labels))[:, None], labels[:, first_rows]]
    return torch.cat([each.reshape(len(labels), -1) for each in (theta, *factor.trace(part.shared).values())], 1)


def assert_same_distribution(first, second):
    """Each is `[draws, chains, values]`. Compares how often they fall below quantiles of the two together."""
    limits = np.quantile(
        np.concatenate([each.reshape(-1, each.shape[2]) for each in (first, second)]), [0.1, 0.5, 0.9], 0
    )
    shares = [(np.asarray(each)[:, :, None] < limits).mean(0) for each in (first, second)]
    error = np.sqrt(sum(each.var(0, ddof=1) / len(each) for each in shares))
    assert (np.abs(shares[0].mean(0) - shares[1].mean(0)) < LIMIT * error).all()


@pytest.mark.parametrize("name", CASES)
def test_where_the_partition_is_certain_feedback_changes_nothing(name):
    family, data, labels = random_table(name, seed=0)
    first_rows, found = np.unique(labels, return_index=True)[1], []
    block = ts.Gaussian("x", prior=ts.NormalInverseWishart(mean=0.0, kappa=1e-6, df=50.0, scale=50.0))
    for feedback, warmup, draws in ((True, 60, 30), (False, 0, 3)):
        model = ts.Model(block, outcome=replace(family, feedback=feedback), process=ts.DirichletProcess(1e-100))
        sampler = ts.Sampler(
            model, data, chains=30, initial_labels=labels, search=False, split_merge=0.01, device="cpu"
        )
        sampler.warmup(warmup)
        factor, drawn = sampler._engine.likelihood.factors[-1], []
        for _ in range(draws):
            assert (sampler.step()["clusters"] == 3).all()
            state = sampler._engine.state
            drawn.append(parameters(factor, state.parts[-1], state.labels, first_rows))
        found.append(torch.stack(drawn))
    assert_same_distribution(*found)


def test_draws_that_do_not_arrive_are_counted(monkeypatch):
    family, data, _ = random_table("poisson", seed=0)
    model, quick = ts.Model(outcome=replace(family, feedback=False)), {"warmup": 1, "draws": 4, "search": False}
    assert not cut.distrust(ts.fit(model, data, **quick).acceptance)
    monkeypatch.setattr(cut, "_MAX_STAGES", 1)
    monkeypatch.setattr(cut, "_LEAST_PROGRESS", 7.0)  # more than one stage can make
    assert "100% of the draws" in cut.distrust(ts.fit(model, data, **quick).acceptance)[0]
