"""`torchslice check`: whether this installation samples correctly on a device, and how fast."""

import importlib.metadata
import platform
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from torchslice import __version__
from torchslice.cli import known_posterior
from torchslice.covariates.categorical.block import Categorical
from torchslice.covariates.gaussian.block import Gaussian
from torchslice.data.simulate import simulate
from torchslice.mcmc.engine import Engine
from torchslice.mcmc.problem import Problem
from torchslice.mcmc.state import State
from torchslice.model.model import Model
from torchslice.numerics.device import resolve_device
from torchslice.numerics.groups import map_tensors
from torchslice.options import SCHEMES, Options
from torchslice.outcomes.bernoulli import Bernoulli

_CHAINS, _DRAWS = 300, 30
_WARMUP = {"anchored": 30, "polya_urn": 30, "blocked": 120, "walker": 120, "geometric": 120}
"""The stick schemes have no split-merge move, and take longer to forget their start."""
_MAX_ERRORS = 5.0
"""Standard errors between independent chains. A correct installation fails the check once in about 10,000 runs."""
_MAX_SCORE_ERROR = 1e-4
"""As a share of a score, or of 10 nats if that is more. Float32 rounds about ten times finer, and TF32 coarser."""
_ROWS, _TIMED_SWEEPS = 10_000, 20

Finding = tuple[bool, str]


def _exactness(scheme: str, device: torch.device) -> Finding:
    options = Options(
        chains=_CHAINS, scheme=scheme, search=False, inner_sweeps=2 if scheme == "anchored" else 0, device=device
    )
    engine, draws = Engine(Problem.of(known_posterior.model(), known_posterior.TABLE, options)), []
    for _ in range(_WARMUP[scheme] + _DRAWS):
        engine.sweep()
        draws.append(engine.state.labels)
    means = known_posterior.summaries(torch.stack(draws[-_DRAWS:]).cpu().numpy()).mean(0)
    errors = (means.mean(0) - known_posterior.exact_summaries()) / (means.std(0, ddof=1) / np.sqrt(_CHAINS))
    worst = np.abs(errors).max()
    return worst < _MAX_ERRORS, f"at most {worst:.1f} standard errors from the exact posterior"


def _benchmark(device: torch.device, backend: str, missing: float) -> Engine:
    """Four chains on the simulated table `mixed`, at its true partition."""
    frame = simulate("mixed", _ROWS)
    cells = frame.filter(regex=r"^[cg]\d")
    frame[cells.columns] = cells.mask(np.random.default_rng(0).random(cells.shape) < missing)
    model = Model(Categorical("c*"), Gaussian("g*"), outcome=Bernoulli("y", fixed_effects="w*"))
    options = Options(initial_labels="truth", split_merge=0.1, device=device, backend=backend)
    return Engine(Problem.of(model, frame, options))


def _scores(engine: Engine, state: State) -> torch.Tensor:
    with engine.working():
        state = State.from_plain(map_tensors(lambda value: value.to(engine.compute.device), state.as_plain()))
        chunks = engine.likelihood.scores(state, torch.zeros_like(state.sizes))
        return torch.cat([scores.to("cpu", copy=True) for _, scores in chunks], 2)


def _agreement(device: torch.device, missing: float) -> Finding:
    """The torch forms of the kernels on `device`, against the fused forms on the CPU."""
    reference = _benchmark(torch.device("cpu"), "numba", missing)
    expected = _scores(reference, reference.state)
    found = _scores(_benchmark(device, "torch", missing), reference.state)
    worst = float(((found - expected).abs() / expected.abs().clamp_min(10)).max())
    return worst < _MAX_SCORE_ERROR, f"within {worst:.0e} of the fused CPU kernels, relatively"


def _speed(device: torch.device, backend: str) -> Finding:
    engine = _benchmark(device, backend, 0.0)
    for sweeps in (_TIMED_SWEEPS // 2, _TIMED_SWEEPS):  # the first ones load the kernels
        began = time.perf_counter()
        fits = [engine.sweep().trace["log_likelihood"] for _ in range(sweeps)]
        finite = bool(torch.stack(fits).isfinite().all())  # this waits for the device
    return finite, f"{1000 * (time.perf_counter() - began) / _TIMED_SWEEPS:.1f} ms a sweep (4 chains, {_ROWS:,} rows)"


def _describe(device: torch.device) -> list[str]:
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("numba", "numpy", "pyro-ppl"))
    lines = [
        f"torchslice {__version__}, Python {platform.python_version()}, torch {torch.__version__}, {versions}",
        f"{platform.platform()}, {torch.backends.cpu.get_cpu_capability()}, threads: {torch.get_num_threads()}",
    ]
    if device.type == "cuda":
        gpu: Any = torch.cuda.get_device_properties(device)
        lines.append(f"{device}: {gpu.name}, {gpu.total_memory / 1e9:.0f} GB, CUDA {torch.version.cuda}")
    return lines


def run_checks(device_name: str | None) -> bool:
    """Print a line for each check as it ends, and return whether all passed."""
    device, cpu = resolve_device(device_name), torch.device("cpu")
    checks: dict[str, Callable[[], Finding]] = {
        **{f"scheme {scheme} on {device}": partial(_exactness, scheme, device) for scheme in SCHEMES},
        f"torch scores on {device}": partial(_agreement, device, 0.0),
        "the same with missing cells": partial(_agreement, device, 0.1),
        f"speed of torch on {device}": partial(_speed, device, "torch"),
        "speed of fused CPU kernels": partial(_speed, cpu, "numba"),
    }
    print("\n".join(_describe(device)), flush=True)
    failures = 0
    for name, check in checks.items():
        try:
            passed, detail = check()
        except Exception as error:  # the report is for a bug, so one failure must not hide the other checks
            passed, detail = False, f"{type(error).__name__}: {error}"
        failures += not passed
        print(f"{'ok' if passed else 'FAILED':<7}{name:<30}{detail}", flush=True)
    advice = f"{failures} of {len(checks)} checks failed. Please paste all of this into a bug report."
    print(advice if failures else "All checks passed.")
    return not failures
