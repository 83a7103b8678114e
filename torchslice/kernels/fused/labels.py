"""The label draw, and the list of the rows that it moved. The rows lie in the lanes."""

import numpy as np
from numpy import ndarray

from torchslice.kernels.fused.building import kernel
from torchslice.kernels.fused.lanes import LANES, exp, if_less, load, load_some, log, store, store_some, zeros

_TILE = 8 * LANES
"""Rows that are read from each cluster's scores at a time, so that memory is read in long runs."""


@kernel
def draw_rows(
    low: int,
    high: int,
    scores: ndarray,
    shift: ndarray,
    lowest: float,
    uniform: ndarray,
    picks: ndarray,
    totals: ndarray,
) -> None:
    chains, clusters, _ = scores.shape
    running, counts = np.empty((_TILE // LANES, clusters, LANES), scores.dtype), np.empty(LANES, scores.dtype)
    for chain in range(chains):
        for first in range(low, high, _TILE):
            vectors = (min(high - first, _TILE) + LANES - 1) // LANES
            for k in range(clusters):
                for vector in range(vectors):
                    row = first + vector * LANES
                    store(running, (vector, k, 0), load_some(scores, (chain, k, row), high - row) + shift[chain, k])
            for vector in range(vectors):
                row, top, total, below = first + vector * LANES, zeros(scores) + lowest, zeros(scores), zeros(scores)
                for k in range(clusters):
                    score = load(running, (vector, k, 0))
                    top = if_less(top, score, score, top)
                for k in range(clusters):
                    total += exp(load(running, (vector, k, 0)) - top)
                    store(running, (vector, k, 0), total)
                threshold = total - total * load_some(uniform, (chain, row), high - row)
                for k in range(clusters):
                    below += if_less(load(running, (vector, k, 0)), threshold, 1.0, 0.0)
                store_some(totals, (chain, row), high - row, log(total) + top)
                store(counts, (0,), below)
                for lane in range(min(LANES, high - row)):
                    picks[chain, row + lane] = int(counts[lane])


@kernel
def list_moves(before: ndarray, after: ndarray, sizes: ndarray, entries: ndarray, signs: ndarray) -> int:
    """Bring `sizes` up to date, write the chain, row and group of two `entries` for each move, and count those."""
    count, width = 0, sizes.shape[1]
    for chain in range(before.shape[0]):
        for row in range(before.shape[1]):
            old, new = before[chain, row], after[chain, row]
            if old != new:
                sizes[chain, old] -= 1
                sizes[chain, new] += 1
                if count < len(signs):
                    entries[0, count] = entries[0, count + 1] = chain
                    entries[1, count] = entries[1, count + 1] = row
                    entries[2, count], entries[2, count + 1] = chain * width + new, chain * width + old
                    signs[count], signs[count + 1] = 1, -1
                count += 2
    return count
