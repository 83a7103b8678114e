"""The check of a guarded back end on its first use, and the memory of the verdict.

A bad memory access poisons a CUDA context, and the process cannot then fall back on anything. So the first kernels
run in a child process, which is `cli/trial.py`. Its verdict is kept in the user's cache, for the model of device,
the dtype, the versions and our source. A lock lets one of several ranks run the child while the others wait.
"""

import contextlib
import hashlib
import importlib
import importlib.util
import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import torch

from torchslice.backends.guard import in_words
from torchslice.data.writing import write_text
from torchslice.errors import WriteError
from torchslice.options import BACKENDS

GUARDED: dict[str, tuple[str, ...]] = {"triton": ("triton",)}
"""The back ends that need the check, each with the packages that build its kernels. These need a C compiler."""
TRY_AGAIN = 75
"""The child's exit status when the machine was at fault, which says nothing of the back end."""
_SECONDS = 900
"""A child that takes longer has hung. Most of its time goes to building the kernels."""
_SOURCES = [Path(__file__).parents[1]]
"""The whole package, as the trial, the torch forms and some of the kernels' constants lie all over it."""
_CRASHES = ("SIGSEGV", "SIGBUS", "SIGABRT", "SIGILL", "SIGFPE", "SIGTRAP")
"""Any other signal comes from the user, a scheduler or a limit."""

FAULTS: dict[tuple[str, torch.device, torch.dtype], str | None] = {}
"""What this process knows of each back end on a device: why it must not be used, or None if it may."""


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchslice"


def what_is_missing(name: str) -> str | None:
    """What the back end needs and this machine lacks. It is not remembered, as the user may install it."""
    for package in GUARDED[name]:
        if importlib.util.find_spec(package) is None:
            return f"the package {package} is not installed"
    compilers = [os.environ["CC"]] if os.environ.get("CC") else ["gcc", "clang"]
    if GUARDED[name] and not any(map(shutil.which, compilers)):
        return f"it needs a C compiler, and there is no {' or '.join(compilers)}"
    return None


def driver_version() -> str:
    for module in ("nvidia", "amdgpu"):
        with contextlib.suppress(OSError):
            return Path("/sys/module", module, "version").read_text().strip()
    with contextlib.suppress(OSError, subprocess.SubprocessError, IndexError):  # as under WSL
        query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
        return subprocess.run(query, capture_output=True, text=True, timeout=30, check=True).stdout.split()[0]
    return "unknown"


def circumstances(name: str, device: torch.device, dtype: torch.dtype) -> dict[str, str]:
    """All that a verdict holds for."""
    module: Any = importlib.util.find_spec(BACKENDS[name].partition(":")[0])
    files = [Path(module.origin), *(path for folder in _SOURCES for path in sorted(folder.rglob("*.py")))]
    found = {
        "backend": BACKENDS[name],
        "source": hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest(),
        "device": device.type,
        "dtype": str(dtype),
        "python": sys.version,
        "interpreted": os.environ.get("TRITON_INTERPRET", "0"),
        **{package: str(importlib.import_module(package).__version__) for package in ("torch", *GUARDED[name])},
    }
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        found |= {"device": f"{gpu.name}, {gpu.major}.{gpu.minor}", "driver": driver_version()}
    return found


def _command(name: str, device: torch.device, dtype: torch.dtype) -> list[str]:
    return [sys.executable, "-P", "-m", "torchslice.cli.trial", name, BACKENDS[name], str(device), str(dtype)]


def _run_child(name: str, device: torch.device, dtype: torch.dtype) -> tuple[str | None, bool]:
    """The fault that the child found, if any, and whether its verdict is worth remembering."""
    logging.getLogger("torchslice").warning(f"Checking the {name} back end on {device}, which is done only once.")
    paths = os.pathsep.join([str(Path(__file__).parents[2]), *(str(Path(path).absolute()) for path in sys.path)])
    with tempfile.TemporaryFile() as output:  # not a pipe, which a compiler that the child started could hold open
        child = subprocess.Popen(
            _command(name, device, dtype),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=os.environ | {"PYTHONPATH": paths},
        )
        try:
            status = child.wait(_SECONDS)
        except subprocess.TimeoutExpired:
            return f"its check did not end in {_SECONDS:g} seconds", True
        finally:
            child.kill()
            with contextlib.suppress(subprocess.TimeoutExpired):  # a process that is stuck in a driver never dies
                child.wait(5)
        output.seek(0)
        lines = output.read().decode(errors="replace").strip().splitlines() or [f"exit status {status}"]
    if status < 0:
        crashed = -status in (getattr(signal, crash) for crash in _CRASHES)
        return f"its check ended with the signal {signal.strsignal(-status)!r}", crashed
    return (f"in its check, {lines[-1]}" if status else None), status != TRY_AGAIN


@contextlib.contextmanager
def _in_turn(path: Path) -> Iterator[None]:
    """Hold a lock, where one can be had. Without it each process only runs a child of its own."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):  # the cache is read-only, or has no locks
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(path.with_suffix(".lock"), timeout=_SECONDS + 60))
        yield


def _remembered(path: Path) -> dict[str, Any] | None:
    with contextlib.suppress(OSError, ValueError):
        if isinstance(stored := json.loads(path.read_bytes()), dict) and "fault" in stored:
            return stored
    return None


def _verdict(name: str, device: torch.device, dtype: torch.dtype, afresh: bool) -> str | None:
    facts = circumstances(name, device, dtype)
    try:
        path = cache_folder() / f"{name}-{hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]}.json"
    except RuntimeError:  # the user has no home
        return _run_child(name, device, dtype)[0]
    with _in_turn(path):
        if not afresh and (stored := _remembered(path)):
            return stored["fault"]
        fault, lasting = _run_child(name, device, dtype)
        if lasting:
            with contextlib.suppress(WriteError, OSError):
                write_text(path, json.dumps(facts | {"fault": fault}, indent=1))
        return fault


def find_fault(name: str, device: torch.device, dtype: torch.dtype, afresh: bool = False) -> str | None:
    """Why the back end must not be used, or None if it has passed. With `afresh`, no earlier verdict counts."""
    try:
        return what_is_missing(name) or _verdict(name, device, dtype, afresh)
    except Exception as error:  # a broken installation of a compiler fails in many ways
        return in_words(error)
