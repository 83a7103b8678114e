"""The fused kernels against the torch forms, on the same uniforms; their threads; and how they are built."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchslice as ts
from tests.backends import using
from tests.studies import study, study_model
from torchslice.kernels.labels import IMPOSSIBLE, draw_rows, list_moves
from torchslice.numerics import threads
from torchslice.numerics.groups import count_labels


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-5), (torch.float64, 1e-13)])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 5, 15), (2, 70, 545)])
def test_the_label_draw(shape, dtype, tolerance):
    generator = torch.Generator().manual_seed(0)
    scores = 20 * torch.randn(shape, generator=generator, dtype=dtype)
    uniform, shift = torch.rand(shape[::2], generator=generator, dtype=dtype), scores[..., 0].clone()
    shift[:, 1::3], scores[:, 2::5] = IMPOSSIBLE, -torch.inf
    scores[0, -1, 7::8] = torch.nan
    with using("numba"):
        picks, totals = draw_rows(scores, uniform, shift)
    with using("torch"):
        assert torch.equal(picks, draw_rows(scores, uniform, shift)[0])
    assert torch.allclose(totals, (scores + shift[..., None]).logsumexp(1), 0, tolerance, equal_nan=True)


@pytest.mark.usefixtures("form")
@pytest.mark.parametrize("moved", [0, 6, 7])
def test_the_list_of_moves_gives_way_when_many_rows_move(moved):
    before = torch.arange(18).view(2, 9) % 3
    after = (before + (torch.arange(18).view(2, 9) >= 18 - moved)) % 4
    moves, sizes = list_moves(before, after, count_labels(before, 4), True)
    assert torch.equal(sizes, count_labels(after, 4)) and (moves is None) == (moved > 6)
    if moves is not None:
        assert len(moves) == 2 * moved
        assert torch.equal(count_labels(before, 4).flatten().index_add(0, moves.groups, moves.signs), sizes.flatten())


def run(dtype="float32", inner_sweeps=2):
    frame = study(300).mask(np.random.default_rng(0).random((300, 7)) < [0.1, 0.1, 0.2, 0.2, 0, 0, 0.1])
    sampler = ts.Sampler(study_model(), frame, inner_sweeps=inner_sweeps, dtype=dtype, device="cpu")
    steps = [sampler.step() for _ in range(8)]
    return sampler.state.labels, torch.cat([value.flatten() for step in steps for value in step.values()])


def test_both_forms_make_the_same_draws():
    """Fused inner sweeps have random numbers of their own, and are compared in test_whole_steps.py."""
    labels, traces = run("float64", 0)
    with using("torch"):
        plain_labels, plain_traces = run("float64", 0)
    assert torch.equal(labels, plain_labels) and torch.allclose(traces, plain_traces, rtol=1e-9)


def test_threads_change_no_draw_and_the_callers_count_is_left_alone(monkeypatch):
    before, seen, pool = torch.get_num_threads(), set(), threads._pool
    monkeypatch.setattr(threads, "_MIN_PIECE_WORK", 1)
    monkeypatch.setattr(threads, "_pool", lambda process: seen.add(torch.get_num_threads()) or pool(process))
    try:
        torch.set_num_threads(1)
        alone = run()
        assert not seen
        torch.set_num_threads(3)
        assert all(map(torch.equal, run(), alone))
        assert seen == {1} and torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)


DRAW = """
import sys, torch
from torchslice.backends.choice import choose_backend
assert "numba" not in sys.modules
if sys.argv[1] == "read-only":
    import tempfile
    def refuse(*_, **__):
        raise PermissionError
    tempfile.TemporaryFile = refuse  # how Numba tries whether it can write to a folder
backend = choose_backend("numba", torch.device("cpu"))
print(backend.draw_rows(torch.tensor([[[0.0], [50.0]]]), torch.tensor([[0.5]]))[0].item())
"""


def test_a_build_is_announced_and_cached_and_needs_nowhere_to_write(tmp_path):
    def announces(mode):
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", DRAW, mode], env=variables, capture_output=True, text=True)
        assert done.stdout == "1\n", done.stderr
        return "Building the CPU kernels" in done.stderr

    assert announces("read-only") and not list(tmp_path.rglob("*.nbi"))
    assert announces("writable") and not announces("writable")
    assert len(list(tmp_path.rglob("*.nbi"))) == 1  # only the kernel that was called
