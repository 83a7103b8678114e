"""Co-clustering probabilities."""

import torch
from torch import Tensor

from torchslice.errors import InputError
from torchslice.numerics.device import gigabytes, memory_of


def similarity(labels: Tensor) -> Tensor:
    """`[rows, rows]` in float32, from `labels` `[draws, rows]`."""
    draws, rows = labels.shape
    memory = memory_of(labels.device)
    if 4 * rows**2 > memory / 4:
        raise InputError(
            f"The similarity of {rows:,} rows is a {rows:,} × {rows:,} matrix of {gigabytes(4 * rows**2)}, "
            f"over a quarter of the {gigabytes(memory)} here. Pass rows= to choose a subset; "
            "partition() needs no such matrix."
        )
    width = int(labels.max()) + 1
    total = torch.zeros(rows, rows, dtype=torch.float32, device=labels.device)
    for some in labels.split(max(2**23 // (rows * width), 1)):
        members = total.new_zeros(len(some), width, rows).scatter_(1, some[:, None].long(), 1.0).flatten(0, 1)
        total.addmm_(members.T, members)
    return total.div_(draws)
