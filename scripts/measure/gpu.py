"""What a step asks of a GPU, counted on the CPU, and the time that this suggests. Nothing is timed.

The table and the schedule are those that `torchslice check` times. Triton's kernels run in its interpreter, which must
be switched on before Triton is imported, so run this part by itself.
"""

import os
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

CHAINS, CLUSTERS, INNER_SWEEPS, TRIES_A_STEP = 4, 20, 20, 0.1
COUNTED_ROWS = (1_000, 3_000)
"""The bytes for each row are the slope between these two."""
LAUNCH_SECONDS, SYNC_SECONDS, BYTES_A_SECOND, MULTIPLY_ADDS_A_SECOND = 15e-6, 30e-6, 1e12, 5e12
"""Assumed, and not measured: about half of what an A100 can move and compute in float32."""
SCORE_WORK = 7**2 + 10 + 32
"""The multiply-adds, or their like, of one score: six Gaussian columns, ten look-ups, and its share of the draw."""
SCORINGS = {"torch": 1, "triton": 2}
"""How often a label draw computes each score. Triton's kernel stores none, and so computes them twice."""


@dataclass
class Counts:
    inner_launches: float
    """Of one inner sweep, with its share of their set-up."""
    launches: float
    """Of a step, with its share of a split-merge try."""
    try_launches: int
    syncs: int
    """Of a step that has a try."""
    bytes: float


def count(backend, rows):
    from tests.backends import unguarded
    from tests.triton_backend import counting, harness
    from torchslice.backends.triton.launching import RUN_LAUNCH
    from torchslice.cli import trial
    from torchslice.mcmc.engine import Engine
    from torchslice.mcmc.inner_sweeps import inner_sweeps
    from torchslice.mcmc.problem import Problem
    from torchslice.mcmc.schemes.base import SweepSchedule
    from torchslice.mcmc.sweep import sweep
    from torchslice.options import Options

    frame = trial.survey(rows)
    options = Options(chains=CHAINS, initial_clusters=CLUSTERS, device=harness.DEVICE, backend=backend)
    with unguarded():
        engine = Engine(Problem.of(trial.survey_model(frame), frame, options))
    engine.compute.chunks = lambda rows, *_, **__: [slice(0, rows)] * bool(rows)  # as on a GPU
    with engine.working(), harness.patching_once():
        state, _ = sweep(engine.scheme, engine.state, engine.rng, SweepSchedule(10, 0))  # it fills the caches
        # Inner sweeps have no sync, so their launches cannot depend on their results, and need not be interpreted.
        with harness.setting(RUN_LAUNCH, lambda launch: None):
            inner_sweeps(engine.scheme, state, engine.rng, 1)
            with counting.counted() as inner:
                inner_sweeps(engine.scheme, state, engine.rng, INNER_SWEEPS)
        with mock.patch("torchslice.mcmc.sweep.inner_sweeps", lambda _, state, *__: state), counting.counted() as rest:
            sweep(engine.scheme, state, engine.rng, SweepSchedule(11, 1, inner_sweeps=INNER_SWEEPS))

    def of_step(name):
        of_rest = getattr(rest, name)
        unspent = (1 - TRIES_A_STEP) * counting.within(of_rest, "move_clusters")
        return getattr(inner, name).total() + of_rest.total() - unspent

    of_try, syncs = counting.within(rest.launches, "move_clusters"), inner.syncs.total() + rest.syncs.total()
    return Counts(inner.launches.total() / INNER_SWEEPS, of_step("launches"), of_try, syncs, of_step("bytes"))


def estimate(backend, counts, row_bytes, rows, chains):
    """Seconds. The terms are added, though launches can overlap with the device's work."""
    work = rows * chains * CLUSTERS * SCORE_WORK * SCORINGS[backend] * (INNER_SWEEPS + 2)
    waiting = counts.launches * LAUNCH_SECONDS + counts.syncs * SYNC_SECONDS
    return waiting + rows * chains * row_bytes / BYTES_A_SECOND + work / MULTIPLY_ADDS_A_SECOND


def main(given=None):
    import torch

    if not torch.cuda.is_available():
        os.environ["TRITON_INTERPRET"] = "1"
    sys.path.insert(0, str(Path(__file__).parents[2]))  # for the counters in tests/
    warnings.simplefilter("ignore")
    columns = []
    for backend in SCORINGS:
        few, counts = (count(backend, rows) for rows in COUNTED_ROWS)
        row_bytes = (counts.bytes - few.bytes) / (CHAINS * (COUNTED_ROWS[1] - COUNTED_ROWS[0]))
        column = {
            "Counted: launches in an inner sweep": f"{counts.inner_launches:,.1f}",
            "Counted: launches in a step, on average": f"{counts.launches:,.0f}",
            "Counted: launches in a split-merge try": f"{counts.try_launches:,}",
            "Counted: host syncs in a step with a try": f"{counts.syncs}",
            "Counted: kB a step, for each row and chain": f"{row_bytes / 1e3:,.1f}",
        }
        for rows, chains in ((50_000, 4), (50_000, 64), (5_000_000, 4)):
            milliseconds = float(f"{1000 * estimate(backend, counts, row_bytes, rows, chains):.2g}")
            column[f"**Estimate**: ms a step, {rows:,} rows, {chains} chains"] = f"{milliseconds:,.0f}"
        columns.append(column)
    print(f"| | {' | '.join(f'`{backend}`' for backend in SCORINGS)} |\n|---|---|---|")
    for name in columns[0]:
        print(f"| {name} | {' | '.join(column[name] for column in columns)} |")


if __name__ == "__main__":
    main()
