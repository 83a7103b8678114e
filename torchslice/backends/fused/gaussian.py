"""Distances and moments under a full covariance."""

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import kernel
from torchslice.backends.fused.lanes import LANES, load, load_some, repeat, store, store_some, zeros

BAND = 4
"""Lines of a whitening matrix that are taken together. With two vectors of rows, their sums fill eight registers."""
_PAIRS = 4
"""Pairs of vectors of rows that stay in the cache while all clusters pass over them."""


@kernel
def add_distances(low: int, high: int, values: ndarray, matrices: ndarray, constant: ndarray, out: ndarray) -> None:
    """The rows lie in the lanes. `matrices` are padded with zeros to a multiple of `BAND` rows."""
    size, span = values.shape[1], 2 * LANES
    tile = np.empty((_PAIRS, size, span), out.dtype)
    for first in range(low, high, _PAIRS * span):
        pairs = min((high - first + span - 1) // span, _PAIRS)
        for offset in range(pairs * span):
            for column in range(size):
                tile[offset // span, column, offset % span] = values[min(first + offset, high - 1), column]
        for slot in range(len(out)):
            for pair in range(pairs):
                left = right = zeros(out)
                for line in range(0, matrices.shape[1], BAND):
                    a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = zeros(out)
                    for column in range(min(line + BAND + 1, size)):
                        x0, x1 = load(tile, (pair, column, 0)), load(tile, (pair, column, LANES))
                        a, b = repeat(matrices, (slot, line, column)), repeat(matrices, (slot, line + 1, column))
                        c, d = repeat(matrices, (slot, line + 2, column)), repeat(matrices, (slot, line + 3, column))
                        a0, b0, c0, d0 = a0 + a * x0, b0 + b * x0, c0 + c * x0, d0 + d * x0
                        a1, b1, c1, d1 = a1 + a * x1, b1 + b * x1, c1 + c * x1, d1 + d * x1
                    left = left + a0 * a0 + b0 * b0 + c0 * c0 + d0 * d0
                    right = right + a1 * a1 + b1 * b1 + c1 * c1 + d1 * d1
                for row, squares in ((first + pair * span, left), (first + pair * span + LANES, right)):
                    score = load_some(out, (slot, row), high - row) + (constant[slot] - 0.5 * squares)
                    store_some(out, (slot, row), high - row, score)


@kernel
def add_moments(values: ndarray, rows: ndarray, groups: ndarray, signs: ndarray, out: ndarray) -> None:
    """Add sign · vvᵀ to at least the lower triangle of `out` `[groups, size, size padded to whole vectors]`."""
    size = values.shape[1]
    own = np.empty(out.shape[2], out.dtype)
    for column in range(len(own)):
        own[column] = 0
    for entry in range(len(rows)):
        row, group, sign = np.uintp(rows[entry]), groups[entry], signs[entry]
        for column in range(size):
            own[column] = values[row, column]
        for first in range(0, size, LANES):
            signed = load(own, (first,)) * sign
            for line in range(first, size):
                store(out, (group, line, first), load(out, (group, line, first)) + repeat(own, (line,)) * signed)
