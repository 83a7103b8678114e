"""Every kernel compiles for three generations of cards, with a GPU's tiles. Nothing is run."""

import re
from pathlib import Path

import pytest
import torch
import triton.language as tl

from tests.triton_backend.harness import DEVICE, compiled, gpu_tiles, listed
from tests.triton_backend.tables import SURVEY, engine_of, steps_of
from torchslice.backends import triton as package
from torchslice.backends.triton.backend import TritonBackend
from torchslice.backends.triton.launching import kernel, launch
from torchslice.backends.triton.passes import draw_labels_kernel, move_rows_kernel
from torchslice.mcmc import inner_sweeps
from torchslice.mcmc.conditionals import relabel

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchslice.errors.DataWarning")]

WIDE = {"rows": 140, "levels": (3,) * 200, "full": (64,), "projected": 32, "diagonal": 300, "missing": 0.02}
ROW_PASSES = {"draw_labels", "move_rows", "sum_moments", "count_levels", "draw_cells", "add_corrections"}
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


def check(reports):
    for report in reports:
        assert not report["tf32"] and not report["narrow"] and report["shared"] <= _SHARED_BYTES, report
        assert report["kernel"].removesuffix("_kernel") not in ROW_PASSES or not report["stack"], report


def test_a_survey_compiles_once_whatever_the_numbers_of_clusters_and_chains():
    first = launches_of(SURVEY)
    later = [own for width, chains in ((16, 1), (17, 16), (200, 64)) for own in launches_of(SURVEY, width, chains)]
    reports = compiled(first + later)
    check(reports)
    assert [report["card"] for report in reports[:: len(first + later)]] == ["sm_80", "sm_89", "sm_90"]
    assert not any(report["new"] for at, report in enumerate(reports) if at % len(first + later) >= len(first))
    sources = "".join(path.read_text() for path in Path(package.__file__).parent.glob("*.py"))
    assert {report["kernel"] for report in reports} >= set(re.findall(r"@kernel\ndef (\w+)", sources))


def test_the_largest_blocks_and_float64_compile():
    """The two passes that hold the most registers are compiled for every card, and the others for one."""
    launches = launches_of(WIDE) + launches_of(SURVEY | {"dtype": "float64"})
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
