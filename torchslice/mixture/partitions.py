"""A partition of the fitted rows that a user gives, and how the sampled clusters divide among its clusters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice.errors import InputError


def as_array(values: Any) -> np.ndarray:
    """A list, an array, or a tensor on any device, as an array."""
    if isinstance(values, list | tuple) and any(isinstance(value, Tensor) for value in values):
        return np.array([as_array(value) for value in values])
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def as_partition(partition: Any, rows: int) -> Tensor:
    """`partition` as an int64 tensor on the CPU, if it is a whole number for each of the `rows`."""
    try:
        labels = as_array(partition)
    except (TypeError, ValueError):
        labels = np.arange(0)
    if labels.shape != (rows,) or labels.dtype.kind not in "biuf" or not (labels % 1 == 0).all():
        raise InputError(f"A partition is {rows:,} whole numbers, one for each row that was fitted.")
    return torch.from_numpy(labels.astype(np.int64))


def cluster_shares(labels: Sequence[Tensor], width: int, partition: Tensor) -> Tensor:
    """`[draws, width, clusters]`: the share of each sampled cluster's rows that lies in each cluster of `partition`.

    `labels` holds each sweep's `[chains, rows]`. The clusters are in the order of their numbers in `partition`.
    Counting them takes a host sync.
    """
    clusters, partition = partition.to(labels[0].device).unique(return_inverse=True)
    counts = partition.new_zeros(len(labels), len(labels[0]), width * len(clusters), dtype=torch.float64)
    for table, sweep in zip(counts, labels, strict=True):
        cells = torch.add(partition, sweep.long(), alpha=len(clusters))
        table.scatter_add_(1, cells, counts.new_ones(()).expand_as(cells))
    counts = counts.view(-1, width, len(clusters))
    return counts.div_(counts.sum(2, keepdim=True).clamp_min(1))
