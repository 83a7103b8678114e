"""Collapsed Gibbs scans of one chain. `mcmc/moves/collapsed_scan.py` holds the torch form.

The slots lie in the lanes. Let M = LLᵀ be the sum of a cluster's moments and the prior's, and q = |L⁻¹v|²
for the row v = [1, x]. Adding the row multiplies det M by 1 + q, and removing it by 1 - q, so the row
need not leave its cluster to be scored without it. L⁻¹ is kept in float64, with a copy in the run's dtype.
A diagonal block is the same in one dimension, for each column with its own count of cells.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import inline, kernel
from torchslice.backends.fused.conjugate import add_moments, diagonal_posterior, factorise
from torchslice.backends.fused.lanes import LANES, convert, exp, if_less, load, log, repeat, store, zeros
from torchslice.backends.fused.layout import Columns, Priors
from torchslice.backends.fused.variates import uniform
from torchslice.kernels.labels import IMPOSSIBLE

_MIN_REST = 0.05
"""Below this, 1 - q has lost too many digits, and the row is taken out of its cluster first."""
_MAX_RATIO = 1e4
"""A row that changes det M by more than this factor would spoil an update of L⁻¹, which is then computed anew."""
_PRODUCT_COLUMNS, _MIN_PRODUCT = 4, 1e-37
"""Columns whose probabilities are multiplied before one logarithm is taken, and a floor against underflow."""
_SIZE, _EMPTY, _JOIN, _STAY, _SLOT, _SCORE, _REST, _SPARE = range(8)
"""The rows of `scratch`. `_JOIN` and `_STAY` are the parts of a score that do not depend on the row."""
_MEAN, _CELLS, _JOIN_SLOPE, _STAY_SLOPE, _JOIN_CELL, _STAY_CELL = range(6)
"""What `Slots.diagonal` holds of a column. q is a slope times the squared distance from the mean."""


class Table(NamedTuple):
    """The rows in the user's order."""

    levels: ndarray
    """`[rows, columns]`, with -1 where missing."""
    completed: ndarray
    """`[chains or 1, blocks, rows, stride]`"""
    terms: ndarray
    unique_row_index: ndarray
    outcome_scores: ndarray
    """In whole vectors."""


class Weights(NamedTuple):
    """All begin with the axis `chains`."""

    concentration: ndarray
    column_totals: ndarray
    """The Dirichlet priors in the run's dtype, and their sums."""
    growth: ndarray
    """At n, the part of the log weight of joining n rows that depends on n alone."""
    cell_growth: ndarray
    """The same of a diagonal block's cell that joins n cells."""
    opening: ndarray
    """At K, the log weight of an empty slot."""
    usable: ndarray


class Slots(NamedTuple):
    """The chain that is being scanned."""

    counts: ndarray
    cells: ndarray
    """`[levels, slots]` and `[columns, slots]`"""
    statistics: ndarray
    """As in `layout.py`, but that only the Gaussians' are kept."""
    inverses: ndarray
    inverse_cholesky: ndarray
    """Each full Gaussian's L⁻¹, and the same in the lanes."""
    diagonal: ndarray
    scratch: ndarray
    partial_sums: ndarray


@inline
def _invert(prior: ndarray, moments: ndarray, size: int, stride: int, inverse: ndarray) -> None:
    """Compute a slot's L⁻¹ from its moments."""
    factorise(prior, moments, size, stride, inverse)
    for i in range(size):
        inverse[i, i] = 1 / inverse[i, i]
        for j in range(i):
            rest = 0.0
            for k in range(j, i):
                rest -= inverse[i, k] * inverse[k, j]
            inverse[i, j] = rest * inverse[i, i]


