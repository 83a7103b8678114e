"""`torchslice check`: whether this installation samples correctly on a device, and how fast each back end is."""

import importlib.metadata
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import pandas as pd
import torch

from torchslice import __version__
from torchslice.backends import first_use
from torchslice.backends.guard import in_words
from torchslice.cli import trial
from torchslice.covariates.priors import FIRST_LEARNING_SWEEP
from torchslice.errors import FallbackWarning
from torchslice.mcmc.engine import Engine
from torchslice.mcmc.problem import Problem
from torchslice.mcmc.state import State
from torchslice.model.model import Model
from torchslice.numerics.device import resolve_device
from torchslice.numerics.groups import map_tensors
from torchslice.options import SCHEMES, Options

_MAX_SCORE_ERROR = 1e-4
"""As a share of a score, or of 10 nats if that is more. Float32 rounds about ten times finer, and TF32 coarser."""
_ROWS, _CLUSTERS, _INNER_SWEEPS = 12_000, 20, 20
"""About what a fit to NHANES has. They are fixed, so that every back end does the same work."""
_TIMED_CHAINS = (4, 64)
_UNTIMED_STEPS, _TIMED_STEPS, _TIMED_SECONDS = 4, 12, 4.0
"""The first steps build the kernels and bear the guard's checks. A slow back end is timed on fewer steps."""
_CPU = torch.device("cpu")

Finding = tuple[bool, str]


def _exactness(scheme: str, device: torch.device, backend: str) -> Finding:
    worst = trial.errors_from_exact(Options(scheme=scheme, device=device, backend=backend))
    return worst < trial.MAX_ERRORS, f"at most {worst:.1f} standard errors from the exact posterior"


def _first_use(backend: str, device: torch.device) -> Finding:
    """Its verdict takes the place of the one that was remembered."""
    key = backend, device, torch.float32
    fault = first_use.FAULTS[key] = first_use.find_fault(*key, afresh=True)
    return not fault, fault or "agrees with the torch forms and with the exact posterior"


@cache
def _survey(rows: int) -> tuple[Model, pd.DataFrame]:
    frame = trial.survey(rows)
    return trial.survey_model(frame), frame


def _benchmark(device: torch.device, backend: str, chains: int = 4) -> Engine:
    schedule: dict[str, Any] = {"initial_clusters": _CLUSTERS, "inner_sweeps": _INNER_SWEEPS, "split_merge": 0.1}
    return Engine(Problem.of(*_survey(_ROWS), Options(chains=chains, device=device, backend=backend, **schedule)))


def _scores(engine: Engine, state: State) -> torch.Tensor:
    with engine.working():
        state = State.from_plain(map_tensors(lambda value: value.to(engine.compute.device), state.as_plain()))
        chunks = engine.likelihood.scores(state, torch.zeros_like(state.sizes))
        return torch.cat([scores.to("cpu", copy=True) for _, scores in chunks], 2)


def _agreement(device: torch.device) -> Finding:
    """The torch forms of the kernels on `device`, against the fused forms on the CPU."""
    reference = _benchmark(_CPU, "numba")
    reference.sweep()
    expected, found = (_scores(engine, reference.state) for engine in (reference, _benchmark(device, "torch")))
    worst = float(((found - expected).abs() / expected.abs().clamp_min(10)).max())
    return worst < _MAX_SCORE_ERROR, f"within {worst:.0e} of numba's on the CPU, relatively"


def _take_untimed_steps(engine: Engine) -> None:
    """They learn the priors and try a split or a merge, so that those kernels too are built before the clock starts."""
    rate, engine.warmup.split_merge, engine.sweeps = engine.warmup.split_merge, 1.0, FIRST_LEARNING_SWEEP
    for _ in range(_UNTIMED_STEPS):
        engine.sweep().moved.cpu()  # this waits for the device
    engine.warmup.split_merge = rate


