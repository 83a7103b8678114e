"""The label draw of a whole sweep in one pass, which drops the clusters that a row cannot draw.

A cluster whose score lies `gap` nats under a row's best gets the weight 0. `negligible_gap` is such that all those
weights together would not have changed the row's total in its dtype, so the draw is exact to rounding.

A full Gaussian's score is a constant less a sum of squares, so every partial sum bounds it from above. The pass sums a
few squares at a time for a tile of rows, and leaves a cluster as soon as the bound has ruled it out for all of them.
The rows are sorted by their present labels, and a tile's own clusters are scored first. So the best scores are known
early. That changes no result, as a cluster that is left would have had the weight 0 in any case.

The rows lie in the lanes. The other factors are scored beforehand, and may include a Gaussian's terms for missing
cells. The outcome has a known ceiling, so it is scored last, in the clusters that are still in play.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from torchslice.backends.fused.building import aligned, arrays, inline, kernel, routine
from torchslice.backends.fused.glm import row_terms
from torchslice.backends.fused.lanes import (
    LANES,
    all_less,
    convert,
    exp,
    if_less,
    load,
    load_some,
    log,
    repeat,
    store,
    transpose,
    zeros,
)
from torchslice.kernels.distances import Pass, in_turn, whitening
from torchslice.kernels.gaussian import GaussianScorer
from torchslice.kernels.glm import NORMAL, GlmRows, GlmScorer
from torchslice.kernels.labels import IMPOSSIBLE
from torchslice.numerics.device import Compute
from torchslice.numerics.threads import in_parallel

_SPAN, _BAND = 2 * LANES, 4
"""A tile's rows, and the lines of a whitening matrix that are taken together. Their sums fill eight registers."""
_SORTED_ROWS, _UNSORTED_ROWS = 4096, 512
"""The rows of a block, which are sorted together and stay in the cache."""
_MIN_SORTED_DIMS = 8
"""With fewer columns, sorting the rows costs more than it saves."""
_CHUNK_SCORES = 2**20
"""The other factors' scores that are held at a time."""
_MAX_FAILURES = 2
"""After more tiles with rivals than this, the rest of a block does not try `_draw_unrivalled`."""
_NO_OUTCOME = -1
_TINY = 2.0**-90


def negligible_gap(clusters: int, dtype: torch.dtype) -> float:
    """In nats. So many weights that lie this far under the largest sum to less than half a unit in its last place."""
    return math.log(2 * clusters / torch.finfo(dtype).eps)


@inline
def _sort(labels: ndarray, first: int, count: int, starts: ndarray, order: ndarray) -> None:
    """`order` gets the `count` rows from `first` on, by label."""
    for slot in range(len(starts)):
        starts[slot] = 0
    for place in range(count):
        starts[np.uintp(labels[np.uintp(first + place)] + 1)] += 1
    for slot in range(1, len(starts)):
        starts[slot] += starts[slot - 1]
    for place in range(count):
        label = np.uintp(labels[np.uintp(first + place)])
        order[np.uintp(starts[label])] = first + place
        starts[label] += 1


@inline
def _gather(source: ndarray, rows: ndarray, in_order: bool, target: ndarray, at: int) -> None:
    """Copy the entries of a tile's `rows` to `target`, from `at` on."""
    if in_order:
        store(target, (at,), load(source, (rows[0],)))
        store(target, (at + LANES,), load(source, (rows[LANES],)))
    else:
        for lane in range(_SPAN):
            target[np.uintp(at + lane)] = source[rows[lane]]


@inline
def _gather_cells(values: ndarray, rows: ndarray, square: ndarray, cells: ndarray) -> None:
    """From the `rows` of `values`, less their leading 1, to `cells` `[dims padded with zeros, _SPAN]`."""
    dims = values.shape[1] - 1
    for column in range(0, dims, LANES):
        for half in range(0, _SPAN, LANES):
            for lane in range(LANES):
                store(square, (lane * LANES,), load_some(values, (rows[half + lane], column + 1), dims - column))
            transpose(square, square)
            for lane in range(LANES):
                store(cells, ((column + lane) * _SPAN + half,), load(square, (lane * LANES,)))


