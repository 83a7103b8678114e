"""Missing cells of the full Gaussians, for the fused inner sweeps. The clusters lie in the lanes.

Givens rotations move each missing cell's column of a whitening matrix into one line. That line is the cell's
distribution given the observed cells and the later missing ones, and the other lines whiten the observed cells.
Nothing cancels, so float32 will do. The work is done once for all rows that lack the same cells.
"""

import math

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import inline
from torchslice.backends.fused.lanes import LANES, load, log, sqrt, store, zeros
from torchslice.backends.fused.layout import Rows, Scratch
from torchslice.backends.fused.variates import normal


@inline
def _rotate_out(cell: int, dims: int, matrix: ndarray, conditional: ndarray) -> None:
    for j in range(dims + 1):
        store(conditional, (j, 0), load(matrix, (cell, j, 0)) if j <= cell + 1 else zeros(matrix))
        store(matrix, (cell, j, 0), zeros(matrix))
    for line in range(cell + 1, dims):
        upper, lower = load(conditional, (cell + 1, 0)), load(matrix, (line, cell + 1, 0))
        inverse = 1.0 / sqrt(upper * upper + lower * lower)
        cosine, sine = upper * inverse, lower * inverse
        for j in range(line + 2):
            upper, lower = load(conditional, (j, 0)), load(matrix, (line, j, 0))
            store(conditional, (j, 0), cosine * upper + sine * lower)
            store(matrix, (line, j, 0), cosine * lower - sine * upper)
        store(matrix, (line, cell + 1, 0), zeros(matrix))


@inline
def marginalise(pattern: int, vectors: int, dims: ndarray, rows: Rows, scratch: Scratch) -> None:
    """Set the `observed_constant` and `observed_whitening` of a pattern, and its cells' `conditionals`.

    A tile has at most `LANES` patterns, with consecutive numbers. So that many keep their conditionals.
    """
    for vector in range(vectors):
        constant = load(scratch.constant, (vector * LANES,))
        for block in range(len(dims)):
            matrix = scratch.observed_whitening[vector, block]
            for line in range(dims[block]):
                for j in range(line + 2):
                    store(matrix, (line, j, 0), load(scratch.whitening, (vector, block, line, j, 0)))
            for k in range(rows.absent_starts[pattern, block], rows.absent_starts[pattern, block + 1]):
                cell, conditional = rows.absent[pattern, k], scratch.conditionals[pattern % LANES, vector, k]
                _rotate_out(cell, dims[block], matrix, conditional)
                constant -= log(load(conditional, (cell + 1, 0)) * (1 / math.sqrt(math.pi)))
        store(scratch.observed_constant, (vector * LANES,), constant)


@inline
def draw_absent(pattern: int, block: int, size: int, place: int, rows: Rows, scratch: Scratch) -> None:
    """Draw a block's missing cells in `scratch.completed`, from the cluster at `place` in the lanes."""
    completed, lane = scratch.completed[0], np.uintp(place) % np.uintp(LANES)
    for k in range(rows.absent_starts[pattern, block + 1] - 1, rows.absent_starts[pattern, block] - 1, -1):
        at, conditional = rows.absent[pattern, k] + 1, scratch.conditionals[pattern % LANES, place // LANES, k]
        completed[at], rest = 0.0, normal(scratch.stream) * math.sqrt(0.5)
        for j in range(size):
            rest -= conditional[j, lane] * completed[j]
        completed[at] = rest / conditional[at, lane]
