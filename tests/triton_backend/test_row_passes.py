"""Given the same noise, the passes over rows give the results of the torch forms. Tiles have a GPU's sizes."""

import contextlib
from dataclasses import replace
from unittest import mock

import pytest
import torch

from tests.triton_backend.harness import DEVICE, checked, gpu_tiles, setting
from tests.triton_backend.tables import engine_of, steps_of
from torchslice.backends.triton import passes
from torchslice.backends.triton.backend import TritonBackend
from torchslice.backends.triton.launching import RUN_LAUNCH, Launch
from torchslice.kernels.dispatch import torch_forms_only
from torchslice.kernels.labels import IMPOSSIBLE, draw_rows
from torchslice.kernels.missing import MissingCells, augmented_precision
from torchslice.mcmc import inner_sweeps
from torchslice.mcmc.conditionals import relabel
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import map_tensors

pytestmark = pytest.mark.filterwarnings("ignore::torchslice.errors.DataWarning")

MIXED = {"rows": 70, "levels": (2, 3, 2, 40), "full": (3,), "diagonal": 9, "binned": 1, "missing": 0.04}
MODELS = {
    "every block": MIXED,
    "in float64": MIXED | {"rows": 33, "dtype": "float64", "chains": 1},
    "two full blocks": {"rows": 65, "full": (17,), "projected": 2, "chains": 1, "initial_clusters": 3},
    "three tiles of clusters": {"rows": 130, "levels": (3,) * 35, "outcome": False, "initial_clusters": 130},
    "one column": {"rows": 20, "full": (1,), "missing": 0.2, "outcome": False},
    "the outcome alone": {"rows": 20},
}
FAMILIES = {name: {"rows": 20, "outcome": name} for name in ("Normal", "Poisson", "NegativeBinomial", "Categorical")}


def torch_scores(likelihood, state, log_weights):
    with torch_forms_only(), likelihood.compute.without_syncs():  # the torch form that rounds least
        return next(likelihood.scores(state, log_weights, slice(0, likelihood.rows)))[1].clone()


def tolerance(engine):
    return 1e-4 if engine.likelihood.compute.dtype == torch.float32 else 1e-11


@pytest.mark.parametrize("name", MODELS | FAMILIES)
def test_the_label_draw(name):
    engine = engine_of(**(MODELS | FAMILIES)[name])
    likelihood, state = engine.likelihood, engine.state.widened(engine.state.width + 2)
    with engine.working(), gpu_tiles(), checked():
        assert name != "three tiles of clusters" or state.width > 64
        log_weights = engine.scheme.draw_masses(state, engine.rng)
        log_weights[:, 0] = IMPOSSIBLE
        uniform = engine.rng.uniform(*state.labels.shape, dtype=likelihood.compute.dtype)
        steps, terms = steps_of(likelihood, state)
        picks, totals = steps.draw_labels(terms, log_weights, uniform)
        expected = draw_rows(torch_scores(likelihood, state, log_weights), uniform)
    assert torch.equal(picks, expected[0]) and len(picks.unique()) > 1
    torch.testing.assert_close(totals, expected[1], rtol=0, atol=tolerance(engine))


def test_the_label_draw_at_its_edges():
    """The extreme uniforms draw no slot without weight, a NaN reaches its rows' totals, and no slot need be open."""
    engine = engine_of(**MODELS["three tiles of clusters"])
    likelihood, state = engine.likelihood, engine.state
    with engine.working(), gpu_tiles(), checked():
        steps, terms = steps_of(likelihood, state)
        log_weights = torch.full_like(state.sizes, -300.0)
        log_weights[:, 1:40:3] = 0
        uniform = (likelihood.all_rows % 2 * (1 - 2**-24)).float().expand(2, -1)
        picks, _ = steps.draw_labels(terms, log_weights, uniform)
        assert (log_weights.gather(1, picks) == 0).all()

        log_weights[0, 50], log_weights[1] = torch.nan, -torch.inf
        picks, totals = steps.draw_labels(terms, log_weights, uniform)
    assert totals[0].isnan().all() and (picks[0] == 0).all()
    assert (totals[1] == IMPOSSIBLE).all() and (picks[1] < state.width).all()


