"""How the clusters of one partition meet the clusters of the draws."""

import numpy as np
import torch
from torch import Tensor

from torchslice.posterior import loops
from torchslice.posterior.draws import KeptLabels


def by_size(partition: Tensor) -> Tensor:
    """The partition renumbered from the largest cluster down, with ties in the order of their first rows."""
    _, first, inverse, sizes = np.unique(partition.numpy(), return_index=True, return_inverse=True, return_counts=True)
    return torch.from_numpy(np.lexsort((first, -sizes)).argsort()[inverse])


class Overlap:
    """Cross-tabulates the rows of some of a partition's clusters against any draw."""

    def __init__(self, partition: Tensor, clusters: slice | None = None, weights: Tensor | None = None) -> None:
        """`partition` is numbered from 0 with no gaps. `clusters` picks a range of its clusters.

        With `weights` `[rows]`, each row counts for its weight in `sizes` and `counts`.
        """
        labels, clusters = partition.numpy(), clusters or slice(0, int(partition.max()) + 1)
        self.rows = np.flatnonzero((labels >= clusters.start) & (labels < clusters.stop))
        self.partition = labels[self.rows] - clusters.start
        self.weights = None if weights is None else weights.numpy()[self.rows]
        self.sizes = np.bincount(self.partition, self.weights)

    def counts(self, labels: Tensor, width: int) -> np.ndarray:
        """The rows in each sampled cluster and each cluster, `[chains, width, clusters]`, from one sweep's labels."""
        counts = np.zeros((len(labels), width, len(self.sizes)), np.int32 if self.weights is None else np.float64)
        loops.cross_tabulate(labels.contiguous().numpy(), self.rows, self.partition, self.weights, counts)
        return counts


def certainty(kept: KeptLabels, partition: Tensor) -> Tensor:
    """`[rows]`: the share of draws in which more of a row's companions are in its own cluster than in any other.

    A row is not its own companion, and a tie is shared equally. A draw that leaves a row alone
    agrees with the partition only if the partition leaves it alone too.
    """
    overlap, totals = Overlap(partition), np.zeros(len(partition))
    for labels in kept:
        counts = overlap.counts(labels, int(labels.max()) + 1)
        # Without the row itself its cluster has one fewer, so only the sole leader of a sampled cluster can win.
        leaders, most = counts.argmax(2), counts.max(2, keepdims=True)
        sole, ties = (counts == most).sum(2) == 1, (counts == most - 1).sum(2)
        credits = sole * np.where(most[..., 0] > 1, 1 / (1 + ties), overlap.sizes[leaders] == 1)
        loops.credit_leaders(labels.contiguous().numpy(), overlap.partition, leaders, credits, totals)
    return torch.from_numpy(totals / (len(kept) * len(kept[0])))
