"""Joining the clusters that touch into groups of any shape, and finding how many groups there are.

A class that is not Gaussian takes many clusters. Two things tell which of them belong together: the *links* between
neighbouring rows, and the *overlap*, by which the draws put rows of two clusters into one.

1. The rows become points (see `geometry`), with links to their 15 nearest neighbours.
2. Two clusters have *contact* by their links and their overlap, and touch if they have enough.
3. Touching clusters are joined, first the pair with most contact for its sizes and distance. The joining stops where
   `_Branches.quality` is greatest.
4. Cuts through one population are undone. Two groups are joined if they overlap over half as much as the halves of one
   would. Across a valley in the density it takes as much, unless most rows are copies. Less will do if there is no
   valley, and the joined pieces then stand clear of all others.
5. Knots and outliers are absorbed by a group ten times their size, if they lie within its cloud or most of their
   contact is with it.

The joining then goes on to one group, so that any number of groups is a cut of the tree. A cluster of under 5 rows goes
to the nearest group however far away it is, unless the table has under 100 rows or is mostly such clusters.
"""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchslice.posterior.draws import KeptLabels, thin
from torchslice.posterior.partitions import geometry
from torchslice.posterior.partitions.groups import Join, Tree, substantial
from torchslice.posterior.partitions.moments import MIN_ROWS
from torchslice.posterior.partitions.overlap import Overlap
from torchslice.posterior.prediction.embedding import choose_rows

_MAX_LEAVES, _MAX_ROWS, _SILHOUETTE_ROWS, _DRAWS = 1500, 20_000, 1500, 64
"""These bound the cost on a large table. Clusters beyond the largest so many are strays."""
_FAR, _OVERLAP_A_LINK = 5.0, 10.0
"""Leaves so many sds apart overlap by at most this multiple of their links. More is the sign of a stuck chain."""
_SMALL = 0.1
"""A branch with at most this share of another's rows can be absorbed by it."""
_CLOUD, _OWN_RADIUS = 1.8, 1.55
"""See `_lie_within`."""
_OVERLAP_WEIGHT = 0.25
"""The overlap's part in the contact between two branches. The links have the rest."""
_TOUCHING = 0.02
"""Two branches touch if this share of the smaller one's contact is with the other."""
_FULL_FLOW, _SURE_FLOW, _LIKELY_FLOW, _THIN_FLOW, _NO_FLOW = 1.0, 0.55, 0.25, 0.15, 0.05
"""See `_Branches.flow` and `_islands`."""
_CURVE_PIECES = 2.5
"""The least effective number of pieces along a curve. Two pieces would just be two classes that touch."""
_VALLEY = 4.0
"""A dip of this many standard errors is a valley."""

Locate = Callable[[ndarray, ndarray], ndarray | None]
"""Gives `geometry.points_of` the rows in a mask, which have the given labels."""


@dataclass(frozen=True, eq=False)
class LinkedTree(Tree):
    """A tree that knows its own number of groups, and needs neither the draws nor the table once it is built."""

    centres: ndarray
    """`[clusters, dims]`. A stray that overlaps some leaves has the centre of the one that it overlaps most."""
    count: int
    """The number of groups that were found."""
    located: bool = True
    """Whether the rows had points. Otherwise it does not know which of the separate clusters are alike."""

    def groups(self, count: int) -> ndarray | None:
        """The groups that were found may be of any size. Any other number is of substantial groups."""
        if count != self.count:
            return super().groups(count)
        branches = self.branches(count)
        return self.attach(branches, np.unique(branches[: self.leaves]))

    def found_substantial(self, count: int) -> bool:
        """Whether it found so many groups from the rows' points, and outliers use up none of them."""
        if not self.located or count != self.count:
            return False
        return bool(substantial(np.bincount(self.branches(count), self.sizes), count).sum() == count)

    def attach(self, branches: ndarray, heads: ndarray) -> ndarray:
        """Each other branch goes to the group that has the leaf nearest to its centre."""
        placed = np.flatnonzero(np.isin(branches[: self.leaves], heads))
        sums = geometry.sums_by(branches, self.centres * self.sizes[:, None], len(branches))
        homes = np.arange(len(branches))
        for branch in np.setdiff1d(branches, heads):
            centre = sums[branch] / self.sizes[branches == branch].sum()
            homes[branch] = branches[placed[np.square(self.centres[placed] - centre).sum(1).argmin()]]
        return homes[branches]

    def as_plain(self) -> dict[str, Any]:
        joins, centres = [astuple(join) for join in self.joins], torch.from_numpy(self.centres)
        return {"partition": self.partition.int(), "joins": joins, "centres": centres, "count": self.count}

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> "LinkedTree":
        joins = [Join(*join) for join in stored["joins"]]
        return cls(stored["partition"].long(), len(joins) + 1, joins, stored["centres"].numpy(), stored["count"])


