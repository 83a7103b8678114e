"""All inner sweeps of all chains in one call on each thread. `mcmc/inner_sweeps.py` holds the torch form.

A sweep has two phases, whose tasks the threads share as `tasks.py` describes. In the first, each part of the rows
draws its labels, and notes its own `changes` to the statistics. In the second, each cluster adds up the parts' changes
in their order, and draws its parameters. Random numbers belong to a row, a part or a cluster, and never to a thread.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import inline, kernel
from torchslice.backends.fused.conjugate import add_moments, draw_diagonal, draw_gaussian, draw_probabilities, factorise
from torchslice.backends.fused.incomplete import draw_absent, marginalise
from torchslice.backends.fused.lanes import LANES, SPAN, add_scaled, load, load_some, prefetch, store, transpose
from torchslice.backends.fused.layout import Clusters, Columns, Outcomes, Priors, Rows, Scratch
from torchslice.backends.fused.mixture import count_vectors, draw_tile, fetch_tile, fill_lanes, score_rows
from torchslice.backends.fused.tasks import claim, finish, has_begun
from torchslice.backends.fused.variates import branch


class Chains(NamedTuple):
    """All begin with the axis `chains`."""

    seeds: ndarray
    counters: ndarray
    discount: ndarray
    slots: ndarray
    """The slots that have rows, and then the others."""
    places: ndarray
    """Each slot's place among those."""
    counts: ndarray
    """How many have rows."""
    anchors: ndarray
    priorities: ndarray
    labels: ndarray
    """These three are as the sampler has them."""
    cells: ndarray
    """The missing cells as drawn."""
    outcome_scores: ndarray
    """`[chains, slots, unique rows]`"""
    in_lanes: ndarray
    """The same transposed, in the order of `slots` and in whole vectors. The kernel fills it."""
    changes: ndarray
    """`[chains, parts, clusters, statistics]`. The kernel fills it."""


@inline
def _lay_out(low: int, high: int, slots: ndarray, scores: ndarray, in_lanes: ndarray, square: ndarray) -> None:
    for at in range(0, len(slots), LANES):
        for first in range(low, high, LANES):
            for lane in range(LANES):
                slot = slots[min(at + lane, len(slots) - 1)]
                prefetch(scores, (slot, min(first + 4 * LANES, high - 1)))
                store(square, (lane, 0), load_some(scores, (slot, first), high - first))
            transpose(square, square)
            for lane in range(min(LANES, high - first)):
                store(in_lanes, (first + lane, at), load(square, (lane, 0)))


@inline
def _choose_movers(
    first: int, count: int, always: bool, order: ndarray, chain: int, chains: Chains, scratch: Scratch
) -> int:
    """Keep the `picks` that the anchors allow. List the lanes whose statistics change, and give their number."""
    picks, moving = scratch.picks, 0
    for lane in range(count):
        row, pick = order[np.uintp(first + lane)], picks[lane]
        old, anchor = (
            chains.places[chain, chains.labels[chain, row]],
            chains.anchors[chain, chains.slots[chain, np.uintp(pick)]],
        )
        # Adding 0 × the total passes on any NaN, so that row stays.
        allowed = chains.priorities[chain, row] + np.float32(0) * scratch.totals[lane] < anchor
        picks[lane] = old + allowed * (pick - old)
        scratch.movers[np.uintp(moving)] = lane
        moving += (picks[lane] != old) | always
    return moving


@inline
def _move_row(row: int, old: int, new: int, complete: bool, columns: Columns, rows: Rows, changes: ndarray) -> None:
    """Note a row's move in `changes`. Its full Gaussians are left out unless they are `complete`."""
    own, before, after = np.uintp(row), changes[np.uintp(old)], changes[np.uintp(new)]
    for column in range(rows.counted.shape[1]):
        statistic = rows.counted[own, column]
        before[statistic] -= 1
        after[statistic] += 1
    for block in range(len(columns.dims) if complete else 0):
        start, size, cells = columns.moment_starts[block], columns.dims[block] + 1, rows.values[block, own]
        for first in range(0, size, SPAN):  # as `add_moments`, for both clusters at once
            for line in range(first, size):
                at, cell = start + line * len(cells) + first, np.float64(cells[np.uintp(line)])
                add_scaled(before, (at,), cells, (first,), -cell)
                add_scaled(after, (at,), cells, (first,), cell)
    for term in range(rows.terms.shape[1]):
        statistic = np.uintp(columns.moment_starts[len(columns.dims)] + term)
        before[statistic] -= rows.terms[own, term]
        after[statistic] += rows.terms[own, term]


@inline
def _move_cells(
    row: int, old: int, new: int, cells: ndarray, columns: Columns, rows: Rows, changes: ndarray, scratch: Scratch
) -> None:
    """The full Gaussians of a row that leaves with its old missing `cells`, and arrives with those newly drawn."""
    pattern, completed = rows.patterns[row], scratch.completed
    for block in range(len(columns.dims)):
        start, size = columns.moment_starts[block], columns.dims[block] + 1
        low, high = rows.absent_starts[pattern, block], rows.absent_starts[pattern, block + 1]
        for cell in range(size):
            completed[0, cell] = rows.values[block, row, cell]
        for k in range(low, high):
            completed[0, rows.absent[pattern, k] + 1] = cells[rows.cell_starts[row] + k]
        add_moments(changes, old, start, size, completed, 0, -1.0)
        draw_absent(pattern, block, size, new, rows, scratch)
        add_moments(changes, new, start, size, completed, 0, 1.0)
        for k in range(low, high):
            cells[rows.cell_starts[row] + k] = completed[0, rows.absent[pattern, k] + 1]


