"""`torchslice check` passes on a sound installation, and fails on a broken one."""

from types import SimpleNamespace

import pytest
import torch

from tests import cuda_standin
from tests.studies import command
from torchslice.backends import first_use
from torchslice.backends.fused.backend import NumbaBackend
from torchslice.cli import check, trial
from torchslice.kernels import distances
from torchslice.mcmc import inner_sweeps
from torchslice.mcmc.engine import Engine
from torchslice.options import BACKENDS

UNTIMED_STEPS = check._UNTIMED_STEPS


@pytest.fixture(autouse=True)
def _short(monkeypatch):
    short = {"SCHEMES": ["anchored"], "_ROWS": 200, "_INNER_SWEEPS": 1, "_UNTIMED_STEPS": 1, "_TIMED_STEPS": 1}
    for name, value in (short | {"_TIMED_CHAINS": (2, 3)}).items():
        monkeypatch.setattr(check, name, value)
    monkeypatch.setattr(trial, "_CHAINS", 400)


def test_a_sound_installation_passes_and_says_what_it_did_not_test(capsys):
    assert command("check", "--device", "cpu") == 0
    printed = capsys.readouterr().out
    assert printed.count("\nok ") == 4 and printed.count("ms a step") == 2 and "All checks passed" in printed
    assert "Not tested" in printed and "torch and triton on a GPU" in printed


def test_a_wrong_sampler_and_wrong_scores_fail(monkeypatch, capsys):
    monkeypatch.setattr(NumbaBackend, "whole_steps", lambda *_: None)
    monkeypatch.setattr(inner_sweeps, "below_anchor", lambda priorities, anchors, slots: priorities >= 0)
    monkeypatch.setattr(distances.Distances, "_whitened", lambda *_: lambda rows, out: None)
    monkeypatch.setattr(distances, "_MAX_EXPANDED_DIMS", 0)
    monkeypatch.setattr(check, "_TIMED_CHAINS", ())
    assert command("check", "--device", "cpu") == 1
    printed = capsys.readouterr().out
    assert "FAILED numba on cpu, scheme anchored" in printed and "FAILED torch on cpu, scores" in printed
    assert "bug report" in printed


@pytest.mark.parametrize(
    ("missing", "fault", "status", "lines"),
    [
        (None, None, 0, ["ok     triton on cuda:0 ", "ok     triton on cuda:0, 2 chains"]),
        (None, "a wrong sum", 1, ["FAILED triton on cuda:0 ", "not timed, as a wrong sum"]),
        ("there is no gcc", None, 0, ["Not tested: the back end triton, as there is no gcc"]),
    ],
)
def test_on_a_gpu_both_back_ends_are_timed_beside_the_cpu(missing, fault, status, lines, monkeypatch, capsys):
    """The stand-in for CUDA runs no Triton, so the torch forms take its name."""
    if reason := cuda_standin.why_unavailable():
        pytest.skip(reason)
    monkeypatch.setitem(BACKENDS, "triton", BACKENDS["torch"])
    answers = {"what_is_missing": missing, "find_fault": fault, "driver_version": "570.1"}
    for name, answer in answers.items():
        monkeypatch.setattr(first_use, name, lambda *_, answer=answer, **__: answer)
    monkeypatch.setattr(first_use, "FAULTS", {})
    monkeypatch.setattr(check, "SCHEMES", [])
    monkeypatch.setattr(check, "_TIMED_CHAINS", (2,))
    gpu = SimpleNamespace(name="A100", major=8, minor=0, total_memory=40 * 10**9)
    with cuda_standin.cuda(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.cuda, "get_device_properties", lambda _: gpu)
        assert command("check") == status
    printed = capsys.readouterr().out
    always = ["A100, sm_80, 40 GB", "driver 570.1", "ok     numba on cpu, 2", "ok     torch on cuda:0, 2", "send them"]
    assert [line for line in always + lines if line not in printed] == []


def test_the_building_of_a_kernel_is_not_timed(monkeypatch):
    """On this clock, the first try of each move takes a second, and nothing else takes any time."""
    tried, sweep = set(), Engine.sweep

    def noting(engine):
        info = sweep(engine)
        tried.update(info.moves)
        return info

    monkeypatch.setattr(Engine, "sweep", noting)
    monkeypatch.setattr(check, "time", SimpleNamespace(perf_counter=lambda: len(tried)))
    monkeypatch.setattr(check, "_UNTIMED_STEPS", UNTIMED_STEPS)
    monkeypatch.setattr(check, "_TIMED_STEPS", 8)
    assert check._speed(torch.device("cpu"), "torch", 2) == (True, "0.0 ms a step, 0.00 a chain (steps timed: 8)")
    assert {"split", "gaussian_df"} <= tried


def test_an_absent_device_is_one_clear_error(capsys):
    assert command("check", "--device", "cuda:99") == 2
    assert "not present" in capsys.readouterr().err
