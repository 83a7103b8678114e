"""What is drawn inside the kernels has the right distribution. Each launch takes all chains in a few programs."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
import triton.language as tl
from scipy import stats

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import CODES, LIMIT, X, Y, errors, features, table, worst_error
from tests.triton_backend.broken import BrokenBackend
from tests.triton_backend.harness import DEVICE
from tests.triton_backend.tables import engine_of, steps_of
from torchslice.backends.triton import variates
from torchslice.backends.triton.backend import TritonBackend
from torchslice.backends.triton.launching import indices, items_a_program, kernel, launch
from torchslice.factor import Collapsible
from torchslice.mcmc import inner_sweeps
from torchslice.mcmc.statistics import matches_table
from torchslice.numerics.random import Rng

pytestmark = pytest.mark.filterwarnings("ignore::torchslice.errors.DataWarning")


@kernel
def draw_variates(shapes, gammas, normals, SIZE: tl.constexpr):
    at = indices(tl.program_id(0), SIZE)
    tl.store(gammas + at, variates.log_gamma(7, at // 4, at % 4, tl.load(shapes + at)))
    tl.store(normals + at, variates.normal(7, at // 4, at % 4))


def variates_of(shapes):
    shapes = torch.tensor(shapes, dtype=torch.float64, device=DEVICE)
    gammas, normals, size = torch.empty_like(shapes), torch.empty_like(shapes), items_a_program(shapes.numel(), 1)
    launch(draw_variates, shapes.numel() // size, shapes, gammas, normals, SIZE=size)
    return gammas.cpu().numpy(), normals.cpu().numpy()


def test_the_variates():
    shapes = [0.002, 0.7, 40.0, 5e6]
    gammas, normals = variates_of(np.tile(shapes, (2**16, 1)))
    uniforms = np.hstack([stats.loggamma(shapes).cdf(gammas), stats.norm.cdf(normals)])
    assert stats.kstest(uniforms, "uniform").pvalue.min() > 1e-6
    neighbours = np.corrcoef(np.hstack([uniforms[1:], uniforms[:-1]]).T)
    assert np.abs(np.triu(neighbours, 1)).max() * 2**8 < LIMIT
    assert (normals != normals.astype(np.float32)).all()


def test_a_shape_that_is_not_valid_gives_nan_and_no_hang():
    assert np.isnan(variates_of(np.tile([0.0, -1.0, np.nan, np.inf], (128, 1)))[0]).all()


def triton_sweeps(likelihood, state, rng, count, steps):
    given = state.labels, state.sizes, state.process["discount"], *inner_sweeps._draw_anchors(state, rng)
    labels, sizes, blocks = steps.inner_sweeps(likelihood.terms(state), *given, count, rng)
    return likelihood.with_blocks(replace(state, labels=labels, sizes=sizes), blocks)


@pytest.mark.slow
def test_the_clusters_parameters_have_the_distribution_of_the_torch_form():
    """Two chains with different learned priors, each copied many times. One slot is empty."""
    engine = engine_of(14, levels=(2, 5), full=(3,), diagonal=9, missing=0.1, outcome=False, initial_clusters=2)
    likelihood, rng = engine.likelihood, Rng(0, DEVICE)
    with engine.working():
        start = engine.state.widened(engine.state.width + 1).of_chains(likelihood.compute.arange(2048) % 2)
        ours = triton_sweeps(likelihood, start, rng, 1, steps_of(likelihood, start)[0])
        plain = likelihood.with_parts(
            Collapsible, ours, lambda block, part: replace(part, clusters=block.draw(part, rng))
        )
        assert matches_table(likelihood, ours)

    def joined(state):
        return (
            torch.cat([value.flatten(1) for part in state.parts for value in part.clusters.values()], 1).cpu().numpy()
        )

    for chain in range(2):
        both = np.stack([joined(ours)[chain::2], joined(plain)[chain::2]])
        ranks = stats.rankdata(both.reshape(2048, -1), axis=0).reshape(both.shape) / 2048 - 0.5
        moments = np.concatenate([ranks, ranks**2, ranks * np.roll(ranks, 1, 2), ranks * np.roll(ranks, 3, 2)], 2)
        assert errors(moments[0] - moments[1], 0.0).max() < LIMIT


@cache
def settled_chains():
    """Chains of the torch forms, and their exact posterior. It has each kind of block, missing cells and an outcome."""
    x, codes = np.hstack([X, X[::-1, :1]]), CODES.copy()
    x[[0, 3, 6, 6, 2], [1, 0, 0, 1, 2]], codes[4, 1] = np.nan, -1
    wide = ts.NormalInverseWishart(mean=0.2, kappa=1.0, df=4.0, scale=2.0)  # clusters overlap, so many rows move
    model = ts.Model(
        ts.Categorical("c*", prior=1.5),
        ts.Gaussian(["x0", "x1"], prior=wide),
        ts.Gaussian("x2", diagonal=True, prior=wide),
        outcome=ts.outcomes.Bernoulli("y"),
        process=ts.PitmanYor(alpha=0.1, discount=0.2),
    )
    options = {"search": False, "backend": "torch", "device": DEVICE, "inner_sweeps": 0, "split_merge": 0.5}
    sampler = ts.Sampler(model, table(codes, x), chains=2048, **options)
    sampler.warmup(40)
    terms = (
        exact.categorical(codes, 3, 1.5),
        exact.inverse_wishart(x[:, :2], np.full(2, 0.2), 1.0, 4.0, 2 * np.eye(2)),
        exact.Term(exact.inverse_gamma_column(x[:, 2], 0.2, 1.0, 4.0, 2.0)),
        exact.bernoulli(Y),
    )
    return sampler._engine, exact.Listing.of(7, exact.pitman_yor(0.1, 0.2), *terms)


@pytest.mark.slow
@pytest.mark.parametrize("backend", [TritonBackend, BrokenBackend])
def test_chains_of_triton_sweeps_keep_to_the_enumeration(backend):
    """No other step runs between them, so nothing repairs their errors."""
    engine, listing = settled_chains()
    likelihood, state, rng, draws = engine.likelihood, engine.state, Rng(0, DEVICE), []
    with engine.working():
        steps = backend(DEVICE).whole_steps(likelihood.terms(state).forms, 7, 2, likelihood.compute)
        for _ in range(5):
            state = triton_sweeps(likelihood, state, rng, 2, steps)
            draws.append(state.labels)
    assert (draws[-1] != engine.state.labels).double().mean() > 0.1
    labels = torch.stack(draws[1:], 1).cpu().numpy()
    # Inner sweeps keep K, so the sharper comparison is of the pairs that are together, given each chain's K.
    found, listed = features(labels).mean(1), features(listing.labels)
    weights = (found[:, -1:] == listed[:, -1]) * listing.probabilities
    excess = found[:, :21] - weights @ listed[:, :21] / weights.sum(1, keepdims=True)
    worst = max(worst_error(labels, {}, listing)[0], errors(excess, 0.0).max(), errors(excess.sum(1), 0.0))
    assert (worst > LIMIT) == (backend is BrokenBackend)
