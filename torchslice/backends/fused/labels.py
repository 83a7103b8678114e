"""The label draw, and the list of the rows that it moved. The rows lie in the lanes."""

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import kernel
from torchslice.backends.fused.lanes import LANES, exp, if_less, load, load_some, log, repeat, store, store_some, zeros

_TILE = 512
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
    # The scores of a tile, and after each vector's scores their maximum. A vector must not straddle two cache lines.
    memory, counts = np.empty((clusters + 2) * _TILE, scores.dtype), np.empty(LANES, scores.dtype)
    start, span = -np.intp(memory.ctypes.data) % 64 // memory.itemsize, (clusters + 1) * LANES
    for chain in range(chains):
        for first in range(low, high, _TILE):
            vectors = (min(high - first, _TILE) + LANES - 1) // LANES
            for vector in range(vectors):
                store(memory, (start + vector * span + clusters * LANES,), zeros(scores) + lowest)
            for k in range(clusters):
                added = repeat(shift, (chain, k))
                for vector in range(vectors):
                    row, own = first + vector * LANES, start + vector * span
                    score = load_some(scores, (chain, k, row), high - row) + added
                    top = load(memory, (own + span - LANES,))
                    store(memory, (own + k * LANES,), score)
                    store(memory, (own + span - LANES,), if_less(top, score, score, top))
            for vector in range(vectors):
                row, own = first + vector * LANES, start + vector * span
                top, total, below = load(memory, (own + span - LANES,)), zeros(scores), zeros(scores)
                for k in range(clusters):
                    total += exp(load(memory, (own + k * LANES,)) - top)
                    store(memory, (own + k * LANES,), total)
                threshold = total - total * load_some(uniform, (chain, row), high - row)
                for k in range(clusters):
                    below += if_less(load(memory, (own + k * LANES,)), threshold, 1.0, 0.0)
                store_some(totals, (chain, row), high - row, log(total) + top)
                store(counts, (0,), below)
                for lane in range(min(LANES, high - row)):
                    picks[chain, row + lane] = int(counts[lane])


@kernel
def list_moves(before: ndarray, after: ndarray, sizes: ndarray, entries: ndarray, signs: ndarray) -> int:
    """Count the `sizes`, and write two `entries` for each move. Returns their number, or more than fit."""
    count, width = 0, sizes.shape[1]
    for chain in range(before.shape[0]):
        for row in range(before.shape[1]):
            old, new = before[chain, row], after[chain, row]
            sizes[chain, np.uintp(new)] += 1
            if count <= len(signs) and old != new:
                if count < len(signs):
                    entries[0, count] = entries[0, count + 1] = chain
                    entries[1, count] = entries[1, count + 1] = row
                    entries[2, count], entries[2, count + 1] = chain * width + new, chain * width + old
                    signs[count], signs[count + 1] = 1, -1
                count += 2
    return count
