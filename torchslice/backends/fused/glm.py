"""The terms of the common outcome families. The rows lie in the lanes. `kernels/glm.py` gives the formulas."""

from typing import Any

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import aligned, inline, kernel, routine
from torchslice.backends.fused.lanes import LANES, convert, exp, if_less, load_some, log, store, store_some, zeros
from torchslice.kernels.glm import LOGISTIC, NORMAL, POISSON

TILE = 256
_MAX_EXPONENT = 600.0
"""exp(η) stops here, short of overflow. A Poisson likelihood, which is float64, is by then 0 for any purpose."""


@inline
def row_terms(kind: int, eta: Any, y: Any, weight: Any, shift: Any) -> tuple[Any, Any, Any]:
    """The log likelihood less the row's constant, its gradient, and the curvature that the family states."""
    if kind == NORMAL:
        gradient = (y - eta) * weight
        return 0.5 * (eta - y) * gradient, gradient, weight
    if kind == POISSON:
        mean = weight * exp(if_less(eta, _MAX_EXPONENT, eta, _MAX_EXPONENT))
        return y * eta - mean, y - mean, mean
    logit = eta + shift
    positive = if_less(logit, 0.0, 0.0, logit)
    small = exp(logit - 2.0 * positive)
    larger = 1.0 / (1.0 + small)  # the larger of the two probabilities
    chance = if_less(logit, 0.0, small, 1.0) * larger
    curvature = weight * small * larger * larger if kind == LOGISTIC else (weight - y) * chance
    return (y * eta - weight * positive) - weight * log(1.0 + small), y - weight * chance, curvature


@inline
def _terms_at(kind: int, fields: ndarray, row: int, count: int, eta: Any) -> tuple[Any, Any, Any]:
    """Those of `count` rows from `row` on, with their constants. The other lanes hold zeros."""
    shift = load_some(fields, (3, row), count) if len(fields) > 3 else zeros(fields)
    y, weight = load_some(fields, (0, row), count), load_some(fields, (1, row), count)
    log_likelihood, gradient, curvature = row_terms(kind, eta, y, weight, shift)
    return log_likelihood + load_some(fields, (2, row), count), gradient, curvature


@kernel
def add_scores(low: int, high: int, kind: int, fields: ndarray, offset: ndarray, theta: ndarray, out: ndarray) -> None:
    for chain in range(out.shape[0]):
        own = fields[chain % len(fields)]
        for first in range(low, high, 4 * TILE):
            for k in range(out.shape[1]):
                for row in range(first, min(first + 4 * TILE, high), LANES):
                    count = high - row
                    eta = load_some(offset, (chain, row), count) + theta[chain, k]
                    score = convert(out, _terms_at(kind, own, row, count, eta)[0])
                    store_some(out, (chain, k, row), count, load_some(out, (chain, k, row), count) + score)


@routine
def add_tile(
    kind: int,
    fields: ndarray,
    offset: ndarray,
    theta: ndarray,
    labels: ndarray,
    first: int,
    tile: ndarray,
    sums: ndarray,
) -> None:
    """Add the terms of one chain's `TILE` rows from `first` on to their clusters' `sums` `[clusters, 3]`.

    `tile` is left with the three terms of those rows, one after another, and zeros up to a whole vector.
    """
    count = min(TILE, len(labels) - first)
    for place in range(count):
        tile[place] = theta[np.uintp(labels[np.uintp(first + place)])]
    for place in range(0, count, LANES):
        eta = load_some(offset, (first + place,), count - place) + load_some(tile, (place,), count - place)
        log_likelihood, gradient, curvature = _terms_at(kind, fields, first + place, count - place, eta)
        store(tile, (place,), log_likelihood)
        store(tile, (TILE + place,), gradient)
        store(tile, (2 * TILE + place,), curvature)
    for place in range(count):
        slot = np.uintp(labels[np.uintp(first + place)])
        sums[slot, 0] += tile[place]
        sums[slot, 1] += tile[np.uintp(TILE + place)]
        sums[slot, 2] += tile[np.uintp(2 * TILE + place)]


@kernel
def sum_terms(
    low: int,
    high: int,
    kind: int,
    fields: ndarray,
    offset: ndarray,
    theta: ndarray,
    labels: ndarray,
    sums: ndarray,
    derivatives: ndarray,
) -> None:
    """For a range of chains. `derivatives` `[chains, 2, rows]` may have no rows."""
    rows, tile = labels.shape[1], aligned(3 * TILE, fields)
    for chain in range(low, high):
        own = fields[chain % len(fields)]
        for first in range(0, rows, TILE):
            add_tile(kind, own, offset[chain], theta[chain], labels[chain], first, tile, sums[chain])
            for order in range(2 if derivatives.shape[2] else 0):
                for place in range(0, min(TILE, rows - first), LANES):
                    terms = convert(derivatives, load_some(tile, ((order + 1) * TILE + place,), LANES))
                    store_some(derivatives, (chain, order, first + place), rows - first - place, terms)