@inline
def _squares(matrices: ndarray, slot: int, band: int, cells: ndarray) -> tuple[Any, Any]:
    """The sums of squares of one band's four lines, for the two vectors of a tile."""
    a0 = a1 = repeat(matrices, (band, slot, 0))
    b0 = b1 = repeat(matrices, (band, slot, 1))
    c0 = c1 = repeat(matrices, (band, slot, 2))
    d0 = d1 = repeat(matrices, (band, slot, 3))
    for column in range(band * _BAND + 1):
        x0, x1, at = load(cells, (column * _SPAN,)), load(cells, (column * _SPAN + LANES,)), (column + 1) * _BAND
        a, b = repeat(matrices, (band, slot, at)), repeat(matrices, (band, slot, at + 1))
        c, d = repeat(matrices, (band, slot, at + 2)), repeat(matrices, (band, slot, at + 3))
        a0, b0, c0, d0 = a0 + a * x0, b0 + b * x0, c0 + c * x0, d0 + d * x0
        a1, b1, c1, d1 = a1 + a * x1, b1 + b * x1, c1 + c * x1, d1 + d * x1
    # The triangle's tip: each of the last three columns enters one line fewer.
    place, at = (band * _BAND + 1) * _SPAN, (band * _BAND + 2) * _BAND
    x0, x1, b = load(cells, (place,)), load(cells, (place + LANES,)), repeat(matrices, (band, slot, at + 1))
    c, d = repeat(matrices, (band, slot, at + 2)), repeat(matrices, (band, slot, at + 3))
    b0, c0, d0, b1, c1, d1 = b0 + b * x0, c0 + c * x0, d0 + d * x0, b1 + b * x1, c1 + c * x1, d1 + d * x1
    x0, x1 = load(cells, (place + _SPAN,)), load(cells, (place + _SPAN + LANES,))
    c, d = repeat(matrices, (band, slot, at + 6)), repeat(matrices, (band, slot, at + 7))
    c0, d0, c1, d1 = c0 + c * x0, d0 + d * x0, c1 + c * x1, d1 + d * x1
    d = repeat(matrices, (band, slot, at + 11))
    d0, d1 = d0 + d * load(cells, (place + 2 * _SPAN,)), d1 + d * load(cells, (place + 2 * _SPAN + LANES,))
    return a0 * a0 + b0 * b0 + c0 * c0 + d0 * d0, a1 * a1 + b1 * b1 + c1 * c1 + d1 * d1


@routine
def _subtract_distances(
    matrices: ndarray, first: int, cells: ndarray, floors: ndarray, slots: ndarray, count: int, scores: ndarray
) -> int:
    """For the first `count` of `slots`, whose matrices begin at `first`. Gives how many stay in that list.

    All take one band before any takes the next, so no branch depends on a score.
    """
    left_floor, right_floor = load(floors, (0,)), load(floors, (LANES,))
    for band in range(len(matrices)):
        kept = 0
        for entry in range(count):
            k = slots[entry]
            left, right = _squares(matrices, first + k, band, cells)
            left, right = load(scores, (k * _SPAN,)) - left, load(scores, (k * _SPAN + LANES,)) - right
            store(scores, (k * _SPAN,), left)
            store(scores, (k * _SPAN + LANES,), right)
            slots[np.uintp(kept)] = k
            kept += not (all_less(left, left_floor) & all_less(right, right_floor))
        count = kept
    return count


@inline
def _outcome_score(kind: int, outcomes: ndarray, half: int, theta: Any) -> Any:
    """The log likelihood less its ceiling. `outcomes` holds a tile's offsets, and then each of its fields."""
    y, weight = load(outcomes, (_SPAN + half,)), load(outcomes, (2 * _SPAN + half,))
    term = row_terms(kind, load(outcomes, (half,)) + theta, y, weight, load(outcomes, (4 * _SPAN + half,)))[0]
    return term if kind == NORMAL else term + load(outcomes, (3 * _SPAN + half,))


@routine
def _add_outcome(kind: int, outcomes: ndarray, theta: ndarray, slots: ndarray, count: int, scores: ndarray) -> None:
    for half in range(0, _SPAN, LANES):
        for entry in range(count):
            at, term = slots[entry] * _SPAN + half, _outcome_score(kind, outcomes, half, repeat(theta, (slots[entry],)))
            store(scores, (at,), load(scores, (at,)) + convert(scores, term))


