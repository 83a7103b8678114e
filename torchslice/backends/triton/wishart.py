"""A full Gaussian in an inner sweep.

A *pattern* is a set of cells that some rows lack. For each pattern the table holds a constant, and a matrix W
`[dims, 1 + dims]` that takes a row [1, x] to a standard normal. The lines of the observed cells whiten those cells
alone, and so give the score. The line of a missing cell is its conditional distribution, given the observed cells and
the later missing ones. W is [-Rμ, R] after one reflection for each missing cell, so nothing cancels in float32.

A line's *reach* is the number of its leading columns that a score needs: 0 for a missing cell, and those of the
triangle R where no reflection has touched the line.
"""

from dataclasses import replace

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchslice.backends.triton.blocks import FusedBlock, RowCall, SlotCall
from torchslice.backends.triton.launching import padded, tiles
from torchslice.backends.triton.matrices import (
    axes,
    cholesky,
    column_of,
    diagonal_of,
    line_of,
    solve,
    wishart_root,
)
from torchslice.backends.triton.statistics import add_moments, mirrored
from torchslice.backends.triton.variates import log_gamma, normal
from torchslice.factor import FactorState
from torchslice.kernels.forms import COMPLETED, WishartForm
from torchslice.numerics.logs import LOG_2PI

_HALF_LOG_2PI = tl.constexpr(LOG_2PI / 2)
_CHUNK = tl.constexpr(16)
"""The columns in one matrix product. It is the least that Triton allows, and more would spill registers."""


@triton.jit
def _entries(table: tl.tensor, pattern: tl.tensor, line: int, dims: int, places: tl.tensor) -> tl.tensor:
    """Where a line of a pattern's W begins in the table. The constant stands where the line `dims` would."""
    return table + (pattern.to(tl.int64) * (dims * (1 + dims) + 1) + line * (1 + dims)) * places


@triton.jit
def tabulate(
    slot: tl.tensor,
    place: tl.tensor,
    inside: tl.tensor,
    pattern: tl.tensor,
    places: tl.tensor,
    means: tl.tensor,
    roots: tl.tensor,
    reaches: tl.tensor,
    dims: int,
    table: tl.tensor,
    DIMS: tl.constexpr,
) -> None:
    slot, place, inside = slot[:, None, None], place[:, None, None], inside[:, None, None]
    reaches += pattern * dims
    line, column = axes(DIMS)
    matrix = tl.load(roots + (slot * dims + line) * dims + column, (line < dims) & (column <= line), other=0.0)
    logs = tl.log(tl.where(line < dims, diagonal_of(matrix), 1.0)) - _HALF_LOG_2PI
    constant = tl.sum(tl.where(line < dims, logs, 0.0), 1, keep_dims=True)
    observed = tl.load(reaches + line, line < dims, other=0) > 0
    for cell in range(dims):
        if tl.load(reaches + cell) == 0:  # Householder's reflection gathers this cell's column into its own line
            mirror = tl.where(observed | (line >= cell), column_of(matrix, cell), 0.0)
            length, own = tl.sqrt(tl.sum(mirror * mirror, 1, keep_dims=True)), line_of(mirror, cell)
            mirror += tl.where(line == cell, tl.where(own < 0, -length, length), 0.0)
            matrix -= mirror * (tl.sum(mirror * matrix, 1, keep_dims=True) / (length * (length + tl.abs(own))))
            constant -= tl.log(length) - _HALF_LOG_2PI

    mean = tl.load(means + slot * dims + column, column < dims, other=0.0)
    entries = _entries(table, pattern, line, dims, places) + place
    tl.store(entries, -tl.sum(matrix * mean, 2, keep_dims=True), inside & (line < dims))
    tl.store(entries + (1 + column) * places, matrix, inside & (line < dims) & (column < dims))
    tl.store(_entries(table, pattern, dims, dims, places) + place, constant, inside)


@triton.jit
def _add_product(total: tl.tensor, cells: tl.tensor, slopes: tl.tensor) -> tl.tensor:
    """In full precision, and not in TF32. The same `cells` serve all chains of the tile."""
    if total.shape[0] == 1:  # on tensor cores a batched product gives each warp a chain, so all but one would idle
        cells, slopes, start = (
            cells.reshape(cells.shape[1:]),
            slopes.reshape(slopes.shape[1:]),
            total.reshape(total.shape[1:]),
        )
    else:
        cells, start = tl.broadcast_to(cells, [total.shape[0], total.shape[1], _CHUNK]), total
    return tl.dot(cells, slopes, start, input_precision="ieee", out_dtype=total.dtype).reshape(total.shape)


