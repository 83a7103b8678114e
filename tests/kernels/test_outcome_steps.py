"""The fused passes and steps of the common outcome families, against the torch forms on the same random numbers."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchslice as ts
from torchslice.kernels.dispatch import torch_forms_only
from torchslice.kernels.glm import coefficient_steps
from torchslice.kernels.mixture import draw_mixture
from torchslice.numerics.random import Rng

ROWS, NORMAL = 531, dist.Normal(0.5, 2.0)
FAMILIES = {
    "binary": ts.outcomes.Bernoulli("b", fixed_effects="w*"),
    "binary, learned": ts.outcomes.Bernoulli("b", fixed_effects="w0", theta="learned", main_effects=True),
    "binary, no effects": ts.outcomes.Bernoulli("b", theta="learned"),
    "binomial": ts.outcomes.Binomial("n", trials=400, fixed_effects="w*", theta=NORMAL, beta=NORMAL),
    "poisson": ts.outcomes.Poisson("n", exposure="t", fixed_effects="w*", theta="learned", main_effects=True),
    "negative binomial": ts.outcomes.NegativeBinomial("n", exposure="t", fixed_effects="w*", theta="learned"),
    "normal": ts.outcomes.Normal("y", fixed_effects="w*", theta="learned"),
    "normal, no effects": ts.outcomes.Normal("y"),
}


def engine_of(family, dtype):
    """The outcome is missing in some rows, and one has no exposure. One chain has empty slots."""
    rng = np.random.default_rng(0)
    group, w, t = rng.integers(4, size=ROWS), rng.normal(1.0, size=(ROWS, 3)), np.r_[0, rng.random(ROWS - 1)]
    eta = group - 2 + w @ [0.5, -0.3, 0.1]
    outcomes = {"b": eta + rng.logistic(size=ROWS) > 0, "n": rng.poisson(t * np.exp(eta + 1)), "y": rng.normal(eta)}
    frame = pd.DataFrame(outcomes, dtype=float).mask(rng.random((ROWS, 3)) < 0.1).join(pd.DataFrame(w).add_prefix("w"))
    frame.loc[1, "n"] = 300  # past the counts that are tallied
    frame = frame.assign(t=t, x=rng.normal(2.0 * group))
    options = {"initial_labels": np.stack([group, group // 2, group + 4 * (np.arange(ROWS) < 5)]), "search": False}
    model = ts.Model(ts.Gaussian("x"), outcome=family)
    return ts.Sampler(model, frame, chains=3, dtype=dtype, device="cpu", **options)._engine


def compare_steps(name, dtype, tolerance):
    engine = engine_of(FAMILIES[name], dtype)
    outcome, state, counts = engine.likelihood.outcome, engine.state, {}
    part, occupied = state.parts[-1], state.sizes > 0
    with engine.working():
        assert coefficient_steps(outcome._design)
        for seed in range(20):
            ours = outcome.update(part, state.labels, state.sizes, Rng(seed, engine.rng.device))
            with torch_forms_only():
                plain = outcome.update(part, state.labels, state.sizes, Rng(seed, engine.rng.device))
            torch.testing.assert_close(ours.moves, plain.moves)
            found, expected = (
                (each.part.clusters, each.part.shared, each.log_marginal[occupied]) for each in (ours, plain)
            )
            torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
            part, counts = ours.part, {move: counts.get(move, 0) + each.sum(1) for move, each in ours.moves.items()}
    assert all(accepted > 0 for accepted, _ in counts.values())
    assert any(accepted < tried for accepted, tried in counts.values())


@pytest.mark.parametrize("name", FAMILIES)
def test_the_steps_make_the_draws_of_the_torch_forms(name):
    compare_steps(name, "float64", 1e-6)


@pytest.mark.parametrize("name", ["binary", "binary, learned", "poisson"])
def test_so_they_do_in_float32(name):
    compare_steps(name, "float32", 1e-4)


@pytest.mark.parametrize("name", ["binary", "binomial", "poisson", "negative binomial", "normal"])
def test_the_scores_and_the_label_draw(name):
    engine = engine_of(FAMILIES[name], "float32")
    likelihood, state = engine.likelihood, engine.state

    def results():
        scorers = [factor.scorer(part.clusters, part.shared) for factor, part in likelihood.with_states(state)]
        uniform = Rng(0, engine.rng.device).uniform(3, ROWS, dtype=torch.float32)
        drawn = draw_mixture(scorers, state.sizes.log(), state.sizes > 9, state.labels, uniform, engine.compute)
        return *drawn, likelihood.outcome.score(state.parts[-1].clusters, state.parts[-1].shared, slice(7, 500))

    with engine.working():
        ours = results()
        with torch_forms_only():
            torch.testing.assert_close(ours, results(), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("options", [{"theta": 0.0}, {"beta": dist.Laplace(0.0, 1.0)}, {"extra_variation": True}])
def test_other_priors_and_terms_keep_the_torch_forms(options):
    engine = engine_of(ts.outcomes.Bernoulli("b", fixed_effects="w*", **options), "float32")
    with engine.working():
        assert engine.likelihood.outcome._design is None
