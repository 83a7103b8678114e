"""The best partition, certainty and the mode, from draws whose answers are known."""

import tracemalloc

import numpy as np
import pytest
import torch

from tests.studies import same_partition
from torchslice.posterior import loops
from torchslice.posterior.draws import Draws, thin
from torchslice.posterior.partitions import losses
from torchslice.posterior.partitions.mode import most_probable
from torchslice.posterior.partitions.overlap import certainty


@pytest.mark.parametrize("odd", range(4))
def test_no_chain_decides_the_partition_when_draws_are_thinned(odd, monkeypatch):
    monkeypatch.setattr(losses, "_MAX_LABELS", 600 * 25)
    truth = (torch.arange(600) % 120).to(torch.uint8)
    sweep = torch.stack([truth // 2 if chain == odd else truth for chain in range(4)])
    assert same_partition(losses.minimise([sweep] * 100, "vi"), truth)


@pytest.mark.parametrize("chains", [1, 4, 300])
@pytest.mark.parametrize("wanted", [1, 40, 250, 10**6])
def test_thinning_takes_as_many_draws_from_each_chain_from_all_over_the_run(chains, wanted):
    kept = [torch.full((chains, 1), sweep) for sweep in range(200)]
    draws = Draws(kept={sweep: {"labels": labels} for sweep, labels in enumerate(kept)})
    for taken in (thin(kept, wanted), [snapshot["labels"] for snapshot in draws.snapshots(wanted)]):
        assert torch.stack(taken).shape[:2] == (min(max(wanted // chains, 1), 200), chains)
        assert torch.stack(taken).double().mean() == pytest.approx(99.5, abs=1)


def test_hundreds_of_clusters_take_little_memory():
    truth = (torch.arange(1500) % 300).short()
    losses.minimise([truth[None, :9]], "vi")  # the compiler's memory is not counted
    tracemalloc.start()
    found = losses.minimise([truth.expand(4, -1)] * 125, "vi")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert same_partition(found, truth) and peak < 100e6


def noisy_draws(seed, rows=40, draws=30):
    rng = np.random.default_rng(seed)
    stray = rng.random((draws, rows)) < rng.random(rows) ** 2
    return torch.tensor(np.where(stray, rng.integers(9, size=(draws, rows)), np.arange(rows) % 4), dtype=torch.uint8)


@pytest.mark.parametrize("method", ["vi", "binder"])
def test_no_single_move_or_merge_improves_the_partition(method):
    def loss(partition, draws):
        f = (lambda n: n * np.log(n.clip(1))) if method == "vi" else np.square
        cells = (np.arange(len(draws))[:, None] * 9 + draws) * 64 + partition
        return f(np.bincount(partition)).sum() - 2 * f(np.bincount(cells.ravel())).sum() / len(draws)

    for seed in range(3):
        draws = noisy_draws(seed)
        found = losses.minimise(draws.view(15, 2, -1), method).numpy()
        clusters = range(found.max() + 2)
        near = [np.where(np.arange(40) == row, cluster, found) for row in range(40) for cluster in clusters]
        near += [np.where(found == first, second, found) for first in clusters for second in range(first)]
        assert min(loss(other, draws.numpy()) for other in near) > loss(found, draws.numpy()) - 1e-8


def test_a_row_is_not_its_own_companion():
    partition = (torch.arange(100) >= 50).long()
    draws = partition.repeat(100, 1).to(torch.uint8)
    draws[:45, 0] = 2
    assert certainty([draws], partition)[:2].tolist() == pytest.approx([0.55, 1])
    assert certainty([draws], partition.index_fill(0, torch.tensor(0), 2))[0] == pytest.approx(0.45)


def test_certainty_matches_a_count_of_each_rows_companions():
    draws, partition = noisy_draws(0), torch.arange(40) % 4
    partition[39] = 4
    expected = np.zeros(40)
    for draw in draws.numpy():
        for row in range(40):
            votes = np.bincount(partition[(draw == draw[row]) & (np.arange(40) != row)], minlength=5)
            leads = votes == votes.max()
            expected[row] += leads[partition[row]] / leads.sum() if votes.any() else row == 39
    assert certainty(draws.view(10, 3, 40), partition).tolist() == pytest.approx(expected / 30)


def test_the_mode_averages_the_noise_of_the_trace_out():
    """One partition is 3 nats above 200 that are seen once each, under noise of sd 6. Its labels switch."""
    rng, best = np.random.default_rng(0), np.arange(60) % 2
    draws = np.concatenate([rng.integers(2, size=(200, 60)), best ^ rng.integers(2, size=(200, 1))]).astype(np.uint8)
    for _ in range(5):
        scores = torch.tensor(3.0 * (np.arange(400) >= 200) + rng.normal(0, 6, 400))
        scores[0] = scores.max() + 0.1
        assert same_partition(most_probable(torch.tensor(draws).view(100, 4, 60), scores.view(100, 4)), best)
    exact = torch.zeros(400).index_fill(0, torch.tensor(7), 0.01)
    assert same_partition(most_probable(torch.tensor(draws).view(100, 4, 60), exact.view(100, 4)), draws[7])


def test_loops_compile_where_no_cache_can_be_written():
    names = {"__name__": "nowhere"}
    exec(compile("def double(x):\n    return 2 * x", "<no file>", "exec"), names)
    assert loops._compiled(names["double"])(21) == 42
