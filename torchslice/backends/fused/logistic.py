"""The terms of a binary outcome. The rows lie in the lanes. `kernels/logistic.py` gives the formulas."""

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import kernel
from torchslice.backends.fused.lanes import LANES, exp, if_less, load_some, log, store, store_some

_TILE = 256


@kernel
def add_log_likelihood(
    low: int, high: int, theta: ndarray, offset: ndarray, negated_sign: ndarray, out: ndarray
) -> None:
    for chain in range(out.shape[0]):
        for k in range(out.shape[1]):
            for row in range(low, high, LANES):
                count = high - row
                sign = load_some(negated_sign, (row,), count)
                t = (load_some(offset, (chain, row), count) + theta[chain, k]) * sign
                positive = if_less(t, 0.0, 0.0, t)
                loss = (positive + log(1.0 + exp(t - 2.0 * positive))) * (sign * sign)
                store_some(out, (chain, k, row), count, load_some(out, (chain, k, row), count) - loss)


@kernel
def sum_terms(
    low: int,
    high: int,
    theta: ndarray,
    offset: ndarray,
    negated_sign: ndarray,
    labels: ndarray,
    sums: ndarray,
    derivatives: ndarray,
) -> None:
    """For a range of chains. `negated_sign` is `[chains or 1, rows]`, and `derivatives` may have no rows."""
    rows, tile = labels.shape[1], np.empty((3, _TILE), offset.dtype)
    for chain in range(low, high):
        for first in range(0, rows, _TILE):
            count = min(_TILE, rows - first)
            for place in range(count):
                tile[0, place] = theta[chain, np.uintp(labels[chain, np.uintp(first + place)])]
            for place in range(0, count, LANES):
                sign = load_some(negated_sign, (chain % len(negated_sign), first + place), count - place)
                eta = load_some(offset, (chain, first + place), count - place) + load_some(
                    tile, (0, place), count - place
                )
                t = eta * sign
                positive = if_less(t, 0.0, 0.0, t)
                small = exp(t - 2.0 * positive)
                larger = 1.0 / (1.0 + small)  # the larger of the two probabilities
                store(tile, (0, place), (log(larger) - positive) * (sign * sign))
                store(tile, (1, place), 0.0 - if_less(t, 0.0, small, 1.0) * larger * sign)
                store(tile, (2, place), small * larger * larger * (sign * sign))
            for place in range(count):
                slot = np.uintp(labels[chain, np.uintp(first + place)])
                sums[chain, slot, 0] += tile[0, place]
                sums[chain, slot, 1] += tile[1, place]
                sums[chain, slot, 2] += tile[2, place]
            for order in range(2 if derivatives.shape[2] else 0):
                for place in range(count):
                    derivatives[chain, order, np.uintp(first + place)] = tile[order + 1, place]
