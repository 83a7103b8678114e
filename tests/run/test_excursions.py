"""`until_converged` takes a slow start as warm-up, but not a visit to another mode."""

import numpy as np
import pytest
import torch

from torchslice.options import Options
from torchslice.posterior.draws import Draws, History
from torchslice.run import checks
from torchslice.run.monitor import Monitor


def checked(values):
    """The history after one check of a run that promised half of these draws."""
    count, snapshot = values.shape[1], {"labels": torch.zeros(len(values), 20, dtype=torch.uint8)}
    draws = Draws(count, [{"clusters": torch.from_numpy(values)}], {}, dict.fromkeys(range(0, count, 8), snapshot))
    monitor = Monitor(Options(draws=count // 2, until_converged=True), {}, History(), np.inf, goal=count)
    monitor.review(draws, shown=False)
    return monitor.history.ending, monitor.history.discarded


@pytest.mark.parametrize("noise", [1, 0], ids=["noisy", "constant"])
@pytest.mark.parametrize(("start", "expected"), [(0, ("converged", 1000)), (200, (None, 0))])
def test_the_same_stay_is_discarded_only_at_the_start(noise, start, expected):
    values = 3 + noise * np.random.default_rng(0).normal(size=(4, 2000))
    values[0, start : start + 700] += 4
    assert checked(values) == expected


def test_a_blip_does_not_stop_a_slow_start_from_being_discarded():
    values = np.random.default_rng(0).normal(size=(4, 2000))
    values[0, :700] += 4
    values[1, 310:340] += 3
    assert checked(values) == ("converged", 1000)


def test_chains_too_short_to_cut_into_stretches_are_read():
    for count in range(2, 6):
        assert checks.without_excursions({"clusters": np.ones((1, count))}, [0, count // 2]) == [0, count // 2]
