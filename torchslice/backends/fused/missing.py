"""Missing cells of a full Gaussian. `kernels/missing.py` gives the formulas."""

import math
from functools import partial

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import kernel
from torchslice.backends.fused.lanes import LANES, load, load_some, log, store, store_some, transpose, zeros
from torchslice.numerics.logs import LOG_2PI


@kernel
def add_corrections(
    low: int, high: int, values: ndarray, starts: ndarray, columns: ndarray, most: int, table: ndarray, out: ndarray
) -> None:
    """The clusters lie in the lanes, as all share a row's pattern. `table` is `[blocks, dims, 1 + dims, LANES]`."""
    size = values.shape[1]
    square, system = np.empty((LANES, LANES), out.dtype), np.empty((most, most + 1, LANES), out.dtype)
    for block in range(len(table)):
        for first in range(low, high, LANES):
            for lane in range(min(LANES, high - first)):
                row = first + lane
                start, count = starts[row], starts[row + 1] - starts[row]
                for i in range(count):
                    own = columns[start + i]
                    even = odd = zeros(out)
                    for j in range(size % 2, size, 2):
                        even += load(table, (block, own, j, 0)) * values[row, j]
                        odd += load(table, (block, own, j + 1, 0)) * values[row, j + 1]
                    store(system, (i, count, 0), even + odd + load(table, (block, own, 0, 0)) * (size % 2))
                    for j in range(i, count):
                        store(system, (i, j, 0), load(table, (block, own, columns[start + j] + 1, 0)))
                twice = zeros(out) + count * LOG_2PI
                for i in range(count):
                    pivot, right = load(system, (i, i, 0)), load(system, (i, count, 0))
                    inverse = 1.0 / pivot
                    twice += right * right * inverse - log(pivot)
                    for j in range(i + 1, count):
                        multiplier = load(system, (i, j, 0)) * inverse
                        for k in range(j, count + 1):
                            store(system, (j, k, 0), load(system, (j, k, 0)) - multiplier * load(system, (i, k, 0)))
                store(square, (lane, 0), 0.5 * twice)
            transpose(square, square)
            for lane in range(min(LANES, len(out) - block * LANES)):
                place = (block * LANES + lane, first)
                store_some(out, place, high - first, load_some(out, place, high - first) + load(square, (lane, 0)))


@partial(kernel, reorder_sums=True)
def draw_cells(
    low: int,
    high: int,
    values: ndarray,
    starts: ndarray,
    columns: ndarray,
    most: int,
    precisions: ndarray,
    labels: ndarray,
    noise: ndarray,
    completed: ndarray,
    log_density: ndarray,
) -> None:
    """`precisions` are the augmented precisions, `[chains, clusters, dims, 1 + dims]`."""
    size, system = values.shape[1], np.empty((most, most + 1))
    for row in range(low, high):
        for chain in range(len(labels)):  # inside, as the processor then foresees the lengths of the loops
            start, count, slot = starts[row], starts[row + 1] - starts[row], np.uintp(labels[chain, row])
            for i in range(count):
                own, right = np.uintp(columns[start + i]), 0.0
                for j in range(size):
                    right += precisions[chain, slot, own, np.uintp(j)] * values[np.uintp(row), np.uintp(j)]
                system[i, count] = right
                for j in range(i, count):
                    system[i, j] = precisions[chain, slot, own, columns[start + j] + 1]
            for i in range(count):
                for j in range(i + 1, count):
                    multiplier = system[i, j] / system[i, i]
                    for k in range(j, count + 1):
                        system[j, k] -= multiplier * system[i, k]
            twice, determinant = -count * LOG_2PI, 1.0
            for i in range(count - 1, -1, -1):
                cell, standard = -system[i, count], noise[chain, start + i]
                for j in range(i + 1, count):
                    cell -= system[i, j] * system[j, count]
                system[i, count] = (cell + standard * math.sqrt(system[i, i])) / system[i, i]
                completed[chain, row, columns[start + i] + 1] = system[i, count]
                twice -= standard * standard
                determinant *= system[i, i]
                if i % 8 == 0:  # one logarithm serves several pivots
                    twice, determinant = twice + math.log(determinant), 1.0
            log_density[chain, row] = 0.5 * twice
