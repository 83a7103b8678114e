"""The rows as points, in a space where distance tells the clusters apart, and the links between neighbouring points.

Distances are those of Mahalanobis under the covariance pooled within clusters, so they do not depend on the columns'
units or correlations. A wide table is first reduced to some principal components.
"""

from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray

from torchslice.model.binding import ModelFactors

_MAX_DIMS, _AXES_ROWS, _AXES_NUMBERS = 48, 4000, 2**24
_SHRINKAGE = 0.5
"""The rows are drawn towards their clusters' means for the principal components, so that those differences lead."""
_RIDGE = 1e-3
"""This share of the mean variance is added in every direction, as a level can be constant within each cluster."""
_TAME_SHARE = 0.95
"""No row lies farther from its cluster's centre than twice as far as this share of the rows, however wild its cells."""
_NEIGHBOURS = 15
_REACH, _REACH_RANK = 2.0, 3
"""A link is at most twice as long as the way from one of its ends to that end's third neighbour.

Without a limit, a cluster with fewer rows than neighbours would be linked to others however far away they lie.
"""
_BANDWIDTH = 0.4
"""Of the density in which a valley is sought, in standard deviations of one side."""


def sums_by(labels: ndarray, values: ndarray, count: int) -> ndarray:
    """The sums `[count, width]` of the `values` `[rows, width]` that have each label."""
    cells = torch.from_numpy(np.ascontiguousarray(values))
    return cells.new_zeros(count, values.shape[1]).index_add_(0, torch.from_numpy(labels), cells).numpy()


def _cells(factors: ModelFactors) -> Iterator[tuple[slice, ndarray]]:
    """Chunks of rows, with their positions in all blocks."""
    blocks = [block.data for block in factors.blocks]
    for rows in factors.compute.chunks(factors.rows, sum(len(block.features) for block in blocks), 2**21):
        parts = [block.positions(rows) for block in blocks]
        yield rows, torch.cat([part.double() for part in parts if part is not None], 1).numpy()


def points_of(factors: ModelFactors, labels: ndarray) -> ndarray | None:
    """The points `[rows, dims]` of rows in the clusters `labels`, or None if a block's cells have no distance.

    A missing cell counts as its cluster's mean.
    """
    from sklearn.utils.extmath import randomized_svd

    if not factors.blocks or any(block.data.positions(slice(0, 1)) is None for block in factors.blocks):
        return None
    count = int(labels.max()) + 1
    totals = sum(
        sums_by(labels[rows], np.hstack([np.nan_to_num(cells), ~np.isnan(cells)]), count)
        for rows, cells in _cells(factors)
    )
    sums, seen = np.hsplit(np.asarray(totals), 2)
    overall = sums.sum(0) / seen.sum(0).clip(min=1)
    means = np.where(seen > 0, sums / seen.clip(min=1) - overall, 0.0)
    axes = np.eye(len(overall))
    if len(overall) > _MAX_DIMS:
        step = 1 + factors.rows // min(_AXES_ROWS, _AXES_NUMBERS // len(overall))
        some = [
            means[labels[rows][::step]] + _SHRINKAGE * np.nan_to_num(cells - overall - means[labels[rows]])[::step]
            for rows, cells in _cells(factors)
        ]
        axes = randomized_svd(np.concatenate(some), _MAX_DIMS, n_iter=3, random_state=0)[2].T
    offsets = [np.nan_to_num(cells - overall - means[labels[rows]]) @ axes for rows, cells in _cells(factors)]
    return _whitened((means @ axes)[labels], np.concatenate(offsets))


def _whitened(centres: ndarray, offsets: ndarray) -> ndarray:
    """Each row's centre plus its offset, along axes on which the offsets are uncorrelated and have variance 1."""
    lengths = np.linalg.norm(offsets, axis=1, keepdims=True).clip(min=1e-12)
    offsets = offsets * np.minimum(2 * np.quantile(lengths, _TAME_SHARE) / lengths, 1)
    variances, axes = np.linalg.eigh(offsets.T @ offsets / len(offsets))
    return (centres + offsets) @ (axes / np.sqrt(variances.clip(min=0) + _RIDGE * variances.mean() + 1e-12))


def links_between(points: ndarray, labels: ndarray) -> ndarray:
    """`[clusters, clusters]`: how many links between neighbours have an end in each of two clusters."""
    from sklearn.neighbors import NearestNeighbors

    search = NearestNeighbors(n_neighbors=min(_NEIGHBOURS, int(np.sqrt(len(points) - 1))))
    lengths, neighbours = search.fit(points).kneighbors()
    count = int(labels.max()) + 1
    near = lengths[:, : min(_REACH_RANK, max(np.bincount(labels).min() - 1, 1))][:, -1]
    short = lengths <= _REACH * np.maximum(near[:, None], near[neighbours])
    links = np.bincount((labels[:, None] * count + labels[neighbours])[short], minlength=count**2).reshape(count, -1)
    return links + links.T


def distances_to_clusters(points: ndarray, labels: ndarray, rows: ndarray) -> ndarray:
    """`[clusters, rows]`: the sum of the distances from each of `rows` to all points of each cluster."""
    from sklearn.metrics import euclidean_distances

    parts = np.array_split(rows, 1 + len(rows) * len(points) // 2**22)
    count = int(labels.max()) + 1
    return np.hstack([sums_by(labels, euclidean_distances(points, points[part]), count) for part in parts])


def valley_between(one: ndarray, other: ndarray) -> float:
    """By how many standard errors the density of two sets of points dips, along the line through their centres."""
    direction = other.mean(0) - one.mean(0)
    first, second = one @ direction, other @ direction
    bandwidth = _BANDWIDTH * np.sqrt((first.var() + second.var()) / 2) + 1e-12
    places = np.linspace(np.quantile(first, 0.25), np.quantile(second, 0.75), 40)
    density = np.exp(-0.5 * np.square((places[:, None] - np.concatenate([first, second])) / bandwidth)).sum(1)
    rim = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    return float(((rim - density) / np.sqrt((rim + density) / np.sqrt(2) + 1e-12)).max())
