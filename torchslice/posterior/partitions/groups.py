"""Trees that join the clusters of a partition, and the tree that joins them by their parameters.

Where the posterior is sure that two clusters differ, their rows are never together, and the labels
say nothing of which clusters are alike. So `MomentTree` always joins the pair that loses the least
log likelihood (see `moments`). `joining` has the tree that follows the rows' neighbours.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchslice.posterior.partitions.moments import MIN_ROWS, Moments

MIN_SHARE = 1 / 10
"""A substantial group has at least this part of an equal share of the rows, so that outliers use up no group."""
_TRACE = 1e-4
"""A number of rows so small that adding them leaves a group's distribution as it is."""
_MAX_LEAVES = 400
"""The tree costs the square of its leaves. Clusters beyond the largest so many are treated as strays."""
_CATCH_ALL_SHARE, _CATCH_ALL_TOGETHER = 0.5, 0.2
"""A catch-all holds over this share of the rows, though two of them share a sampled cluster less often than this."""


def has_catch_all(partition: Tensor, draws: list[Tensor]) -> bool:
    """Whether the largest cluster, numbered 0, only collects the rows that no other cluster could claim.

    The variation of information makes such a cluster where many sampled clusters overlap.
    """
    inside = partition == 0
    if (size := int(inside.sum())) <= _CATCH_ALL_SHARE * len(partition):
        return False
    together = np.mean([np.square(np.bincount(draw[inside].numpy()) / size).sum() for draw in draws])
    return bool(together < _CATCH_ALL_TOGETHER)


def substantial(sizes: np.ndarray, groups: int) -> np.ndarray:
    """Which of these `sizes`, which cover all rows, are large enough to be one of so many groups."""
    return sizes >= max(MIN_ROWS, MIN_SHARE * sizes.sum() / groups)


@dataclass(frozen=True)
class Join:
    """One step of the tree. A branch is named by its first leaf, so the joined branch takes the name `first`."""

    first: int
    second: int
    loss: float
    """The log likelihood that the step loses."""


def _agglomerate(moments: Moments, leaves: int) -> list[Join]:
    sums, joins = moments.sums[:leaves].clone(), []
    costs, losses = moments.cost(sums), sums.new_full((leaves, leaves), torch.inf)

    def compare(branch: int, others: list[int]) -> None:
        if others:
            rise = moments.joined_cost(sums[branch], sums[others]) - costs[others] - costs[branch]
            losses[branch, others] = losses[others, branch] = rise.nan_to_num(1e300, 1e300, 0.0)

    branches = list(range(leaves))
    for branch in branches:
        compare(branch, branches[:branch])
    while len(branches) > 1:
        first, second = sorted(divmod(int(losses.argmin()), leaves))
        joins.append(Join(first, second, max(float(losses[first, second]), 0.0)))
        branches.remove(second)
        sums[first] += sums[second]
        costs[first] = moments.cost(sums[first, None])[0]
        losses[second] = losses[:, second] = torch.inf
        compare(first, [branch for branch in branches if branch != first])
    return joins


@dataclass(frozen=True, eq=False)
class Tree(ABC):
    """The order in which the clusters of a partition join."""

    partition: Tensor
    """Numbered from its largest cluster down."""
    leaves: int
    """How many of the clusters are in the tree. The rest are strays."""
    joins: list[Join]

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.partition.bincount().numpy()

    def labels_in(self, coarser: Tensor) -> np.ndarray:
        """`[clusters]`: the label that each of the tree's clusters has in a partition that divides none of them."""
        labels = np.zeros(len(self.sizes), np.int64)
        labels[self.partition.numpy()] = coarser.numpy()
        return labels

    def branches(self, count: int) -> np.ndarray:
        """Each cluster's branch when the tree is cut into `count` branches. A stray is a branch of its own."""
        branches = np.arange(len(self.sizes))
        for join in self.joins[: self.leaves - count]:
            branches[branches == join.second] = join.first
        return branches

    def groups(self, count: int) -> np.ndarray | None:
        """The group `[clusters]` of each cluster, or None if the tree holds no `count` substantial groups.

        The tree is cut where it first has that many substantial branches. Every other branch, and
        every stray, then goes to the nearest group.
        """
        for cut in range(count, self.leaves + 1):
            branches = self.branches(cut)
            heads = np.flatnonzero(substantial(np.bincount(branches, self.sizes), count))
            if len(heads) >= count:
                return self.attach(branches, heads[:count])
        return None

    @abstractmethod
    def attach(self, branches: np.ndarray, heads: np.ndarray) -> np.ndarray:
        """The `branches` `[clusters]`, with each that is not among the `heads` replaced by the nearest that is."""


@dataclass(frozen=True, eq=False)
class MomentTree(Tree):
    """It needs only the draws' parameters."""

    moments: Moments

    @classmethod
    def of(cls, partition: Tensor, moments: Moments) -> "MomentTree":
        leaves = min(int((partition.bincount() >= MIN_ROWS).sum()), _MAX_LEAVES)
        return cls(partition, leaves, _agglomerate(moments, leaves) if leaves > 1 else [], moments)

    def attach(self, branches: np.ndarray, heads: np.ndarray) -> np.ndarray:
        """The nearest group is that under which a branch's rows are most probable."""
        moments, others = self.moments, np.setdiff1d(branches, heads)
        sums = torch.zeros_like(moments.sums).index_add_(0, torch.from_numpy(branches), moments.sums)
        homes = np.arange(len(branches))
        if len(others):
            # A trace of each branch is added, so the cost is its rows' log loss under the group as it stands.
            trace = _TRACE * sums[others] / sums[others, :1]
            joined = torch.stack([moments.joined_cost(sums[head], trace) for head in heads])
            rises = joined - moments.cost(sums[heads])[:, None]
            homes[others] = heads[(rises / _TRACE - sums[heads, :1].log()).argmin(0).numpy()]
        return homes[branches]