@routine
def _draw_unrivalled(clusters: tuple, given: ndarray, kind: int, outcomes: ndarray, gap: float, lines: ndarray) -> bool:
    """As `_draw`, if the `given` scores alone leave each row of a tile one cluster. Says whether they do."""
    constants, allowed, theta = clusters
    for half in range(0, _SPAN, LANES):
        top, pick, rivals, own = zeros(given) + IMPOSSIBLE, zeros(given), zeros(given), zeros(outcomes)
        for k in range(len(constants)):
            if allowed[k]:
                score = repeat(constants, (k,)) + load(given, (k * _SPAN + half,))
                top, pick = if_less(top, score, score, top), if_less(top, score, k, pick)
        if kind != _NO_OUTCOME:
            for k in range(len(constants)):  # the last slot that is not past the pick
                own = if_less(convert(outcomes, pick), k, own, repeat(theta, (k,)))
            top += convert(given, _outcome_score(kind, outcomes, half, own))
        for k in range(len(constants)):
            rivals += if_less(repeat(constants, (k,)) + load(given, (k * _SPAN + half,)), top - gap, 0.0, 1.0)
        if not (all_less(rivals, zeros(given) + 2) & all_less(zeros(given) + IMPOSSIBLE / 2, top)):
            return False
        store(lines, (_SPAN + half,), pick)
        store(lines, (2 * _SPAN + half,), top)
        store(lines, (3 * _SPAN + half,), top)
    return True


@inline
def _highest(scores: ndarray, half: int, slots: ndarray, count: int, top: Any) -> Any:
    for entry in range(count):
        score = load(scores, (slots[entry] * _SPAN + half,))
        top = if_less(top, score, score, top)
    return top


@inline
def _running_sums(scores: ndarray, half: int, slots: ndarray, count: int, top: Any, gap: float) -> Any:
    """Turn the scores of the first `count` of `slots` into running sums of weights relative to `top`."""
    total = zeros(scores)
    for entry in range(count):
        relative = load(scores, (slots[entry] * _SPAN + half,)) - top
        total += if_less(relative, -gap, 0.0, exp(relative))
        store(scores, (slots[entry] * _SPAN + half,), total)
    return total


@routine
def _draw(scores: ndarray, in_play: ndarray, allowed: ndarray, gap: float, slots: tuple, lines: ndarray) -> None:
    """`lines` begins with a tile's uniforms. Its picks and the logs of its two totals follow."""
    (open_slots, closed_slots), opened, closed = slots, 0, 0
    for k in range(len(allowed)):
        open_slots[np.uintp(opened)] = closed_slots[np.uintp(closed)] = k
        opened, closed = opened + (in_play[k] & allowed[k]), closed + (in_play[k] & ~allowed[k])
    for half in range(0, _SPAN, LANES):
        top = _highest(scores, half, open_slots, opened, zeros(scores) + IMPOSSIBLE)
        total = _running_sums(scores, half, open_slots, opened, top, gap)
        threshold, pick = total - total * load(lines, (half,)), zeros(scores)
        for entry in range(opened - 1, -1, -1):  # the first slot whose running sum reaches the threshold
            k = open_slots[np.uintp(entry)]
            pick = if_less(load(scores, (k * _SPAN + half,)), threshold, pick, k)
        whole = log(if_less(total, _TINY, _TINY, total)) + top
        store(lines, (_SPAN + half,), pick)
        store(lines, (2 * _SPAN + half,), whole)
        if closed:
            peak = _highest(scores, half, closed_slots, closed, top)
            total = total * exp(top - peak) + _running_sums(scores, half, closed_slots, closed, peak, gap)
            whole = log(if_less(total, _TINY, _TINY, total)) + peak
        store(lines, (3 * _SPAN + half,), whole)


