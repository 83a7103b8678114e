"""R-hat, ESS and Monte Carlo error of an answer that is made of many numbers, such as the predictions of many rows.

Each number has the split R-hat and the ESS of Vehtari et al. (2021), without ranks, since what is
reported is a mean. Their variances are summed before any ratio is taken. ArviZ gives the same ESS
one series at a time, which is too slow for thousands.

R-hat passes only when each chain has about 20 effective draws, however many chains there are. Nested R-hat (Margossian
et al. 2024) lifts that limit, but needs groups of chains that begin at one point. Here each chain makes its own search,
so every group gets the same mix of modes, and stuck chains would pass. It is therefore not used: more chains lower the
error, but only longer ones converge.
"""

import math
from typing import NamedTuple

import numpy as np

MIN_DRAWS = 4
"""Split R-hat needs two draws in each half of a chain."""
ROUNDING = 1e-6
"""Kept parameters may be float32, on a scale of 1. A series that varies by less is a constant."""
FINE_ROUNDING = 1e-11
"""The same for float64, as a share of a value's size."""


class Accuracy(NamedTuple):
    """How well the draws fix one answer."""

    r_hat: float
    ess: float
    error: float
    """The Monte Carlo standard error, as a share of the posterior sd."""
    apart: float = 0.0
    """The variance between the chains' means, beyond that of independent draws, as a share of that within a chain."""
    apart_in_quarters: float = 0.0
    """The same in a run a quarter as long, which is where this one stood two doublings ago."""


UNKNOWN = Accuracy(math.nan, math.nan, math.nan, math.nan, math.nan)


def worst(*parts: Accuracy) -> Accuracy:
    """An answer is as accurate as its least accurate part."""
    r_hat, ess, error, apart, _ = np.transpose(parts)
    return Accuracy(float(r_hat.max()), float(ess.min()), float(error.max()), *parts[apart.argmax()][3:])


def _apart(series: np.ndarray, pieces: int, slack: float) -> np.ndarray:
    """`Accuracy.apart` in each of so many pieces of the run."""
    count, chains, draws = series.shape
    if chains == 1 or (length := draws // pieces) < 2:
        return np.zeros(pieces)
    cut = series[..., : pieces * length].reshape(count, chains, pieces, length)
    between, within = cut.mean(3).var(1, ddof=1).sum(0), cut.var(3, ddof=1).mean(1).sum(0)
    return (between - within / length) / (within + slack + ROUNDING * between + 1e-300)


def _autocorrelation_time(halves: np.ndarray, within: np.ndarray, total: np.ndarray) -> np.ndarray:
    """`[series]`, by Geyer's (1992) initial monotone sequence. Chains that stay apart are correlated at every lag."""
    draws = halves.shape[2]
    size = 2 ** (2 * draws - 1).bit_length()
    spectrum = np.fft.rfft(halves - halves.mean(2, keepdims=True), size)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), size)[:, : draws // 2 * 2] / draws
    correlation = 1 - (within[:, None] - covariance) / total[:, None].clip(min=1e-300)
    correlation[:, 0] = 1
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], 1).clip(min=0)
    return (2 * pairs.sum(1) - 1).clip(min=1)


def pooled(series: np.ndarray, variance: float | None = None, slack: float = 0.0) -> Accuracy:
    """The accuracy of the means of `series` `[series, chains, draws]`, which share one scale.

    The error is the larger of two estimates: the one from the autocorrelations, and the standard
    error of the chains' own means.

    Args:
        series: The draws. Constant series may be left out.
        variance: The sum of the posterior variances, where that is not the variance of the draws.
        slack: A variance that is added to that sum, so that differences well below it count for nothing.
    """
    count, chains, draws = series.shape
    if draws < MIN_DRAWS or not np.isfinite(series).all():
        return UNKNOWN
    if not count:
        return Accuracy(1.0, chains * draws, 0.0)
    half = draws // 2
    halves = np.concatenate([series[..., :half], series[..., -half:]], 1, dtype=np.float64)
    within = halves.var(2, ddof=1).mean(1)
    total = within * (half - 1) / half + halves.mean(2).var(1, ddof=1)
    squared_error = (total * _autocorrelation_time(halves, within, total)).sum() / (2 * chains * half)
    between = series.mean(2).var(1, ddof=1).sum() / chains if chains > 1 else 0.0
    posterior = (total.sum() if variance is None else variance) + slack
    if not squared_error:
        return Accuracy(1.0, chains * draws, 0.0)
    with np.errstate(divide="ignore"):
        r_hat = np.sqrt((total.sum() + slack) / (within.sum() + slack))
    ess = min(posterior / squared_error, chains * draws)
    error, quarters = math.sqrt(max(squared_error, between) / posterior), _apart(series, 4, slack)
    # The mean of the quarters is steadier, and the first shows chains that have since come together.
    before = max(quarters[0], quarters.mean())
    return Accuracy(float(r_hat), float(ess), error, float(_apart(series, 1, slack)[0]), float(before))


def standardised(series: np.ndarray) -> np.ndarray:
    """Each series `[series, chains, draws]` in units of its own sd. The constant ones are left out.

    So are those that overflow, unless all do: `pooled` then finds the answer unknown.
    """
    size = np.abs(series).max((1, 2))
    if np.isinf(size).all():
        return series
    # A large size can be a mere offset, as with dates in years, and that was added in float64.
    varies = ~(np.ptp(series, (1, 2)) <= np.maximum(ROUNDING * size.clip(max=1), FINE_ROUNDING * size))
    scaled = series[varies] / size[varies, None, None]  # the square of a risk under a log link can overflow
    return scaled / scaled.std((1, 2), keepdims=True)


def is_constant(values: np.ndarray) -> bool:
    """Whether a float64 trace varies by no more than rounding. It then has nothing to converge to."""
    return bool(np.ptp(values) <= FINE_ROUNDING * np.abs(values).max() < math.inf)


def of_trace(values: np.ndarray) -> Accuracy:
    """The accuracy of the mean of one trace `[chains, draws]`."""
    series = values.astype(np.float64)[None]
    return pooled(series[:0] if is_constant(series) else series)
