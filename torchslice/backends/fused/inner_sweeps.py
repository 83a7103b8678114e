"""All of a chain's inner sweeps in one call. `mcmc/inner_sweeps.py` holds the torch form."""

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import kernel
from torchslice.backends.fused.conjugate import add_moments, draw_absent, draw_gaussian, draw_probabilities, factorise
from torchslice.backends.fused.mixture import allocate, draw_rows, fill_table, fill_whitening, lay_out
from torchslice.backends.fused.variates import log_gamma, uniform


@kernel
def inner_sweeps(
    low: int,
    high: int,
    count: int,
    streams: ndarray,
    rows: tuple,
    levels: ndarray,
    clusters: tuple,
    priors: tuple,
    statistics: tuple,
    discount: ndarray,
    anchors: ndarray,
    priorities: ndarray,
) -> None:
    """For a range of chains. `clusters` and `statistics` are changed in place."""
    codes, meanings, starts, values, runs, absent, unique_row_index = rows
    log_weights, logs, mean, root, scores = clusters
    concentration, prior_moments, df = priors
    labels, sizes, counts, moments, completed = statistics
    dims, size = mean.shape[2], labels.shape[1]
    uniforms, totals = np.empty(size, scores.dtype), np.empty(size, scores.dtype)
    picks, movers, factor = np.empty(size, np.int64), np.empty(size + 1, np.uintp), np.empty((dims + 1, dims + 1))
    for chain in range(low, high):
        stream, label, size_of = streams[chain, :1], labels[chain], sizes[chain]
        own_counts, own_moments, cells = counts[chain], moments[chain], completed[chain % len(completed)]
        own = log_weights[chain], mean[chain], root[chain]
        slots, places, outcome_scores = lay_out(log_weights[chain], scores[chain])
        table, spare, whitening, constant = allocate(meanings, mean[chain], outcome_scores)
        terms = codes, table, values, whitening, constant, unique_row_index, outcome_scores
        for _ in range(count):
            for slot in slots:
                log_weights[chain, slot] = log_gamma(stream, size_of[slot] - discount[chain])
            for row in range(size):
                uniforms[row] = uniform(stream)
            fill_table(logs[chain], slots, places, meanings, table)
            for run in range(len(absent)):
                fill_whitening(*own, slots, places, absent[run], spare, whitening, constant)
                draw_rows(runs[run], runs[run + 1], *terms, uniforms, picks, totals)
                incomplete, moving = absent[run].sum() > 0, 0
                for row in range(np.uintp(runs[run]), np.uintp(runs[run + 1])):
                    pick = slots[np.uintp(min(picks[row], len(slots) - 1))]
                    # Adding 0 × the total passes on any NaN, so that row stays.
                    allowed = priorities[chain, row] + 0 * totals[row] < anchors[chain, np.uintp(pick)]
                    picks[row] = label[row] + allowed * (pick - label[row])
                    movers[np.uintp(moving)] = row
                    moving += (picks[row] != label[row]) | incomplete
                for place in range(moving):
                    mover = movers[place]
                    old, new = label[mover], picks[mover]
                    label[mover] = new
                    size_of[np.uintp(old)] -= 1
                    size_of[np.uintp(new)] += 1
                    for column in range(levels.shape[1]):
                        own_counts[np.uintp(old), np.uintp(levels[mover, column])] -= 1
                        own_counts[np.uintp(new), np.uintp(levels[mover, column])] += 1
                    if dims:
                        add_moments(own_moments, old, cells, mover, -1.0)
                        if incomplete:
                            draw_absent(stream, spare, new, absent[run], cells, mover)
                        add_moments(own_moments, new, cells, mover, 1.0)
            for slot in slots:
                draw_probabilities(stream, own_counts, concentration[chain], starts, slot, logs[chain])
                if dims:
                    factorise(prior_moments[chain], own_moments, slot, factor)
                    draw_gaussian(stream, factor, df[chain] + size_of[slot], slot, mean[chain], root[chain])
