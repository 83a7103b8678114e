"""One column as levels: one for each spike, and bins of about equal size for its other values.

Clusters differ in the levels' probabilities. Within a bin they share one density, which is the training table's
histogram there. So the whole line is cut into *pieces*, each of which lies in one level. The density is flat on a
piece, but for the two outer ones, where it falls as the inverse square of the distance.

In a rounded column every edge lies halfway between two possible values, and a spike is a piece that is one step wide.
In any other, a spike is a point mass.
"""

from typing import TypedDict

import numpy as np
import torch
from torch import Tensor

from torchslice.covariates.inspection import Inspection
from torchslice.covariates.support import Support

_MIN_BIN_ROWS, _MIN_TAIL_ROWS = 20, 10
_TAIL_SHARE = 0.25
"""This share of the outer bin of the longer tail is a bin of its own, since it holds so much of a cluster's mean."""
_MAX_RUNS = 64
_MIN_HEAP_ROWS, _MIN_HEAP_SHARE = 5, 0.002
"""A value that repeats so often has a piece of its own."""
_EXTRA_ROWS = 0.5
"""Added to every piece, so that a new row of any value has a density."""
_TAIL_SCALE = 0.1
"""Half of an outer piece's mass lies within this share of the training range."""


class BinsSchema(TypedDict):
    """The spikes are the first levels. There is one piece more than there are `edges`."""

    spikes: list[float]
    rounded: bool
    means: list[float]  # of each level's training values, without any wild ones
    edges: list[float]
    levels: list[int]  # of each piece
    counts: list[int]  # the training rows in each piece, but for those on a point mass


def _changes(*keys: np.ndarray) -> np.ndarray:
    """Whether any of the keys differs between each value and the next."""
    return np.any([np.diff(key) != 0 for key in keys], axis=0)


def _intervals(values: np.ndarray, support: Support) -> np.ndarray:
    """`[2, values]`: the ends of an interval about each value. No two overlap."""
    sides = np.array([[-1.0], [1.0]])
    if support.step:
        return support.origin + support.step * (np.round((values - support.origin) / support.step) + sides / 2)
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    return values + sides * np.minimum(gaps[1:], gaps[:-1]) / 3