def _speed(device: torch.device, backend: str, chains: int) -> Finding:
    if fault := first_use.FAULTS.get((backend, device, torch.float32)):
        return False, f"not timed, as {fault}"
    engine, finite = _benchmark(device, backend, chains), True
    _take_untimed_steps(engine)
    compared = engine.audit.guard.compared if engine.audit else set()
    steps: list[tuple[float, bool]] = []
    timed: list[float] = []
    while len(steps) < _TIMED_STEPS and sum(timed) < _TIMED_SECONDS:
        known, began = len(compared), time.perf_counter()
        finite &= bool(engine.sweep().trace["log_likelihood"].isfinite().all())  # this waits for the device
        steps.append((time.perf_counter() - began, len(compared) == known))  # a rare kernel may be built only now
        timed = [seconds for seconds, usual in steps if usual]
    timed = timed or [seconds for seconds, _ in steps]
    each = 1000 * sum(timed) / len(timed)
    return finite, f"{each:,.1f} ms a step, {each / chains:,.2f} a chain (steps timed: {len(timed)})"


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"


def _describe(device: torch.device) -> Iterator[str]:
    versions = ", ".join(map(_version, ("triton", "numba", "numpy", "pyro-ppl")))
    yield f"torchslice {__version__}, Python {platform.python_version()}, torch {torch.__version__}, {versions}"
    yield f"{platform.platform()}, {torch.backends.cpu.get_cpu_capability()}, threads: {torch.get_num_threads()}"
    if device.type == "cuda":
        gpu: Any = torch.cuda.get_device_properties(device)
        size = f"sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 1e9:.0f} GB"
        yield f"{device}: {gpu.name}, {size}, CUDA {torch.version.cuda}, driver {first_use.driver_version()}"
    yield f"A timed step is a sweep with {_INNER_SWEEPS} inner sweeps, from {_CLUSTERS} clusters, under Model.infer,"
    yield f"of a simulated survey: {_ROWS:,} rows, 16 covariates with missing cells, and a binary outcome."


def _checks(device: torch.device) -> Iterator[tuple[str, Callable[[], Finding]]]:
    on_gpu = device.type == "cuda"
    plain = "torch" if on_gpu else "numba"
    timed = [("numba", _CPU), *([("torch", device)] if on_gpu else [])]
    if on_gpu and not first_use.what_is_missing("triton"):
        # It comes first, as a GPU in exclusive mode admits no child once this process has used it.
        yield f"triton on {device}", partial(_first_use, "triton", device)
        timed.append(("triton", device))
    for scheme in SCHEMES:
        yield f"{plain} on {device}, scheme {scheme}", partial(_exactness, scheme, device, plain)
    yield f"torch on {device}, scores", partial(_agreement, device)
    for chains in _TIMED_CHAINS:
        for backend, where in timed:
            yield f"{backend} on {where}, {chains} chains", partial(_speed, where, backend, chains)


def _closing_words(device: torch.device) -> str:
    if device.type != "cuda":
        why = "the device is the CPU" if torch.cuda.is_available() else "torch finds no GPU here"
        return f"Not tested, as {why}: the back ends torch and triton on a GPU, for correctness or for speed."
    missing = first_use.what_is_missing("triton")
    untested = f"Not tested: the back end triton, as {missing}. Runs take torch instead.\n" * bool(missing)
    return f"{untested}The authors have had no GPU. Please send them all of this output, whatever it says."


def run_checks(device_name: str | None) -> bool:
    """Print a line for each check as it ends, and return whether all passed."""
    device, results = resolve_device(device_name), []
    print("\n".join(_describe(device)), flush=True)
    for name, check in _checks(device):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", FallbackWarning)  # or the torch forms would be timed in its name
                passed, detail = check()
        except Exception as error:  # the report is for a bug, so one failure must not hide the other checks
            passed, detail = False, in_words(error)
        results.append(passed)
        print(f"{'ok' if passed else 'FAILED':<7}{name:<35}{detail}", flush=True)
    advice = f"{results.count(False)} of {len(results)} checks failed. Please paste all of this into a bug report."
    print("All checks passed." if all(results) else advice, _closing_words(device), sep="\n")
    return all(results)