@contextlib.contextmanager
def replaying(rng):
    """Notes what a Triton sweep draws, and gives a function that has `rng` draw the same for the torch form."""
    seen, inner = {"normals": []}, RUN_LAUNCH.get()

    def run(launch: Launch):
        if launch.kernel is passes.draw_labels_kernel:
            named = dict(zip(launch.kernel.arg_names, launch.arguments, strict=False))
            seen.update(log_masses=named["log_weights"].clone(), uniform=named["uniform"])
        inner(launch)

    def normal(*shape, dtype):
        seen["normals"].append(type(rng).normal(rng, *shape, dtype=dtype))
        return seen["normals"][-1]

    with setting(RUN_LAUNCH, run), mock.patch.object(rng, "normal", normal):
        yield seen


class Replay:
    def __init__(self, uniform, normals):
        self.numbers = iter([uniform, *(each[0] for each in normals if each.numel())])

    def uniform(self, chains, count, dtype):
        return next(self.numbers)[: chains * count].view(chains, count)

    normal = uniform


@pytest.mark.parametrize("name", [name for name in MODELS if name != "three tiles of clusters"])
def test_a_sweep_moves_the_rows_and_draws_their_missing_cells(name):
    engine = engine_of(**MODELS[name])
    likelihood, state, rng = engine.likelihood, engine.state.widened(engine.state.width + 1), engine.rng
    before = map_tensors(torch.clone, [state.labels, state.sizes, [vars(part) for part in state.parts]])
    with engine.working():
        anchors = inner_sweeps._draw_anchors(state, rng)
        with gpu_tiles(), checked(), replaying(rng) as seen:
            steps, terms = steps_of(likelihood, state)
            given = state.labels, state.sizes, state.process["discount"], *anchors
            labels, sizes, blocks = steps.inner_sweeps(terms, *given, 1, rng)
        ours = likelihood.with_blocks(replace(state, labels=labels, sizes=sizes), blocks)
        with torch_forms_only(), likelihood.compute.without_syncs():
            replay = Replay(seen["uniform"], seen["normals"])
            picked = inner_sweeps._sample_labels(likelihood, state, seen["log_masses"], *anchors, None, replay)
            plain = relabel(likelihood, state, picked, replay)
    assert torch.equal(labels, plain.labels) and torch.equal(sizes, plain.sizes) and (labels != state.labels).any()
    for own, other in zip(ours.parts, plain.parts, strict=True):
        found = [(part.statistics, part.shared.get("_completed")) for part in (own, other)]
        torch.testing.assert_close(*found, rtol=0, atol=tolerance(engine))
        assert all(value.isfinite().all() for value in own.clusters.values())
    torch.testing.assert_close(
        [state.labels, state.sizes, [vars(part) for part in state.parts]], before, rtol=0, atol=0
    )


@pytest.fixture(scope="module")
def incomplete():
    """Rows that lack from none to all of 11 cells, and two chains of three clusters."""
    generator, compute = torch.Generator().manual_seed(0), Compute(DEVICE, torch.float64)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64).to(DEVICE)

    observed = normal(24, 11).argsort(1) >= compute.arange(24)[:, None] % 12
    values = torch.nn.functional.pad(normal(24, 11) * observed, (1, 0), value=1.0)
    root = normal(2, 3, 11, 11).tril(-1) / 2 + normal(2, 3, 11).exp().diag_embed()
    return MissingCells(values, observed, compute), normal(2, 3, 11), root, normal


def test_the_draw_of_missing_cells(incomplete):
    cells, mean, root, normal = incomplete
    given = augmented_precision(mean, root), normal(2, 24, 3).argmax(2), normal(2, len(cells.columns) - 1)
    with gpu_tiles(), checked():
        drawn = TritonBackend(DEVICE).draw_cells(cells, *given)
    torch.testing.assert_close(drawn, cells.draw_cells(*given), rtol=1e-8, atol=1e-8)


def test_the_corrections_for_missing_cells(incomplete):
    cells, mean, root, normal = incomplete
    given, ours = (mean[0], root[0], torch.float64), normal(3, 15)
    plain = ours.clone()
    with gpu_tiles(), checked():
        TritonBackend(DEVICE).correction_pass(cells, *given)(slice(5, 20), ours)
    cells.correction_pass(*given)(slice(5, 20), plain)
    torch.testing.assert_close(ours, plain, rtol=1e-9, atol=1e-9)
