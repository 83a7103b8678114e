"""When a run is checked, and what a check asks before `until_converged` stops.

A run that stops at the first check that it passes has many tries, and an estimated ESS is noisy.
So checks fall at growing intervals, and ask for more than `converged` does. They fall at counts of
draws and never by the clock, so that a seed fixes where a run stops.

A check that fails is tried again without the first quarter of the draws, and then without the first half, so that a
slow start costs little. A run tends to pass while its chains happen to have stayed at home. So where they make only one
or two visits to a second mode, it gives that mode too little weight, and states too small an error.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchslice.posterior.diagnostics.convergence import r_hat_and_ess
from torchslice.posterior.diagnostics.leading import shortfall
from torchslice.posterior.diagnostics.monte_carlo import FINE_ROUNDING

STOPPING_ESS = 140
"""The least demand at which under one run in twenty stops with a true ESS below 100."""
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
_STRETCHES, _USUAL, _FAR = 32, 2, 5
"""A chain is cut into so many stretches. One is usual, or far out, by these many sds of the later stretches' means."""
_MIN_SHIFT = 0.05
"""Excursions count if they move a mean by this many posterior sds, which is half the error at an ESS of 100."""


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
    """A look at the slowest traces or answers, without their first `discarded` draws."""

    discarded: int
    r_hat: float
    """The worst."""
    ess: float
    """The least bulk ESS."""
    overruled: bool = False
    """Whether these two passed, and the full checks then failed."""

    @property
    def shortfall(self) -> float:
        """About how many times as long the run must be to pass."""
        return shortfall(self.r_hat, self.ess, STOPPING_ESS)

    def draws_to_go(self, count: int) -> float:
        """About how many draws a run that has `count` of them still needs."""
        return (count - self.discarded) * max(self.shortfall - 1, 0)


def _slowness(values: np.ndarray) -> float:
    """The share of a trace's variance that lies between the means of its batches."""
    size = max(values.shape[1] // _BATCHES, 1)
    batches = values[:, : values.shape[1] // size * size].reshape(-1, size)
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(batches.mean(1).var() / batches.var()))


def _slowest(scalars: dict[str, np.ndarray], discarded: int) -> list[np.ndarray]:
    """The traces `[chains, draws]` that seem slowest, thinned."""
    draws = scalars["clusters"].shape[1] - discarded
    thinned = (values[:, discarded :: math.ceil(draws / _MAX_DRAWS)].astype(np.float64) for values in scalars.values())
    return sorted(thinned, key=_slowness)[-_SUSPECTS:]


def read_traces(scalars: dict[str, np.ndarray], discarded: int) -> Reading:
    """The worst R-hat and the least bulk ESS of the traces `[chains, draws]` that seem slowest."""
    r_hat, ess = np.transpose([r_hat_and_ess(values) for values in _slowest(scalars, discarded)])
    return Reading(discarded, float(r_hat.max()), float(ess.min()))


def _leaves_early(values: np.ndarray, share: float) -> bool:
    """Whether, in the first `share` of a trace, chains go far from the later draws after having been among them."""
    size = max(values.shape[1] // _STRETCHES, 1)
    means = values[:, : values.shape[1] // size * size].reshape(len(values), -1, size).mean(2)
    early = math.ceil(share * means.shape[1])
    with np.errstate(all="ignore"):
        later = values[:, int(share * values.shape[1]) :]
        gaps = means[:, :early] - later.mean()
        spread = max(means[:, min(early, means.shape[1] - 1) :].std(), FINE_ROUNDING * abs(later.mean()))
        arrived = np.logical_or.accumulate(np.abs(gaps) <= _USUAL * spread, 1)
        return bool(abs(gaps[arrived & (np.abs(gaps) > _FAR * spread)].sum()) > _MIN_SHIFT * means.size * later.std())


def without_excursions(scalars: dict[str, np.ndarray], discards: list[int]) -> list[int]:
    """Those `discards` that can pass for a slow start.

    A chain that arrives and then leaves again has found another part of the posterior. Discarding
    that visit would end the run sooner, with that part missing and too small an error.
    """
    draws, slowest = scalars["clusters"].shape[1], _slowest(scalars, 0) if any(discards) else []
    return [count for count in discards if not (count and any(_leaves_early(each, count / draws) for each in slowest))]


def holds_drift(reading: Reading, readings: list[Reading]) -> bool:
    """Whether fewer draws are worth far more. Ranks hide a short drift, however much it moves the means."""
    return any(other.discarded > reading.discarded and other.ess > _MIN_GAIN * reading.ess for other in readings)


def best_reading(readings: list[Reading]) -> Reading:
    """The one that discards least, unless another is clearly nearer to passing."""
    least = min(reading.shortfall for reading in readings)
    return next(reading for reading in readings if reading.shortfall <= _MIN_GAIN * least)
