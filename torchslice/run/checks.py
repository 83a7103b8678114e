"""When a run is checked, and what a check asks before `until_converged` stops.

A run that stops at the first check that it passes has many tries, and an estimated ESS is noisy.
So checks fall at growing intervals, and ask for more than `converged` does. They fall at counts of
draws and never by the clock, so that a seed fixes where a run stops.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchslice.posterior.agreement import MAX_R_HAT
from torchslice.posterior.diagnostics import r_hat_and_ess

STOPPING_ESS = 140
"""The least demand at which under one run in twenty stops with a true ESS below 100. See docs/diagnostics.md."""
ENOUGH_KEPT = 200
"""With this many kept draws over all chains, thinning leaves an ESS of 140 at about 120, so answers can be settled."""
_SURE_SHARE = 0.6
"""Some check in each doubling of a run finds this share of `keep` in store, after a quarter is discarded."""
_GROWTH, _MIN_INTERVAL = 1.2, 50
"""Each check comes after a fifth more draws, so a run overshoots by a tenth on average."""
_EARLY_SHARES = (0.0, 0.25, 0.5)
"""The shares of a lengthened run that may be taken as further warm-up. Half is Gelman and Rubin's (1992) choice."""
_MIN_GAIN = 2
"""Early draws hold a drift if discarding them multiplies the ESS, or divides the shortfall, by this much."""
_SUSPECTS, _BATCHES, _MAX_DRAWS = 4, 8, 2048
"""A reading takes the few traces whose batch means vary most, thinned. Its cost is then nearly that of one pass."""


def next_check(count: int, first: int) -> int:
    """The first check after `count` draws, in the series that begins at `first`."""
    while first <= count:
        first = max(math.ceil(_GROWTH * first), first + _MIN_INTERVAL)
    return first


def possible_discards(count: int, promised: int) -> list[int]:
    """The numbers of early draws that may be discarded, from none upwards. Each leaves the `promised` draws."""
    return sorted({min(int(share * count), count - promised) for share in _EARLY_SHARES})


def least_kept(chains: int, keep: int | None) -> float:
    """The kept draws, over all chains, that a run waits for. It is 0 if `keep` is too small to settle much."""
    within_reach = math.inf if keep is None else _SURE_SHARE * chains * keep
    return min(within_reach, ENOUGH_KEPT) if within_reach >= STOPPING_ESS else 0


@dataclass(frozen=True)
class Reading:
    """A quick look at the slowest traces, without their first `discarded` draws."""

    discarded: int
    r_hat: float
    """The worst."""
    ess: float
    """The least bulk ESS."""
    overruled: bool = False
    """Whether these two passed, and the full checks then failed."""

    @property
    def shortfall(self) -> float:
        """About how many times as long the run must be to pass. R-hat² - 1 and 1 / ESS both fall as 1 / draws."""
        if math.isnan(self.r_hat + self.ess):
            return math.inf
        return max(STOPPING_ESS / self.ess, (self.r_hat**2 - 1) / (MAX_R_HAT**2 - 1))


def _slowness(values: np.ndarray) -> float:
    """The share of a trace's variance that lies between the means of its batches."""
    size = max(values.shape[1] // _BATCHES, 1)
    batches = values[:, : values.shape[1] // size * size].reshape(-1, size)
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(batches.mean(1).var() / batches.var()))


def read_traces(scalars: dict[str, np.ndarray], discarded: int) -> Reading:
    """The worst R-hat and the least bulk ESS of the traces `[chains, draws]` that seem slowest."""
    draws = scalars["clusters"].shape[1] - discarded
    thinned = (values[:, discarded :: math.ceil(draws / _MAX_DRAWS)].astype(np.float64) for values in scalars.values())
    r_hat, ess = np.transpose([r_hat_and_ess(values) for values in sorted(thinned, key=_slowness)[-_SUSPECTS:]])
    return Reading(discarded, float(r_hat.max()), float(ess.min()))


def holds_drift(reading: Reading, readings: list[Reading]) -> bool:
    """Whether fewer draws are worth far more. Ranks hide a short drift, however much it moves the means."""
    return any(other.discarded > reading.discarded and other.ess > _MIN_GAIN * reading.ess for other in readings)


def best_reading(readings: list[Reading]) -> Reading:
    """The one that discards least, unless another is clearly nearer to passing."""
    least = min(reading.shortfall for reading in readings)
    return next(reading for reading in readings if reading.shortfall <= _MIN_GAIN * least)
