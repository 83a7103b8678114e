"""The label draw that drops clusters, against the computation of every score."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import torchslice as ts
from torchslice.backends.fused import pruned
from torchslice.kernels.dispatch import torch_forms_only
from torchslice.kernels.gaussian import GaussianScorer
from torchslice.kernels.mixture import draw_mixture

CASES = {
    "separated": {},
    "overlapping": {"spread": 0.3},
    "missing cells": {"holes": 0.05, "spread": 1.0},
    "wild rows": {"wild": 1e3},
    "wild rows and missing cells": {"wild": 1e3, "holes": 0.05},
    "categories too": {"columns": 8, "spread": 1.0},
    "categories alone": {"columns": 8, "dims": 0},
    "many categories, so that most rows have one choice": {"columns": 60, "dims": 0},
    "few columns": {"dims": 3},
}


def arguments_of(rows=4200, dims=18, columns=0, spread=3.0, holes=0.0, wild=0.0, **options):
    """Two blocks of sorted rows, the second with a ragged tile. Some slots are empty, and some hold one row."""
    rng = np.random.default_rng(0)
    group = rng.integers(20, size=rows)
    x = rng.normal(size=(rows, dims)) + spread * rng.normal(size=(20, dims))[group]
    x[::500, :2] += wild
    x[rng.random(x.shape) < holes] = np.nan
    codes = np.where(rng.random((rows, columns)) < 0.7, rng.integers(4, size=(20, columns))[group], 4)
    frame = pd.DataFrame(x).add_prefix("x").join(pd.DataFrame(codes).add_prefix("c"))
    frame = frame.assign(w=rng.normal(size=rows), y=rng.random(rows) < 0.1 + group / 25)
    blocks = [kind(f"{name}*") for kind, name, n in ((ts.Categorical, "c", columns), (ts.Gaussian, "x", dims)) if n]
    labels = np.stack([group, np.r_[20, 21, 22, group[3:]]])
    model = ts.Model(*blocks, outcome=ts.outcomes.Bernoulli("y", fixed_effects="w"))
    engine = ts.Sampler(model, frame, chains=2, initial_labels=labels, search=False, device="cpu", **options)._engine
    with engine.working():
        state = engine.state
        scorers = [factor.scorer(part.clusters, part.shared) for factor, part in engine.likelihood.with_states(state)]
        uniform = engine.rng.uniform(2, rows, dtype=engine.compute.dtype)
        masses = engine.scheme.draw_masses(state, engine.rng)
    return engine, [scorers, masses, state.sizes > 1, state.labels, uniform, engine.compute]


def assert_agree(ours, plain, tolerance=1e-4):
    assert (ours[0] != plain[0]).sum() <= 1  # a uniform may fall within rounding error of a boundary
    for found, expected in zip(ours[1:], plain[1:], strict=True):
        assert torch.allclose(found, expected, tolerance / 10, tolerance)


@pytest.mark.parametrize("case", CASES)
def test_it_gives_the_labels_of_the_full_computation(case, monkeypatch):
    engine, given = arguments_of(**CASES[case])
    with engine.working():
        ours = draw_mixture(*given)
        shuffled = draw_mixture(*given[:3], given[3].flip(1), *given[4:])
        assert all(map(torch.equal, ours, shuffled))  # the present labels only say where to look first
        monkeypatch.setattr(pruned, "negligible_gap", lambda clusters, dtype: math.inf)
        unpruned = draw_mixture(*given)
        assert torch.equal(ours[0], unpruned[0])
        assert_agree(ours, unpruned, 1e-5)
        with torch_forms_only(), engine.compute.without_syncs():  # the torch form that rounds least
            assert_agree(ours, draw_mixture(*given), 1e-3 if "missing" in case else 1e-4)
        if case == "missing cells":  # some clusters are tight, and some are not
            assert len(given[0][0].densities.parts(given[0][0].mean, given[0][0].root)[2]) == 2


def test_too_small_a_gap_would_be_noticed(monkeypatch):
    engine, given = arguments_of(spread=0.3)
    with engine.working():
        ours = draw_mixture(*given)
        monkeypatch.setattr(pruned, "negligible_gap", lambda clusters, dtype: 5.0)
        assert (ours[0] != draw_mixture(*given)[0]).sum() > 10


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("clusters", [1, 20, 5000])
def test_all_dropped_weights_together_change_no_total(clusters, dtype):
    one, lost = torch.ones((), dtype=dtype), clusters * math.exp(-pruned.negligible_gap(clusters, dtype))
    assert one + 0.99 * lost == one < one + 1.01 * lost


def test_chunks_change_nothing_and_a_nan_is_passed_on():
    engine, given = arguments_of(rows=700, columns=3)
    with engine.working():
        whole = draw_mixture(*given)
        engine.compute.chunk_rows = 100
        assert all(map(torch.equal, whole, draw_mixture(*given)))
        gaussian = given[0][1]
        root = gaussian.root.clone()
        root[0, -1, 0] = math.nan  # in the last line, which few rows reach
        given[0][1] = GaussianScorer(gaussian.densities, gaussian.mean, root)
        assert draw_mixture(*given)[2].isnan().any(1).tolist() == [True, False]


def test_with_no_slot_allowed_the_total_is_nil_and_the_whole_stays():
    engine, given = arguments_of(rows=100)
    with engine.working():
        whole, given[2] = draw_mixture(*given)[2], torch.zeros_like(given[2])
        _, totals, wholes = draw_mixture(*given)
    assert (totals < -1e29).all() and torch.allclose(wholes, whole)
