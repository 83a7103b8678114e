"""Inner sweeps and batches of split-merge tries against the listing, and broken on purpose."""

import numpy as np
import pytest
import torch

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import CODES, LIMIT, X, Y, assert_matches, sample, table, worst_error
from torchslice.mcmc import inner_sweeps
from torchslice.mcmc.moves.split_merge import try_in_batches
from torchslice.mcmc.statistics import collapse

HOLED = X.copy()
HOLED[[0, 3, 6, 6], [1, 0, 0, 1]] = np.nan
CATEGORICAL = ts.Model(ts.Categorical("c*"), process=ts.DirichletProcess(alpha=1.0))
EFFORT = {"chains": 400, "warmup": 25, "draws": 20, "split_merge": 0.25}


def categorical_listing():
    return exact.Listing.of(7, exact.pitman_yor(1.0), exact.categorical(CODES, 3))


@pytest.mark.usefixtures("form")
def test_two_blocks_with_missing_cells_and_an_outcome():
    model = ts.Model(
        ts.Categorical("c*"),
        ts.Gaussian("x*"),
        outcome=ts.outcomes.Bernoulli("y"),
        process=ts.PitmanYor(alpha=0.5, discount=0.3),
    )
    terms = exact.categorical(CODES, 3), exact.default_gaussian(HOLED), exact.bernoulli(Y)
    listing = exact.Listing.of(7, exact.pitman_yor(0.5, 0.3), *terms)
    assert_matches(model, table(x=HOLED), listing, inner_sweeps=3, **EFFORT)


@pytest.mark.parametrize("scheme", ["polya_urn", "blocked"])
def test_the_other_schemes(scheme):
    effort = {"warmup": 100, "split_merge": None} if scheme == "blocked" else {}
    assert_matches(CATEGORICAL, table(), categorical_listing(), scheme=scheme, inner_sweeps=2, **EFFORT | effort)


@pytest.mark.usefixtures("form")
@pytest.mark.parametrize("broken", [False, True])
def test_an_inner_sweep_with_wrong_anchors_misses_the_listing(monkeypatch, broken):
    if broken:
        monkeypatch.setattr(inner_sweeps, "highest", lambda priorities, state: 0.75 * state.sizes.sign().float())
    worst, _ = worst_error(*sample(CATEGORICAL, table(), inner_sweeps=4, **EFFORT), categorical_listing())
    assert (worst > LIMIT) == broken


def test_batches_of_thorough_tries_alone_match_the_listing():
    model = ts.Model(ts.Gaussian("x*"), process=ts.DirichletProcess(alpha=1.0))
    engine = ts.Sampler(model, table(), chains=500)._engine
    likelihood, draws = engine.likelihood, []
    with engine.working():
        state = collapse(likelihood, engine.state)
        for _ in range(25):
            state, counts = try_in_batches(likelihood, engine.scheme.process, state, engine.rng, 4, thorough=True)
            assert ((counts["split"] + counts["merge"])[1] == 4).all()
            draws.append(state.labels)
    listing = exact.Listing.of(7, exact.pitman_yor(1.0), exact.default_gaussian(X))
    assert worst_error(torch.stack(draws[15:], 1).cpu().numpy(), {}, listing)[0] < LIMIT