@inline
def _update(inverse: ndarray, size: int, cells: ndarray, sign: float, partial_sums: ndarray) -> float:
    """Change L⁻¹ for M + sign · vvᵀ, and give the factor by which det M changes (Gill et al. 1974)."""
    ratio = 1.0
    for i in range(size):
        whitened, partial_sums[i] = 0.0, 0.0
        for j in range(i + 1):
            whitened += inverse[i, j] * cells[j]
        slope, before, ratio = sign * whitened / ratio, ratio, ratio + sign * whitened * whitened
        shrink = math.sqrt(before / ratio)
        for j in range(i + 1):
            entry = inverse[i, j]
            inverse[i, j] = shrink * (entry - slope * partial_sums[j])
            partial_sums[j] += whitened * entry
    return ratio


@inline
def _add_row(row: int, slot: int, sign: float, columns: Columns, table: Table, values: ndarray, slots: Slots) -> None:
    """Change the size and the statistics of a slot."""
    slots.scratch[_SIZE, slot] += sign
    for column in range(table.levels.shape[1]):
        if table.levels[row, column] >= 0:
            slots.counts[np.uintp(table.levels[row, column]), np.uintp(slot)] += sign
            slots.cells[column, np.uintp(slot)] += sign
    for block in range(len(values)):
        start, size = columns.moment_starts[block], columns.dims[block] + 1
        add_moments(slots.statistics, slot, start, size, values[block], row, sign)
    for term in range(table.terms.shape[1]):
        slots.statistics[slot, columns.moment_starts[len(values)] + term] += sign * table.terms[row, term]
    if slots.scratch[_SIZE, slot] == 0:  # an emptied cluster keeps no rounding error
        for statistic in range(columns.moment_starts[0], slots.statistics.shape[1]):
            slots.statistics[slot, statistic] = 0.0


