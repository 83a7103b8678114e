"""The launches and host syncs of a whole step of four chains on NHANES, with its missing cells and 20 inner sweeps.

No count depends on the rows, so the interpreter takes only a few hundred. The counted step takes every optional part.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchslice as ts
from tests.backends import unguarded
from tests.triton_backend.counting import callers, counted, within
from tests.triton_backend.harness import DEVICE, setting
from torchslice.backends.triton.launching import RUN_LAUNCH
from torchslice.kernels.dispatch import torch_forms_only
from torchslice.mcmc import sweep as steps
from torchslice.mcmc.inner_sweeps import inner_sweeps
from torchslice.mcmc.schemes.base import SweepSchedule
from torchslice.outcomes.regression import main_effects

NHANES = Path(os.environ.get("TORCHSLICE_NHANES", Path(__file__).parents[3] / "shared" / "data" / "nhanes.csv"))
ROLES = {"outcome": "Diabetes", "fixed_effects": ["Age", "Gender"]}
ROWS, TRIES_A_STEP = 200, 0.1
"""That rate of split-merge is the lowest, and the one that warm-up chooses on NHANES."""


def simulated():
    """The active blocks of NHANES with nothing binned: three categorical and four Gaussian columns."""
    rng = np.random.default_rng(0)
    group = rng.integers(3, size=ROWS)
    frame = pd.DataFrame(rng.normal(group[:, None], size=(ROWS, 4))).add_prefix("g")
    frame = frame.assign(**{f"c{at}": rng.choice(list("abcde"[:size]), ROWS) for at, size in enumerate((5, 5, 2))})
    frame = frame.mask(rng.random(frame.shape) < 0.1).assign(Diabetes=rng.random(ROWS) < 0.1 + group / 5)
    frame = frame.assign(Age=rng.uniform(20, 80, ROWS), Gender=rng.choice(["female", "male"], ROWS))
    return ts.Model.infer(frame, **ROLES, screen=False), frame


def real(bin_spikes=False):
    if not NHANES.exists():
        pytest.skip("NHANES is not here")
    frame = pd.read_csv(NHANES)
    return ts.Model.infer(frame, **ROLES, bin_spikes=bin_spikes), frame.iloc[:: len(frame) // ROWS]


def binned():
    """The default model of so many rows, which has no Gaussian among its active blocks."""
    return real(bin_spikes=True)


def only_counted(scheme, state, rng, count):
    """The interpreter takes a second for an inner sweep. With no sync, no launch can depend on their results."""
    inner_sweeps(scheme, state, rng, count)
    return state


def run_but_for_inner_sweeps(launch):
    if "inner_sweeps" not in callers():
        launch.run()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchslice.errors.DataWarning")
@pytest.mark.parametrize("table", [simulated, real, binned])
def test_a_whole_step_takes_at_most_600_launches_and_4_syncs(monkeypatch, table):
    monkeypatch.setattr(main_effects, "_FOLLOWING_SHARE", 1.0)
    monkeypatch.setattr(steps, "inner_sweeps", only_counted)
    model, frame = table()
    with unguarded(), torch_forms_only():
        engine = ts.Sampler(model, frame, chains=4, device=DEVICE, backend="triton")._engine
    with engine.working(), setting(RUN_LAUNCH, run_but_for_inner_sweeps):
        # The first step fills the caches.
        state, _ = steps.sweep(engine.scheme, engine.state, engine.rng, SweepSchedule(10, 1, inner_sweeps=1))
        state.process["log_rate"].fill_(3.0)  # so that some row opens a cluster
        with counted() as tally:
            steps.sweep(engine.scheme, state, engine.rng, SweepSchedule(11, 1, inner_sweeps=20))

    optional = ["_open_clusters", "sample_concentrations", "update_main_effects"]
    optional += [] if table is binned else ["draw_cells", "sample_wishart_prior"]
    assert all(within(tally.launches, name) for name in optional)
    of_try = within(tally.launches, "move_clusters")
    without_try = tally.launches.total() - of_try
    assert within(tally.launches, "inner_sweeps") <= 6 * 20 and not within(tally.syncs, "inner_sweeps")
    assert without_try + TRIES_A_STEP * of_try <= 600
    assert 0 < of_try <= 700  # so the one step in ten that tries a split or a merge is over 600
    assert 2 <= tally.syncs.total() <= 4
