"""The kept draw whose partition has the highest posterior probability."""

import math

import numpy as np
import pandas as pd
from torch import Tensor

from torchslice.posterior.draws import KeptLabels


def _fingerprints(kept: KeptLabels) -> list[bytes]:
    """A key for each draw that depends on its partition, and not on how its clusters are numbered."""
    tags = np.random.default_rng(0).integers(1, 2**28, kept[0].shape[1]).astype(float)
    sums = (np.bincount(draw, tags) for labels in kept for draw in labels.numpy())
    return [np.sort(each[each > 0]).tobytes() for each in sums]


def most_probable(kept: KeptLabels, log_posterior: Tensor) -> Tensor:
    """The partition `[rows]` with the highest `log_posterior` `[kept, chains]`, once its noise is averaged out.

    The trace depends on whatever was drawn beside the partition, such as missing cells. So a
    partition's score is the mean over its visits, less the largest error that chance would give one of
    so many partitions: sd √(2 log(partitions) / visits). The sd is measured on the partitions that recur.
    """
    scores = pd.Series(log_posterior.flatten().double().numpy())
    partitions, _ = pd.factorize(np.array(_fingerprints(kept), dtype=object))
    visits = scores.groupby(partitions)
    variance = float(((scores - visits.transform("mean")) ** 2).sum()) / max(len(scores) - visits.ngroups, 1)
    cautious = visits.mean() - np.sqrt(2 * variance * math.log(visits.ngroups) / visits.size())
    sweep, chain = divmod(int((partitions == cautious.idxmax()).argmax()), len(kept[0]))
    return kept[sweep][chain].long()