@routine
def _score_tile(
    clusters: tuple, given: ndarray, kind: int, is_own: ndarray, gap: float, scratch: tuple, in_play: ndarray
) -> None:
    """Score the tile's own clusters, and then the others for as long as they are `in_play`."""
    (constants, matrices, first, theta), (cells, outcomes, floors, slots, scores) = clusters, scratch
    left_floor = right_floor = zeros(scores) - math.inf
    for stage in range(2):
        count = 0
        for k in range(len(constants)):
            if is_own[k] == (stage == 0) and not constants[k] <= IMPOSSIBLE / 2:
                left = right = repeat(constants, (k,))
                if len(given):
                    left, right = left + load(given, (k * _SPAN,)), right + load(given, (k * _SPAN + LANES,))
                store(scores, (k * _SPAN,), left)
                store(scores, (k * _SPAN + LANES,), right)
                slots[np.uintp(count)] = k
                count += not (all_less(left, left_floor) & all_less(right, right_floor))
        store(floors, (0,), left_floor)
        store(floors, (LANES,), right_floor)
        count = _subtract_distances(matrices, first, cells, floors, slots, count, scores)
        if kind != _NO_OUTCOME:
            _add_outcome(kind, outcomes, theta, slots, count, scores)
        for entry in range(count):
            in_play[np.uintp(slots[entry])] = True
        if stage == 0:
            left_floor = _highest(scores, 0, slots, count, left_floor) - gap
            right_floor = _highest(scores, LANES, slots, count, right_floor) - gap


@routine
def _draw_block(chain: int, block: tuple, clusters: tuple, by_row: tuple, gap: float, scratch: tuple) -> None:
    """For `count` rows from `first` on. They are counted from `start`, where the `given` scores begin."""
    (start, first, count, is_sorted), (constants, allowed, matrices, kind, theta) = block, clusters
    given, values, fields, offset, labels, uniform, picks, totals, wholes = by_row
    scores, ordered, cells, square, outcomes, lines, floors, order, starts, slots, spare, is_own, in_play = scratch
    width, of_chain = constants.shape[1], chain % len(fields)
    failures = 0 if len(ordered) and not len(matrices) else _MAX_FAILURES + 1
    if is_sorted:
        _sort(labels[chain, start:], first, count, starts, order)
    for place in range(count if is_sorted else 0, count + -count % _SPAN):  # past the end, the last row is repeated
        order[place] = first + place if place < count else np.intp(order[count - 1])
    for k in range(width if len(ordered) else 0):
        for at in range(0, count, _SPAN):
            _gather(given[chain, k], order[at:], not is_sorted and at + _SPAN <= count, ordered, at * width + k * _SPAN)
    for at in range(0, count, _SPAN):
        rows, in_order = order[at:], not is_sorted and at + _SPAN <= count
        _gather(uniform[chain, start:], rows, in_order, lines, 0)
        for field in range(fields.shape[1] + 1 if kind != _NO_OUTCOME else 0):
            source = fields[of_chain, field - 1, start:] if field else offset[chain, start:]
            _gather(source, rows, in_order, outcomes, field * _SPAN)
        of_tile, own = ordered[at * width :], (constants[chain], allowed[chain], theta[chain])
        if failures > _MAX_FAILURES or not _draw_unrivalled(own, of_tile, kind, outcomes, gap, lines):
            failures += 1
            _gather_cells(values[start:], rows, square, cells)
            for k in range(width):
                is_own[k] = in_play[k] = False
            for lane in range(_SPAN if is_sorted else 0):
                slot = np.uintp(labels[chain, np.uintp(start) + rows[lane]])
                is_own[slot] = allowed[chain, slot]
            terms = constants[chain], matrices, chain * width, theta[chain]
            _score_tile(terms, of_tile, kind, is_own, gap, (cells, outcomes, floors, slots, scores), in_play)
            _draw(scores, in_play, allowed[chain], gap, (slots, spare), lines)
        for lane in range(_SPAN):
            row, ceiling = np.uintp(start) + rows[lane], outcomes[3 * _SPAN + lane] if kind == NORMAL else np.float32(0)
            picks[chain, row] = np.int32(lines[_SPAN + lane])
            totals[chain, row] = lines[2 * _SPAN + lane] + ceiling
            wholes[chain, row] = lines[3 * _SPAN + lane] + ceiling


