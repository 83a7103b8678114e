"""Each draw's expected outcome of new rows. The rows lie in the lanes. `posterior/prediction.py` has the torch form."""

import numpy as np
from numpy import ndarray

from torchslice.kernels.fused.building import kernel
from torchslice.kernels.fused.lanes import LANES, exp, if_less, load, load_some, log, repeat, store, store_some, zeros

_TILE = 128
SUM, PRODUCT, INVERSE_ODDS = 0, 1, 2
"""How a cluster's part a and a row's part b give an expected outcome: a + b, ab, or 1 / (1 + ab)."""


@kernel
def average_outcomes(
    low: int,
    high: int,
    scores: ndarray,
    log_weights: ndarray,
    log_new: ndarray,
    of_clusters: ndarray,
    of_rows: ndarray,
    form: int,
    winsorise: tuple[float, float, float],
    means: ndarray,
    densities: ndarray,
) -> None:
    """For a range of draws. `of_clusters` has the sampled clusters, and then the prior draws for a new one.

    `winsorise` holds the greatest ratio to the reference value (0 for no limit), the least reference value, and the
    log share that makes a cluster major.
    """
    (_, clusters, rows), slots, (ratio, floor, log_major) = scores.shape, of_clusters.shape[1], winsorise
    joint, values = np.zeros((clusters, _TILE)), np.empty((slots, LANES))
    for draw in range(low, high):
        heaviest = -np.inf
        for k in range(clusters):
            heaviest = max(heaviest, log_weights[draw, k])
        for first in range(0, rows, _TILE):
            size = min(_TILE, rows - first)
            for k in range(clusters):
                for place in range(size):
                    joint[k, place] = scores[draw, k, np.uintp(first + place)] + log_weights[draw, k]
            for place in range(0, size, LANES):
                at, count = (draw, first + place), size - place
                own, new, best = load_some(of_rows, at, count), load_some(log_new, at, count), load(joint, (0, place))
                for k in range(1, clusters):
                    best = if_less(best, load(joint, (k, place)), load(joint, (k, place)), best)
                for k in range(slots):
                    part = repeat(of_clusters, (draw, k))
                    value = part + own if form == SUM else part * own
                    store(values, (k, 0), 1.0 / (1.0 + value) if form == INVERSE_ODDS else value)
                if ratio:
                    limit = zeros(values) + floor
                    for k in range(clusters):
                        value = load(values, (k, 0))
                        value = if_less(value, 0.0, 0.0 - value, value)
                        if log_weights[draw, k] < heaviest + log_major:
                            value = if_less(load(joint, (k, place)) - best, log_major, 0.0, value)
                        limit = if_less(limit, value, value, limit)
                    limit = limit * ratio
                    for k in range(slots):
                        value = if_less(limit, load(values, (k, 0)), limit, load(values, (k, 0)))
                        store(values, (k, 0), if_less(value, 0.0 - limit, 0.0 - limit, value))
                peak, weighted = if_less(best, new, new, best), zeros(values)
                for k in range(clusters, slots):
                    weighted = weighted + load(values, (k, 0))
                total = exp(new - peak)
                weighted = weighted * total / (slots - clusters)
                for k in range(clusters):
                    term = exp(load(joint, (k, place)) - peak)
                    total, weighted = total + term, weighted + term * load(values, (k, 0))
                store_some(means, at, count, weighted / total)
                store_some(densities, at, count, log(total) + peak)
