"""Collapsed Gibbs scans of one chain. `mcmc/moves/collapsed_scan.py` holds the torch form.

The slots lie in the lanes. Let M = LLᵀ be the sum of a cluster's moments and the prior's, and q = |L⁻¹v|²
for the row v = [1, x]. Adding the row multiplies det M by 1 + q, and removing it by 1 - q, so the row
need not leave its cluster to be scored without it. L⁻¹ is kept in float64, with a copy in the run's dtype.
"""

import math

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import inline, kernel
from torchslice.backends.fused.conjugate import add_moments, factorise
from torchslice.backends.fused.lanes import LANES, exp, if_less, load, log, repeat, store, zeros
from torchslice.backends.fused.variates import uniform
from torchslice.kernels.labels import IMPOSSIBLE

_MIN_REST = 0.05
"""Below this, 1 - q has lost too many digits, and the row is taken out of its cluster first."""
_MAX_RATIO = 1e4
"""A row that changes det M by more than this factor would spoil an update of L⁻¹, which is then computed anew."""
_PRODUCT_COLUMNS, _MIN_PRODUCT = 4, 1e-37
"""Columns whose probabilities are multiplied before one logarithm is taken, and a floor against underflow."""
_SIZE, _EMPTY, _JOIN, _STAY, _SLOT, _SCORE, _REST, _SPARE = range(8)
"""The rows of `slot_scratch`. `_JOIN` and `_STAY` are the parts of a score that do not depend on the row."""


@inline
def _invert(prior: ndarray, moments: ndarray, slot: int, inverse: ndarray) -> None:
    """Compute a slot's L⁻¹ from its moments."""
    factorise(prior, moments, slot, inverse)
    for i in range(len(prior)):
        inverse[i, i] = 1 / inverse[i, i]
        for j in range(i):
            rest = 0.0
            for k in range(j, i):
                rest -= inverse[i, k] * inverse[k, j]
            inverse[i, j] = rest * inverse[i, i]


@inline
def _update(inverse: ndarray, values: ndarray, row: int, sign: float, partial_sums: ndarray) -> float:
    """Change L⁻¹ for M + sign · vvᵀ, and give the factor by which det M changes (Gill et al. 1974)."""
    ratio = 1.0
    for i in range(len(inverse)):
        whitened, partial_sums[i] = 0.0, 0.0
        for j in range(i + 1):
            whitened += inverse[i, j] * values[row, j]
        slope, before, ratio = sign * whitened / ratio, ratio, ratio + sign * whitened * whitened
        shrink = math.sqrt(before / ratio)
        for j in range(i + 1):
            entry = inverse[i, j]
            inverse[i, j] = shrink * (entry - slope * partial_sums[j])
            partial_sums[j] += whitened * entry
    return ratio


