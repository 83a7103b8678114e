"""Co-clustering probabilities."""

import numpy as np
import torch
from torch import Tensor

from torchslice.errors import InputError
from torchslice.numerics.device import gigabytes, memory_of
from torchslice.posterior import loops
from torchslice.posterior.draws import KeptLabels, labels_of_rows


def similarity(kept: KeptLabels, rows: np.ndarray) -> Tensor:
    """The share of draws in which each two of `rows` share a cluster, `[rows, rows]` in float32."""
    count, memory = len(rows), memory_of(torch.device("cpu"))
    if 4 * count**2 > memory / 4:
        raise InputError(
            f"The similarity of {count:,} rows is a {count:,} × {count:,} matrix of {gigabytes(4 * count**2)}, "
            f"which is over a quarter of this machine's {gigabytes(memory)}. Pass rows= to choose a subset. "
            "partition() needs no such matrix."
        )
    labels = labels_of_rows(kept, rows).flatten(0, 1)
    together = np.empty((count, count), np.float32)
    loops.count_together(labels.T.contiguous().numpy(), together)
    return torch.from_numpy(together).div_(len(labels))