@inline
def _refresh(
    slot: int, chain: int, columns: Columns, terms: int, priors: Priors, weights: Weights, slots: Slots
) -> None:
    """Copy a slot's Gaussians to the lanes, and store its `_JOIN` and `_STAY`."""
    size, log_determinant = int(slots.scratch[_SIZE, slot]), 0.0
    vector, lane = np.uintp(slot // LANES), np.uintp(slot % LANES)
    for block in range(len(columns.dims)):
        inverse, product = slots.inverses[slot, block], 1.0
        for i in range(columns.dims[block] + 1):
            product *= inverse[i, i]
            if i % 8 == 7:  # one logarithm serves several pivots
                log_determinant, product = log_determinant + math.log(product), 1.0
            for j in range(i + 1):
                slots.inverse_cholesky[vector, block, i, j, lane] = inverse[i, j]
        log_determinant += math.log(product)
    sums = slots.statistics[slot, columns.moment_starts[len(columns.dims)] :][:terms]
    for cell in range(priors.diagonal.shape[1]):
        count, kappa, mean, scale = diagonal_posterior(sums, priors.diagonal[chain], cell)
        own, log_root = slots.diagonal[vector, cell], -0.5 * math.log(scale)
        own[_MEAN, lane], own[_CELLS, lane] = mean, count + priors.diagonal[chain, cell, 2]
        own[_JOIN_SLOPE, lane] = kappa / ((kappa + 1) * scale)
        own[_STAY_SLOPE, lane] = kappa / ((kappa - 1) * scale) if count else 0.0
        own[_JOIN_CELL, lane] = weights.cell_growth[chain, int(count)] + log_root
        own[_STAY_CELL, lane] = weights.cell_growth[chain, max(int(count) - 1, 0)] + log_root
    slots.scratch[_EMPTY, slot] = size == 0
    slots.scratch[_JOIN, slot] = weights.growth[chain, size] + log_determinant
    slots.scratch[_STAY, slot] = weights.growth[chain, max(size - 1, 0)] + log_determinant


@inline
def _log_change(q: Any, sign: Any, df: Any) -> Any:
    """What the factor 1 + sign · q in det M adds to the score, for a slot with `df` degrees of freedom."""
    ratio = 1.0 + sign * q
    log_ratio = log(ratio) + (sign * q - (ratio - 1.0)) / ratio  # with what the sum lost of a small q
    return sign * -0.5 * (df + sign) * log_ratio


@inline
def _score(
    row: int,
    own: int,
    birth: float,
    chain: int,
    dims: ndarray,
    table: Table,
    values: ndarray,
    df: ndarray,
    weights: Weights,
    slots: Slots,
) -> None:
    """Store the row's weight in every slot, relative to the largest. `own` is the slot that holds it, or -1."""
    levels, terms, scratch, inverse_cholesky = table.levels, table.terms, slots.scratch, slots.inverse_cholesky
    columns, alone = levels.shape[1], 1 if own >= 0 and scratch[_SIZE, own] == 1 else 0
    top, width = zeros(scratch) + IMPOSSIBLE, weights.usable[chain]
    for at in range(0, width, LANES):
        away, vector = load(scratch, (_SLOT, at)) - own, at // LANES
        mine = if_less(away * away, 0.5, 1.0, 0.0)
        score = if_less(mine, 0.5, load(scratch, (_JOIN, at)), load(scratch, (_STAY, at)))
        opens, sign, most = load(scratch, (_EMPTY, at)) + mine * alone, 1.0 - 2.0 * mine, zeros(scratch)
        score += opens * birth + load(table.outcome_scores, (chain, table.unique_row_index[row], at))
        for first in range(0, columns, _PRODUCT_COLUMNS):
            product = zeros(scratch) + 1.0
            for column in range(first, min(first + _PRODUCT_COLUMNS, columns)):
                level = levels[row, np.uintp(column)]
                if level >= 0:
                    share = load(slots.counts, (level, at)) - mine + repeat(weights.concentration, (chain, level))
                    total = load(slots.cells, (column, at)) - mine + repeat(weights.column_totals, (chain, column))
                    product *= share / total
            score += log(if_less(product, _MIN_PRODUCT, _MIN_PRODUCT, product))
        for block in range(len(dims)):
            q = load(inverse_cholesky, (vector, block, 0, 0, 0)) * load(inverse_cholesky, (vector, block, 0, 0, 0))
            for i in range(1, dims[block] + 1, 4):
                a = b = c = d = zeros(scratch)
                for j in range(min(i + 4, dims[block] + 1)):
                    cell = repeat(values, (block, row, j))
                    a += load(inverse_cholesky, (vector, block, i, j, 0)) * cell
                    b += load(inverse_cholesky, (vector, block, i + 1, j, 0)) * cell
                    c += load(inverse_cholesky, (vector, block, i + 2, j, 0)) * cell
                    d += load(inverse_cholesky, (vector, block, i + 3, j, 0)) * cell
                q += a * a + b * b + (c * c + d * d)
            score += _log_change(q, sign, load(scratch, (_SIZE, at)) + df[block])
            most = if_less(most, q, q, most)
        for column in range(slots.diagonal.shape[1]):
            if terms[row, min(2 * slots.diagonal.shape[1] + column, terms.shape[1] - 1)]:
                held, distance = (
                    convert(terms, mine),
                    load(slots.diagonal, (vector, column, _MEAN, 0)) - terms[row, column],
                )
                slope = if_less(
                    held,
                    0.5,
                    load(slots.diagonal, (vector, column, _JOIN_SLOPE, 0)),
                    load(slots.diagonal, (vector, column, _STAY_SLOPE, 0)),
                )
                constant = if_less(
                    held,
                    0.5,
                    load(slots.diagonal, (vector, column, _JOIN_CELL, 0)),
                    load(slots.diagonal, (vector, column, _STAY_CELL, 0)),
                )
                q, cells = (
                    convert(scratch, slope * distance * distance),
                    load(slots.diagonal, (vector, column, _CELLS, 0)),
                )
                score += convert(scratch, constant) + _log_change(q, sign, convert(scratch, cells))
                most = if_less(most, q, q, most)
        store(scratch, (_REST, at), 1.0 - most)
        store(scratch, (_SCORE, at), score)
        top = if_less(top, score, score, top)
    store(scratch, (_SPARE, 0), top)
    highest = scratch[_SPARE, 0]
    for lane in range(1, LANES):
        highest = max(highest, scratch[_SPARE, lane])
    for at in range(0, width, LANES):
        store(scratch, (_SCORE, at), exp(load(scratch, (_SCORE, at)) - highest))


@inline
def _pick(scratch: ndarray, usable: int, own: int, chance: float) -> int:
    """The draw by inversion. At a NaN the row stays, and the next label draw raises the error."""
    total = 0.0
    for slot in range(usable):
        total += scratch[_SCORE, slot]
    threshold, running, pick = total - total * chance, 0.0, 0
    for slot in range(usable - 1):
        running += scratch[_SCORE, slot]
        pick += running < threshold
    return pick if total > 0 else own


def new_slots(width: int, columns: Columns, table: Table, priors: Priors) -> Slots:
    """Zeros for `width` slots, in whole vectors."""
    vectors, (_, blocks, size, _), dtype = width // LANES, priors.moments.shape, table.outcome_scores.dtype
    return Slots(
        counts=np.zeros((priors.concentration.shape[1], width), dtype),
        cells=np.zeros((table.levels.shape[1], width), dtype),
        statistics=np.zeros((width, columns.moment_starts[-1] + table.terms.shape[1])),
        inverses=np.zeros((width, blocks, size, size)),
        inverse_cholesky=np.zeros((vectors, blocks, size + 3, size, LANES), dtype),
        diagonal=np.zeros((vectors, priors.diagonal.shape[1], 6, LANES)),
        scratch=np.zeros((8, width), dtype),
        partial_sums=np.zeros(size),
    )


@partial(kernel, allocates=False)
def collapsed_scans(
    chain: int,
    count: int,
    stream: ndarray,
    columns: Columns,
    table: Table,
    priors: Priors,
    weights: Weights,
    slots: Slots,
    label: ndarray,
) -> None:
    """One chain's, from `new_slots`. Each row's `label` is changed in place."""
    values, scratch, usable = table.completed[chain % len(table.completed)], slots.scratch, weights.usable[chain]
    (blocks, rows, stride), terms, clusters = values.shape, table.terms.shape[1], 0
    for row in range(rows):
        _add_row(row, label[row], 1.0, columns, table, values, slots)
    for slot in range(scratch.shape[1]):
        scratch[_SLOT, slot], scratch[_JOIN, slot] = slot, IMPOSSIBLE
        clusters += scratch[_SIZE, slot] > 0
    for slot in range(usable):
        for block in range(blocks):
            moments, size = slots.statistics[slot, columns.moment_starts[block] :], columns.dims[block] + 1
            _invert(priors.moments[chain, block], moments, size, stride, slots.inverses[slot, block])
        _refresh(slot, chain, columns, terms, priors, weights, slots)

    for _ in range(count):
        row, inside = 0, True
        while row < rows:
            own = label[row]
            birth = weights.opening[chain, clusters - (inside and scratch[_SIZE, own] == 1)]
            _score(
                row, own if inside else -1, birth, chain, columns.dims, table, values, priors.df[chain], weights, slots
            )
            removed = inside and scratch[_REST, own] < _MIN_REST
            pick = -1 if removed else _pick(scratch, usable, own, uniform(stream))
            if pick != own or not inside:
                for joins in range(1 - inside, 2 - removed):
                    slot, sign = pick if joins else own, 2.0 * joins - 1
                    clusters -= scratch[_SIZE, slot] > 0
                    _add_row(row, slot, sign, columns, table, values, slots)
                    clusters += scratch[_SIZE, slot] > 0
                    for block in range(blocks):
                        inverse, size = slots.inverses[slot, block], columns.dims[block] + 1
                        ratio = _update(inverse, size, values[block, row], sign, slots.partial_sums)
                        if not 1 / _MAX_RATIO < ratio < _MAX_RATIO:
                            moments = slots.statistics[slot, columns.moment_starts[block] :]
                            _invert(priors.moments[chain, block], moments, size, stride, inverse)
                    _refresh(slot, chain, columns, terms, priors, weights, slots)
            inside = not removed
            if inside:
                label[row], row = pick, row + 1
