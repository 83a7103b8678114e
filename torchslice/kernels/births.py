"""Which rows open a cluster of their own, and which join another, in the anchored scheme's birth-and-death step."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.kernels.dispatch import kernel


class Choices(NamedTuple):
    """What each row has drawn among the clusters of two or more rows, `[chains, rows]`."""

    picks: Tensor
    log_totals: Tensor
    """Of those clusters' weights."""
    priorities: Tensor
    anchors: Tensor
    """`[chains, clusters]`: only a row of lower priority may leave or join the slot."""


class Openings(NamedTuple):
    """For the window of rows that may become singletons or cease to be, `[chains, window]`."""

    log_densities: Tensor
    """Of each row alone."""
    uniform: Tensor
    log_rate: Tensor
    """`[chains]`: the log weight of a new cluster."""


@kernel
def choose_births(
    labels: Tensor, sizes: Tensor, choices: Choices, openings: Openings, start: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Which rows are born and which join their pick, and then the numbers of births and of clusters, `[2, chains]`.

    The window begins at the row `start`.
    """
    (picks, log_totals, priorities, anchors), window = choices, slice(start, start + openings.uniform.shape[1])
    odds = (openings.log_densities - log_totals[:, window]).double().add_(openings.log_rate[:, None])
    single = (sizes == 1).gather(1, labels)
    alone = single.clone()
    alone[:, window] = openings.uniform < odds.sigmoid_()
    movable = priorities < anchors.gather(1, labels)
    born = alone & movable
    joins = ~alone & (movable | single) & (priorities < anchors.gather(1, picks))
    births = born.count_nonzero(1)
    return born, joins, torch.stack([births, sizes.count_nonzero(1) + births - (joins & single).count_nonzero(1)])
