"""Every kernel compiles for three generations of cards, with a GPU's tiles. Nothing is run."""

import re
from pathlib import Path

import pytest

from tests.triton_backend.harness import DEVICE, compiled, gpu_tiles, listed
from tests.triton_backend.tables import engine_of, steps_of
from torchslice.backends import triton as package
from torchslice.backends.triton.backend import TritonBackend
from torchslice.mcmc import inner_sweeps
from torchslice.mcmc.conditionals import relabel

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchslice.errors.DataWarning")]

SURVEY = {"rows": 100, "levels": (5, 5, 6, 3, 3, 5, 2, 2, 2, 2), "full": (6,), "missing": 0.1}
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
    for r in reports:
        if r["new"]: print(*r.values())
    for report in reports:
        assert not report["tf32"] and report["shared"] <= _SHARED_BYTES, report
        assert report["kernel"].removesuffix("_kernel") not in ROW_PASSES or not report["stack"], report


def test_a_survey_compiles_once_whatever_the_numbers_of_clusters_and_chains():
    first = launches_of(SURVEY)
    later = [own for width, chains in ((16, 1), (17, 16), (200, 64)) for own in launches_of(SURVEY, width, chains)]
    reports = compiled(first + later)
    check(reports)
    assert [report["card"] for report in reports[:: len(first + later)]] == ["sm_80", "sm_89", "sm_90"]
    assert not any(report["new"] for at, report in enumerate(reports) if at % len(first + later) >= len(first))
    sources = "".join(path.read_text() for path in Path(package.__file__).parent.glob("*.py"))
    assert {report["kernel"] for report in reports} == set(re.findall(r"@kernel\ndef (\w+)", sources))


def test_the_largest_blocks_and_float64_compile():
    launches = launches_of(WIDE) + launches_of(SURVEY | {"dtype": "float64"})
    check(compiled(launches))
