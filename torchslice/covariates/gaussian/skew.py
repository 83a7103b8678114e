"""Whether a column's clusters are more nearly normal after taking logarithms.

Skew alone does not tell, because a second group also skews a column. So small mixtures of normals are
fitted to the values and to their logarithms, and compared by BIC, with the Jacobian included.
"""

import math

import numpy as np

from torchslice.covariates.inspection import Inspection

_POINTS = 500
"""The most quantiles that stand for a column. A longer table then needs the same skew, and no less, to get a log."""
_MIN_ROWS = 20
_MIN_SKEWNESS = 0.4
"""Below this a logarithm would change little, so the mixtures are not fitted."""
_MAX_COMPONENTS, _EM_STEPS = 4, 40
_MIN_GAIN = 3.0
"""In nats, about the cost of one parameter. With no clear gain the column stays as the user gave it."""
_SHIFTS = (0.1, 0.4)
"""Tried in log(x + shift), as shares of the median. A shift allows zeros, and suits milder skew."""

_STRONG_SKEWNESS, _STRONG_GAIN = 1.5, 10.0
"""Past both, the skew deserves a warning. An exponential distribution has a skewness of 2."""


def choose_log_shift(column: Inspection, only_strong: bool = False) -> float | None:
    """The best shift for log(x + shift), or None if the column is better left as it is."""
    if column.rows < _MIN_ROWS or column.values[0] < 0:
        return None
    ordinary = np.arange(len(column.values)) != column.spike  # a spike is a cluster on either scale
    rest = Inspection([], 0, column.values[ordinary], column.counts[ordinary])
    count = min(rest.rows, _POINTS)
    if count < _MIN_ROWS or len(rest.values) <= _MAX_COMPONENTS:
        return None
    points = rest.quantiles((np.arange(count) + 0.5) / count)
    unit = float(np.median(points[points > 0])) if points[-1] > points[0] else 0.0
    if not unit:
        return None
    points, step = points / unit, (rest.step or 0.0) / unit
    skewness = float((((points - points.mean()) / points.std()) ** 3).mean())
    if skewness < (_STRONG_SKEWNESS if only_strong else _MIN_SKEWNESS):
        return None
    if step:  # spread each run of equal points evenly over its rounding interval
        first, after = np.searchsorted(points, points), np.searchsorted(points, points, "right")
        points = points + step * ((np.arange(count) - first + 0.5) / (after - first) - 0.5)
    shifts = [0.0] * bool(column.values[0] / unit > step / 2) + [max(shift, step) for shift in _SHIFTS]
    logs = np.log(points + np.array(shifts)[:, None])
    plain, *logged = _mixture_scores(np.vstack([points, logs]))
    gains = np.array(logged) - logs.sum(1) - np.sign(shifts) * math.log(count) / 2 - plain
    if gains.max() < (_STRONG_GAIN if only_strong else _MIN_GAIN):
        return None
    return float(shifts[gains.argmax()] * unit)


def _mixture_scores(samples: np.ndarray) -> np.ndarray:
    """For each line of sorted `samples`, the best log likelihood less BIC's penalty over small mixtures.

    EM starts both from groups of equal size and from the widest gaps, which finds a small and distant group.
    """
    count = samples.shape[1]
    places, gaps = np.arange(count), np.diff(samples, prepend=samples[:, :1])
    gaps[:, :3] = gaps[:, -2:] = 0
    best = np.full(len(samples), -np.inf)
    for components in range(1, _MAX_COMPONENTS + 1):
        cuts = np.argsort(-gaps, kind="stable")[:, : components - 1]
        for labels in (np.tile(places * components // count, (len(samples), 1)), (places >= cuts[..., None]).sum(1)):
            fit = _fit_mixture(samples, (labels[:, None] == np.arange(components)[:, None]).astype(float))
            best = np.fmax(best, fit - (3 * components - 1) * math.log(count) / 2)
    return best


def _fit_mixture(samples: np.ndarray, memberships: np.ndarray) -> np.ndarray:
    """The log likelihood after EM from `memberships` `[samples, components, points]`."""
    x, floor = samples[:, None], 1e-8 * samples.var(1)[:, None, None]
    for _ in range(_EM_STEPS if memberships.shape[1] > 1 else 1):
        sizes = memberships.sum(2, keepdims=True) + 1e-9
        squares = (x - (memberships * x).sum(2, keepdims=True) / sizes) ** 2
        variance = (memberships * squares).sum(2, keepdims=True) / sizes + floor
        # A component of one or two points would have an unbounded likelihood.
        variance = np.where(sizes < 2.5, samples.var(1)[:, None, None], variance)
        logs = np.log(sizes / x.shape[2]) - 0.5 * (squares / variance + np.log(2 * np.pi * variance))
        top = logs.max(1, keepdims=True)
        memberships = np.exp(logs - top)
        totals = memberships.sum(1, keepdims=True)
        memberships /= totals
    return (np.log(totals) + top).sum((1, 2))
