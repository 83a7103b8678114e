"""`fit`, `load` and `resume`."""

import contextlib
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from torchslice.data.sources import Data
from torchslice.errors import ConvergenceWarning, InputError, whole_number
from torchslice.mcmc.problem import Problem
from torchslice.model.model import Model
from torchslice.numerics.device import full_precision
from torchslice.options import DEFAULTS, Options
from torchslice.posterior.analysis import Analysis
from torchslice.report import formatting
from torchslice.results import Posterior
from torchslice.run import driver
from torchslice.run.folder import check_unused, read_checkpoint
from torchslice.run.progress import is_watched
from torchslice.run.ranks import Ranks
from torchslice.run.stopping import Stopped

PathLike = str | os.PathLike[str]


def fit(
    model: Model,
    data: Data,
    *,
    chains: int = DEFAULTS.chains,
    warmup: int = DEFAULTS.warmup,
    draws: int = DEFAULTS.draws,
    seed: int = DEFAULTS.seed,
    scheme: str = DEFAULTS.scheme,
    initial_clusters: int | Sequence[int] | None = None,
    initial_labels: Any = None,
    search: bool = DEFAULTS.search,
    split_merge: float | None = None,
    label_moves: Sequence[int] = DEFAULTS.label_moves,
    keep: int | None = DEFAULTS.keep,
    device: str | torch.device | None = None,
    dtype: str | torch.dtype = torch.float32,
    chunk_rows: int | None = None,
    missing: Sequence[str] | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    drop_missing: str | None = None,
    out: PathLike | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample the posterior of `model` given `data`: a DataFrame, a path, or a mapping of names to arrays.

    With `out`, the run is written to that folder as it goes, and Ctrl-C leaves it ready for
    `resume`. Without, Ctrl-C returns the draws so far. Warns with `ConvergenceWarning` when the
    chains disagree. The options are described in docs/reference.md.
    """
    given = {name: value for name, value in locals().items() if name not in ("model", "data", "out", "progress")}
    options, folder = Options(**given), None if out is None else _as_path("out", out)
    if folder:
        check_unused(folder)
    with _running():
        problem = Problem.of(model, data, options)
        if is_watched() if progress is None else progress:
            print("\n".join(formatting.describe_model(model, problem.schema)), file=sys.stderr)
        return _judged(driver.start(problem, driver.location(data), folder, progress, Ranks()))


def load(path: PathLike, *, model: Model | None = None) -> Posterior:
    """The posterior in a run folder, finished or not. It needs no training data, and runs no code.

    Where the model holds code (`log_h`, `sticks`, a block or family of your own), pass it as `model`.
    """
    folder = _as_path("path", path)
    return Posterior(driver.open_run(folder, read_checkpoint(folder), model))


def resume(
    path: PathLike,
    *,
    draws: int | None = None,
    model: Model | None = None,
    data: Data | None = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Finish a stopped run, or lengthen it to a total of `draws`. On the CPU the draws are an unbroken run's.

    Pass `data` where the table did not come from a file, or has moved.
    """
    changes = {"draws": None if draws is None else whole_number("draws", draws, 1), "device": device and str(device)}
    with _running():
        return _judged(driver.carry_on(_as_path("path", path), changes, model, data, progress, Ranks()))


def _as_path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be the path of a folder, not {value!r}.")
    return Path(value).expanduser()


@contextlib.contextmanager
def _running() -> Iterator[None]:
    try:
        with full_precision(torch.device("cpu")), torch.inference_mode(False), torch.no_grad():
            yield
    except Stopped as stop:
        if stop.status == 128 + signal.SIGTERM:  # the program was asked to end, and not only this fit
            print(stop, file=sys.stderr)
            raise SystemExit(stop.status) from None
        raise


def _judged(analysis: Analysis | None) -> Posterior:
    assert analysis is not None
    if not analysis.converged:
        warnings.warn(
            "\n".join(formatting.describe_verdict(analysis.verdict, analysis.folder)),
            ConvergenceWarning,
            stacklevel=3,
        )
    return Posterior(analysis)