@inline
def _draw_cluster(
    chain: int, slot: int, columns: Columns, priors: Priors, clusters: Clusters, scratch: Scratch
) -> None:
    stream, statistics, blocks = scratch.stream, clusters.statistics[chain, slot], len(columns.dims)
    draw_probabilities(stream, statistics[1:], priors.concentration[chain], columns.starts, clusters.logs[chain, slot])
    for block in range(blocks):
        dims, moments = columns.dims[block], statistics[columns.moment_starts[block] :]
        factorise(priors.moments[chain, block], moments, dims + 1, scratch.completed.shape[1], scratch.factor)
        mean, root = clusters.mean[chain, slot, block], clusters.root[chain, slot, block]
        draw_gaussian(stream, scratch.factor, dims, priors.df[chain, block] + statistics[0], mean, root)
    terms = statistics[columns.moment_starts[blocks] :][: scratch.coefficients.shape[1]]
    draw_diagonal(stream, terms, priors.diagonal[chain], clusters.diagonal[chain, slot])


@partial(kernel, allocates=False)
def inner_sweeps(
    worker: int,
    sweeps: int,
    columns: Columns,
    rows: Rows,
    unique_row_index: ndarray,
    outcomes: Outcomes,
    priors: Priors,
    clusters: Clusters,
    chains: Chains,
    scratch: Scratch,
) -> None:
    """One thread's share. It takes the chains that nobody has begun, and then helps with the others."""
    parts, table_rows, stream = len(rows.parts) - 1, len(unique_row_index), scratch.stream
    for turn in range(2 * len(chains.seeds)):
        chain = (worker + turn) % len(chains.seeds)
        counters, slots = chains.counters[chain], chains.slots[chain, : chains.counts[chain]]
        if turn < len(chains.seeds) and has_begun(counters):
            continue
        vectors, in_lanes = count_vectors(slots), chains.in_lanes[chain]
        filled = known = -1  # the phase and the pattern whose parameters are in `scratch`
        while True:
            task = claim(counters, 1 + 2 * sweeps, parts)
            if task < 0:
                break
            phase, part = task // parts, task % parts
            key = branch(chains.seeds[chain], phase)
            if phase == 0:
                low, high = part * len(in_lanes) // parts, (part + 1) * len(in_lanes) // parts
                _lay_out(low, high, slots, chains.outcome_scores[chain], in_lanes, scratch.lines)
            elif phase % 2:
                if filled != phase:  # each thread draws the very same masses
                    stream[0], filled, known = branch(key, table_rows + LANES + parts), phase, -1
                    fill_lanes(chain, slots, chains.discount[chain], columns, rows, clusters, scratch)
                stream[0], changes = branch(key, table_rows + LANES + part), chains.changes[chain, part]
                for place in range(len(slots)):
                    for statistic in range(changes.shape[1]):
                        changes[place, statistic] = 0.0
                for first in range(rows.parts[part], rows.parts[part + 1], LANES):
                    count = min(LANES, rows.parts[part + 1] - first)
                    complete = rows.cell_starts[first] == rows.cell_starts[first + count]
                    low = 0
                    while low < count:
                        pattern = rows.patterns[first + low]
                        if pattern != known:
                            marginalise(pattern, vectors, columns.dims, rows, scratch)
                        known, high = pattern, min(rows.pattern_ends[pattern] - first, count)
                        score_rows(first, low, high, vectors, columns.dims, rows, unique_row_index, in_lanes, scratch)
                        low = high
                    if len(in_lanes) > 1:
                        fetch_tile(first + LANES, vectors, unique_row_index, in_lanes)
                    draw_tile(first, chain, slots, key, outcomes, scratch)
                    for mover in range(_choose_movers(first, count, not complete, rows.order, chain, chains, scratch)):
                        lane = scratch.movers[mover]
                        row, new = rows.order[np.uintp(first + lane)], scratch.picks[np.uintp(lane)]
                        old = chains.places[chain, chains.labels[chain, row]]
                        chains.labels[chain, row] = slots[np.uintp(new)]
                        _move_row(first + lane, old, new, complete, columns, rows, changes)
                        if not complete:
                            _move_cells(first + lane, old, new, chains.cells[chain], columns, rows, changes, scratch)
            else:
                for place in range(part * len(slots) // parts, (part + 1) * len(slots) // parts):
                    statistics = clusters.statistics[chain]
                    for source in range(parts):
                        for at in range(0, statistics.shape[1], SPAN):
                            add_scaled(statistics, (slots[place], at), chains.changes, (chain, source, place, at), 1.0)
                    stream[0] = branch(key, place)
                    _draw_cluster(chain, slots[place], columns, priors, clusters, scratch)
            finish(counters)
