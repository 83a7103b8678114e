"""Each cluster's mean and covariance, and its marginal likelihood. `InverseWishartPrior` gives the formulas."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchslice.backends.fused.building import arrays, kernel
from torchslice.backends.fused.conjugate import draw_gaussian, factorise
from torchslice.backends.fused.whole_steps import seed_streams
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng
from torchslice.numerics.threads import in_parallel

_MIN_ENTRIES, _MAX_DIMS = 2**13, 48
"""With fewer entries in all roots, torch takes next to no time. With more columns, its blocked routines are quicker."""


@kernel
def draw_slots(low: int, high: int, streams: ndarray, prior: tuple, statistics: ndarray, results: tuple) -> None:
    """For a range of the slots of all chains. The `results` are the means, the roots and the log integrals."""
    (moments, prior_df), (mean, root, log_integrals) = prior, results
    width, dims = len(statistics) // len(moments), mean.shape[1]
    factor = np.empty((dims + 1, dims + 1))
    for slot in range(low, high):
        df = prior_df[slot // width] + statistics[slot, 0]
        factorise(moments[slot // width], statistics[slot], dims + 1, dims + 1, factor)
        draw_gaussian(streams[slot], factor, dims, df, mean[slot], root[slot])
        total = -dims * (math.log(factor[0, 0]) + df / 2 * math.log(math.pi))
        for i in range(dims):
            total += math.lgamma((df - i) / 2) - df * math.log(factor[i + 1, i + 1])
        log_integrals[slot] = total


def serves(statistics: Tensor, dims: int) -> bool:
    return statistics.numel() >= _MIN_ENTRIES and dims <= _MAX_DIMS


def draw(moments: Tensor, df: Tensor, statistics: Tensor, rng: Rng) -> tuple[Tensors, Tensor]:
    """The parameters, and the log of each posterior's integral, under a prior with these `moments` and `df`."""
    (chains, width), size = statistics.shape[:2], moments.shape[-1]
    prior = tuple(arrays(moments.expand(chains, 1, size, size)[:, 0], df.expand(chains, 1)[:, 0]))
    results = tuple(np.zeros((chains * width, *(size - 1,) * axes)) for axes in (1, 2, 0))
    given = seed_streams(chains * width, rng), prior, *arrays(statistics.flatten(0, 1)), results
    in_parallel(draw_slots, chains * width, size**3 / 2, *given, alignment=1)
    mean, root, log_integrals = (torch.from_numpy(values).unflatten(0, (chains, width)) for values in results)
    return {"mean": mean, "root": root}, log_integrals
