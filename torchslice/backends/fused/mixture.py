"""The scores and the label draw of a tile of `LANES` rows, so that no score leaves the cache.

For the covariates' scores, the clusters that have rows lie in the lanes, in the order of their `slots`. For the draw,
the rows do. `layout.py` describes the arrays.
"""

import math

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import inline
from torchslice.backends.fused.lanes import (
    LANES,
    convert,
    exp,
    if_less,
    load,
    load_some,
    log,
    prefetch,
    repeat,
    store,
    transpose,
    zeros,
)
from torchslice.backends.fused.layout import Clusters, Columns, Outcomes, Rows, Scratch
from torchslice.backends.fused.variates import log_gamma, uniform_at
from torchslice.kernels.glm import POISSON
from torchslice.kernels.labels import IMPOSSIBLE
from torchslice.numerics.logs import LOG_2PI


@inline
def count_vectors(slots: ndarray) -> int:
    return (len(slots) + LANES - 1) // LANES


@inline
def fill_lanes(
    chain: int, slots: ndarray, discount: float, columns: Columns, rows: Rows, clusters: Clusters, scratch: Scratch
) -> None:
    """Draw the clusters' masses, and lay out their parameters. A row's score is then the sum of

    - `constant`, which holds the log mass;
    - `table` at each of its packed codes;
    - less the squares of `whitening` · [1, x] for each full Gaussian;
    - `coefficients` · its diagonal terms, in float64, as they cancel for a tight cluster.
    """
    vectors, by_level, coefficients = count_vectors(slots), scratch.by_level, scratch.coefficients
    for place in range(vectors * LANES):
        slot, vector, lane = slots[min(place, len(slots) - 1)], place // LANES, place % LANES
        constant = IMPOSSIBLE  # the lanes that are left over repeat the last cluster, with no mass
        if place < len(slots):
            constant = log_gamma(scratch.stream, clusters.statistics[chain, slot, 0] - discount)
        for level in range(len(by_level) - 1):
            by_level[level, place] = clusters.logs[chain, slot, level]
        for block in range(len(columns.dims)):
            mean, root = clusters.mean[chain, slot, block], clusters.root[chain, slot, block]
            for line in range(columns.dims[block]):
                intercept = 0.0
                for cell in range(line + 1):
                    slope = root[line, cell] * math.sqrt(0.5)
                    scratch.whitening[vector, block, line, cell + 1, lane] = slope
                    intercept -= slope * mean[cell]
                scratch.whitening[vector, block, line, 0, lane] = intercept
                constant += math.log(root[line, line]) - LOG_2PI / 2
        diagonal, terms = clusters.diagonal[chain, slot], coefficients.shape[1]
        for term in range(terms):
            coefficients[vector, term, lane] = 0.0
        for cell in range(len(diagonal)):
            centre, precision = diagonal[cell, 0], diagonal[cell, 1] * diagonal[cell, 1]
            coefficients[vector, cell, lane] = precision * centre
            coefficients[vector, len(diagonal) + cell, lane] = -0.5 * precision
            of_count = 0.5 * (math.log(precision) - precision * centre * centre - LOG_2PI)
            coefficients[vector, min(2 * len(diagonal) + cell, terms - 1), lane] += of_count
        scratch.constant[place] = constant
    for vector in range(vectors):
        for code in range(len(rows.meanings)):
            total = zeros(by_level)
            for column in range(rows.meanings.shape[1]):
                total += load(by_level, (rows.meanings[code, column], vector * LANES))
            store(scratch.table, (vector, code, 0), total)


