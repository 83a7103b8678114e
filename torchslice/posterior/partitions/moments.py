"""Each cluster of a partition as one simple distribution, and the log likelihood that joining two would lose.

A run stores no training rows, so a cluster's moments come from the draws: they are those of the
sampled clusters that hold its rows. Moments add, so a group of clusters has moments too. Describing
a group by one distribution costs its rows times that distribution's entropy, and the cost of a join
is the rise in that. For Gaussian columns that is Ward's criterion, and for categorical ones it is the
Jensen-Shannon divergence weighted by rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from torchslice.covariates.rows import Entropy, entropy_of_means
from torchslice.model.binding import ModelFactors
from torchslice.numerics.groups import Tensors
from torchslice.posterior.partitions.overlap import Overlap
from torchslice.posterior.profiles.outcome_terms import typical_part

MIN_ROWS = 5
"""A cluster of fewer rows is a stray. Its parameters are mostly the prior's, so it has no say in how others join."""
_MAX_NUMBERS = 2**22


@dataclass(frozen=True)
class Moments:
    """The clusters of a partition, ready to be joined."""

    sums: Tensor
    """`[clusters, 1 + width]`: each cluster's rows, and then its rows times every factor's moments."""
    widths: list[int]
    entropies: list[Entropy]

    def cost(self, sums: Tensor) -> Tensor:
        """Rows times entropy `[groups]`, for groups whose `sums` are `[groups, 1 + width]`."""
        parts = (sums[:, 1:] / sums[:, :1]).split(self.widths, 1)
        return sums[:, 0] * sum(entropy(part) for entropy, part in zip(self.entropies, parts, strict=True))

    def joined_cost(self, one: Tensor, others: Tensor) -> Tensor:
        """The cost `[others]` of one group together with each of the others."""
        return torch.cat([self.cost(some + one) for some in others.split(max(_MAX_NUMBERS // len(one), 1))])


def moments_of(snapshots: Sequence[dict[str, Any]], factors: ModelFactors, partition: Tensor) -> Moments:
    """The moments of each cluster of `partition`, averaged over the draws in `snapshots`.

    An outcome that had no say in the clusters has none in how they join.
    """
    describers: list[tuple[Callable[[Tensors], Tensor], Callable[[Tensor, Tensor], Entropy]]]
    describers = [(block.data.cluster_moments, block.data.entropy) for block in factors.blocks]
    if factors.outcome and factors.outcome.feedback:
        describers.append((itemgetter("theta"), entropy_of_means))
    overlap, totals = Overlap(partition), [torch.zeros((), dtype=torch.float64, device="cpu")] * len(describers)
    for snapshot in snapshots:
        counts = torch.from_numpy(overlap.counts(snapshot["labels"], snapshot["weights"].shape[1])).double()
        parts = snapshot["parts"][: len(factors.blocks)]
        parts += [typical_part(factors.outcome.model, snapshot)] if factors.outcome else []
        for index, ((moments, _), part) in enumerate(zip(describers, parts, strict=False)):
            sampled = moments({name: value.double() for name, value in part["clusters"].items()})
            totals[index] = totals[index] + counts.flatten(0, 1).T @ sampled.flatten(0, 1).nan_to_num(0.0, 0.0, 0.0)
    sizes = torch.from_numpy(overlap.sizes).double()
    sums = [total / (len(snapshots) * len(snapshots[0]["labels"])) for total in totals]
    pooling = sizes * (sizes >= min(MIN_ROWS, float(sizes.max())))
    entropies = [
        entropy(total / sizes[:, None], pooling / pooling.sum())
        for (_, entropy), total in zip(describers, sums, strict=True)
    ]
    return Moments(torch.cat([sizes[:, None], *sums], 1), [total.shape[1] for total in sums], entropies)
