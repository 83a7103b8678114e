"""The results' passes over rows, compiled by Numba. Each writes its result into arrays that it is given.

A *cell* is one cluster of one draw, numbered `draw * width + label`. The contingency table of the
cells against the clusters of an estimated partition is sparse. Cell c has `used[c]` entries, which
begin at `entries[starts[c]]`, and each entry holds a cluster of the estimate and its count of rows.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray


def _compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Import Numba and compile at the first call. The machine code is cached wherever a folder can be written."""

    @functools.cache
    def machine_code() -> Callable[..., Any]:
        from torchslice.numerics.jit import jit

        return jit(function, nogil=True, **options)

    return functools.wraps(function)(lambda *arguments: machine_code()(*arguments))


@_compiled
def cross_tabulate(labels: ndarray, rows: ndarray, partition: ndarray, weights: ndarray | None, sums: ndarray) -> None:
    """Add the weight, or 1, of each listed row to `sums` `[draws, width, clusters]`. `labels` is `[draws, rows]`."""
    for draw in range(len(labels)):
        for place in range(len(rows)):
            sums[draw, labels[draw, rows[place]], partition[place]] += 1 if weights is None else weights[place]


@_compiled
def credit_leaders(labels: ndarray, partition: ndarray, leaders: ndarray, credits: ndarray, totals: ndarray) -> None:
    """Add a cell's credit to the total of each of its rows that lies in the cell's leading cluster."""
    for draw in range(len(labels)):
        for row in range(len(partition)):
            label = labels[draw, row]
            totals[row] += credits[draw, label] * (leaders[draw, label] == partition[row])


@_compiled
def count_together(labels: ndarray, counts: ndarray) -> None:
    """Count the draws in which each two rows share a cluster. `labels` is `[rows, draws]`."""
    for first in range(len(labels)):
        for second in range(first + 1):
            together = np.int32(0)
            for draw in range(labels.shape[1]):
                together = np.int32(together + (labels[first, draw] == labels[second, draw]))
            counts[first, second] = counts[second, first] = together


@_compiled
def fill_table(
    labels: ndarray, starts: ndarray, used: ndarray, entries: ndarray, partition: ndarray, order: ndarray
) -> None:
    """Fill an empty sparse table from `labels` `[rows, draws]`. `order` lists the rows cluster by cluster."""
    width = len(used) // labels.shape[1]
    for row in order:
        for draw in range(labels.shape[1]):
            cell = draw * width + labels[row, draw]
            end = starts[cell] + used[cell]
            if used[cell] and entries[end - 1, 0] == partition[row]:
                entries[end - 1, 1] += 1
            else:
                entries[end, 0], entries[end, 1] = partition[row], 1
                used[cell] += 1


@functools.partial(_compiled, error_model="numpy")
def move_rows(
    labels: ndarray,
    starts: ndarray,
    used: ndarray,
    entries: ndarray,
    partition: ndarray,
    sizes: ndarray,
    steps: ndarray,
    rows: ndarray,
    may_open: bool,
    may_close: bool,
    costs: ndarray,
) -> float:
    """Move each of `rows` in turn to the cluster where the loss is least, and return the fall in the loss.

    `steps[n]` is f(n + 1) - f(n) for the loss's penalty f. For each row, `costs` receives what the
    row adds to the loss where it ends, and in the next best occupied cluster. Alone it would add 0.
    """
    draws, fall = labels.shape[1], 0.0
    width = len(used) // draws
    scores = np.zeros(len(sizes))
    joining = np.empty(len(sizes))  # what a row adds to the loss by its cluster's size, or inf where it may not go
    for cluster in range(len(sizes)):
        joining[cluster] = steps[sizes[cluster]] if sizes[cluster] > 0 or may_open else np.inf
    for row in rows:
        own = partition[row]
        for draw in range(draws):
            cell = draw * width + labels[row, draw]
            for entry in range(np.uint64(starts[cell]), np.uint64(starts[cell] + used[cell])):
                cluster = entries[entry, 0]
                scores[np.uint32(cluster)] += steps[np.uint32(entries[entry, 1] - (cluster == own))]
        sizes[own] -= 1
        stay, joining[own] = steps[sizes[own]] - 2 * scores[own] / draws, np.inf
        target, least = own, np.inf
        for cluster in range(len(sizes)):
            cost = joining[cluster] - 2 * scores[cluster] / draws
            scores[cluster] = 0.0
            if cost < least:
                target, least = cluster, cost
        if least > stay - 1e-9 or not (sizes[own] > 0 or may_close):
            costs[row, 0], costs[row, 1] = stay, least
            sizes[own] += 1
            joining[own] = steps[sizes[own]]
            continue
        costs[row, 0], costs[row, 1] = least, stay
        partition[row], fall = target, fall + stay - least
        sizes[target] += 1
        joining[target] = steps[sizes[target]]
        joining[own] = steps[sizes[own]] if sizes[own] > 0 or may_open else np.inf
        for draw in range(draws):
            cell = draw * width + labels[row, draw]
            entry, end = starts[cell], starts[cell] + used[cell]
            while entries[entry, 0] != own:
                entry += 1
            entries[entry, 1] -= 1
            if entries[entry, 1] == 0:
                end -= 1
                entries[entry, 0], entries[entry, 1] = entries[end, 0], entries[end, 1]
            entry = starts[cell]
            while entry < end and entries[entry, 0] != target:
                entry += 1
            if entry == end:
                entries[entry, 0], entries[entry, 1] = target, 0
                end += 1
            entries[entry, 1] += 1
            used[cell] = end - starts[cell]
    return fall


