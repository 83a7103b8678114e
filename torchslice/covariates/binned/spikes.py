"""Finding a column's spikes, and whether the column is better binned for them. No finding depends on its units.

A normal cluster can shrink onto a spike, and gains so much there that no row ever leaves it. Every group is then found
twice, on the spike and off it, and each chain keeps the copies that it started with.
"""

import numpy as np

from torchslice.covariates.inspection import Inspection
from torchslice.covariates.support import find_support

_SHARE_AT_AN_END, _SHARE_WITHIN, _SHARE_OF_ALL = 0.1, 0.15, 0.5
"""A column is binned if so many cells are on a spike at an end of its range, on one within it, or on all of them.
Smaller spikes hold the chains back too little to pay for what bins lose: the correlations within a cluster."""
_MIN_ROWS = 200
"""With fewer, the chains mix in any case, and a cluster has too few rows to fill its bins."""
_MIN_OTHER_ROWS = 10
_TIED_SHARE = 0.1
"""With such ties, the quantiles show the gaps between heaps, and not between groups."""
_QUANTILES, _GROUP_QUANTILES, _GAP_RATIO = 40, 6, 2.0
"""At a gap, one fortieth of the rows spans twice as much as the densest six fortieths do on either side."""
_VALLEY_RATIO = 0.5
"""In a valley it spans half as much, so the density is a third of theirs, as between two normals four sds apart."""
_FINE_QUANTILES = 200
"""With these, a gap shows beside a group that has 4% of the rows."""


def with_spikes(cells: np.ndarray) -> tuple[Inspection, np.ndarray]:
    """The column, and which of its `values` are spikes. A spike is not wild, however far it lies from the rest."""
    column, (values, counts) = Inspection.of(cells), np.unique(cells[~np.isnan(cells)], return_counts=True)
    spikes = Inspection([], 0, values, counts).spikes(reach=1.5 * find_support(column, column.step).step)
    if (~spikes).sum() < 2:  # a bin needs some width
        spikes[counts.argsort(kind="stable")[:2]] = False
    kept = spikes | ~np.isin(values, column.wild)
    wild = [value for value in column.wild if value not in values[spikes]]
    return Inspection(wild, int(counts[~kept].sum()), values[kept], counts[kept]), spikes[kept]


def spike_in_words(cells: np.ndarray) -> str | None:
    """The largest spike of a column that is better binned, such as "64% at 0". None for any other column."""
    column, spikes = with_spikes(cells)
    if column.rows < _MIN_ROWS or not spikes.any():
        return None
    rest = Inspection([], 0, column.values[~spikes], column.counts[~spikes])
    shares = column.counts * spikes / column.rows
    large = shares[[0, -1]].max() >= _SHARE_AT_AN_END or shares.max() >= _SHARE_WITHIN or shares.sum() >= _SHARE_OF_ALL
    if not large or rest.rows < _MIN_OTHER_ROWS or len(rest.values) < 2 or _has_gap(rest, _GAP_RATIO):
        return None
    return f"{shares.max():.0%} at {column.values[shares.argmax()]:.6g}"


def has_valley(cells: np.ndarray) -> bool:
    """Whether the values that are not on a spike lie in groups. It takes thousands of rows to tell.

    Large groups may touch. Unless ties would pass for them, small groups are sought too, and groups of the logarithms.
    """
    column, spikes = with_spikes(cells)
    rest = Inspection([], 0, column.values[~spikes], column.counts[~spikes])
    if _has_gap(rest, _VALLEY_RATIO):
        return True
    if not rest.rows or rest.counts.max() > rest.rows / _QUANTILES:
        return False
    logs = rest.values[0] > 0 and _has_gap(Inspection([], 0, np.log(rest.values), rest.counts), _VALLEY_RATIO)
    return bool(logs) or _has_gap(rest, _GAP_RATIO, _FINE_QUANTILES)


def _has_gap(column: Inspection, ratio: float, quantiles: int = _QUANTILES) -> bool:
    """Whether the values lie in groups that are plainly apart. Normal clusters find those from this column alone."""
    if column.rows < 2 * quantiles or column.counts.max() > _TIED_SHARE * column.rows:
        return False
    points = column.quantiles((np.arange(quantiles) + 0.5) / quantiles)
    spans = (points[_GROUP_QUANTILES:] - points[:-_GROUP_QUANTILES]).clip(min=2 * (column.step or 0.0))
    limits = ratio * spans * 1.001  # in a rounded column the two sides are often equal, and must not go by rounding
    return any(
        points[at + 1] - points[at] > max(limits[: at - _GROUP_QUANTILES + 1].min(), limits[at + 1 :].min())
        for at in range(_GROUP_QUANTILES, len(spans) - 1)
    )
