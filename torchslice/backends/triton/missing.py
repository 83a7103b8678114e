"""Missing cells of a full Gaussian outside the inner sweeps, by one small system for each row and cluster.

`kernels/missing.py` gives the formulas. The cost does not depend on the number of patterns of missing cells.
"""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchslice.backends.triton.launching import indices, items_a_program, kernel, launch, padded, tiles
from torchslice.backends.triton.matrices import axes, column_of, diagonal_of, line_of
from torchslice.kernels.distances import Pass
from torchslice.kernels.missing import MissingCells, augmented_precision
from torchslice.numerics.logs import LOG_2PI

MAX_CELLS = 32
"""A row's system is one tile, and with more missing cells it would not fit a program's registers."""
_SIZES = (2, 8, MAX_CELLS)
"""Each system is padded to one of these sizes, and each size is one launch."""
_LOG_2PI = tl.constexpr(LOG_2PI)
_ROWS_BY_SIZE: WeakKeyDictionary[MissingCells, list[tuple[int, Tensor, np.ndarray]]] = WeakKeyDictionary()


@triton.jit
def _eliminated(
    row: tl.tensor,
    precision: tl.tensor,
    values: tl.tensor,
    starts: tl.tensor,
    columns: tl.tensor,
    dims: int,
    SIZE: tl.constexpr,
) -> tuple:
    """The systems P_MM x = r_M as upper triangles and right sides, padded with the identity, and their sizes."""
    line, column = axes(SIZE)
    start = tl.load(starts + row)
    count = (tl.load(starts + row + 1) - start).to(tl.int32)
    precision += tl.load(columns + start + line, line < count, other=0) * (1 + dims)
    across = tl.load(columns + start + column, column < count, other=0)
    matrix = tl.load(precision + 1 + across, (line < count) & (column < count), other=0.0)
    matrix += tl.where((line == column) & (line >= count), 1.0, 0.0)
    right = tl.zeros(precision.shape, tl.float64)
    for at in range(1 + dims):
        right += tl.load(precision + at, line < count, other=0.0) * tl.load(values + row * (1 + dims) + at)
    for at in range(tl.max(count) - 1):
        below = column_of(matrix, at)
        multipliers = tl.where(line > at, below / line_of(below, at), 0.0)
        matrix, right = matrix - multipliers * line_of(matrix, at), right - multipliers * line_of(right, at)
    return matrix, right, count


@kernel
def draw_cells_kernel(
    listed: tl.tensor,
    length: int,
    values: tl.tensor,
    starts: tl.tensor,
    columns: tl.tensor,
    dims: int,
    precisions: tl.tensor,
    labels: tl.tensor,
    noise: tl.tensor,
    completed: tl.tensor,
    log_density: tl.tensor,
    chains: int,
    width: int,
    rows: int,
    ENTRIES: tl.constexpr,
    SIZE: tl.constexpr,
) -> None:
    """An entry is one of the `listed` rows in one chain."""
    entry = indices(tl.program_id(0), ENTRIES)[:, None, None]
    inside, chain = entry // length < chains, tl.minimum(entry // length, chains - 1)
    row = tl.load(listed + entry % length)
    precision = precisions + (chain * width + tl.load(labels + chain * rows + row)) * dims * (1 + dims)
    upper, right, count = _eliminated(row, precision, values, starts, columns, dims, SIZE)

    line, _ = axes(SIZE)
    place, pivots = tl.load(starts + row) + line, diagonal_of(upper)
    standard = tl.load(noise + chain * tl.load(starts + rows) + place, line < count, other=0.0).to(tl.float64)
    cells, most = standard / tl.sqrt(pivots) - right / pivots, tl.max(count)
    for turn in range(1, most):
        cells -= tl.where(line < most - turn, column_of(upper, most - turn) / pivots, 0.0) * line_of(cells, most - turn)
    column = tl.load(columns + place, line < count, other=0)
    tl.store(completed + (chain * rows + row) * (1 + dims) + 1 + column, cells, inside & (line < count))
    twice = tl.sum(tl.where(line < count, tl.log(pivots) - standard * standard - _LOG_2PI, 0.0), 1, keep_dims=True)
    tl.store(log_density + chain * rows + row, twice / 2, inside)


