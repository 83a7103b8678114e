"""The host's coin is uniform, independent of the device's draws, and part of the generator's state."""

import numpy as np
import torch
from scipy import stats

from torchslice.numerics.random import Rng

CPU = torch.device("cpu")


def test_coins_are_uniform_and_independent_of_their_neighbours_in_the_stream():
    rng, count = Rng(0, CPU), 4000
    draws = np.array([[rng.coin(), rng.coin(), float(rng.uniform(1))] for _ in range(count)])
    assert stats.kstest(draws[:, :2].ravel(), "uniform").pvalue > 1e-6
    assert np.abs(np.corrcoef(draws.T) - np.eye(3)).max() < 5 / count**0.5


def test_a_restored_generator_tosses_the_same_coins():
    rng, restored = Rng(0, CPU), Rng(1, CPU)
    rng.normal(3), rng.gamma(rng.uniform(3))  # these leave a spare normal in the state
    restored.generator.set_state(rng.generator.get_state())
    assert [rng.coin() for _ in range(3)] == [restored.coin() for _ in range(3)]
