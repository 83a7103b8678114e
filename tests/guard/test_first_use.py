"""The check in a child process, and the memory of its verdict."""

import inspect
import os
import pkgutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
import torch

import torchslice as ts
from tests.guard import suspects
from tests.studies import study, study_model
from torchslice.backends import choice, first_use
from torchslice.backends.first_use import TRY_AGAIN
from torchslice.backends.guard import MismatchError
from torchslice.cli import trial
from torchslice.errors import FallbackWarning
from torchslice.kernels.dispatch import KERNELS
from torchslice.options import BACKENDS

CPU = torch.device("cpu")
DEFAULTS = dict(choice.DEFAULT_BACKENDS)
"""As they are before `tests/conftest.py` changes them."""


@pytest.fixture
def child(monkeypatch, tmp_path, guarded):
    """Has a line of Python stand for the child. Gives a function that counts the children so far."""
    log = tmp_path / "children"

    def use(code):
        log.touch()
        source = f"import os, sys, time; open({str(log)!r}, 'a').write('x'); {code}"
        monkeypatch.setattr(first_use, "_command", lambda *_: [sys.executable, "-S", "-c", source])
        return lambda: len(log.read_text())

    guarded("WrongPass", passed=False)
    return use


def fault(dtype=torch.float32, **options):
    return first_use.find_fault("suspect", CPU, dtype, **options)


def assert_falls_back(reason, backend="suspect"):
    def step(name):
        return ts.Sampler(study_model(), study(30), backend=name, device="cpu").step()["log_likelihood"]

    with pytest.warns(FallbackWarning, match=f"{reason}.*goes on without") as said:
        found = [step(backend), step(backend)]
    assert len(said) == 1 and all(torch.equal(each, step("torch")) for each in found)


def test_auto_means_the_guarded_triton_on_a_gpu():
    assert DEFAULTS["cuda"] == "triton" and "triton" in first_use.GUARDED


def test_a_verdict_holds_until_a_version_or_the_source_changes(child, monkeypatch, tmp_path):
    children = child("pass")
    assert fault() is fault() is None and children() == 1
    assert fault(afresh=True) is fault(torch.float64) is None and children() == 3
    monkeypatch.setattr(torch, "__version__", "99")
    assert fault() is None and children() == 4
    (tmp_path / "kernel.py").write_text("changed")
    monkeypatch.setattr(first_use, "_SOURCES", [*first_use._SOURCES, tmp_path])
    assert fault() is fault() is None and children() == 5
    monkeypatch.setenv("TRITON_INTERPRET", "0" if os.environ.get("TRITON_INTERPRET") == "1" else "1")
    assert fault() is None and children() == 6


def test_a_verdict_is_for_the_trial_and_the_torch_forms_too():
    for module in (trial, inspect.getmodule(KERNELS["sample_wishart_prior"])):
        assert any(Path(module.__file__).is_relative_to(folder) for folder in first_use._SOURCES)


@pytest.mark.parametrize(
    ("error", "status"),
    [
        (MismatchError("draw_labels gave other results than its torch form"), 1),
        (RuntimeError("CUDA error: an illegal memory access was encountered"), 1),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"), TRY_AGAIN),
        (subprocess.CalledProcessError(1, ["gcc", "cuda_utils.c"]), TRY_AGAIN),
        (AssertionError("libcuda.so cannot found!"), TRY_AGAIN),
        (OSError(122, "Disk quota exceeded"), TRY_AGAIN),
    ],
)
def test_a_fault_of_the_machine_is_not_held_against_the_back_end(error, status, guarded, monkeypatch):
    guarded("Plain", passed=False)
    monkeypatch.setattr(trial, "_take_sweeps", lambda engine: engine.sweep())
    monkeypatch.setattr(trial, "_cases", lambda: [(study_model(), study(40))])
    monkeypatch.setattr(suspects.Plain, "form_of", mock.Mock(side_effect=error))
    assert trial.main("suspect", BACKENDS["suspect"], "cpu", "float32") == status


def test_a_verdict_is_for_one_model_of_gpu_and_one_driver(guarded, monkeypatch):
    def facts(name, driver):
        gpu = type("Properties", (), {"name": name, "major": 8, "minor": 0})
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: gpu)
        monkeypatch.setattr(first_use, "driver_version", lambda: driver)
        return str(first_use.circumstances("suspect", torch.device("cuda:0"), torch.float32))

    guarded("Sound")
    assert len({facts("A100", "570"), facts("A100", "570"), facts("A100", "580"), facts("A30", "570")}) == 3