def describe_bins(column: Inspection, spikes: np.ndarray, support: Support, most: int) -> BinsSchema:
    """The values that are not `spikes` go into at most `most` bins, which each spike and the longer tail divide."""
    rest = Inspection([], 0, column.values[~spikes], column.counts[~spikes])
    values, counts, rows = rest.values, rest.counts, rest.rows
    ranks = (counts.cumsum() - counts / 2) / rows
    count = min(max(rows // _MIN_BIN_ROWS, 1), most)
    low, median, high = rest.quantiles([0.01, 0.5, 0.99])
    tail = (1 - ranks if high - median >= median - low else ranks) < _TAIL_SHARE / count
    tail &= counts[tail].sum() >= _MIN_TAIL_ROWS
    bins = np.cumsum([0, *_changes((ranks * count).astype(int), tail, spikes.cumsum()[~spikes])])

    heaps = (counts >= max(_MIN_HEAP_ROWS, _MIN_HEAP_SHARE * rows)) * np.arange(1, len(values) + 1)
    ends = _changes(bins, heaps, (ranks * min(rows // _MIN_BIN_ROWS, _MAX_RUNS)).astype(int))
    intervals = _intervals(column.values, support)
    lower, upper = intervals[:, ~spikes]
    of_spikes = intervals[:, spikes].ravel() if support.step else column.values[spikes]
    edges = np.unique(np.concatenate([lower[np.append(True, ends)], upper[np.append(ends, True)], of_spikes]))

    middles = np.concatenate([edges[:1], (edges[1:] + edges[:-1]) / 2, edges[-1:]])
    levels = spikes.sum() + bins[np.interp(middles, values, np.arange(len(values))).round().astype(int)]
    if support.step:
        levels[edges.searchsorted(column.values[spikes], "right")] = np.arange(spikes.sum())
    return {
        "spikes": column.values[spikes].tolist(),
        "rounded": bool(support.step),
        "means": [
            *column.values[spikes].tolist(),
            *(np.bincount(bins, values * counts) / np.bincount(bins, counts)).tolist(),
        ],
        "edges": edges.tolist(),
        "levels": levels.tolist(),
        "counts": np.bincount(edges.searchsorted(values, "right"), counts, len(levels)).astype(int).tolist(),
    }


def constant_bins(value: float) -> BinsSchema:
    """For a column with one value: a spike there, and an empty bin for any other value in a new row."""
    edges = [value - max(abs(value), 1.0), value + max(abs(value), 1.0)]
    return {
        "spikes": [value],
        "rounded": False,
        "means": [value] * 2,
        "edges": edges,
        "levels": [1] * 3,
        "counts": [0] * 3,
    }


class Bins:
    def __init__(self, schema: BinsSchema) -> None:
        self.spikes, self.rounded = np.array(schema["spikes"]), schema["rounded"]
        self.edges, self.levels = np.array(schema["edges"]), np.array(schema["levels"])
        self.weights = np.array(schema["counts"]) + _EXTRA_ROWS
        self.means, self.tail_scale = np.array(schema["means"]), _TAIL_SCALE * (self.edges[-1] - self.edges[0])

    def slopes(self, chances: Tensor) -> Tensor:
        """From the levels' `chances` `[..., levels]`, the slope of the log density across each. A spike has 0.

        It is the difference between the neighbouring bins' densities, as a share of their smoothed density.
        """
        widths = np.bincount(self.levels[1:-1], np.diff(self.edges), len(self.means))
        bins = len(self.spikes) + np.flatnonzero(widths[len(self.spikes) :])
        slopes = torch.zeros_like(chances)
        if len(bins) > 1:
            lower, upper = np.append(bins[0], bins[:-1]), np.append(bins[1:], bins[-1])
            below, own, above = (chances[..., at] / chances.new_tensor(widths[at]) for at in (lower, bins, upper))
            rises = (4 * (above - below) / (below + 2 * own + above)).nan_to_num()
            slopes[..., bins] = rises / chances.new_tensor(self.means[upper] - self.means[lower])
        return slopes

    def tail_slopes(self, cells: np.ndarray) -> np.ndarray:
        """The derivative of the log density in the outer pieces, and 0 for any other cell."""
        beyond = np.nan_to_num(cells - cells.clip(self.edges[0], self.edges[-1]))
        return -2 * np.sign(beyond) / (self.tail_scale + np.abs(beyond))

    def encode(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's level, and its log density within that level. A missing cell has -1 and 0."""
        edges, pieces = self.edges, self.edges.searchsorted(cells, "right")
        levels, scale = self.levels[pieces], self.tail_scale
        beyond = np.maximum(edges[0] - cells, cells - edges[-1]).clip(min=0)
        widths = np.concatenate([[scale], np.diff(edges), [scale]])
        shares = self.weights / np.bincount(self.levels, self.weights)[self.levels]
        log_densities = np.log(shares / widths)[pieces] - 2 * (np.log(scale + beyond) - np.log(scale))
        for level, spike in enumerate([] if self.rounded else self.spikes):
            with np.errstate(over="ignore"):  # either table may have been stored as float32
                on = (cells == spike) | (cells == np.float32(spike)) | (cells.astype(np.float32) == spike)
            levels[on], log_densities[on] = level, 0.0
        missing = np.isnan(cells)
        return np.where(missing, -1, levels), np.where(missing, 0.0, log_densities)

    def draw(self, levels: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """A value in each of `levels`, by the inverse of its distribution function. None lies in an outer piece."""
        order = 1 + np.argsort(self.levels[1:-1], kind="stable")
        own, weights = self.levels[order], self.weights[order]
        shares = weights / np.bincount(own, weights)[own]
        ends = np.cumsum(shares)  # each level adds 1
        targets = np.unique(own).searchsorted(levels) + uniform
        at = ends.searchsorted(targets).clip(max=len(ends) - 1)
        lower, upper = self.edges[order[at] - 1], self.edges[order[at]]
        values = upper - (upper - lower) * (ends[at] - targets) / shares[at]
        on_spike = levels < len(self.spikes)
        values[on_spike] = self.spikes[levels[on_spike]]
        return values
