"""Every kernel compiles for three generations of cards, with a GPU's tiles. Nothing is run."""

import re
from pathlib import Path

import pytest
import torch
import triton.language as tl

import torchslice as ts
from tests.triton_backend.harness import DEVICE, compiled, gpu_tiles, listed
from tests.triton_backend.tables import SURVEY, engine_of, on_triton, steps_of
from torchslice.backends import triton as package
from torchslice.backends.triton.backend import TritonBackend
from torchslice.backends.triton.launching import kernel, launch
from torchslice.backends.triton.passes import draw_labels_kernel, move_rows_kernel
from torchslice.cli import trial
from torchslice.mcmc import inner_sweeps
from torchslice.mcmc.conditionals import relabel
from torchslice.mcmc.schemes.base import SweepSchedule
from torchslice.mcmc.sweep import sweep
from torchslice.outcomes.regression import main_effects

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchslice.errors.DataWarning")]

WIDE = {"rows": 140, "levels": (3,) * 200, "full": (64,), "projected": 32, "diagonal": 300, "missing": 0.02}
ROW_PASSES = {"draw_labels", "move_rows", "sum_moments", "count_levels", "draw_cells", "add_corrections"}
ROW_PASSES |= {"scores", "sums", "effects", "main_effects", "predictive", "births"}
_SHARED_BYTES = 48 * 1024


def launches_of(model, width=None, chains=2):
    """Those of an inner sweep, and of the passes that the other steps use."""
    engine = engine_of(**model)
    likelihood, rng = engine.likelihood, engine.rng
    state = engine.state.widened(width or engine.state.width).of_chains(likelihood.compute.arange(chains) % 2)
    with engine.working(), gpu_tiles(), listed(run=False) as launches:
        steps, terms = steps_of(likelihood, state)
        given = state.labels, state.sizes, state.process["discount"], *inner_sweeps._draw_anchors(state, rng)
        steps.inner_sweeps(terms, *given, 2, rng)
        with TritonBackend(DEVICE).active(), likelihood.compute.without_syncs():
            relabel(likelihood, state, state.labels, rng)
            next(likelihood.scores(state, state.sizes))
    return launches


def launches_of_steps(clusters, chains):
    """Those of two steps of an inferred model, outside the inner sweeps. These are run, as the host needs results."""
    frame = trial.survey(70)
    options = {"chains": chains, "initial_clusters": clusters, "backend": "torch", "device": DEVICE}
    engine = ts.Sampler(trial.survey_model(frame), frame, **options)._engine
    likelihood, state = engine.likelihood, engine.state
    with engine.working(), on_triton(likelihood), likelihood.backend.active(), gpu_tiles(), listed() as launches:
        for number in (10, 11):
            state.process["log_rate"].fill_(2.0)  # so that some row opens a cluster
            state, _ = sweep(engine.scheme, state, engine.rng, SweepSchedule(number, 1))
    return launches


def check(reports):
    for report in reports:
        assert not report["tf32"] and report["shared"] <= _SHARED_BYTES, report
        if report["kernel"].removesuffix("_kernel") in ROW_PASSES:
            assert not report["stack"] and not report["narrow"], report


def test_a_survey_compiles_once_whatever_the_number_of_clusters(monkeypatch):
    monkeypatch.setattr(main_effects, "_FOLLOWING_SHARE", 1.0)
    first = launches_of(SURVEY) + launches_of_steps(2, 1)
    later = [own for width, chains in ((16, 2), (17, 16), (200, 64)) for own in launches_of(SURVEY, width, chains)]
    later += launches_of_steps(16, 1)
    reports = compiled(first + later)
    check(reports)
    assert [report["card"] for report in reports[:: len(first + later)]] == ["sm_80", "sm_89", "sm_90"]
    assert not [report for at, report in enumerate(reports) if report["new"] and at % len(first + later) >= len(first)]
    sources = "".join(path.read_text() for path in Path(package.__file__).parent.rglob("*.py"))
    assert len({own.kernel for own in first}) == len(re.findall(r"^@kernel$", sources, re.MULTILINE))


def test_the_largest_blocks_and_float64_compile():
    """The two passes that hold the most registers are compiled for every card, and the others for one."""
    launches = launches_of(WIDE) + launches_of(SURVEY | {"dtype": "float64", "outcome": "Categorical"})
    check(compiled([own for own in launches if own.kernel in (draw_labels_kernel, move_rows_kernel)], (80, 90)))
    check(compiled(launches, (89,)))


@kernel
def careless(values):
    square = tl.arange(0, 16)[:, None] * 16 + tl.arange(0, 16)[None, :]
    tile = tl.load(values + tl.program_id(0) * 256 + square)
    tl.store(values + square, tl.dot(tile, tile))


def test_tf32_and_32_bit_offsets_are_noticed():
    with listed(run=False) as launches:
        launch(careless, 1, torch.zeros(256))
    [report] = compiled(launches, (80,))
    assert report["tf32"] and report["narrow"]