@inline
def score_rows(
    first: int,
    low: int,
    high: int,
    vectors: int,
    dims: ndarray,
    rows: Rows,
    unique_row_index: ndarray,
    outcome_scores: ndarray,
    scratch: Scratch,
) -> None:
    """The `scores` of a tile's rows from `low` to `high`.

    The rows lack the same cells, which `marginalise` has taken out. Four rows share each load, so up to three lines
    past `high` get the last row again.
    """
    codes, values, terms, last = rows.codes, rows.values, rows.terms, np.uintp(first + high - 1)
    table, whitening, scores = scratch.table, scratch.observed_whitening, scratch.scores
    for lane in range(low, high, 4):
        i, j = min(np.uintp(first + lane), last), min(np.uintp(first + lane + 1), last)
        k, m = min(np.uintp(first + lane + 2), last), min(np.uintp(first + lane + 3), last)
        for vector in range(vectors):
            at = vector * LANES
            constant = load(scratch.observed_constant, (at,))
            a = constant + load(outcome_scores, (unique_row_index[i], at))
            b = constant + load(outcome_scores, (unique_row_index[j], at))
            c = constant + load(outcome_scores, (unique_row_index[k], at))
            d = constant + load(outcome_scores, (unique_row_index[m], at))
            for pack in range(codes.shape[1]):
                a, b = a + load(table, (vector, codes[i, pack], 0)), b + load(table, (vector, codes[j, pack], 0))
                c, d = c + load(table, (vector, codes[k, pack], 0)), d + load(table, (vector, codes[m, pack], 0))
            for block in range(len(dims)):
                for line in range(dims[block] - 1, -1, -2):  # two lines at a time share the loads of the cells
                    start = load(whitening, (vector, block, line, 0, 0))
                    slope = load(whitening, (vector, block, line, line + 1, 0))
                    p = start + slope * repeat(values, (block, i, line + 1))
                    q = start + slope * repeat(values, (block, j, line + 1))
                    r = start + slope * repeat(values, (block, k, line + 1))
                    s = start + slope * repeat(values, (block, m, line + 1))
                    if line:
                        t = u = v = w = load(whitening, (vector, block, line - 1, 0, 0))
                        for cell in range(1, line + 1):
                            slope = load(whitening, (vector, block, line, cell, 0))
                            above = load(whitening, (vector, block, line - 1, cell, 0))
                            x, y = repeat(values, (block, i, cell)), repeat(values, (block, j, cell))
                            p, q, t, u = p + slope * x, q + slope * y, t + above * x, u + above * y
                            x, y = repeat(values, (block, k, cell)), repeat(values, (block, m, cell))
                            r, s, v, w = r + slope * x, s + slope * y, v + above * x, w + above * y
                        a, b, c, d = a - t * t, b - u * u, c - v * v, d - w * w
                    a, b, c, d = a - p * p, b - q * q, c - r * r, d - s * s
            if terms.shape[1]:
                e = f = g = h = zeros(terms)
                for term in range(terms.shape[1]):
                    weight = load(scratch.coefficients, (vector, term, 0))
                    e, f = e + weight * repeat(terms, (i, term)), f + weight * repeat(terms, (j, term))
                    g, h = g + weight * repeat(terms, (k, term)), h + weight * repeat(terms, (m, term))
                a, b = a + convert(scores, e), b + convert(scores, f)
                c, d = c + convert(scores, g), d + convert(scores, h)
            store(scores, (vector, lane, 0), a)
            store(scores, (vector, lane + 1, 0), b)
            store(scores, (vector, lane + 2, 0), c)
            store(scores, (vector, lane + 3, 0), d)


@inline
def fetch_tile(first: int, vectors: int, unique_row_index: ndarray, outcome_scores: ndarray) -> None:
    """The outcome's scores do not fit in the cache. Waiting for them would take up to two fifths of the time."""
    for row in range(first, min(first + LANES, len(unique_row_index))):
        for at in range(0, vectors * LANES, LANES):
            prefetch(outcome_scores, (unique_row_index[np.uintp(row)], at))


@inline
def _add_outcomes(first: int, chain: int, slots: ndarray, outcomes: Outcomes, lines: ndarray) -> None:
    """The terms of the formulas in `kernels/glm.py` that differ between clusters."""
    count = outcomes.rows.shape[2] - first
    y, weight = load_some(outcomes.rows, (chain, 0, first), count), load_some(outcomes.rows, (chain, 1, first), count)
    of_rows = load_some(outcomes.rows, (chain, 2, first), count)
    for place in range(len(slots)):
        power = of_rows * repeat(outcomes.clusters, (chain, 1, slots[place]))
        score = load(lines, (place, 0)) + y * repeat(outcomes.clusters, (chain, 0, slots[place]))
        store(lines, (place, 0), score - weight * (power if outcomes.kind == POISSON else log(1.0 + power)))


@inline
def draw_tile(first: int, chain: int, slots: ndarray, key: int, outcomes: Outcomes, scratch: Scratch) -> None:
    """Each row's `picks` among the `slots`, by the uniform that `key` gives that row, and its weights' `totals`."""
    lines, count, totals = scratch.lines, len(slots), scratch.totals
    for lane in range(LANES):
        totals[lane] = uniform_at(key, first + lane)
    for vector in range(count_vectors(slots)):
        transpose(scratch.scores[vector], lines[vector * LANES :])
    if outcomes.rows.shape[2]:
        _add_outcomes(first, chain, slots, outcomes, lines)
    top = other = load(lines, (count - 1, 0))
    for place in range(0, count - 1, 2):  # two maxima, so that one need not wait for the other
        one, two = load(lines, (place, 0)), load(lines, (place + 1, 0))
        top, other = if_less(top, one, one, top), if_less(other, two, two, other)
    top, total, passed = if_less(top, other, other, top), zeros(lines), zeros(lines)
    for place in range(count):
        total += exp(load(lines, (place, 0)) - top)
        store(lines, (place, 0), total)
    threshold = total - total * load(totals, (0,))
    threshold = if_less(0.0 * total, threshold, threshold, total)  # a uniform may round up to 1
    for place in range(count - 1):
        passed += if_less(load(lines, (place, 0)), threshold, 1.0, 0.0)
    store(totals, (0,), passed)
    for lane in range(LANES):
        scratch.picks[lane] = np.int32(totals[lane])
    store(totals, (0,), total)
