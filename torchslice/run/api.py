"""`fit`, `load` and `resume`."""

import contextlib
import os
import signal
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from torchslice.data.sources import Data
from torchslice.errors import ConvergenceWarning, InputError
from torchslice.mcmc.problem import Problem
from torchslice.model.model import Model
from torchslice.numerics.device import full_precision
from torchslice.options import DEFAULTS, Options, documents_options
from torchslice.posterior.analysis import Analysis
from torchslice.report import formatting
from torchslice.report.verdict import describe_verdict
from torchslice.results import Posterior
from torchslice.run import driver
from torchslice.run.folder import check_unused, read_checkpoint
from torchslice.run.progress import is_watched
from torchslice.run.ranks import Ranks
from torchslice.run.stopping import Stopped

PathLike = str | os.PathLike[str]


@documents_options
def fit(
    model: Model,
    data: Data,
    *,
    chains: int = DEFAULTS.chains,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = DEFAULTS.seed,
    scheme: str = DEFAULTS.scheme,
    initial_clusters: int | Sequence[int] | None = None,
    initial_labels: Any = None,
    search: bool = DEFAULTS.search,
    split_merge: float | None = None,
    inner_sweeps: int | None = None,
    label_moves: Sequence[int] = DEFAULTS.label_moves,
    keep: int | None = DEFAULTS.keep,
    device: str | torch.device | None = None,
    dtype: str | torch.dtype = torch.float32,
    backend: str = DEFAULTS.backend,
    compile: bool = DEFAULTS.compile,
    chunk_rows: int | None = None,
    missing: Sequence[str] | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    drop_missing: str | None = None,
    weights: str | None = None,
    frequencies: str | None = None,
    out: PathLike | None = None,
    progress: bool | None = None,
    until_settled: bool = DEFAULTS.until_settled,
    until_converged: bool = DEFAULTS.until_converged,
    max_minutes: float = DEFAULTS.max_minutes,
    groups: int | str = DEFAULTS.groups,
    held_out: bool = DEFAULTS.held_out,
) -> Posterior:
    """Sample the posterior of a model, given a table.

    Ctrl-C stops the run. With `out` it leaves the folder ready for `resume`, and without `out` it
    returns the draws so far.

    Args:
        model: The covariate blocks, the outcome and the process.
        data: The table: a DataFrame, the path of a file, or a mapping of names to arrays or tensors.
        <options>
        out: A new folder, to which checkpoints are written as the run goes, and the report at its
            end. By default nothing is written.
        progress: Whether to show progress on standard error. By default it is shown in a terminal
            or a notebook.

    Returns:
        The `Posterior`, whose traces are `[chains, draws, ...]`. Under `until_settled` or
        `until_converged` they can be longer, and its `ending` says why the run stopped.

    Raises:
        InputError: If the data, the model or an option is wrong, or `out` already holds a run.

    Warns:
        ConvergenceWarning: If the chains disagree, or are too short to tell. A run that ends settled gives none.

    Example:
        >>> import torchslice as ts
        >>> data = {"x": [0.1, 0.3, 0.2, 0.0, 9.1, 9.4, 9.0, 9.2]}
        >>> posterior = ts.fit(ts.Model(ts.Gaussian("x")), data, chains=2, warmup=20, draws=20)
        >>> posterior.trace["clusters"].shape
        torch.Size([2, 20])
    """
    given = {name: value for name, value in locals().items() if name not in ("model", "data", "out", "progress")}
    options, folder = Options(**given), None if out is None else _as_path("out", out)
    if folder:
        check_unused(folder)
    began = time.monotonic()
    with _running():
        problem = Problem.of(model, data, options, identify=folder is not None)
        if is_watched() if progress is None else progress:
            print("\n".join(formatting.describe_model(model, problem.schema)), file=sys.stderr)
        return _judged(driver.start(problem, driver.location(data), folder, progress, Ranks(), began))


