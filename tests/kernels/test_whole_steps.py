"""The kernels that take a whole step of a chain, against the torch forms, at the sizes where they are used."""

from dataclasses import replace

import numba
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchslice as ts
from tests.comparing import LIMIT, errors
from torchslice.backends.fused import variates, whole_steps
from torchslice.backends.fused.lanes import LANES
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


@numba.njit
def first_variates(seed, rows, parts, sizes):
    """The log masses and the rows' uniforms of a chain's first fused inner sweep."""
    key, masses, uniforms = variates.branch(seed, 1), np.empty(len(sizes)), np.empty(rows)
    stream = np.full(1, variates.branch(key, rows + LANES + parts))
    for at in range(len(sizes)):
        masses[at] = variates.log_gamma(stream, sizes[at])
    for row in range(rows):
        uniforms[row] = variates.uniform_at(key, row)
    return masses, uniforms


SCORED_IN_THE_KERNEL = {
    "bernoulli": ts.outcomes.Bernoulli("y", fixed_effects="w"),
    "binomial": ts.outcomes.Binomial("y", trials="n", fixed_effects="w"),
    "poisson": ts.outcomes.Poisson("y", exposure="n", fixed_effects="w"),
    "negative binomial": ts.outcomes.NegativeBinomial("y", fixed_effects="w"),
}
FAMILIES = SCORED_IN_THE_KERNEL | {
    "normal": ts.outcomes.Normal("y", fixed_effects="w"),
    "large counts": ts.outcomes.Poisson("y", fixed_effects="w"),
}
"""With these, every row has its own fixed effect, and a tenth have no outcome."""


def engine_of(rows, dims, columns, holes=0.0, outcome=True, every_form=False, **options):
    """With `every_form`, the columns are shared among two categorical blocks, two full Gaussians and a diagonal one."""
    rng = np.random.default_rng(0)
    group = rng.integers(6, size=rows)
    x = rng.normal(size=(rows, dims)) @ rng.normal(size=(dims, dims)) + 2 * rng.normal(size=(6, dims))[group]
    x[rng.random(x.shape) < holes] = np.nan
    codes = np.where(rng.random((rows, columns)) < 0.5, group[:, None] % 4, rng.integers(4, size=(rows, columns)))
    codes = np.where(rng.random(codes.shape) < holes, np.nan, codes)
    frame = pd.DataFrame(x).add_prefix("x").join(pd.DataFrame(codes).add_prefix("c"))
    frame = frame.assign(w=rng.integers(3, size=rows), y=rng.random(rows) < 0.1 + group / 8)
    blocks = [
        kind(f"{name}*", prior="learned")
        for kind, name, n in ((ts.Categorical, "c", columns), (ts.Gaussian, "x", dims))
        if n
    ]
    if every_form:
        names = [f"x{at}" for at in range(dims)]
        blocks = [
            ts.Gaussian(names[:2]),
            ts.Categorical("c0"),
            ts.Gaussian(names[2:4], diagonal=True, prior="learned"),
            ts.Gaussian(names[4:], prior="learned"),
            ts.Categorical("c[1-9]", prior="learned"),
        ]
    family = ts.outcomes.Bernoulli("y", fixed_effects="w") if outcome is True else FAMILIES.get(outcome)
    if outcome in FAMILIES:
        frame = frame.assign(w=rng.normal(size=rows), n=rng.integers(20, 40, rows))
        counts = rng.binomial(frame.n, rng.beta(1 + group, 3)) * (30 if outcome == "large counts" else 1)
        frame["y"] = np.where(rng.random(rows) < 0.1, np.nan, frame.y if outcome == "bernoulli" else counts)
    model = ts.Model(*blocks, outcome=family)
    sampler = ts.Sampler(model, frame, device="cpu", **{"chains": 2, "initial_clusters": 30} | options)
    for _ in range(8):
        sampler.step()
    return sampler._engine


SHAPES = [
    (5, 14, 0.1, True),
    (0, 3, 0.0, False),
    (10, 0, 0.0, False),
    (13, 3, 0.04, True, True),
    (7, 2, 0.0, False, True),
]


@pytest.mark.parametrize("shape", SHAPES)
def test_a_scan_draws_the_very_labels_of_the_torch_form(shape):
    engine = engine_of(150, *shape, initial_clusters=14)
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


def features(state):
    """Each chain's sizes, parameters and drawn cells, and how far those lie from their means."""
    occupied, values = state.sizes[0] > 0, [state.sizes]
    for part in state.parts[:-1]:
        values += [value[:, occupied] for value in part.clusters.values()]
        values += [part.shared["_completed"]] if "_completed" in part.shared else []
    joined = torch.cat([value.flatten(1) for value in values], 1)
    joined = joined[:, (joined != joined[0]).any(0)]
    return torch.cat([joined, (joined - joined.mean(0)).abs()], 1).numpy()