@triton.jit
def score(
    scores: tl.tensor,
    chain: tl.tensor,
    row: tl.tensor,
    first_row: tl.tensor,
    place: tl.tensor,
    places: tl.tensor,
    values: tl.tensor,
    patterns: tl.tensor,
    reaches: tl.tensor,
    dims: int,
    table: tl.tensor,
) -> tl.tensor:
    pattern, squares = tl.load(patterns + first_row), tl.zeros_like(scores)
    for line in range(dims):
        reach = tl.load(reaches + pattern * dims + line)
        if reach > 0:
            entries = _entries(table, pattern, line, dims, places) + place
            whitened = tl.broadcast_to(tl.load(entries), scores.shape)
            for low in range(0, reach, _CHUNK):
                down, across = axes(_CHUNK)
                cells = tl.load(values + row * (1 + dims) + 1 + low + across, low + across < reach, other=0.0)
                slopes = tl.load(entries + (1 + low + down) * places, low + down < reach, other=0.0)
                whitened = _add_product(whitened, cells, slopes)
            squares += whitened * whitened
    return scores + (tl.load(_entries(table, pattern, dims, dims, places) + place) - 0.5 * squares)


@triton.jit
def move(
    chain: tl.tensor,
    row: tl.tensor,
    inside: tl.tensor,
    old: tl.tensor,
    new: tl.tensor,
    place: tl.tensor,
    places: tl.tensor,
    values: tl.tensor,
    dims: int,
    moments: tl.tensor,
    DIMS: tl.constexpr,
) -> None:
    column, moved = tl.arange(0, DIMS)[None, :], inside & (old != new)
    cells = tl.load(values + row * (1 + dims) + 1 + column, moved & (column < dims), other=0.0)
    add_moments(moments, old, cells, -1.0, moved, dims)
    add_moments(moments, new, cells, 1.0, moved, dims)


@triton.jit
def impute_and_move(
    chain: tl.tensor,
    row: tl.tensor,
    inside: tl.tensor,
    old: tl.tensor,
    new: tl.tensor,
    place: tl.tensor,
    places: tl.tensor,
    values: tl.tensor,
    dims: int,
    moments: tl.tensor,
    DIMS: tl.constexpr,
    rows: int,
    patterns: tl.tensor,
    starts: tl.tensor,
    columns: tl.tensor,
    table: tl.tensor,
    noise: tl.tensor,
    completed: tl.tensor,
    redrawn: tl.tensor,
) -> None:
    """Each row's missing cells are drawn in its new cluster, from the last to the first, as in `MissingCells.draw`."""
    column = tl.arange(0, DIMS)[None, :]
    cells = tl.load(values + row * (1 + dims) + 1 + column, column < dims, other=0.0)
    pattern, end = tl.load(patterns + row), tl.load(starts + row + 1)
    count = (end - tl.load(starts + row)).to(tl.int32)
    noise += chain * tl.load(starts + rows)
    for turn in range(tl.max(count)):
        lacking, at = turn < count, end - 1 - turn
        cell = tl.load(columns + at, lacking, other=0)
        entries = _entries(table, pattern, cell, dims, places) + place
        slopes = tl.load(entries + (1 + column) * places, lacking & (column < dims), other=0.0)
        rest = tl.load(entries, lacking, other=0.0) + tl.sum(slopes * cells, 1, keep_dims=True)
        pivot = tl.load(entries + (1 + cell) * places, lacking, other=1.0)
        drawn = tl.load(noise + at, lacking, other=0.0) / tl.abs(pivot) - rest / pivot
        cells = tl.where(lacking & (column == cell), drawn, cells)

    start, changed = (chain * rows + row) * (1 + dims), inside & ((old != new) | (count > 0))
    tl.store(redrawn + start, 1.0, inside)
    tl.store(redrawn + start + 1 + column, cells, inside & (column < dims))
    before = tl.load(completed + start + 1 + column, changed & (column < dims), other=0.0)
    add_moments(moments, old, before, -1.0, changed, dims)
    add_moments(moments, new, cells, 1.0, changed, dims)


@triton.jit
def _posterior(prior: tl.tensor, moments: tl.tensor, line: tl.tensor, column: tl.tensor, dims: int) -> tl.tensor:
    """Entries of the prior's and the rows' moments together, from the lower triangles. Past the edge they are 0."""
    lower, left = tl.maximum(line, column), tl.minimum(line, column)
    at = lower * (1 + dims) + left
    return tl.load(prior + at, lower <= dims, other=0.0) + tl.load(moments + at, lower <= dims, other=0.0)


