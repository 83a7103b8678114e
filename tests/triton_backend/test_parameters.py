"""The steps that draw parameters, against their torch forms from the same seed."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchslice as ts
from tests.triton_backend.harness import DEVICE, checked, gpu_tiles, listed
from torchslice.backends.triton.backend import TritonBackend
from torchslice.kernels.births import Choices, Openings, choose_births
from torchslice.numerics.groups import count_labels
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression import main_effects

ROWS, SLOTS, CHAINS = 150, 37, 3
pytestmark = pytest.mark.filterwarnings("ignore:Heavy ties")


def table(dims):
    """Its last Gaussian column has a point mass, and so a fixed scale. The first row lacks every cell."""
    rng = np.random.default_rng(dims)
    group = np.arange(ROWS) % 3
    values = rng.normal(size=(ROWS, dims)) @ rng.normal(size=(dims, dims)) + 3 * group[:, None]
    values[:, 2:][:, -1:] *= rng.random((ROWS, 1)) < 0.4
    frame = pd.DataFrame(values).add_prefix("g")
    frame = frame.assign(**{f"c{size}": (group + rng.integers(size // 2 + 1, size=ROWS)) % size for size in (2, 9)})
    frame = frame.mask(rng.random(frame.shape) < 0.15)
    frame.iloc[0] = np.nan
    return frame.assign(start=np.where(np.arange(ROWS) < SLOTS, np.arange(ROWS), group))


def started(model, frame, **options):
    """An engine of the torch forms whose slots are large, small and empty, and whose chains differ."""
    sampler = ts.Sampler(model, frame, chains=CHAINS, initial_labels="start", backend="torch", device=DEVICE, **options)
    engine = sampler._engine
    engine.sweeps = 10  # the priors are learned from the sixth on
    engine.sweep(), engine.sweep()
    with engine.working():
        engine.state = engine.state.widened(max(SLOTS, engine.state.width + 1))
    return engine


def compared(engine, step, seeds=(0,), tolerance=1e-8):
    """The results of `step(rng)` for each seed, once the Triton forms have been seen to give the same."""
    results = []
    for seed in seeds:
        ours, theirs = Rng(seed, DEVICE), Rng(seed, DEVICE)
        with engine.working():
            results.append(step(theirs))
            with TritonBackend(DEVICE).active(), gpu_tiles(), checked(), listed() as launches:
                found = step(ours)
        assert launches and torch.equal(ours.uniform(2), theirs.uniform(2))
        torch.testing.assert_close(found, results[-1], rtol=tolerance, atol=tolerance)
    return results


def both_decisions(counts):
    accepted, tried = sum(counts).sum(1).tolist()
    return 0 < accepted < tried


def block_of(model, dims):
    engine = started(ts.Model(model), table(dims), dtype="float64")
    return engine, engine.likelihood.blocks[0], engine.state.parts[0]


@pytest.mark.parametrize("prior", ["learned", 0.3])
def test_the_marginals_of_categorical_columns(prior):
    engine, block, part = block_of(ts.Categorical("c*", prior=prior), 1)
    compared(engine, lambda _: block.column_marginals(part.statistics, part.shared))


@pytest.mark.parametrize("step", [10, 11])
def test_a_learned_dirichlet_prior(step):
    engine, block, part = block_of(ts.Categorical("c*", prior="learned"), 1)
    results = compared(engine, lambda rng: block.sample_hyperparameters(part, engine.state.sizes, rng, step), range(2))
    assert both_decisions(moves["dirichlet_concentration"] for _, moves in results)


@pytest.mark.parametrize(
    ("dims", "prior"),
    [(1, "learned"), (3, "learned"), (2, ts.NormalInverseWishart(mean=1.0, kappa=0.5, df=4.0, scale=2.0))],
)
def test_a_full_gaussian(dims, prior):
    engine, block, part = block_of(ts.Gaussian("g*", prior=prior), dims)
    rows = torch.arange(CHAINS * 4, device=DEVICE).view(CHAINS, 4)

    def steps(rng):
        update = block.update(part, engine.state.labels, engine.state.sizes, rng)
        return update.part.clusters, update.log_marginal, block.sample_singleton(rows, {}, part.shared, rng)

    compared(engine, steps)
    if prior == "learned":
        compared(engine, lambda _: block.log_prior_predictive(slice(0, 45), {}, part.shared))


@pytest.mark.parametrize(("dims", "step"), [(1, 10), (3, 10), (3, 11)])
def test_a_learned_wishart_prior(dims, step):
    engine, block, part = block_of(ts.Gaussian("g*", prior="learned"), dims)
    assert block.hyperprior.free_count == min(dims, 2)
    results = compared(engine, lambda rng: block.sample_hyperparameters(part, engine.state.sizes, rng, step), range(3))
    assert step == 10 or both_decisions(moves["gaussian_df"] for _, moves in results)


def test_a_typical_covariance_under_its_floor_is_rejected():
    engine, block, part = block_of(ts.Gaussian("g*", prior="learned"), 2)
    with engine.working():
        block.hyperprior.floor += 100
        block.hyperprior.free_floor = block.hyperprior.floor.diag()
    [(shared, _)] = compared(engine, lambda rng: block.sample_hyperparameters(part, engine.state.sizes, rng, 10))
    assert torch.equal(shared["typical"], part.shared["typical"])


@pytest.mark.parametrize("window", [slice(0, 700), slice(250, 530)])
def test_the_births_and_deaths(window):
    rng, rows = Rng(0, DEVICE), 700
    labels = rng.uniform(2, rows).square_().mul_(300).long()  # many are singletons, and some slots are empty
    sizes, picks = count_labels(labels, 300), rng.uniform(2, rows).mul_(300).long()
    drawn = (rng.uniform(2, count, dtype=torch.float32) for count in (rows, rows, 300))
    choices, size = Choices(picks, *drawn), window.stop - window.start
    openings = Openings(rng.normal(1, size, dtype=torch.float32), rng.uniform(2, size), rng.normal(2))
    expected = choose_births(labels, sizes, choices, openings, window.start)
    with gpu_tiles(), checked():
        found = TritonBackend(DEVICE).choose_births(labels, sizes, choices, openings, window.start)
    assert all(map(torch.equal, found, expected)) and expected[0].any() and expected[1].any()


OUTCOMES = {
    "binary": lambda **options: ts.outcomes.Bernoulli("ill", **options),
    "binomial": lambda **options: ts.outcomes.Binomial("count", trials="trials", **options),
    "Poisson": lambda **options: ts.outcomes.Poisson("count", **options),
    "negative binomial": lambda **options: ts.outcomes.NegativeBinomial("count", **options),
    "normal": lambda **options: ts.outcomes.Normal("height", **options),
}


def outcome_of(family, dtype="float64", **options):
    """A tenth of the outcomes are missing."""
    rng = np.random.default_rng(0)
    effects = pd.DataFrame(rng.normal(size=(ROWS, 3))).add_prefix("w")
    eta = np.arange(ROWS) % 3 - 1 + effects.w0 / 2
    count = rng.poisson(np.exp(eta))
    outcomes = pd.DataFrame({"ill": 1.0 * (count > 0), "count": count, "height": rng.normal(eta)})
    outcomes[rng.random(ROWS) < 0.1] = np.nan
    frame = pd.concat([table(1), effects, outcomes], axis=1).assign(trials=count + 3)
    model = ts.Model(ts.Categorical("c[29]"), ts.Gaussian("g0", diagonal=True), outcome=OUTCOMES[family](**options))
    engine = started(model, frame, dtype=dtype)
    return engine, engine.likelihood.outcome, engine.state.parts[-1]


@pytest.mark.parametrize("family", OUTCOMES)
def test_the_passes_of_an_outcome(family):
    engine, outcome, part = outcome_of(family, "float32", fixed_effects="w*")
    theta = part.clusters["theta"].clone()
    if family in ("binary", "binomial"):  # where the exponential overflows
        theta[:, :2, 0] = theta.new_tensor([-800.0, 800.0])

    def passes(_):
        scores = outcome.score({"theta": theta}, part.shared, slice(7, ROWS))
        return scores, outcome.model.rows(part.shared).terms(theta, engine.state.labels)

    compared(engine, passes, tolerance=1e-5)


def update_of(engine, outcome, part, rng):
    update = outcome.update(part, engine.state.labels, engine.state.sizes, rng)
    return update.part.clusters, update.part.shared, update.log_marginal, update.moves


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("binary", {"fixed_effects": "w*", "theta": "learned"}),
        ("binomial", {"theta": "learned"}),
        ("Poisson", {"fixed_effects": "w0", "theta": dist.Normal(0.5, 2.0), "beta": dist.Normal(0.0, 0.3)}),
        ("normal", {"fixed_effects": "w*", "theta": "learned"}),
    ],
)
def test_the_steps_of_an_outcome(family, options):
    engine, outcome, part = outcome_of(family, **options)
    results = compared(engine, lambda rng: update_of(engine, outcome, part, rng), range(2), tolerance=1e-6)
    assert both_decisions(moves["theta"] for *_, moves in results)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "options", "follows"),
    [
        ("binary", {"fixed_effects": "w*", "theta": "learned"}, 1.0),
        ("binary", {"fixed_effects": "w*", "theta": "learned"}, 0.0),
        ("negative binomial", {}, 1.0),
    ],
)
def test_the_steps_of_main_effects(monkeypatch, family, options, follows):
    """The angle is long enough for some trajectories to be rejected."""
    monkeypatch.setattr(main_effects, "_FOLLOWING_SHARE", follows)
    engine, outcome, part = outcome_of(family, main_effects=True, **options)
    shared = part.shared | {"leapfrog_step": part.shared["leapfrog_step"].new_tensor([0.05, 0.6, 1.4])}
    given = part.clusters["theta"], shared, engine.state.labels, engine.state.sizes
    results = compared(engine, lambda rng: outcome.main.update(*given, rng), range(2))
    assert both_decisions(counts for *_, moves in results for counts in moves.values())
