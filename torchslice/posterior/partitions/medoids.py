"""Partitioning around medoids on the similarity matrix, as in Hastie et al. (2015), section 5.1."""

import numpy as np
import torch
from torch import Tensor

from torchslice.posterior.draws import KeptLabels
from torchslice.posterior.partitions.similarity import similarity

_MAX_ROWS = 1500
"""The medoids are chosen among this many rows, because a swap costs the square of their number."""
_MAX_SWAPS = 100


def _swap(distances: Tensor, medoids: list[int]) -> list[int]:
    """Make the best swap of a medoid for another row until none lowers the total distance."""
    for _ in range(_MAX_SWAPS):
        near, owner = distances[:, medoids].topk(2, largest=False)
        stays = torch.minimum(distances, near[:, :1])
        losses = torch.minimum(distances, near[:, 1:]) - stays
        totals = stays.sum(0) + distances.new_zeros(len(medoids), len(distances)).index_add_(0, owner[:, 0], losses)
        leaving, joining = divmod(int(totals.argmin()), len(distances))
        if totals[leaving, joining] > near[:, 0].sum() - 1e-4:
            break
        medoids[leaving] = joining
    return medoids


def _silhouette(distances: Tensor, medoids: list[int]) -> float:
    labels = distances[:, medoids].argmin(1, keepdim=True)
    members = distances.new_zeros(len(distances), len(medoids)).scatter_(1, labels, 1.0)
    sizes, sums = members.sum(0), distances @ members
    inside = (sums / (sizes - 1)).gather(1, labels)[:, 0]
    outside = (sums / sizes).nan_to_num(torch.inf).scatter_(1, labels, torch.inf).amin(1)
    return float(((outside - inside) / torch.maximum(inside, outside)).nan_to_num(0.0, 0.0, 0.0).mean())


def around_medoids(kept: KeptLabels) -> Tensor:
    """The partition `[rows]` around as many medoids as give the widest silhouette."""
    rows, most = kept[0].shape[1], max(int(labels.max()) for labels in kept) + 1
    chosen = np.sort(np.random.default_rng(0).permutation(rows)[:_MAX_ROWS])
    distances = 1 - similarity(kept, chosen)
    medoids, best, widest = [int(distances.sum(0).argmin())], None, 0.0
    # One cluster has no silhouette. It is the answer if every row is with the medoid more often than not.
    for _ in range(min(most - 1, len(chosen) - 2) if distances[medoids[0]].max() >= 0.5 else 0):
        nearest = distances[:, medoids].amin(1, keepdim=True)
        medoids = _swap(distances, [*medoids, int(torch.minimum(distances, nearest).sum(0).argmin())])
        if (score := _silhouette(distances, medoids)) > widest:
            best, widest = list(medoids), score
    partition, highest = np.zeros(rows, np.int64), np.zeros(rows, np.int64)
    for cluster, medoid in enumerate(chosen[best or medoids[:1]]):
        together = sum((labels.numpy() == labels.numpy()[:, medoid, None]).sum(0) for labels in kept)
        partition[together > highest] = cluster
        highest = np.maximum(highest, together)
    return torch.from_numpy(partition)