def _lie_within(distances: ndarray, radii: ndarray, sizes: ndarray) -> ndarray:
    """`[leaves, leaves]`: whether the first lies within the cloud of the second, which is larger.

    In many dimensions a cluster can lie one radius from another and yet apart, so its own radius counts against it.
    A wide leaf of outliers reaches no farther than a typical one.
    """
    reach = _CLOUD * radii.clip(max=np.average(radii, weights=sizes))
    return (np.hypot(distances, _OWN_RADIUS * radii[:, None]) < reach) & (sizes[:, None] < sizes)


def _lie_far_apart(distances: ndarray, radii: ndarray, sizes: ndarray, dims: int) -> ndarray:
    """`[leaves, leaves]`. A small leaf can be a tail, with a gap by chance."""
    far = distances > _FAR * (radii[:, None] + radii) / (2 * np.sqrt(dims))
    alike = np.minimum.outer(sizes, sizes) > _SMALL * np.maximum.outer(sizes, sizes)
    return far & alike


class _Branches:
    """The branches of a growing tree. Each lies in the slot of its first leaf."""

    def __init__(self, points: ndarray, labels: ndarray, links: ndarray, overlaps: ndarray) -> None:
        """`links` and `overlaps` are `[leaves, leaves]`. Both are held in rows, so a line adds up to about a size."""
        self.sizes = sizes = np.bincount(labels).astype(float)
        self.centres = geometry.sums_by(labels, points, len(sizes)) / sizes[:, None]
        radii = np.sqrt(np.bincount(labels, np.square(points - self.centres[labels]).sum(1)) / sizes)
        distances = torch.cdist(torch.from_numpy(self.centres), torch.from_numpy(self.centres)).numpy()
        self.distinct = 2 * len(np.unique(points.astype(np.float32), axis=0)) > len(points)
        """Whether most rows differ. Equal rows link only to each other, and have a gap on every side."""
        far = _lie_far_apart(distances, radii, sizes, points.shape[1]) & self.distinct
        self.links = links * (len(labels) / links.sum())
        self.overlaps = np.where(far, overlaps.clip(max=_OVERLAP_A_LINK * self.links), overlaps)
        self.within = _lie_within(distances, radii, sizes)
        """Whether a leaf of the first branch lies within the cloud of a larger leaf of the second."""
        self.contact = (1 - _OVERLAP_WEIGHT) * self.links + _OVERLAP_WEIGHT * self.overlaps
        self.contact /= self.contact.sum()
        self.shares = self.contact.sum(1)
        self.widths = self.sizes / 4
        """The overlap across a cut through the branch: that of a leaf's two halves, or of any wider join."""
        self.branch_of, self.alive = np.arange(len(sizes)), np.ones(len(sizes), bool)
        self.joins: list[Join] = []

    def join(self, first: int, second: int) -> None:
        self.joins.append(Join(first, second, float(self.losses(first)[second])))
        pair = [first, second]
        self.widths[first] = max(*self.widths[pair], self.overlaps[first, second])
        self.centres[first] = np.average(self.centres[pair], 0, self.sizes[pair])
        for values in (self.sizes, self.shares, self.links, self.overlaps, self.contact, self.within):
            values[first] += values[second]
        for matrix in (self.links, self.overlaps, self.contact, self.within):
            matrix[:, first] += matrix[:, second]
        self.branch_of[self.branch_of == second], self.alive[second] = first, False

    def join_greedily(self, score: Callable[[int], ndarray]) -> Iterator[None]:
        """Join the pair of highest score while one is positive, and yield after each join."""

        def against_others(branch: int) -> ndarray:
            return score(branch) * (self.alive & self.alive[branch] & (self.branch_of != branch))

        scores = np.stack([against_others(branch) for branch in range(len(self.alive))])
        while scores.flat[best := int(scores.argmax())] > 0:
            first, second = sorted(divmod(best, len(scores)))
            self.join(first, second)
            scores[second] = scores[:, second] = 0
            scores[first] = scores[:, first] = against_others(first)
            yield

    def join_all(self, score: Callable[[int], ndarray]) -> None:
        for _ in self.join_greedily(score):
            pass

    def losses(self, branch: int) -> ndarray:
        """Ward's criterion: the log likelihood that a join with each branch loses under the pooled covariance."""
        return np.square(self.centres - self.centres[branch]).sum(1) / (2 / self.sizes[branch] + 2 / self.sizes)

    def closeness(self, branch: int) -> ndarray:
        """The contact as a multiple of what chance gives, over the loss. With no contact, the loss alone decides."""
        return (self.contact[branch] / (self.shares[branch] * self.shares) + 0.01) / (self.losses(branch) + 1e-9)

    def closeness_if_touching(self, branch: int) -> ndarray:
        touching = self.contact[branch] > _TOUCHING * np.minimum(self.shares[branch], self.shares)
        return self.closeness(branch) * touching

    def closeness_if_absorbed(self, branch: int) -> ndarray:
        """A knot of near copies amid a far larger branch is no group. Nor are outliers whose links lead there."""
        contact, own = self.contact[branch], self.contact.diagonal()
        is_guest = (self.within[branch] | (contact > own[branch])) & (self.sizes[branch] <= _SMALL * self.sizes)
        is_host = (self.within[:, branch] | (contact > own)) & (self.sizes <= _SMALL * self.sizes[branch])
        return self.closeness(branch) * (is_guest | is_host)

    def flow(self, branch: int) -> ndarray:
        """The overlap with each branch, as a share of that across a cut through them. It is 0 across a gap."""
        return self.overlaps[branch] * (1 / self.widths[branch] + 1 / self.widths) / 2

    def flow_if_sure(self, branch: int, points: ndarray, labels: ndarray) -> ndarray:
        """Chains that disagree on a border also make a flow. So unless it is a full one, a valley speaks against it."""
        flow = self.flow(branch)
        flow *= (flow >= _SURE_FLOW) & self.alive & self.alive[branch] & (self.branch_of != branch)
        for other in np.flatnonzero((flow > 0) & (flow < _FULL_FLOW) & self.distinct):
            sides = (points[self.branch_of[labels] == name] for name in (branch, other))
            flow[other] *= geometry.valley_between(*sides) < _VALLEY
        return flow

    def quality(self, distances: ndarray, leaves: ndarray) -> float:
        """The mean silhouette, times the squared share of contact within branches, times the entropy of their shares.

        The first two favour a few branches, and the last many. `distances` are from some rows, which lie in `leaves`.
        """
        names, branch_of = np.unique(self.branch_of, return_inverse=True)
        if len(names) == 1:
            return 0.0
        means = geometry.sums_by(branch_of, distances, len(names)) / self.sizes[names, None]
        own = branch_of[leaves], np.arange(len(leaves))
        within = means[own] / (1 - 1 / self.sizes[names][own[0]])
        means[own] = np.inf
        between = means.min(0)
        silhouette = np.mean((between - within) / np.maximum(between, within).clip(min=1e-12))
        return silhouette * self.contact[names, names].sum() ** 2 * -np.log(np.square(self.shares[names]).sum())


