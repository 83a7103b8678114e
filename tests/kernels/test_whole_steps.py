"""The kernels that take a whole step of a chain, against the torch forms, at the sizes where they are used."""

import numba
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchslice as ts
from tests.comparing import LIMIT, errors
from torchslice.backends.fused import variates
from torchslice.backends.fused.whole_steps import seed_streams
from torchslice.kernels.dispatch import torch_forms_only
from torchslice.mcmc.inner_sweeps import inner_sweeps
from torchslice.mcmc.moves import collapsed_scan
from torchslice.mcmc.statistics import collapse, matches_table
from torchslice.numerics.random import Rng


@numba.njit
def variates_of(stream, kind, count, shape):
    draws = np.empty(count)
    for at in range(count):
        if kind == 0:
            draws[at] = variates.uniform(stream)
        else:
            draws[at] = variates.normal(stream) if kind == 1 else variates.log_gamma(stream, shape)
    return draws


def engine_of(rows, dims, columns, holes=0.0, outcome=True, **options):
    rng = np.random.default_rng(0)
    group = rng.integers(6, size=rows)
    x = rng.normal(size=(rows, dims)) @ rng.normal(size=(dims, dims)) + 2 * rng.normal(size=(6, dims))[group]
    x[:, :3][rng.random((rows, min(dims, 3))) < holes] = np.nan
    codes = np.where(rng.random((rows, columns)) < 0.5, group[:, None] % 4, rng.integers(4, size=(rows, columns)))
    codes = np.where(rng.random(codes.shape) < holes, np.nan, codes)
    frame = pd.DataFrame(x).add_prefix("x").join(pd.DataFrame(codes).add_prefix("c"))
    frame = frame.assign(w=rng.integers(3, size=rows), y=rng.random(rows) < 0.1 + group / 8)
    blocks = [
        kind(f"{name}*", prior="learned")
        for kind, name, n in ((ts.Categorical, "c", columns), (ts.Gaussian, "x", dims))
        if n
    ]
    model = ts.Model(*blocks, outcome=ts.outcomes.Bernoulli("y", fixed_effects="w") if outcome else None)
    sampler = ts.Sampler(model, frame, device="cpu", **{"chains": 2, "initial_clusters": 30} | options)
    for _ in range(8):
        sampler.step()
    return sampler._engine


SHAPES = [(5, 14, 0.1, True), (0, 3, 0.0, False), (10, 0, 0.0, False)]


@pytest.mark.parametrize(("dims", "columns", "holes", "outcome"), SHAPES)
def test_the_label_draw(dims, columns, holes, outcome):
    engine = engine_of(2051, dims, columns, holes, outcome, initial_clusters=60)
    likelihood, state = engine.likelihood, engine.state
    assert likelihood.whole_steps("draw_labels", state)
    with engine.working():
        masses, cpu = engine.scheme.draw_masses(state, engine.rng), torch.device("cpu")
        picks, totals, fit = likelihood.draw_among(state, masses, Rng(0, cpu), state.sizes > 8)
        with torch_forms_only(), likelihood.compute.without_syncs():  # the torch form that rounds least
            plain = likelihood.draw_among(state, masses, Rng(0, cpu), state.sizes > 8)
    assert (picks != plain[0]).sum() <= 1  # a uniform may fall within rounding error of a boundary
    assert torch.allclose(totals, plain[1], 1e-5, 1e-4) and torch.allclose(fit, plain[2], 1e-6)


@pytest.mark.parametrize(("dims", "columns", "holes", "outcome"), SHAPES)
def test_a_scan_draws_the_very_labels_of_the_torch_form(dims, columns, holes, outcome):
    engine = engine_of(150, dims, columns, holes, outcome, initial_clusters=14)
    likelihood = engine.likelihood
    with engine.working():
        state, usable = collapsed_scan._with_spare_slots(likelihood, collapse(likelihood, engine.state), engine.rng)
        weights = *collapsed_scan._log_weights(likelihood, engine.scheme.process, state), usable
        streams = seed_streams(2, Rng(0, engine.rng.device))
        uniforms = torch.tensor(np.stack([variates_of(own, 0, 300, 0.0) for own in streams]))
        labels = likelihood.whole_steps("collapsed_scans", state).collapsed_scans(
            likelihood.terms(state), state.labels, *weights, 2, Rng(0, engine.rng.device)
        )
        assert (labels != state.labels).sum() > 10
        for uniform in uniforms.chunk(2, 1):
            state = collapsed_scan.scan(likelihood, state, *weights, uniform)
    assert torch.equal(labels, state.labels)


def test_inner_sweeps_have_the_distribution_of_the_torch_form():
    engine = engine_of(200, 4, 3, 0.15, chains=1, initial_clusters=4)
    with engine.working():
        start = engine.state.of_chains(torch.zeros(600, dtype=torch.int64))
        fused = inner_sweeps(engine.scheme, start, engine.rng, 2)
        with torch_forms_only():
            plain = inner_sweeps(engine.scheme, start, engine.rng, 2)
        assert matches_table(engine.likelihood, fused)

    def features(state):
        categorical, gaussian, _ = state.parts
        cells = gaussian.shared["_completed"][:, :, 1:][:, ~engine.likelihood.factors[1].data.observed]
        values = state.sizes, *categorical.clusters.values(), *gaussian.clusters.values(), cells
        joined = torch.cat([value.flatten(1) for value in values], 1)
        return torch.cat([joined, (joined - joined.mean(0)).abs()], 1).numpy()

    assert errors(features(fused) - features(plain), 0.0).max() < LIMIT


@pytest.mark.parametrize("shape", [None, 0.02, 0.7, 1.0, 40.0])
def test_the_variates(shape):
    draws = variates_of(np.array([1], np.uint64), 1 if shape is None else 2, 1_000_000, shape or 0.0)
    assert stats.kstest(draws, (stats.norm if shape is None else stats.loggamma(shape)).cdf).pvalue > 1e-6
