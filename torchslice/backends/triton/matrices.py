"""Linear algebra on tiles of small matrices `[batch, SIZE, SIZE]` and of vectors `[batch, SIZE]`.

Only the first `size` lines and columns count. A vector is 0 beyond them. A tile cannot be indexed, so a line or a
column is picked out by a masked sum.
"""

import triton
import triton.language as tl


@triton.jit
def axes(SIZE: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The index of each entry's line and column."""
    return tl.arange(0, SIZE)[None, :, None], tl.arange(0, SIZE)[None, None, :]


@triton.jit
def load_vectors(starts: tl.tensor, present: tl.tensor, size: int, SIZE: tl.constexpr) -> tl.tensor:
    """The vectors that begin at `starts` `[batch]`, and zeros where they are not `present`."""
    entry = tl.arange(0, SIZE)[None, :]
    return tl.load(starts[:, None] + entry, present[:, None] & (entry < size), other=0)


@triton.jit
def store_vectors(starts: tl.tensor, values: tl.tensor, present: tl.tensor, size: int, SIZE: tl.constexpr) -> None:
    entry = tl.arange(0, SIZE)[None, :]
    tl.store(starts[:, None] + entry, values, present[:, None] & (entry < size))


@triton.jit
def load_matrices(starts: tl.tensor, present: tl.tensor, size: int, stride: int, SIZE: tl.constexpr) -> tl.tensor:
    """As `load_vectors`, for matrices whose lines lie `stride` apart."""
    i, j = axes(SIZE)
    return tl.load(starts[:, None, None] + i * stride + j, present[:, None, None] & (i < size) & (j < size), other=0)


@triton.jit
def store_matrices(starts: tl.tensor, values: tl.tensor, present: tl.tensor, size: int, SIZE: tl.constexpr) -> None:
    i, j = axes(SIZE)
    tl.store(starts[:, None, None] + i * size + j, values, present[:, None, None] & (i < size) & (j < size))


@triton.jit
def _entry(vectors: tl.tensor, at: int, SIZE: tl.constexpr) -> tl.tensor:
    return tl.sum(tl.where(tl.arange(0, SIZE)[None, :] == at, vectors, 0.0), 1)[:, None]


@triton.jit
def _line(matrices: tl.tensor, at: int, SIZE: tl.constexpr) -> tl.tensor:
    return tl.sum(tl.where(tl.arange(0, SIZE)[None, :, None] == at, matrices, 0.0), 1)


@triton.jit
def _column(matrices: tl.tensor, at: int, SIZE: tl.constexpr) -> tl.tensor:
    return tl.sum(tl.where(tl.arange(0, SIZE)[None, None, :] == at, matrices, 0.0), 2)


@triton.jit
def line_of(matrices: tl.tensor, at: int) -> tl.tensor:
    """`[batch, 1, columns]`, which broadcasts against the matrices. They need not be square."""
    return _line(matrices, at, matrices.shape[1])[:, None, :]


@triton.jit
def column_of(matrices: tl.tensor, at: int) -> tl.tensor:
    """`[batch, lines, 1]`"""
    return _column(matrices, at, matrices.shape[2])[:, :, None]


@triton.jit
def diagonal_of(matrices: tl.tensor) -> tl.tensor:
    """`[batch, lines, 1]`"""
    i, j = axes(matrices.shape[1])
    return tl.sum(tl.where(i == j, matrices, 0.0), 2, keep_dims=True)


@triton.jit
def outer(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    return left[:, :, None] * right[:, None, :]


@triton.jit
def times(matrices: tl.tensor, vectors: tl.tensor) -> tl.tensor:
    return tl.sum(matrices * vectors[:, None, :], 2)


@triton.jit
def gram(matrices: tl.tensor, size: int, SIZE: tl.constexpr) -> tl.tensor:
    """AᵀA"""
    total = tl.zeros_like(matrices)
    for at in range(size):
        line = _line(matrices, at, SIZE)
        total += outer(line, line)
    return total


@triton.jit
def cholesky(matrices: tl.tensor, size: int, SIZE: tl.constexpr) -> tl.tensor:
    """The lower triangular factors. One of a matrix that is not positive definite has a NaN on its diagonal."""
    i, j = axes(SIZE)
    for at in range(size):
        column = _column(matrices, at, SIZE)
        column = column / tl.sqrt(_entry(column, at, SIZE))
        matrices = tl.where(j == at, column[:, :, None], tl.where(j > at, matrices - outer(column, column), matrices))
    return tl.where(j <= i, matrices, 0.0)


@triton.jit
def log_determinant(factors: tl.tensor, size: int, SIZE: tl.constexpr) -> tl.tensor:
    """`[batch]`, of triangular matrices."""
    i, j = axes(SIZE)
    diagonal = tl.sum(tl.where(i == j, factors, 0.0), 2)
    return tl.sum(tl.log(tl.where(tl.arange(0, SIZE)[None, :] < size, diagonal, 1.0)), 1)


@triton.jit
def solve(factors: tl.tensor, vectors: tl.tensor, size: int, SIZE: tl.constexpr) -> tl.tensor:
    """L⁻¹ v"""
    for at in range(size):
        column = _column(factors, at, SIZE)
        known = _entry(vectors, at, SIZE) / _entry(column, at, SIZE)
        vectors = tl.where(tl.arange(0, SIZE)[None, :] == at, known, vectors - known * column)
    return vectors


@triton.jit
def solve_transposed(factors: tl.tensor, vectors: tl.tensor, size: int, SIZE: tl.constexpr) -> tl.tensor:
    """L⁻ᵀ v"""
    for turn in range(size):
        at = size - 1 - turn
        line = _line(factors, at, SIZE)
        known = _entry(vectors, at, SIZE) / _entry(line, at, SIZE)
        vectors = tl.where(tl.arange(0, SIZE)[None, :] == at, known, vectors - known * line)
    return vectors


@triton.jit
def wishart_root(factors: tl.tensor, gammas: tl.tensor, normals: tl.tensor, size: int, SIZE: tl.constexpr) -> tl.tensor:
    """As `Rng.wishart_root`: Bartlett's triangle, from these variates, times L⁻¹."""
    i, j = axes(SIZE)
    root = tl.where(j < i, normals, tl.where(i == j, tl.sqrt(2 * gammas)[:, :, None], 0.0))
    for turn in range(size):
        at = size - 1 - turn
        line = _line(factors, at, SIZE)
        known = _column(root, at, SIZE) / _entry(line, at, SIZE)
        root = tl.where(j == at, known[:, :, None], root - outer(known, line))
    return root