@pytest.mark.parametrize("shape", [(4, 3, 0.15), (7, 3, 0.15, True, True)])
def test_inner_sweeps_have_the_distribution_of_the_torch_form(shape):
    engine = engine_of(200, *shape, chains=1, initial_clusters=4)
    with engine.working():
        start = engine.state.of_chains(torch.zeros(600, dtype=torch.int64))
        fused = inner_sweeps(engine.scheme, start, engine.rng, 2)
        with torch_forms_only():
            plain = inner_sweeps(engine.scheme, start, engine.rng, 2)
        assert matches_table(engine.likelihood, fused)
    assert errors(features(fused) - features(plain), 0.0).max() < LIMIT


@pytest.mark.parametrize(
    "shape",
    [*SHAPES, (40, 0, 0.002, True), (0, 0, 0.0, True)]
    + [(3, 4, 0.1, name) for name in FAMILIES]
    + [(0, 4, 0.0, name) for name in SCORED_IN_THE_KERNEL],
)
def test_each_row_of_a_large_table_is_drawn_by_its_scores_in_the_torch_form(shape):
    """With the kernel's own masses and uniforms, and no anchors in the way, every label can be foretold."""
    engine = engine_of(4133, *shape, chains=1, initial_clusters=40)
    likelihood, state = engine.likelihood, engine.state.widened(engine.state.width + 2)
    with engine.working():
        state = state.reordered(torch.arange(state.width).roll(1)[None], state.width)  # the first slot is empty
        steps, discount = likelihood.whole_steps("inner_sweeps", state), state.process["discount"]
        free = torch.ones(1, state.width), torch.zeros(1, 4133)
        given = likelihood.terms(state, steps), state.labels, state.sizes, discount, *free
        assert (given[0].glm_rows is not None) == (shape[3] in SCORED_IN_THE_KERNEL)
        labels, sizes, blocks = steps.inner_sweeps(*given, 1, Rng(0, engine.rng.device))
        assert matches_table(likelihood, likelihood.with_blocks(replace(state, labels=labels, sizes=sizes), blocks))
        assert torch.equal(sizes[0], labels[0].bincount(minlength=state.width).double())

        rows, slots = steps._table.rows, state.sizes[0].nonzero()[:, 0]
        seed = seed_streams(1, Rng(0, engine.rng.device))[0, 0]
        masses, uniforms = first_variates(seed, 4133, len(rows.parts) - 1, state.sizes[0, slots].numpy())
        with torch_forms_only(), likelihood.compute.without_syncs():  # the torch form that rounds least
            _, scores = next(likelihood.scores(state, torch.zeros_like(state.sizes), slice(0, 4133)))
    order = rows.order.astype(int)
    edges = (scores[0, slots].double().T + torch.tensor(masses)).softmax(1)[order].cumsum(1)
    picks = (edges < 1 - torch.tensor(uniforms)[:, None]).sum(1).clamp_max(len(slots) - 1)
    assert len(rows.parts) > 2
    for form, old, new in zip(given[0].forms, given[0].blocks, blocks, strict=True):
        if "_completed" in new.shared:  # in the new cluster, a drawn cell is normal given all the row's other cells
            mean, root = (old.clusters[name][0, labels[0]] for name in ("mean", "root"))
            precision = root.mT @ root
            slopes = (precision @ (new.shared["_completed"][0, :, 1:] - mean)[..., None])[..., 0]
            standard, absent = slopes / precision.diagonal(dim1=1, dim2=2).sqrt(), ~form.observed
            one_a_row = standard[absent & (absent.cumsum(1) == 1)]
            assert stats.kstest(one_a_row.numpy(), stats.norm.cdf).pvalue > 1e-6
    assert (slots[picks] != labels[0, order]).sum() <= 1  # a uniform may lie within rounding of an edge


@pytest.mark.parametrize(("chains", "counts"), [(1, [2, 5]), (3, [2, 8])])
def test_threads_over_the_rows_change_no_draw(chains, counts, monkeypatch):
    engine = engine_of(8200, 7, 3, 0.05, every_form=True, chains=chains, initial_clusters=20)
    workers, kernel, before = set(), whole_steps.inner_sweeps, torch.get_num_threads()
    monkeypatch.setattr(whole_steps, "inner_sweeps", lambda worker, *rest: workers.add(worker) or kernel(worker, *rest))

    def drawn(threads):
        torch.set_num_threads(threads)
        with engine.working():
            state = inner_sweeps(engine.scheme, engine.state, Rng(0, engine.rng.device), 12)
        parts = [[part.statistics, *part.clusters.values(), *part.shared.values()] for part in state.parts]
        return [state.labels, state.sizes, *(value for part in parts for value in part)]

    try:
        alone = drawn(1)
        assert workers == {0}
        assert all(all(map(torch.equal, drawn(threads), alone)) for threads in counts) and len(workers) > 1
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("shape", [None, 0.02, 0.7, 1.0, 40.0])
def test_the_variates(shape):
    draws = variates_of(np.array([1], np.uint64), 1 if shape is None else 2, 1_000_000, shape or 0.0)
    assert stats.kstest(draws, (stats.norm if shape is None else stats.loggamma(shape)).cdf).pvalue > 1e-6
