"""What is awkward in a continuous column: wild values, rounding and spikes. No finding depends on its units."""

from dataclasses import dataclass

import numpy as np

_NORMAL_DECILE_RANGE = 2.563
"""The distance between a normal's 10% and 90% quantiles, in sds."""

_WILD_SDS, _WILD_RATIO = 8.0, 4.0
"""A wild value, or gross outlier, lies this many robust sds from the median, and this many times as far as
any ordinary value on its side. The second condition spares the long tail of a skewed column."""
_MAX_WILD_VALUES = 5
"""Distinct values on each side. More than these are a group of their own."""
_MIN_ORDINARY_VALUES = 5
"""With fewer distinct values left, nothing says what is ordinary."""

_ROUNDED_SHARE = 0.1
"""A column counts as rounded when this share of its rows repeat a value, apart from its commonest one."""

_MIN_TIED_ROWS = 10
"""Fewer equal values than this gain too little from a cluster of their own to matter."""
_HEAVY_TIE_SHARE = 0.2
_SPIKE_SHARE, _SPIKE_RATIO = 0.03, 4.0
"""A spike holds this share of the rows, and this many times the rows of any value next to it."""


@dataclass(frozen=True)
class Inspection:
    wild: list[float]
    """The wild values, the furthest first."""
    wild_rows: int
    values: np.ndarray
    """The distinct ordinary values, which are those that are not wild, ascending."""
    counts: np.ndarray

    @classmethod
    def of(cls, column: np.ndarray) -> "Inspection":
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        high = len(values) - _count_wild(values, counts)
        low = _count_wild(-values[:high][::-1], counts[:high][::-1])
        wild = np.concatenate([values[:low], values[high:]])
        wild = wild[np.argsort(-np.abs(wild - values[low]))] if len(wild) else wild
        return cls(wild.tolist(), int(counts.sum() - counts[low:high].sum()), values[low:high], counts[low:high])

    @property
    def rows(self) -> int:
        return int(self.counts.sum())

    @property
    def extremes(self) -> tuple[float, float]:
        return float(min([self.values[0], *self.wild])), float(max([self.values[-1], *self.wild]))

    def quantiles(self, levels: np.ndarray | list[float]) -> np.ndarray:
        return _quantiles(self.values, self.counts, levels)

    @property
    def step(self) -> float | None:
        """The step to which the values seem to be rounded: a low quantile of the gaps between the common ones."""
        if len(self.values) < 2:
            return None
        others = self.rows - self.counts.max()
        repeats = others - (len(self.values) - 1)
        if repeats < max(_ROUNDED_SHARE * others, 3):
            return None
        gaps, weights = np.diff(self.values), np.minimum(self.counts[1:], self.counts[:-1])
        order = gaps.argsort()
        return float(f"{_quantiles(gaps[order], weights[order], [0.25])[0]:.10g}")

    @property
    def has_heavy_ties(self) -> bool:
        return len(self.values) > 1 and self.counts.max() >= max(_HEAVY_TIE_SHARE * self.rows, _MIN_TIED_ROWS)

    @property
    def has_repeated_wild_values(self) -> bool:
        """Whether the wild values are a point mass, as an undeclared code such as 999 is."""
        return self.wild_rows - len(self.wild) + 1 >= _MIN_TIED_ROWS

    def spikes(self, reach: float = np.inf) -> np.ndarray:
        """Which values are far commoner than any neighbour within `reach`, as the 0 of a zero-inflated column is."""
        padded, near = np.pad(self.counts, 1), np.diff(self.values, prepend=np.nan, append=np.nan) <= reach
        needed = np.maximum(padded[:-2] * near[:-1], padded[2:] * near[1:]) * _SPIKE_RATIO
        return self.counts >= needed.clip(min=max(_SPIKE_SHARE * self.rows, _MIN_TIED_ROWS))

    @property
    def spike(self) -> int | None:
        """The index of the commonest value, if that is a spike."""
        return top if len(self.values) > 1 and self.spikes()[top := int(self.counts.argmax())] else None

    def robust_centre_and_scale(self) -> tuple[float, float]:
        """The median, and the sd that the 10% and 90% quantiles suggest. A constant column gets the scale 1."""
        if not len(self.values):
            return 0.0, 1.0
        centre, scale = _centre_and_scale(self.values, self.counts)
        return centre, scale if scale > 1e-14 * abs(centre) else 1.0


def _quantiles(values: np.ndarray, counts: np.ndarray, levels: np.ndarray | list[float]) -> np.ndarray:
    running = counts.cumsum()
    return values[np.searchsorted(running, np.asarray(levels) * running[-1])]


def _centre_and_scale(values: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    low, centre, high = _quantiles(values, counts, [0.1, 0.5, 0.9])
    if high > low and counts.max() <= counts.sum() / 2:
        return float(centre), float(high - low) / _NORMAL_DECILE_RANGE
    # One value fills most of the column, so the quantiles say little. This is the sd of a normal, too.
    return float(centre), float(np.average(np.abs(values - centre), weights=counts) * np.sqrt(np.pi / 2))


def _count_wild(values: np.ndarray, counts: np.ndarray) -> int:
    """How many of the highest of the ascending `values` are wild."""
    for count in range(min(_MAX_WILD_VALUES, len(values) - _MIN_ORDINARY_VALUES), 0, -1):
        last, first_wild = values[-count - 1], values[-count]
        if first_wild - last <= last - values[len(values) // 2] or 2 * counts[-count:].sum() > counts.sum():
            continue  # a quick test, which nearly every column fails
        centre, scale = _centre_and_scale(values[:-count], counts[:-count])
        if first_wild - centre > max(_WILD_SDS * scale, _WILD_RATIO * (last - centre)):
            return count
    return 0