@inline
def _refresh(slot: int, inverse: ndarray, growth: ndarray, inverse_cholesky: ndarray, slot_scratch: ndarray) -> None:
    """Copy a slot's L⁻¹ to the lanes, and store its `_JOIN` and `_STAY`."""
    size, log_determinant, product = int(slot_scratch[_SIZE, slot]), 0.0, 1.0
    if len(inverse) > 1:
        for i in range(len(inverse)):
            product *= inverse[i, i]
            if i % 8 == 7:  # one logarithm serves several pivots
                log_determinant, product = log_determinant + math.log(product), 1.0
            for j in range(i + 1):
                inverse_cholesky[np.uintp(slot // LANES), i, j, np.uintp(slot % LANES)] = inverse[i, j]
        log_determinant += math.log(product)
    slot_scratch[_EMPTY, slot] = size == 0
    slot_scratch[_JOIN, slot] = growth[size] + log_determinant
    slot_scratch[_STAY, slot] = growth[max(size - 1, 0)] + log_determinant


@inline
def _count(levels: ndarray, row: int, slot: int, sign: float, counts: ndarray, cells: ndarray) -> None:
    for column in range(levels.shape[1]):
        if levels[row, column] >= 0:
            counts[np.uintp(levels[row, column]), np.uintp(slot)] += sign
            cells[column, np.uintp(slot)] += sign


@inline
def _score(row: int, own: int, birth: float, table: tuple, prior: tuple, slots: tuple) -> None:
    """Store the row's weight in every slot, relative to the largest. `own` is the slot that holds it, or -1."""
    levels, values, unique_row_index, outcome_scores = table
    concentration, column_totals, df = prior
    counts, cells, inverse_cholesky, slot_scratch = slots
    columns, size, alone = levels.shape[1], values.shape[1], 1 if own >= 0 and slot_scratch[_SIZE, own] == 1 else 0
    top = zeros(slot_scratch) + IMPOSSIBLE
    for at in range(0, slot_scratch.shape[1], LANES):
        away = load(slot_scratch, (_SLOT, at)) - own
        mine = if_less(away * away, 0.5, 1.0, 0.0)
        score = if_less(mine, 0.5, load(slot_scratch, (_JOIN, at)), load(slot_scratch, (_STAY, at)))
        opens = load(slot_scratch, (_EMPTY, at)) + mine * alone
        score += opens * birth + load(outcome_scores, (unique_row_index[row], at))
        for first in range(0, columns, _PRODUCT_COLUMNS):
            product = zeros(slot_scratch) + 1.0
            for column in range(first, min(first + _PRODUCT_COLUMNS, columns)):
                level = levels[row, np.uintp(column)]
                if level >= 0:
                    share = load(counts, (level, at)) - mine + repeat(concentration, (level,))
                    product *= share / (load(cells, (column, at)) - mine + repeat(column_totals, (column,)))
            score += log(if_less(product, _MIN_PRODUCT, _MIN_PRODUCT, product))
        if size > 1:
            vector = at // LANES
            q = load(inverse_cholesky, (vector, 0, 0, 0)) * load(inverse_cholesky, (vector, 0, 0, 0))
            for i in range(1, size, 4):
                a = b = c = d = zeros(slot_scratch)
                for j in range(min(i + 4, size)):
                    cell = repeat(values, (row, j))
                    a += load(inverse_cholesky, (vector, i, j, 0)) * cell
                    b += load(inverse_cholesky, (vector, i + 1, j, 0)) * cell
                    c += load(inverse_cholesky, (vector, i + 2, j, 0)) * cell
                    d += load(inverse_cholesky, (vector, i + 3, j, 0)) * cell
                q += a * a + b * b + (c * c + d * d)
            sign = 1.0 - 2.0 * mine
            ratio = 1.0 + sign * q
            store(slot_scratch, (_REST, at), ratio)
            log_ratio = log(ratio) + (sign * q - (ratio - 1.0)) / ratio  # with what the sum lost of a small q
            score -= sign * 0.5 * (load(slot_scratch, (_SIZE, at)) + sign + df) * log_ratio
        store(slot_scratch, (_SCORE, at), score)
        top = if_less(top, score, score, top)
    store(slot_scratch, (_SPARE, 0), top)
    highest = slot_scratch[_SPARE, 0]
    for lane in range(1, LANES):
        highest = max(highest, slot_scratch[_SPARE, lane])
    for at in range(0, slot_scratch.shape[1], LANES):
        store(slot_scratch, (_SCORE, at), exp(load(slot_scratch, (_SCORE, at)) - highest))


@inline
def _pick(slot_scratch: ndarray, usable: int, own: int, chance: float) -> int:
    """The draw by inversion. At a NaN the row stays, and the next label draw raises the error."""
    total = 0.0
    for slot in range(usable):
        total += slot_scratch[_SCORE, slot]
    threshold, running, pick = total - total * chance, 0.0, 0
    for slot in range(usable - 1):
        running += slot_scratch[_SCORE, slot]
        pick += running < threshold
    return pick if total > 0 else own


@kernel
def collapsed_scans(
    low: int,
    high: int,
    count: int,
    streams: ndarray,
    levels: ndarray,
    completed: ndarray,
    unique_row_index: ndarray,
    outcome_scores: ndarray,
    concentration: ndarray,
    column_totals: ndarray,
    prior_moments: ndarray,
    df: ndarray,
    growth: ndarray,
    opening: ndarray,
    usable: ndarray,
    labels: ndarray,
) -> None:
    """For a range of chains, whose `labels` are changed in place.

    `levels` is `[rows, columns]`, with -1 where missing. `growth[n]` is the part of the log weight of joining
    n rows that depends on n alone, `opening[K]` is that of an empty slot, and a chain has `usable` slots.
    """
    (rows, columns), size = levels.shape, completed.shape[2]
    partial_sums, dtype = np.zeros(size), outcome_scores.dtype
    for chain in range(low, high):
        stream, values, label = streams[chain], completed[chain % len(completed)], labels[chain]
        width, of_prior, of_size = (usable[chain] + LANES - 1) // LANES * LANES, prior_moments[chain], growth[chain]
        counts, cells = np.zeros((concentration.shape[1], width), dtype), np.zeros((columns, width), dtype)
        moments, inverses = np.zeros((width, size, size)), np.zeros((width, size, size))
        inverse_cholesky = np.zeros((width // LANES, size + 3, size, LANES), dtype)
        slot_scratch = np.zeros((8, width), dtype)
        table = levels, values, unique_row_index, outcome_scores[chain]
        slots = counts, cells, inverse_cholesky, slot_scratch
        prior, clusters = (concentration[chain], column_totals[chain], df[chain]), 0
        for row in range(rows):
            _count(levels, row, label[row], 1.0, counts, cells)
            add_moments(moments, label[row], values, row, 1.0)
            slot_scratch[_SIZE, label[row]] += 1
        for slot in range(width):
            slot_scratch[_SLOT, slot], slot_scratch[_JOIN, slot] = slot, IMPOSSIBLE
            clusters += slot_scratch[_SIZE, slot] > 0
            if slot < usable[chain]:
                _invert(of_prior, moments, slot, inverses[slot])
                _refresh(slot, inverses[slot], of_size, inverse_cholesky, slot_scratch)

        for _ in range(count):
            row, inside = 0, True
            while row < rows:
                own = label[row]
                birth = opening[chain, clusters - (inside and slot_scratch[_SIZE, own] == 1)]
                _score(row, own if inside else -1, birth, table, prior, slots)
                removed = inside and size > 1 and slot_scratch[_REST, own] < _MIN_REST
                pick = -1 if removed else _pick(slot_scratch, usable[chain], own, uniform(stream))
                if pick != own or not inside:
                    for joins in range(1 - inside, 2 - removed):
                        slot, sign = pick if joins else own, 2.0 * joins - 1
                        clusters -= slot_scratch[_SIZE, slot] > 0
                        slot_scratch[_SIZE, slot] += sign
                        clusters += slot_scratch[_SIZE, slot] > 0
                        _count(levels, row, slot, sign, counts, cells)
                        if size > 1:
                            add_moments(moments, slot, values, row, sign)
                            if slot_scratch[_SIZE, slot] == 0:  # an emptied cluster keeps no rounding error
                                for entry in range(size * size):
                                    moments[slot, entry // size, entry % size] = 0.0
                            ratio = _update(inverses[slot], values, row, sign, partial_sums)
                            if not 1 / _MAX_RATIO < ratio < _MAX_RATIO:
                                _invert(of_prior, moments, slot, inverses[slot])
                        _refresh(slot, inverses[slot], of_size, inverse_cholesky, slot_scratch)
                inside = not removed
                if inside:
                    label[row], row = pick, row + 1
