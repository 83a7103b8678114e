"""Tiles `[items, lines, columns]` of small matrices. A tile cannot be indexed, so a masked sum picks out its parts."""

import triton
import triton.language as tl


@triton.jit
def axes(SIZE: tl.constexpr) -> tuple:
    """The numbers of the lines and of the columns."""
    return tl.arange(0, SIZE)[None, :, None], tl.arange(0, SIZE)[None, None, :]


@triton.jit
def line_of(matrices: tl.tensor, at: int) -> tl.tensor:
    """`[items, 1, columns]`"""
    return tl.sum(tl.where(tl.arange(0, matrices.shape[1])[None, :, None] == at, matrices, 0.0), 1, keep_dims=True)


@triton.jit
def column_of(matrices: tl.tensor, at: int) -> tl.tensor:
    """`[items, lines, 1]`"""
    return tl.sum(tl.where(tl.arange(0, matrices.shape[2])[None, None, :] == at, matrices, 0.0), 2, keep_dims=True)


@triton.jit
def diagonal_of(matrices: tl.tensor) -> tl.tensor:
    """`[items, lines, 1]`"""
    line, column = axes(matrices.shape[1])
    return tl.sum(tl.where(line == column, matrices, 0.0), 2, keep_dims=True)


@triton.jit
def cholesky(matrices: tl.tensor, size: int) -> tl.tensor:
    """The lower factor of the leading `size` lines and columns of symmetric matrices. It is NaN for a singular one."""
    line, column = axes(matrices.shape[1])
    for at in range(size):
        below = column_of(matrices, at)
        inverse_root = 1 / tl.sqrt(line_of(below, at))
        below = tl.where(line >= at, below * inverse_root, 0.0)
        across = tl.where(column > at, line_of(matrices, at) * inverse_root, 0.0)
        matrices = tl.where(column == at, below, matrices - below * across)
    return matrices


@triton.jit
def divide_by_lower(matrices: tl.tensor, lower: tl.tensor, size: int) -> tl.tensor:
    """M L⁻¹"""
    _, column = axes(matrices.shape[1])
    for turn in range(size):
        at = size - 1 - turn
        across = line_of(lower, at)
        solved = column_of(matrices, at) / column_of(across, at)
        matrices = tl.where(column == at, solved, matrices - solved * across)
    return matrices


@triton.jit
def solve_lower(lower: tl.tensor, right: tl.tensor, size: int) -> tl.tensor:
    """L⁻¹ r, for `right` `[items, lines, 1]`."""
    line, _ = axes(lower.shape[1])
    for at in range(size):
        below = column_of(lower, at)
        solved = line_of(right, at) / line_of(below, at)
        right = tl.where(line == at, solved, right - below * solved)
    return right
