"""The trial of a back end on a device. `backends/first_use.py` runs it as a child process, and reads its last line.

It takes a few sweeps of several models under the guard, which compares every kernel that they reach with its torch
form. Then it holds the back end's chains to an exact posterior, which also tests the draws that have no torch twin.
"""

import contextlib
import re
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from torchslice.backends import first_use
from torchslice.backends.guard import MismatchError, in_words
from torchslice.cli import known_posterior
from torchslice.covariates.categorical.block import Categorical
from torchslice.covariates.gaussian.block import Gaussian
from torchslice.covariates.priors import FIRST_LEARNING_SWEEP
from torchslice.data.simulate import simulate
from torchslice.errors import FallbackWarning
from torchslice.kernels.dispatch import torch_forms_only
from torchslice.mcmc.engine import Engine
from torchslice.mcmc.inner_sweeps import inner_sweeps
from torchslice.mcmc.problem import Problem
from torchslice.model.model import Model
from torchslice.numerics.device import resolve_device, resolve_dtype
from torchslice.options import BACKENDS, Options
from torchslice.outcomes.bernoulli import Bernoulli
from torchslice.outcomes.normal import Normal

MAX_ERRORS = 5.0
"""Standard errors between independent chains. A correct sampler fails once in about 50,000 tries."""
_CHAINS, _DRAWS, _INNER_SWEEPS = 1_000, 8, 4
_GUARDED_GPU_CHAINS = 8_000
"""So many show a smaller fault, and take few more launches."""
_WARMUP = {"anchored": 30, "polya_urn": 30, "blocked": 120, "walker": 120, "geometric": 120}
"""The stick schemes have no split-merge move, and take longer to forget their start."""
_ROWS, _STARTS, _SWEEPS = 2_531, [2, 11, 37], 4
"""More rows and clusters than one tile of a kernel holds, and no multiple of a tile."""
_ABSENT = {"c0 c1": 0.12, "c2": 0.08, "c3": 0.01, "g0": 0.05, "g1 g2 g3": 0.08, "g4 g5": 0.1}
"""Columns of the survey that are missing together, and how often."""
_OF_THE_MACHINE = re.compile(
    r"out of memory|ALLOC_FAILED|busy or unavailable|^MemoryError|\[Errno \d+\]|^CalledProcessError|libcuda\.so"
)
"""A device that is full or busy, a disk that is full or read-only, or a C compiler that lacks a header or a library."""


def survey(rows: int) -> pd.DataFrame:
    """A simulated table like NHANES: ten questions and six measurements, with missing cells. Its clusters overlap."""
    frame, rng = simulate("mixed", rows), np.random.default_rng(0)
    answers = {f"c{index}": frame[f"c{index}"].map(dict(enumerate("ababc"))) for index in range(10)}
    frame = frame[["y", "w0", "w1", *(f"g{index}" for index in range(6))]].assign(**answers)
    for names, share in _ABSENT.items():
        frame.loc[rng.random(rows) < share, names.split()] = np.nan
    return frame


def survey_model(frame: pd.DataFrame) -> Model:
    return Model.infer(frame, outcome="y", fixed_effects=["w0", "w1"], screen=False)


def _chain_means(draws: list[torch.Tensor]) -> np.ndarray:
    return known_posterior.summaries(torch.stack(draws).cpu().numpy()).mean(0)


def _errors(differences: np.ndarray) -> float:
    """The most standard errors by which the mean of a column of `differences` `[chains, summaries]` misses 0."""
    error = differences.std(0, ddof=1) / np.sqrt(len(differences))
    return float((np.abs(differences.mean(0)) / error.clip(1e-12)).max())


def errors_from_exact(options: Options) -> float:
    """The most standard errors by which chains under these options miss the exact posterior of a small table.

    On so small a table the rest of a sweep undoes most of a fault in its inner sweeps. So the labels are also read
    straight after some further inner sweeps, which must leave the posterior as it is.
    """
    inner = _INNER_SWEEPS if options.scheme == "anchored" else 0
    many = options.backend in first_use.GUARDED and resolve_device(options.device).type == "cuda"
    options = replace(
        options, chains=_GUARDED_GPU_CHAINS if many else _CHAINS, search=False, inner_sweeps=min(inner, 1)
    )
    engine = Engine(Problem.of(known_posterior.model(), known_posterior.TABLE, options))
    with torch_forms_only() if engine.audit else contextlib.nullcontext():
        for _ in range(_WARMUP[options.scheme]):
            engine.sweep()
    after_sweeps, after_inner = [], []
    for _ in range(_DRAWS):
        engine.sweep()
        after_sweeps.append(engine.state.labels)
        with engine.working(), engine.likelihood.backend.active():
            after_inner.append(inner_sweeps(engine.scheme, engine.state, engine.rng, inner).labels)
    means = _chain_means(after_sweeps)
    return _errors(np.hstack([means - known_posterior.exact_summaries(), _chain_means(after_inner) - means]))


def _cases() -> Iterator[tuple[Model, pd.DataFrame]]:
    """Between them they have each kind of block that `Model.infer` can choose."""
    gappy, whole = survey(_ROWS), simulate("mixed", _ROWS)
    yield survey_model(gappy), gappy
    yield Model(Categorical("c*"), Gaussian("g*"), outcome=Bernoulli("y", fixed_effects="w*")), whole
    spiky = gappy.assign(g0=gappy.g0.clip(lower=0))
    yield Model.infer(spiky.drop(columns="y"), outcome=Normal("w0"), screen=False), spiky
    yield Model(Gaussian("g?", diagonal=True), Gaussian("g??", components=3)), whole.assign(g0=gappy.g0)


def _take_sweeps(engine: Engine) -> None:
    engine.sweeps = FIRST_LEARNING_SWEEP
    for _ in range(_SWEEPS):
        engine.sweep()
    engine.state_dict()  # for its recount


def try_backend(name: str, device: torch.device, dtype: torch.dtype) -> None:
    """Raises an error if the back end fails, whatever is known of it so far."""
    options = Options(backend=name, device=device, dtype=dtype, scheme="anchored")
    first_use.FAULTS[name, device, dtype] = None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", FallbackWarning)
            starts = replace(options, chains=len(_STARTS), initial_clusters=_STARTS)
            for index, (model, frame) in enumerate(_cases()):
                _take_sweeps(Engine(Problem.of(model, frame, replace(starts, inner_sweeps=2, split_merge=1.0))))
                if not index:  # a stick scheme takes no whole steps, and so reaches the other kernels
                    _take_sweeps(Engine(Problem.of(model, frame, replace(starts, scheme="blocked"))))
            errors = errors_from_exact(options)
    except FallbackWarning as warning:
        raise MismatchError(first_use.FAULTS[name, device, dtype] or str(warning)) from None
    finally:
        del first_use.FAULTS[name, device, dtype]
    if not errors < MAX_ERRORS:
        raise MismatchError(f"its chains lay {errors:.1f} standard errors from an exact posterior")


def main(name: str, location: str, device: str, dtype: str) -> int:
    BACKENDS[name] = location
    first_use.GUARDED.setdefault(name, ())
    try:
        try_backend(name, torch.device(device), resolve_dtype(dtype))
    except Exception as error:
        print(reason := in_words(error), file=sys.stderr, flush=True)
        return first_use.TRY_AGAIN if _OF_THE_MACHINE.search(reason) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