@kernel
def draw_blocks(low: int, high: int, chunk: tuple[int, int, int], clusters: tuple, by_row: tuple, gap: float) -> None:
    """For a range of the pairs of a block and a chain. `draw_mixture` prepares the arguments."""
    (start, stop, block_rows), (chains, width), (given, values, fields) = chunk, clusters[0].shape, by_row[:3]
    outcomes = aligned(5 * _SPAN, fields)
    for place in range(len(outcomes)):
        outcomes[place] = 0
    scratch = (
        aligned(width * _SPAN, given),
        aligned(block_rows * width if len(given) else 0, given),
        aligned((values.shape[1] + LANES) * _SPAN, given),
        aligned(LANES * LANES, given),
        outcomes,
        aligned(4 * _SPAN, given),
        aligned(_SPAN, given),
        np.empty(block_rows, np.uintp),
        np.empty(width + 1, np.intp),
        np.empty(width + 1, np.intp),
        np.empty(width + 1, np.intp),
        np.empty(width, np.bool_),
        np.empty(width, np.bool_),
    )
    for item in range(low, high):
        first = item // chains * block_rows
        block = start, first, min(block_rows, stop - start - first), block_rows == _SORTED_ROWS
        _draw_block(item % chains, block, clusters, by_row, gap, scratch)


def _banded(mean: Tensor, root: Tensor, dtype: torch.dtype) -> Tensor:
    """The whitening matrices over √2, as `[bands, slots, columns · _BAND]`. A band is stored column by column."""
    matrices, more = whitening(mean, root).mul_(math.sqrt(0.5)).to(dtype), -mean.shape[1] % _BAND
    return pad(matrices, (0, more, 0, more)).unflatten(1, (-1, _BAND)).permute(1, 0, 3, 2).flatten(2)


def draw_mixture(
    scorers: Sequence[Pass],
    log_weights: Tensor,
    allowed: Tensor | None,
    labels: Tensor,
    uniform: Tensor,
    compute: Compute,
) -> tuple[Tensor, Tensor, Tensor]:
    """As its torch form in `kernels/mixture.py`. The widest full Gaussian and the outcome are scored in the pass."""
    (chains, width), rows, others = log_weights.shape, labels.shape[1], list(scorers)
    none = uniform.new_empty(0, 0, 0)
    constants, values, matrices = log_weights, uniform.new_empty(0, 1), none
    gaussians = [scorer for scorer in scorers if isinstance(scorer, GaussianScorer)]
    widest = max(gaussians, key=lambda scorer: scorer.mean.shape[1], default=None)
    if widest:
        constant, root, passes = widest.densities.parts(widest.mean, widest.root)
        values, matrices = widest.densities.values, _banded(widest.mean, root, compute.dtype)
        constants = torch.add(log_weights, constant.view(chains, width)).where(log_weights > IMPOSSIBLE / 2, IMPOSSIBLE)
        others = [scorer for scorer in others if scorer is not widest]
        if passes:
            others.append(lambda some, out: in_turn(*passes)(some, out.flatten(0, 1)))
    glm, theta = GlmRows(_NO_OUTCOME, uniform.new_empty(1, 0, 0), uniform[:, :0]), uniform[:, :0]
    if isinstance(last := scorers[-1], GlmScorer) and (found := last.rows()):
        glm, theta, others = found, last.theta, [scorer for scorer in others if scorer is not last]

    constants = constants.clamp_min(IMPOSSIBLE).to(compute.dtype)
    allowed = torch.ones_like(constants, dtype=torch.bool) if allowed is None else allowed
    clusters, gap = (
        (*arrays(constants, allowed, matrices), glm.kind, *arrays(theta)),
        negligible_gap(width, compute.dtype),
    )
    results = torch.empty_like(uniform, dtype=torch.int64), torch.empty_like(uniform), torch.empty_like(uniform)
    by_row = arrays(values, glm.fields, glm.offset, labels, uniform, *results)
    block = _SORTED_ROWS if values.shape[1] > _MIN_SORTED_DIMS else _UNSORTED_ROWS
    for chunk in compute.chunks(rows, chains * width, _CHUNK_SCORES) if others else [slice(0, rows)]:
        count = chunk.stop - chunk.start
        given = compute.buffer("scores", chains, width, count).zero_() if others else none
        for add in others:
            add(chunk, given)
        work = min(block, count) * width * (2 + values.shape[1] ** 2 / 128)
        terms = (chunk.start, chunk.stop, block), clusters, (given.numpy(), *by_row), gap
        in_parallel(draw_blocks, chains * -(-count // block), work, *terms, alignment=1)
    return results