def _overlaps(kept: KeptLabels, partition: Tensor, leaves: int) -> ndarray:
    """`[clusters, leaves]`: in each draw, a row shares itself among the leaves' rows in its sampled cluster."""
    overlap, sweeps = Overlap(partition), thin(kept, _DRAWS)
    total = np.zeros((len(overlap.sizes), leaves))
    for labels in sweeps:
        counts = np.concatenate(overlap.counts(labels, int(labels.max()) + 1)).astype(np.float32)
        total += counts.T @ (counts[:, :leaves] / counts[:, :leaves].sum(1, keepdims=True).clip(min=1))
    return total / (len(sweeps) * len(kept[0]))


def _best_joins(branches: _Branches, points: ndarray, labels: ndarray) -> list[Join]:
    """Join touching branches until none is left, and give the joins up to the partition of highest quality."""
    rows = np.random.default_rng(0).permutation(len(points))[:_SILHOUETTE_ROWS]
    distances = geometry.distances_to_clusters(points, labels, rows)
    start = len(branches.joins)
    qualities = {start: branches.quality(distances, labels[rows])}
    for _ in branches.join_greedily(branches.closeness_if_touching):
        left = int(branches.alive.sum())
        if left % (1 + left // 100) == 0:
            qualities[len(branches.joins)] = branches.quality(distances, labels[rows])
    return branches.joins[start : max(qualities, key=qualities.__getitem__)]


def _islands(pieces: _Branches, joined: _Branches, points: ndarray, labels: ndarray) -> ndarray:
    """`[leaves]`: a label that the leaves of an island share. Any other branch of `joined` has a label of its own.

    Two `pieces` are bridged if some overlap flows between them and the density has no valley there. Less flow will do
    where the rows lie so densely that links cross the border less often than the draws do, as along a curve. Such weak
    evidence would chain real classes together, so it counts only for an island: bridged pieces that nothing flows from.
    """
    names, piece_of = np.flatnonzero(pieces.alive), pieces.branch_of[labels]
    pairs = np.ix_(names, names)
    flows, result = np.stack([pieces.flow(name)[names] for name in names.tolist()]), joined.branch_of
    thin = np.where(pieces.overlaps[pairs] > pieces.links[pairs], _THIN_FLOW, _LIKELY_FLOW)
    islands = joined.branch_of.copy()
    for needed, least_pieces in ((_LIKELY_FLOW, 0.0), (thin, _CURVE_PIECES)):
        for one, other in names[np.argwhere(np.triu(flows >= needed, 1))]:
            if islands[one] != islands[other] and (
                geometry.valley_between(points[piece_of == one], points[piece_of == other]) < _VALLEY
            ):
                islands[islands == max(islands[[one, other]])] = min(islands[[one, other]])
        own, sizes = islands[names], pieces.sizes[names]
        leaking = ((flows >= _NO_FLOW) & (own[:, None] != own)).any(1)
        few = np.bincount(own, sizes)[own] ** 2 < least_pieces * np.bincount(own, sizes**2)[own]
        result = np.where(np.isin(islands, own[leaking | few]), result, islands)
    return result


def _join_into_groups(branches: _Branches, points: ndarray, labels: ndarray) -> None:
    branches.join_all(branches.closeness_if_absorbed)
    for join in _best_joins(deepcopy(branches), points, labels):
        branches.join(join.first, join.second)
    pieces = deepcopy(branches)
    branches.join_all(lambda branch: branches.flow_if_sure(branch, points, labels))
    islands = _islands(pieces, branches, points, labels)
    branches.join_all(lambda branch: branches.closeness(branch) * (islands == islands[branch]))
    branches.join_all(branches.closeness_if_absorbed)


def linked_tree(kept: KeptLabels, partition: Tensor, locate: Locate) -> LinkedTree | None:
    """The tree of a `partition` that is numbered from its largest cluster down, or None if every row is alone.

    Where the rows cannot be located, the draws alone say which clusters touch.
    """
    clusters, sizes = partition.numpy(), partition.bincount().numpy()
    least = min(MIN_ROWS, len(clusters) // 20, int(np.median(sizes[clusters])))
    leaves = min(int((sizes >= max(least, 2)).sum()), _MAX_LEAVES)
    if not leaves:
        return None
    overlaps = _overlaps(kept, partition, leaves)
    homes = overlaps.argmax(1)
    # The leaves are located, and so are the strays that are never drawn with a leaf's rows.
    placed = np.union1d(np.arange(leaves), np.flatnonzero(~overlaps.any(1))[:_MAX_LEAVES])
    homes[placed] = np.arange(len(placed))
    chosen = np.isin(clusters, placed)
    chosen[chosen] = choose_rows(clusters[chosen], _MAX_ROWS)
    labels = homes[clusters[chosen]]
    located, counts = locate(chosen, labels), np.bincount(labels)
    points = np.sqrt(overlaps / sizes[:, None])[placed][labels] if located is None else located
    centres = geometry.sums_by(labels, points, len(placed)) / counts[:, None]

    points, labels, sampled = points[labels < leaves], labels[labels < leaves], counts[:leaves] / sizes[:leaves]
    overlaps = overlaps[:leaves] * np.sqrt(np.outer(sampled, sampled))
    links = overlaps if located is None else geometry.links_between(points, labels)
    branches = _Branches(points, labels, links, overlaps)
    _join_into_groups(branches, points, labels)
    count = int(branches.alive.sum())
    branches.join_all(branches.closeness)
    return LinkedTree(partition, leaves, branches.joins, centres[homes], count, located is not None)