@triton.jit
def draw(
    slot: tl.tensor,
    inside: tl.tensor,
    part: tl.tensor,
    chain: tl.tensor,
    key: tl.tensor,
    moments: tl.tensor,
    prior: tl.tensor,
    prior_df: tl.tensor,
    dims: int,
    means: tl.tensor,
    roots: tl.tensor,
    DIMS: tl.constexpr,
) -> None:
    """As `InverseWishartPrior.draw`: the root is Bartlett's triangle, divided by the Cholesky factor of the scale."""
    slot, inside, chain = slot[:, None, None], inside[:, None, None], chain[:, None, None]
    line, column = axes(DIMS)
    prior, moments = prior + chain * (1 + dims) * (1 + dims), moments + slot * (1 + dims) * (1 + dims)
    kappa, df = tl.load(prior) + tl.load(moments), tl.load(prior_df + chain) + tl.load(moments)
    centre = _posterior(prior, moments, 1 + line, 0, dims) / kappa
    sums = _posterior(prior, moments, 0, 1 + column, dims)
    factor = cholesky(_posterior(prior, moments, 1 + line, 1 + column, dims) - centre * sums, dims, DIMS)

    gammas = tl.exp(log_gamma(key, slot, line, (df + 1 - dims + line) / 2))
    noise = normal(key, slot, line * DIMS + column)  # the triangle leaves its diagonal for the mean
    root = wishart_root(factor, tl.sum(gammas, 2), noise, dims, DIMS)
    mean = centre + solve(root, tl.sum(diagonal_of(noise), 2), dims, DIMS)[:, :, None] / tl.sqrt(kappa)
    tl.store(means + slot * dims + line, mean, inside & (line < dims))
    tl.store(roots + (slot * dims + line) * dims + column, root, inside & (line < dims) & (column < dims))


def _find_patterns(missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of `missing`, and each row's place among them."""
    if not missing.any():
        return missing[:1], np.zeros(len(missing), np.int64)
    packed = np.ascontiguousarray(np.packbits(missing, 1))
    _, examples, places = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], return_index=True, return_inverse=True)
    return missing[examples], places


class WishartBlock(FusedBlock[WishartForm]):
    """Between sweeps only the lower triangles of its statistics are up to date."""

    def __init__(self, form: WishartForm) -> None:
        self.values, missing = form.values.contiguous(), ~form.observed.cpu().numpy()
        dims = self.dims = missing.shape[1]
        self.tile_side, self.missing_cells = padded(dims), int(missing.sum())
        absent, self.patterns = _find_patterns(missing)
        reaches = np.where(absent, 0, np.where(absent.cumsum(1) > 0, dims, np.arange(1, dims + 1)))
        starts = np.concatenate([[0], missing.sum(1).cumsum()])
        self.reaches, self.pattern_of_row, self.starts, self.columns = (
            torch.as_tensor(np.ascontiguousarray(array), device=self.values.device)
            for array in (reaches.astype(np.int32), self.patterns, starts, missing.nonzero()[1].astype(np.int32))
        )
        self.table_numbers = len(absent) * (dims * (1 + dims) + 1)
        self.score_work = dims * _CHUNK.value * (tiles(dims, _CHUNK.value) + 1) / 2

    def _over_slots(self, function: object, arguments: tuple, parts: int, part: FactorState) -> SlotCall:
        given, slots = (*arguments, tl.constexpr(self.tile_side)), part.statistics.shape[:2].numel()
        return SlotCall.of(function, given, parts, slots, self.tile_side**2)

    def tabulating(self, part: FactorState, tables: Tensor) -> SlotCall:
        given = part.clusters["mean"], part.clusters["root"], self.reaches, self.dims, tables
        return self._over_slots(tabulate, given, len(self.reaches), part)

    def scoring(self, tables: Tensor) -> RowCall:
        return RowCall(score, (self.values, self.pattern_of_row, self.reaches, self.dims, tables))

    def moving(self, part: FactorState, tables: Tensor, noise: Tensor) -> tuple[RowCall, FactorState]:
        given = self.values, self.dims, part.statistics, tl.constexpr(self.tile_side)
        if not self.missing_cells:
            return RowCall(move, given), part
        completed = part.shared[COMPLETED].contiguous()
        redrawn, missing = torch.empty_like(completed), (self.pattern_of_row, self.starts, self.columns)
        call = RowCall(impute_and_move, (*given, len(self.values), *missing, tables, noise, completed, redrawn))
        return call, replace(part, shared=part.shared | {COMPLETED: redrawn})

    def prior(self, form: WishartForm, chains: int) -> tuple[Tensor, ...]:
        size = 1 + self.dims
        return form.moments.expand(chains, 1, size, size).contiguous(), form.df.expand(chains, 1).contiguous()

    def drawing(self, part: FactorState, prior: tuple[Tensor, ...]) -> tuple[SlotCall, FactorState]:
        mean, root = (torch.empty_like(part.clusters[name]) for name in ("mean", "root"))
        call = self._over_slots(draw, (part.statistics, *prior, self.dims, mean, root), 1, part)
        return call, replace(part, clusters={"mean": mean, "root": root})

    def finished(self, part: FactorState) -> FactorState:
        return replace(part, statistics=mirrored(part.statistics, 1 + self.dims))
