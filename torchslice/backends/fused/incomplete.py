"""The full Gaussians of rows with missing cells, for the fused inner sweeps. The clusters lie in the lanes.

Let z be `whitening` · [1, x] with 0 in the missing cells, and let QR be those cells' columns of `whitening`.
With the values m in those cells, the score is -|z + QRm|². Integrating m out leaves

    -|z - QQᵀz|² + Σ log(√π / Rₖₖ),    and m given the rest is R⁻¹(N(0, ½) - Qᵀz).

The residual is formed before it is squared, so it is as accurate in float32 as the score of a complete row.
A block's last cell comes first, as each column of Q is then 0 above its own cell's line.
"""

import math

from numpy import ndarray

from torchslice.backends.fused.building import inline
from torchslice.backends.fused.lanes import LANES, if_less, load, log, repeat, sqrt, store, zeros
from torchslice.backends.fused.layout import Rows, Scratch
from torchslice.backends.fused.variates import normal
from torchslice.kernels.labels import IMPOSSIBLE


@inline
def _orthogonalise(absent: ndarray, starts: ndarray, vectors: int, dims: ndarray, scratch: Scratch) -> None:
    """Q as `basis`, R as `triangle` with its diagonal inverted, and the sum of logs as `correction`."""
    basis, triangle = scratch.basis, scratch.triangle
    for vector in range(vectors):
        correction = zeros(basis)
        for block in range(len(dims)):
            for k in range(starts[block], starts[block + 1]):  # by modified Gram-Schmidt
                for line in range(absent[k], dims[block]):
                    store(basis, (vector, k, line, 0), load(scratch.whitening, (vector, block, line, absent[k] + 1, 0)))
                for j in range(starts[block], k):
                    along = zeros(basis)
                    for line in range(absent[j], dims[block]):
                        along += load(basis, (vector, j, line, 0)) * load(basis, (vector, k, line, 0))
                    for line in range(absent[j], dims[block]):
                        rest = load(basis, (vector, k, line, 0)) - along * load(basis, (vector, j, line, 0))
                        store(basis, (vector, k, line, 0), rest)
                    store(triangle, (vector, j, k, 0), along)
                squares = zeros(basis)
                for line in range(absent[k], dims[block]):
                    squares += load(basis, (vector, k, line, 0)) * load(basis, (vector, k, line, 0))
                inverse = 1.0 / sqrt(squares)
                for line in range(absent[k], dims[block]):
                    store(basis, (vector, k, line, 0), load(basis, (vector, k, line, 0)) * inverse)
                store(triangle, (vector, k, k, 0), inverse)
                correction += log(inverse * math.sqrt(math.pi))
        store(scratch.correction, (vector * LANES,), correction)


@inline
def score_incomplete(
    first: int, count: int, vectors: int, known: int, dims: ndarray, rows: Rows, scratch: Scratch
) -> int:
    """Add the full Gaussians to the scores of a tile, as `score_tile` would have.

    `drawn` gets each row's missing cells as drawn in each cluster, of which only those of its label are used.
    `known` is the pattern whose Q and R are in `scratch`, and the result is the one that is there afterwards.
    """
    basis, residual, drawn = scratch.basis, scratch.residual, scratch.drawn
    for lane in range(count):
        row, pattern = first + lane, rows.patterns[first + lane]
        absent, starts, top = rows.absent[pattern], rows.absent_starts[pattern], zeros(basis) + IMPOSSIBLE
        if pattern != known:
            _orthogonalise(absent, starts, vectors, dims, scratch)
            known = pattern
        for k in range(starts[len(dims)]):
            scratch.noise[k] = normal(scratch.stream) * math.sqrt(0.5)
        for vector in range(vectors):
            at = vector * LANES
            score = load(scratch.scores, (lane, at)) + load(scratch.correction, (at,))
            for block in range(len(dims)):
                for line in range(dims[block]):
                    z = load(scratch.whitening, (vector, block, line, 0, 0))
                    for cell in range(1, line + 2):
                        z += load(scratch.whitening, (vector, block, line, cell, 0)) * repeat(
                            rows.values, (block, row, cell)
                        )
                    store(residual, (line, 0), z)
                for k in range(starts[block], starts[block + 1]):
                    along = zeros(basis)
                    for line in range(absent[k], dims[block]):
                        along += load(basis, (vector, k, line, 0)) * load(residual, (line, 0))
                    for line in range(absent[k], dims[block]):
                        store(
                            residual, (line, 0), load(residual, (line, 0)) - along * load(basis, (vector, k, line, 0))
                        )
                    store(drawn, (lane, k, at), repeat(scratch.noise, (k,)) - along)
                for line in range(dims[block]):
                    score -= load(residual, (line, 0)) * load(residual, (line, 0))
                for k in range(starts[block + 1] - 1, starts[block] - 1, -1):
                    rest = load(drawn, (lane, k, at))
                    for j in range(k + 1, starts[block + 1]):
                        rest -= load(scratch.triangle, (vector, k, j, 0)) * load(drawn, (lane, j, at))
                    store(drawn, (lane, k, at), rest * load(scratch.triangle, (vector, k, k, 0)))
            store(scratch.scores, (lane, at), score)
            top = if_less(top, score, score, top)
        store(scratch.square, (lane, 0), top)
    return known