@pytest.mark.parametrize(
    ("code", "reason", "remembered"),
    [
        ("sys.exit('a kernel is wrong')", "in its check, a kernel is wrong", True),
        ("import resource; resource.setrlimit(resource.RLIMIT_CORE, (0, 0)); os.abort()", "Abort", True),
        ("time.sleep(60)", "did not end in 1 seconds", True),
        ("os.kill(os.getpid(), 9)", "Killed", False),
        ("import signal; os.kill(os.getpid(), signal.SIGUSR1)", "User defined signal", False),
        (f"print('out of memory'); sys.exit({TRY_AGAIN})", "out of memory", False),
    ],
)
def test_a_child_that_fails_crashes_or_hangs_is_a_failure(child, code, reason, remembered, monkeypatch):
    if "sleep" in code:
        monkeypatch.setattr(first_use, "_SECONDS", 1)
    child(code)
    assert_falls_back(reason)
    child("pass")
    assert (fault() is not None) == remembered


def test_ranks_that_start_together_run_one_child(child):
    children = child("time.sleep(0.3)")
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: fault(), range(4))) == [None] * 4
    assert children() == 1


def test_a_cache_that_cannot_be_written_or_is_damaged_costs_only_another_child(child, cache):
    children = child("pass")
    cache.write_text("a file in the folder's place, since root may write to a read-only folder")
    assert fault() is fault() is None and children() == 2
    cache.unlink()
    assert fault() is None
    next(cache.glob("*.json")).write_text('{"fau')
    assert fault() is fault() is None and children() == 4


def test_without_a_c_compiler(guarded, monkeypatch, tmp_path):
    guarded("Sound", passed=False, packages=("numpy",))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    assert_falls_back("needs a C compiler")


def test_a_back_end_that_cannot_be_imported(guarded, monkeypatch):
    guarded("Absent", passed=False)
    assert_falls_back("AttributeError")


WITHOUT_TRITON = """
import importlib, pkgutil, sys
sys.modules["triton"] = None
import torchslice as ts
for module in pkgutil.walk_packages(ts.__path__, "torchslice."):
    if not module.name.startswith(("torchslice.backends.triton.", "torchslice.__main__")):
        importlib.import_module(module.name)
data = {"x": [0.1, 0.3, 0.2, 0.0, 9.1, 9.4, 9.0, 9.2]}
posterior = ts.fit(ts.Model(ts.Gaussian("x")), data, chains=2, warmup=2, draws=4, backend="triton", device="cpu")
print(posterior.log_density(data).isfinite().all().item())
"""


@pytest.mark.slow
def test_the_package_imports_and_runs_without_triton():
    done = subprocess.run([sys.executable, "-c", WITHOUT_TRITON], capture_output=True, text=True)
    assert done.stdout == "True\n" and done.stderr.count("the package triton is not installed") == 1, done.stderr


@pytest.mark.slow
def test_a_sound_back_end_passes_in_a_real_child(guarded, cache):
    guarded("Sound", passed=False)
    assert fault() is None and len(list(cache.glob("suspect-*.json"))) == 1


@pytest.mark.slow
def test_a_broken_triton_kernel_fails_in_a_real_child(monkeypatch):
    pytest.importorskip("triton")
    if os.environ.get("TRITON_INTERPRET") != "1":
        pytest.skip("this test runs on the CPU, in Triton's interpreter")
    monkeypatch.setitem(BACKENDS, "triton", "tests.guard.broken_triton:Broken")
    monkeypatch.setenv("CC", sys.executable)  # the interpreter needs no compiler
    assert_falls_back("in its check, count_levels gave other results", "triton")


@pytest.mark.slow
def test_a_fault_that_no_comparison_shows_misses_the_exact_posterior(guarded, monkeypatch):
    guarded("FlatterMasses", passed=False)
    monkeypatch.setattr(trial, "_cases", list)
    with pytest.raises(MismatchError, match="standard errors from an exact posterior"):
        trial.try_backend("suspect", CPU, torch.float32)


@pytest.mark.slow
def test_the_trial_reaches_every_kernel_that_triton_replaces(guarded, monkeypatch):
    """A kernel that it missed would first run in the user's process, where a bad memory access ends the run."""
    pytest.importorskip("triton")
    replaced, reached = KERNELS.keys() & dir(pkgutil.resolve_name(BACKENDS["triton"])), set()
    guarded("Plain", passed=False)
    monkeypatch.setattr(suspects.Plain, "form_of", lambda _, form: reached.add(form.__name__) or form)
    monkeypatch.setattr(trial, "errors_from_exact", lambda _: 0)
    monkeypatch.setattr(trial, "_ROWS", 300)
    trial.try_backend("suspect", CPU, torch.float32)
    assert len(replaced) > 5 and replaced - reached == set()