def load(path: PathLike, *, model: Model | None = None, device: str | torch.device | None = None) -> Posterior:
    """Open the posterior in a run folder, whether or not the run has finished.

    It needs no training data, and it runs no code from the folder.

    A `model` is checked by each part's class name, options, priors and public attributes, and by what its code returns
    at a few fixed points. That notices most changes to a constant, but cannot prove that two functions are the same.

    Args:
        path: The run folder, which was `out` in `fit`.
        model: The run's model. It is needed only if it holds code, such as `log_h`, `sticks`, or a
            block or family of your own, because code is never stored.
        device: Where to score new rows: cpu, cuda or cuda:N. By default it is the run's own setting, if
            this machine has that device.

    Returns:
        The `Posterior` of the draws so far.

    Raises:
        InputError: If the folder holds no draws or is damaged, or `model` differs from the run's.

    Example:
        >>> import torchslice as ts
        >>> data = {"x": [0.1, 0.3, 0.2, 0.0, 9.1, 9.4, 9.0, 9.2]}
        >>> _ = ts.fit(ts.Model(ts.Gaussian("x")), data, chains=2, warmup=5, draws=10, out="run")
        >>> ts.load("run")
        <Posterior: 2 chains of 10 draws, 8 rows>
    """
    folder = _as_path("path", path)
    return Posterior(driver.open_run(folder, read_checkpoint(folder), model, device))


def resume(
    path: PathLike,
    *,
    draws: int | None = None,
    model: Model | None = None,
    data: Data | None = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
    until_settled: bool | None = None,
    until_converged: bool | None = None,
    max_minutes: float | None = None,
    backend: str | None = None,
    groups: int | str | None = None,
) -> Posterior:
    """Finish a stopped run, or lengthen a finished one.

    On the CPU, the draws are exactly those that an unbroken run would have made.

    Args:
        path: The run folder, which is updated in place.
        draws: The total number of draws to reach in each chain. By default it is the run's own.
        model: The run's model, which is needed only if it holds code. See `load`.
        data: The run's table, which is needed only if it did not come from a file, or has moved.
        device: Where to compute: cpu, cuda or cuda:N. By default it is the run's own setting.
        progress: Whether to show progress on standard error. By default it is shown in a terminal
            or a notebook.
        until_settled: Whether to go on until the leading answers are settled, as in `fit`. A finished run is
            left as it is if they are, or if more draws would not help. By default it is the run's own setting,
            except that `draws` alone asks for exactly that many.
        until_converged: Likewise, whether to go on until the checks of convergence pass. Giving either of the
            two switches the other off.
        max_minutes: The minutes from now after which those two give up. By default it is the run's own setting.
        backend: Which form of the kernels runs from now on, as in `fit`. By default it is the run's own setting.
            Another one samples the same posterior, but not the same draws.
        groups: The number of groups that the results lead with, or "auto". By default it is the run's own setting.

    Returns:
        The `Posterior` of all the draws, old and new, but for any that were taken as further warm-up.

    Raises:
        InputError: If the data or the model differs from the run's, or the folder is in use.

    Example:
        >>> import torchslice as ts
        >>> data = {"x": [0.1, 0.3, 0.2, 0.0, 9.1, 9.4, 9.0, 9.2]}
        >>> _ = ts.fit(ts.Model(ts.Gaussian("x")), data, chains=2, warmup=5, draws=10, out="run")
        >>> ts.resume("run", draws=15, data=data)
        <Posterior: 2 chains of 15 draws, 8 rows>
    """
    changes = {"draws": draws, "max_minutes": max_minutes, "groups": groups}
    changes |= {"until_settled": until_settled, "until_converged": until_converged}
    where = {"device": device and str(device), "backend": backend and str(backend)}
    with _running():
        return _judged(driver.carry_on(_as_path("path", path), changes | where, model, data, progress, Ranks()))


def _as_path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be the path of a folder, not {value!r}.")
    return Path(value).expanduser()


@contextlib.contextmanager
def _running() -> Iterator[None]:
    """Set the torch modes that a run needs, and turn a stop by SIGTERM into the end of the program."""
    try:
        with full_precision(torch.device("cpu")), torch.inference_mode(False), torch.no_grad():
            yield
    except Stopped as stop:
        if stop.status == 128 + signal.SIGTERM:  # the program was asked to end, and not only this fit
            print(stop, file=sys.stderr)
            raise SystemExit(stop.status) from None
        raise


def _judged(analysis: Analysis | None) -> Posterior:
    """The posterior, with a warning unless the run gave what was asked of it."""
    assert analysis is not None
    if not analysis.succeeded:
        try:
            message = str(describe_verdict(analysis, in_python=True))
        except (KeyboardInterrupt, Exception):  # it is slow and calls the user's code, and must not lose the draws
            message = "\n".join(["Not converged. diagnostics() says what is settled.", *analysis.verdict.problems])
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return Posterior(analysis)
