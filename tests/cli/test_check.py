"""`torchslice check` passes on a sound installation, and fails on a broken one."""

import pytest

from tests.studies import command
from torchslice.cli import check
from torchslice.kernels import distances
from torchslice.mcmc import inner_sweeps


@pytest.fixture(autouse=True)
def _short(monkeypatch):
    for name, value in {"SCHEMES": ["anchored"], "_ROWS": 200, "_TIMED_SWEEPS": 2, "_DRAWS": 15}.items():
        monkeypatch.setattr(check, name, value)


def test_a_sound_installation_passes(capsys):
    assert command("check", "--device", "cpu") == 0
    printed = capsys.readouterr().out
    assert printed.count("\nok ") == 5 and printed.count("ms a sweep") == 2 and "All checks passed" in printed


def test_a_wrong_sampler_and_wrong_scores_fail(monkeypatch, capsys):
    monkeypatch.setattr(inner_sweeps, "below_anchor", lambda priorities, anchors, slots: priorities >= 0)
    monkeypatch.setattr(distances.Distances, "_whitened", lambda *_: lambda rows, out: None)
    monkeypatch.setattr(distances, "_MAX_EXPANDED_DIMS", 0)
    assert command("check", "--device", "cpu") == 1
    printed = capsys.readouterr().out
    assert "FAILED scheme anchored" in printed and "FAILED torch scores" in printed and "bug report" in printed


def test_an_absent_device_is_one_clear_error(capsys):
    assert command("check", "--device", "cuda:99") == 2
    assert "not present" in capsys.readouterr().err