@_compiled
def sum_penalties(starts: ndarray, used: ndarray, entries: ndarray, penalties: ndarray, pairs: ndarray) -> float:
    """Return Σ f(count) over the table. Unless `pairs` is empty, add to it what merging two clusters adds to that sum.

    Each pair's amount is divided between `pairs[a, b]` and `pairs[b, a]`.
    """
    total = 0.0
    for cell in range(len(used)):
        for entry in range(starts[cell], starts[cell] + used[cell]):
            cluster, count = entries[entry, 0], entries[entry, 1]
            total += penalties[count]
            for other in range(starts[cell], entry if len(pairs) else 0):
                more = entries[other, 1]
                pairs[cluster, entries[other, 0]] += penalties[count + more] - penalties[count] - penalties[more]
    return total


@functools.partial(_compiled, fastmath=True, error_model="numpy")
def tsne_gradient(points: ndarray, neighbours: ndarray, affinities: ndarray, gradient: ndarray) -> None:
    """A quarter of the gradient of t-SNE's loss at `points` `[2, rows]`, all in float32.

    Each row is drawn to its `neighbours`, and they to it, by its `affinities`. All rows repel each other.
    """
    across, up, one, total = points[0], points[1], np.float32(1), np.float64(0)
    for row in range(len(across)):
        push_across = push_up = kernels = np.float32(0)
        for other in range(len(across)):
            dx, dy = across[row] - across[other], up[row] - up[other]
            kernel = one / (one + dx * dx + dy * dy)
            kernels += kernel
            push_across += kernel * kernel * dx
            push_up += kernel * kernel * dy
        gradient[0, row], gradient[1, row], total = push_across, push_up, total + kernels - 1
    for row in range(len(across)):
        gradient[0, row] /= -total
        gradient[1, row] /= -total
    for row in range(len(across)):
        for place in range(neighbours.shape[1]):
            other = neighbours[row, place]
            dx, dy = across[row] - across[other], up[row] - up[other]
            pull = affinities[row, place] / (one + dx * dx + dy * dy)
            gradient[0, row] += pull * dx
            gradient[1, row] += pull * dy
            gradient[0, other] -= pull * dx
            gradient[1, other] -= pull * dy


@functools.partial(_compiled, fastmath=True, error_model="numpy")
def push_apart(points: ndarray, radii: ndarray, pushes: ndarray) -> None:
    """The moves `[2, discs]` that undo each two discs' overlap, of which the smaller disc makes the greater part."""
    across, up = points[0], points[1]
    for disc in range(len(radii)):
        push_across = push_up = np.float32(0)
        for other in range(len(radii)):
            dx, dy = across[disc] - across[other], up[disc] - up[other]
            distance, reach = np.sqrt(dx * dx + dy * dy) + np.float32(1e-9), radii[disc] + radii[other]
            push = max(reach - distance, np.float32(0)) * radii[other] / (reach * distance)
            push_across += push * dx
            push_up += push * dy
        pushes[0, disc], pushes[1, disc] = push_across, push_up
