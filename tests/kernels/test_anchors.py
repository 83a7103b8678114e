"""The fused passes of the anchored scheme, against the torch forms."""

import pytest
import torch

from tests.backends import using
from torchslice.kernels.births import Choices, Openings, choose_births
from torchslice.mcmc.schemes.anchored import below_anchor, highest_priorities
from torchslice.numerics.groups import count_labels
from torchslice.numerics.random import Rng


@pytest.mark.parametrize("window", [slice(0, 300), slice(40, 170)])
def test_both_forms_choose_the_same_rows(window):
    """Many slots hold one row or none, priorities tie, and some births have odds of less than e⁻¹⁰."""
    rng, width = Rng(0, torch.device("cpu")), 150
    labels, picks = (rng.uniform(2, 3, 300).square() * width).long()
    sizes, priorities = count_labels(labels, width), rng.uniform(3, 300, dtype=torch.float32).round(decimals=1)
    densities, totals = 8 * rng.normal(2, 3, 300, dtype=torch.float32)
    openings = Openings(densities[:1, window], rng.uniform(3, 300)[:, window] ** 8, rng.normal(3))

    def results():
        anchors = highest_priorities(priorities, labels, width)
        chosen = choose_births(labels, sizes, Choices(picks, totals, priorities, anchors), openings, window.start)
        return anchors, below_anchor(priorities, anchors, picks), *chosen

    with using("numba"):
        ours = results()
    with using("torch"):
        torch.testing.assert_close(ours, results(), rtol=0, atol=0)
    assert ours[2].any() and ours[3].any()
