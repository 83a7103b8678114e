"""Each draw's expected outcome of new rows. The rows lie in the lanes. See `Backend.average_outcomes`."""

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import kernel
from torchslice.backends.fused.lanes import LANES, exp, if_less, load, load_some, log, repeat, store, store_some, zeros

_TILE = 128
SUM, PRODUCT, INVERSE_ODDS = 0, 1, 2
"""How a cluster's part a and a row's part b give an expected outcome: a + b, ab, or 1 / (1 + ab)."""
FORMS = {"identity": SUM, "log": PRODUCT, "logit": INVERSE_ODDS}


@kernel
def average_outcomes(
    low: int,
    high: int,
    scores: ndarray,
    log_weights: ndarray,
    log_new: ndarray,
    credibility: ndarray,
    of_clusters: ndarray,
    of_rows: ndarray,
    form: int,
    winsorise: tuple[float, float],
    means: ndarray,
    densities: ndarray,
) -> None:
    """For a range of draws. `of_clusters` has the sampled clusters, and then the prior draws for a new one.

    `winsorise` holds the greatest ratio to the average credible value (0 for no limit), and the least limit.
    """
    (_, clusters, rows), slots, (ratio, least) = scores.shape, of_clusters.shape[1], winsorise
    joint, values, terms = np.zeros((clusters, _TILE)), np.empty((slots, LANES)), np.empty((clusters, LANES))
    limits = np.empty((clusters, LANES))
    for draw in range(low, high):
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
                peak = if_less(best, new, new, best)
                total = opening = exp(new - peak)
                for k in range(clusters):
                    term = exp(load(joint, (k, place)) - peak)
                    total = total + term
                    store(terms, (k, 0), term)
                if ratio:
                    average, largest, unmet = zeros(values), zeros(values), best
                    for k in range(clusters):
                        value, score = load(values, (k, 0)), load(joint, (k, place))
                        value = if_less(value, 0.0, 0.0 - value, value)
                        credible = value * repeat(credibility, (draw, k))
                        largest = if_less(largest, credible, credible, largest)
                        credible = if_less(score, unmet, credible, value)  # the first likeliest is taken as it is
                        unmet = if_less(score, unmet, unmet, zeros(values) + 1e300)
                        average = average + credible * load(terms, (k, 0))
                        store(limits, (k, 0), credible)
                    common = (average + opening * largest) * ratio / total
                    common = if_less(common, least, least, common)
                    for k in range(slots):
                        limit, value = common, load(values, (k, 0))
                        if k < clusters:
                            limit = if_less(common, load(limits, (k, 0)), load(limits, (k, 0)), common)
                        value = if_less(limit, value, limit, value)
                        store(values, (k, 0), if_less(value, 0.0 - limit, 0.0 - limit, value))
                weighted = zeros(values)
                for k in range(clusters, slots):
                    weighted = weighted + load(values, (k, 0))
                weighted = weighted * opening / (slots - clusters)
                for k in range(clusters):
                    weighted = weighted + load(terms, (k, 0)) * load(values, (k, 0))
                store_some(means, at, count, weighted / total)
                store_some(densities, at, count, log(total) + peak)