@kernel
def add_corrections_kernel(
    listed: tl.tensor,
    length: int,
    values: tl.tensor,
    starts: tl.tensor,
    columns: tl.tensor,
    dims: int,
    precisions: tl.tensor,
    out: tl.tensor,
    slots: int,
    first_row: int,
    rows: int,
    ENTRIES: tl.constexpr,
    SIZE: tl.constexpr,
) -> None:
    """An entry is one of the `listed` rows in one slot. `out` is `[slots, rows]`, and begins at `first_row`."""
    entry = indices(tl.program_id(0), ENTRIES)[:, None, None]
    inside, slot = entry // length < slots, tl.minimum(entry // length, slots - 1)
    row = tl.load(listed + entry % length)
    upper, right, count = _eliminated(row, precisions + slot * dims * (1 + dims), values, starts, columns, dims, SIZE)
    line, _ = axes(SIZE)
    pivots = diagonal_of(upper)
    twice = tl.sum(tl.where(line < count, right * right / pivots - tl.log(pivots) + _LOG_2PI, 0.0), 1, keep_dims=True)
    tl.atomic_add(out + slot * rows + row - first_row, (twice / 2).to(out.dtype.element_ty), inside, sem="relaxed")


def _rows_by_size(cells: MissingCells) -> list[tuple[int, Tensor, np.ndarray]]:
    """Each size with its rows, on the device and on the host. The first call takes a host sync."""
    if cells not in _ROWS_BY_SIZE:
        counts = cells.counts.cpu().numpy()
        found = {
            size: np.flatnonzero((counts > 0) & (np.searchsorted(_SIZES, counts) == at))
            for at, size in enumerate(_SIZES)
        }
        _ROWS_BY_SIZE[cells] = [
            (min(size, padded(cells.most)), torch.as_tensor(rows, device=cells.values.device), rows)
            for size, rows in found.items()
        ]
    return _ROWS_BY_SIZE[cells]


def _systems(cells: MissingCells, rows: slice, copies: int) -> Iterator[tuple[int, tuple, dict[str, int]]]:
    """For `copies` of the systems of some `rows`: each launch's programs, leading arguments and constants."""
    table = cells.values.contiguous(), cells.starts, cells.columns, cells.dims
    for size, listed, on_host in _rows_by_size(cells):
        low, high = np.searchsorted(on_host, rows.indices(len(cells.values))[:2]).tolist()
        entries = items_a_program(copies * (high - low), size * size)
        constants = {"ENTRIES": entries, "SIZE": size}
        yield tiles(copies * (high - low), entries), (listed[low:high], high - low, *table), constants


def draw_cells(cells: MissingCells, precisions: Tensor, labels: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    (chains, rows), width = labels.shape, precisions.shape[1]
    completed, log_density = cells.values.repeat(chains, 1, 1), cells.compute.zeros(chains, rows)
    given = (
        precisions.contiguous(),
        labels.contiguous(),
        noise.contiguous(),
        completed,
        log_density,
        chains,
        width,
        rows,
    )
    for programs, leading, constants in _systems(cells, slice(None), chains):
        launch(draw_cells_kernel, programs, *leading, *given, **constants)
    return completed, log_density


def correction_pass(cells: MissingCells, mean: Tensor, root: Tensor) -> Pass:
    precisions = augmented_precision(mean, root).contiguous()

    def correct(rows: slice, out: Tensor) -> None:
        given = precisions, out, len(out), rows.start or 0, out.shape[1]
        for programs, leading, constants in _systems(cells, rows, len(out)):
            launch(add_corrections_kernel, programs, *leading, *given, **constants)

    return correct
