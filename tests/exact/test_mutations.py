"""Samplers broken on purpose must fail the very tests that the true ones pass."""

import numpy as np
import pytest
import torch

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import CODES, LIMIT, errors, sample, table, worst_error
from torchslice.mcmc.moves import label_moves, split_merge
from torchslice.mcmc.schemes import anchored
from torchslice.numerics.random import Rng

BREAKS = {
    "a dropped Hastings term": (split_merge, "log_hastings", lambda proposal, log_q, clusters, partner: -log_q),
    "an ignored anchor": (anchored, "below_anchor", lambda priorities, anchors, slots: anchors.gather(1, slots) >= 0),
}


@pytest.mark.parametrize("fault", BREAKS)
def test_a_broken_sampler_misses_the_listing(monkeypatch, fault):
    monkeypatch.setattr(*BREAKS[fault])
    model = ts.Model(ts.Categorical("c*"), process=ts.DirichletProcess(alpha=1.0))
    listing = exact.Listing.of(7, exact.pitman_yor(1.0), exact.categorical(CODES, 3))
    assert worst_error(*sample(model, table(), split_merge=1, inner_sweeps=0), listing)[0] > LIMIT


def shift_after(move, discount):
    """Standard errors by which one move from an exact draw of the prior shifts the first sticks and counts."""
    numbers, chains, count = np.random.default_rng(0), 100_000, 8
    a, b = np.full(count, 1 - discount), 1 + discount * np.arange(1, count + 1)
    sticks = numbers.beta(a, b, (chains, count)).clip(1e-200, 1 - 1e-15)
    labels = (numbers.random((chains, 3, 1)) > 1 - np.cumprod(1 - sticks, 1)[:, None]).sum(2)
    # No move changes the last occupied stick, so the draws that stay within the first few are exact too.
    inside = labels.max(1) < count
    sticks, labels = torch.tensor(sticks[inside]), torch.tensor(labels[inside])
    counts = torch.nn.functional.one_hot(labels, count).sum(1).double()
    before = label_moves.Sticks(sticks.log(), (-sticks).log1p(), counts, labels)
    shapes = tuple(torch.tensor(shape).expand_as(sticks) for shape in (a, b))
    after, (accepted, _) = label_moves.LABEL_MOVES[move](before, shapes, Rng(0, torch.device("cpu")))
    assert accepted.sum() > len(labels) / 10
    assert torch.equal(torch.nn.functional.one_hot(after.positions, count).sum(1).double(), after.counts)
    changes = torch.cat([after.log_stick.exp() - sticks, after.counts - counts], 1)
    return errors(changes[:, [0, 1, 2, count, count + 1]], 0.0, least=1e-9).max()


@pytest.mark.parametrize("discount", [0.0, 0.5, 0.75])
@pytest.mark.parametrize("move", [1, 2, 3])
def test_a_label_move_keeps_the_prior(move, discount):
    assert shift_after(move, discount) < LIMIT


def test_move_3_as_printed_does_not(monkeypatch):
    monkeypatch.setattr(label_moves, "_log_jacobian", lambda *_: 0.0)
    assert shift_after(3, 0.0) > LIMIT
