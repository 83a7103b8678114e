"""Scores and the label draw of one chain in a single pass, so that no score leaves the cache.

The clusters lie in the lanes. With B vectors to a row, cluster c of those in play is in lane c // B of
vector c % B. Running sums then need no step across the lanes, and still follow the clusters' order.
"""

import math

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import inline, kernel, subroutine
from torchslice.backends.fused.conjugate import marginalise
from torchslice.backends.fused.lanes import (
    LANES,
    exp,
    if_less,
    load,
    load_some,
    log,
    repeat,
    store,
    store_some,
    transpose,
    zeros,
)
from torchslice.kernels.labels import IMPOSSIBLE

PACKS = 4
"""The codes of a row are padded to a multiple of this, with the index of a row of zeros."""


@subroutine
def lay_out(log_weights: ndarray, scores: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """The slots that have any weight, the place of each in the lanes, and `scores` `[unique rows, slots]` by place."""
    slots, count = np.empty(len(log_weights), np.int64), 0
    for slot in range(len(log_weights)):
        slots[count] = slot
        count += not log_weights[slot] <= IMPOSSIBLE / 2
    vectors = max((count + LANES - 1) // LANES, 1)
    places, outcome_scores = np.empty(count, np.int64), np.zeros((len(scores), vectors * LANES), scores.dtype)
    for cluster in range(count):
        places[cluster] = cluster % vectors * LANES + cluster // vectors
    for unique_row in range(len(scores)):
        for cluster in range(count):
            outcome_scores[unique_row, np.uintp(places[cluster])] = scores[unique_row, np.uintp(slots[cluster])]
    return slots[:count], places, outcome_scores


@subroutine
def allocate(meanings: ndarray, mean: ndarray, outcome_scores: ndarray) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """One chain's `table` for `fill_table`, and its `spare`, `whitening` and `constant` for `fill_whitening`."""
    (slots, dims), width = mean.shape, outcome_scores.shape[1]
    table = np.zeros((len(meanings) + 1, width), outcome_scores.dtype)
    whitening = np.zeros((width // LANES, dims, dims + 1, LANES), outcome_scores.dtype)
    return table, np.empty((slots, dims, dims + 1)), whitening, np.empty(width, outcome_scores.dtype)


@subroutine
def fill_table(logs: ndarray, slots: ndarray, places: ndarray, meanings: ndarray, table: ndarray) -> None:
    """`table` `[codes + 1, places]` gets each packed code's sum of `logs` `[slots, levels]`. Its last row stays 0."""
    by_level = np.zeros((logs.shape[1] + 1, table.shape[1]), table.dtype)
    for cluster in range(len(slots)):
        for level in range(logs.shape[1]):
            by_level[level, np.uintp(places[cluster])] = logs[np.uintp(slots[cluster]), level]
    for code in range(len(meanings)):
        for at in range(0, table.shape[1], LANES):
            total = zeros(table)
            for place in range(meanings.shape[1]):
                total += load(by_level, (meanings[code, place], at))
            store(table, (code, at), total)


@subroutine
def fill_whitening(
    log_weights: ndarray,
    mean: ndarray,
    root: ndarray,
    slots: ndarray,
    places: ndarray,
    absent: ndarray,
    spare: ndarray,
    whitening: ndarray,
    constant: ndarray,
) -> None:
    """For rows that lack the `absent` cells, the Gaussian score is `constant` less the squares of `whitening` · v."""
    matrix = np.empty(spare.shape[1:])
    for place in range(len(constant)):
        constant[place] = IMPOSSIBLE
    for cluster in range(len(slots)):
        slot, place = slots[cluster], places[cluster]
        constant[place] = log_weights[slot] + marginalise(mean, root, slot, absent, matrix, spare)
        for i in range(len(matrix)):
            for j in range(i + 2):
                whitening[place // LANES, i, j, place % LANES] = matrix[i, j] * math.sqrt(0.5)


@inline
def _look_up(first: int, last: int, lookups: tuple, scores: ndarray, tops: ndarray) -> None:
    """Begin the scores of `LANES` rows with all but the Gaussian distances, and note their maxima."""
    codes, table, constant, unique_row_index, outcome_scores = lookups
    for lane in range(LANES):  # past the end, the last row is repeated
        row, top, at = min(np.uintp(first + lane), last), zeros(table) + IMPOSSIBLE, 0
        a, b, c, d, unique_row = codes[row, 0], codes[row, 1], codes[row, 2], codes[row, 3], unique_row_index[row]
        while at < len(constant):
            score = (load(table, (a, at)) + load(table, (b, at))) + (load(table, (c, at)) + load(table, (d, at)))
            score += load(constant, (at,)) + load(outcome_scores, (unique_row, at))
            store(scores, (lane, at), score)
            top, at = if_less(top, score, score, top), at + LANES
        store(tops, (lane, 0), top)
    for pack in range(PACKS, codes.shape[1], PACKS):
        for lane in range(LANES):
            row, top, at = min(np.uintp(first + lane), last), zeros(table) + IMPOSSIBLE, 0
            a, b, c, d = codes[row, pack], codes[row, pack + 1], codes[row, pack + 2], codes[row, pack + 3]
            while at < len(constant):
                score = (load(table, (a, at)) + load(table, (b, at))) + (load(table, (c, at)) + load(table, (d, at)))
                score += load(scores, (lane, at))
                store(scores, (lane, at), score)
                top, at = if_less(top, score, score, top), at + LANES
            store(tops, (lane, 0), top)


@inline
def _subtract_distances(
    first: int, lane: int, last: int, values: ndarray, whitening: ndarray, scores: ndarray, tops: ndarray
) -> None:
    """Finish the scores of four rows, which share each load, and note their maxima."""
    i, j = min(np.uintp(first + lane), last), min(np.uintp(first + lane + 1), last)
    k, m = min(np.uintp(first + lane + 2), last), min(np.uintp(first + lane + 3), last)
    top_a = top_b = top_c = top_d = zeros(scores) + IMPOSSIBLE
    for vector in range(len(whitening)):
        at = vector * LANES
        a, b = load(scores, (lane, at)), load(scores, (lane + 1, at))
        c, d = load(scores, (lane + 2, at)), load(scores, (lane + 3, at))
        for line in range(whitening.shape[1]):
            p = q = r = s = load(whitening, (vector, line, 0, 0))
            for cell in range(1, line + 2):
                slope = load(whitening, (vector, line, cell, 0))
                p, q = p + slope * repeat(values, (i, cell)), q + slope * repeat(values, (j, cell))
                r, s = r + slope * repeat(values, (k, cell)), s + slope * repeat(values, (m, cell))
            a, b, c, d = a - p * p, b - q * q, c - r * r, d - s * s
        store(scores, (lane, at), a)
        store(scores, (lane + 1, at), b)
        store(scores, (lane + 2, at), c)
        store(scores, (lane + 3, at), d)
        top_a, top_b = if_less(top_a, a, a, top_a), if_less(top_b, b, b, top_b)
        top_c, top_d = if_less(top_c, c, c, top_c), if_less(top_d, d, d, top_d)
    store(tops, (lane, 0), top_a)
    store(tops, (lane + 1, 0), top_b)
    store(tops, (lane + 2, 0), top_c)
    store(tops, (lane + 3, 0), top_d)


@subroutine
def draw_rows(
    low: int,
    high: int,
    codes: ndarray,
    table: ndarray,
    values: ndarray,
    whitening: ndarray,
    constant: ndarray,
    unique_row_index: ndarray,
    outcome_scores: ndarray,
    uniform: ndarray,
    picks: ndarray,
    totals: ndarray,
) -> None:
    """Each row's pick among the clusters in play, and the log of its total weight. See `kernels/labels.py`."""
    width, last = len(constant), np.uintp(high - 1)
    scores, square = np.empty((LANES, width), table.dtype), np.empty((LANES, LANES), table.dtype)
    row_scratch = np.empty((4, LANES), table.dtype)
    for first in range(low, high, LANES):
        _look_up(first, last, (codes, table, constant, unique_row_index, outcome_scores), scores, square)
        for lane in range(0, LANES if whitening.shape[1] else 0, 4):
            _subtract_distances(first, lane, last, values, whitening, scores, square)
        transpose(square)  # the rows now lie in the lanes
        top = load(square, (0, 0))
        for lane in range(1, LANES):
            top = if_less(top, load(square, (lane, 0)), load(square, (lane, 0)), top)
        store(row_scratch, (0, 0), top)

        for lane in range(0, LANES, 4):
            a = b = c = d = zeros(table)
            for at in range(0, width, LANES):
                a += exp(load(scores, (lane, at)) - repeat(row_scratch, (0, lane)))
                b += exp(load(scores, (lane + 1, at)) - repeat(row_scratch, (0, lane + 1)))
                c += exp(load(scores, (lane + 2, at)) - repeat(row_scratch, (0, lane + 2)))
                d += exp(load(scores, (lane + 3, at)) - repeat(row_scratch, (0, lane + 3)))
                store(scores, (lane, at), a)
                store(scores, (lane + 1, at), b)
                store(scores, (lane + 2, at), c)
                store(scores, (lane + 3, at), d)
            store(square, (lane, 0), a)
            store(square, (lane + 1, 0), b)
            store(square, (lane + 2, 0), c)
            store(square, (lane + 3, 0), d)
        transpose(square)
        total = passed = before = zeros(table)
        for lane in range(LANES):
            total += load(square, (lane, 0))
            store(square, (lane, 0), total)
        threshold = total - total * load_some(uniform, (first,), high - first)
        threshold = if_less(0.0 * total, threshold, threshold, total)  # a uniform may round up to 1
        for lane in range(LANES - 1):
            passed += if_less(load(square, (lane, 0)), threshold, 1.0, 0.0)
            before = if_less(load(square, (lane, 0)), threshold, load(square, (lane, 0)), before)
        store(row_scratch, (1, 0), passed)
        store(row_scratch, (2, 0), before)
        store(row_scratch, (3, 0), threshold)
        store_some(totals, (first,), high - first, log(total) + top)
        for lane in range(LANES):  # count the running sums below the threshold, and keep the chosen lane's count
            below, before, threshold = zeros(table), repeat(row_scratch, (2, lane)), repeat(row_scratch, (3, lane))
            for at in range(0, width, LANES):
                below += if_less(before + load(scores, (lane, at)), threshold, 1.0, 0.0)
            store(square, (lane, 0), below)
        for lane in range(min(LANES, high - first)):
            chosen = np.int32(row_scratch[1, lane])
            picks[np.uintp(first + lane)] = chosen * (width // LANES) + np.int32(square[lane, np.uintp(chosen)])


@kernel
def draw_labels(
    low: int, high: int, rows: tuple, clusters: tuple, uniform: ndarray, picks: ndarray, totals: ndarray
) -> None:
    """For a range of chains. `whole_steps.py` describes `rows` and `clusters`."""
    codes, meanings, _, values, runs, absent, unique_row_index = rows
    log_weights, logs, mean, root, scores = clusters
    for chain in range(low, high):
        slots, places, outcome_scores = lay_out(log_weights[chain], scores[chain])
        table, spare, whitening, constant = allocate(meanings, mean[chain], outcome_scores)
        fill_table(logs[chain], slots, places, meanings, table)
        for run in range(len(absent)):
            own = log_weights[chain], mean[chain], root[chain]
            fill_whitening(*own, slots, places, absent[run], spare, whitening, constant)
            terms = codes, table, values, whitening, constant, unique_row_index, outcome_scores
            draw_rows(runs[run], runs[run + 1], *terms, uniform[chain], picks[chain], totals[chain])
        for row in range(picks.shape[1]):
            picks[chain, row] = slots[min(picks[chain, row], len(slots) - 1)] if len(slots) else 0
