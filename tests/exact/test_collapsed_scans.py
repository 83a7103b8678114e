"""Collapsed scans and fused inner sweeps, each with no other move of the rows, against the listing."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import CODES, LIMIT, X, Y, table, worst_error
from torchslice.mcmc.conditionals import sample_parameters
from torchslice.mcmc.inner_sweeps import inner_sweeps
from torchslice.mcmc.moves import collapsed_scan
from torchslice.mcmc.statistics import collapse, matches_table

HOLED_CODES, HOLED = CODES.copy(), X.copy()
HOLED_CODES[2, 0] = -1
HOLED[[0, 3, 6, 6], [1, 0, 0, 1]] = np.nan


def scans_alone(model, data, listing, inner=0, chains=400):
    engine = ts.Sampler(model, data, chains=chains)._engine
    likelihood, scheme, rng, state, draws = engine.likelihood, engine.scheme, engine.rng, engine.state, []
    with engine.working():
        for _ in range(24):
            state = inner_sweeps(scheme, state, rng, inner)
            assert matches_table(likelihood, state)
            draws.append(state.labels)
            state = scheme.sample_process_parameters(collapse(likelihood, state), rng)
            state = collapsed_scan.collapsed_scans(likelihood, scheme.process, state, rng, 1)
            state = sample_parameters(likelihood, state, rng)[0]
    return worst_error(torch.stack(draws[10:], 1).cpu().numpy(), {}, replace(listing, means={}))[0]


@pytest.mark.usefixtures("form")
def test_two_blocks_and_an_outcome():
    blocks = ts.Categorical("c*"), ts.Gaussian("x*")
    model = ts.Model(*blocks, outcome=ts.outcomes.Bernoulli("y"), process=ts.PitmanYor(alpha=0.5, discount=0.3))
    terms = exact.categorical(HOLED_CODES, 3), exact.default_gaussian(X), exact.bernoulli(Y)
    assert scans_alone(model, table(HOLED_CODES), exact.Listing.of(7, exact.pitman_yor(0.5, 0.3), *terms)) < LIMIT


def test_two_categorical_blocks_around_a_gaussian_one():
    blocks = ts.Categorical("c0", levels=3), ts.Gaussian("x*"), ts.Categorical("c[1-9]", levels=3)
    model = ts.Model(*blocks, process=ts.DirichletProcess(alpha=1.0))
    listing = exact.Listing.of(7, exact.pitman_yor(1.0), exact.categorical(HOLED_CODES, 3), exact.default_gaussian(X))
    assert scans_alone(model, table(HOLED_CODES), listing, inner=2) < LIMIT


@pytest.mark.parametrize("cells", [X, HOLED], ids=["complete", "with missing cells"])
def test_a_diagonal_block(cells):
    model = ts.Model(ts.Gaussian("x*", diagonal=True), process=ts.DirichletProcess(alpha=1.0))
    listing = exact.Listing.of(7, exact.pitman_yor(1.0), exact.default_gaussian(cells, diagonal=True))
    assert scans_alone(model, table(x=cells), listing, inner=3) < LIMIT


def test_two_full_gaussians_with_missing_cells():
    other = np.column_stack([X[::-1], X[:, 0] * X[:, 1]])
    other[3, 1] = np.nan
    data = pd.DataFrame(np.column_stack([HOLED, other]), columns=["x0", "x1", "z0", "z1", "z2"])
    model = ts.Model(ts.Gaussian("x*"), ts.Gaussian("z*"), process=ts.DirichletProcess(alpha=1.0))
    listing = exact.Listing.of(7, exact.pitman_yor(1.0), exact.default_gaussian(HOLED), exact.default_gaussian(other))
    assert scans_alone(model, data, listing, inner=4, chains=800) < LIMIT


def test_a_selected_block_and_a_diagonal_one_which_no_back_end_fuses_together():
    blocks = ts.Categorical("c*", levels=3, select=True), ts.Gaussian("x*", diagonal=True)
    terms = [exact.default_gaussian(HOLED, diagonal=True)]
    for index, column in enumerate(CODES.T):
        baseline = np.log(np.bincount(column)[column] / len(column))
        terms.append(exact.selected(exact.dirichlet_column(column, [1.0] * 3), baseline, f"relevance:{index}"))
    model = ts.Model(*blocks, process=ts.DirichletProcess(alpha=1.0))
    assert scans_alone(model, table(x=HOLED), exact.Listing.of(7, exact.pitman_yor(1.0), *terms)) < LIMIT


def test_missing_cells_that_only_the_fused_inner_sweeps_draw():
    model = ts.Model(ts.Gaussian("x*"), process=ts.DirichletProcess(alpha=1.0))
    listing = exact.Listing.of(7, exact.pitman_yor(1.0), exact.default_gaussian(HOLED))
    assert scans_alone(model, table(x=HOLED), listing, inner=4, chains=1500) < LIMIT


@pytest.mark.parametrize("broken", [False, True])
def test_a_wrong_weight_of_the_spare_slots_misses_the_listing(monkeypatch, broken):
    if broken:
        monkeypatch.setattr(collapsed_scan.torch, "poisson", lambda mean, generator: mean / 2)
    model = ts.Model(ts.Categorical("c*"), process=ts.DirichletProcess(alpha=2.0))
    listing = exact.Listing.of(7, exact.pitman_yor(2.0), exact.categorical(CODES, 3))
    assert (scans_alone(model, table(), listing) > LIMIT) == broken
