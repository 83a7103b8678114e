"""A diagonal Gaussian in an inner sweep. The table holds each column's mean, root and log density at the mean.

A score is summed from the whitened cells, and not from their powers as in the torch form. So nothing cancels, and
float32 serves.
"""

from dataclasses import replace

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchslice.backends.triton.blocks import FusedBlock, RowCall, SlotCall
from torchslice.backends.triton.launching import indices, tiles
from torchslice.backends.triton.variates import log_gamma, normal
from torchslice.factor import FactorState
from torchslice.kernels.forms import DiagonalForm
from torchslice.numerics.logs import LOG_2PI

_HALF_LOG_2PI = tl.constexpr(LOG_2PI / 2)
_COLUMNS = tl.constexpr(8)
_CELL_WORK = 4


@triton.jit
def tabulate(
    slot: tl.tensor,
    place: tl.tensor,
    inside: tl.tensor,
    part: tl.tensor,
    places: tl.tensor,
    means: tl.tensor,
    roots: tl.tensor,
    dims: int,
    table: tl.tensor,
) -> None:
    slot, place, column = slot[None, :], place[None, :], indices(part, _COLUMNS)[:, None]
    own, entries = inside[None, :] & (column < dims), table + 3 * column * places + place
    root = tl.load(roots + slot * dims + column, own, other=1.0)
    tl.store(entries, tl.load(means + slot * dims + column, own, other=0.0), own)
    tl.store(entries + places, root, own)
    tl.store(entries + 2 * places, tl.log(root) - _HALF_LOG_2PI, own)


@triton.jit
def score(
    scores: tl.tensor,
    chain: tl.tensor,
    row: tl.tensor,
    first_row: tl.tensor,
    place: tl.tensor,
    places: tl.tensor,
    cells: tl.tensor,
    dims: int,
    table: tl.tensor,
) -> tl.tensor:
    for column in range(dims):
        cell, entries = tl.load(cells + row * dims + column), table + places * column * 3 + place
        whitened = (cell - tl.load(entries)) * tl.load(entries + places)
        scores += tl.where(cell == cell, tl.load(entries + 2 * places) - 0.5 * whitened * whitened, 0.0)
    return scores


@triton.jit
def move(
    chain: tl.tensor,
    row: tl.tensor,
    inside: tl.tensor,
    old: tl.tensor,
    new: tl.tensor,
    place: tl.tensor,
    places: tl.tensor,
    terms: tl.tensor,
    width: int,
    sums: tl.tensor,
) -> None:
    for low in range(0, width, _COLUMNS):
        at = low + tl.arange(0, _COLUMNS)[None, :]
        moved = inside & (old != new) & (at < width)
        term = tl.load(terms + row * width + at, moved, other=0.0)
        tl.atomic_add(sums + old * width + at, -term, moved, sem="relaxed")
        tl.atomic_add(sums + new * width + at, term, moved, sem="relaxed")


@triton.jit
def draw(
    slot: tl.tensor,
    inside: tl.tensor,
    part: tl.tensor,
    chain: tl.tensor,
    key: tl.tensor,
    sums: tl.tensor,
    width: int,
    prior: tl.tensor,
    dims: int,
    means: tl.tensor,
    roots: tl.tensor,
) -> None:
    """As `InverseGammaPrior.draw`. `prior` is `[chains, 4, dims]`: the mean, κ, degrees of freedom and scale."""
    slot, column = slot[:, None], indices(part, _COLUMNS)[None, :]
    own, column = inside[:, None] & (column < dims), tl.minimum(column, dims - 1)
    prior += chain[:, None] * 4 * dims + column
    prior_mean, prior_kappa = tl.load(prior), tl.load(prior + dims)
    sums += slot * width
    count = tl.load(sums + tl.minimum(2 * dims + column, width - 1))  # with no missing cells, one count serves all
    kappa, total = prior_kappa + count, prior_kappa * prior_mean + tl.load(sums + column)
    scatter = tl.load(sums + dims + column) + prior_kappa * prior_mean * prior_mean - total * total / kappa
    scale = tl.load(prior + 3 * dims) + tl.where(scatter < 0, 0.0, scatter)
    root = tl.exp(log_gamma(key, slot, column, (tl.load(prior + 2 * dims) + count) / 2) / 2) * tl.sqrt(2 / scale)
    tl.store(roots + slot * dims + column, root, own)
    tl.store(means + slot * dims + column, total / kappa + normal(key, slot, column) / (root * tl.sqrt(kappa)), own)


class DiagonalBlock(FusedBlock[DiagonalForm]):
    def __init__(self, form: DiagonalForm, dtype: torch.dtype) -> None:
        self.terms, self.dims = form.terms.contiguous(), form.observed.shape[1]
        self.cells = form.terms[:, : self.dims].to(dtype).where(form.observed, torch.nan).contiguous()
        self.table_numbers, self.score_work = 3 * self.dims, _CELL_WORK * self.dims
        self.parts = tiles(self.dims, _COLUMNS.value)

    def tabulating(self, part: FactorState, tables: Tensor) -> SlotCall:
        given = part.clusters["mean"], part.clusters["root"], self.dims, tables
        return SlotCall.of(tabulate, given, self.parts, tables.shape[1], 2 * _COLUMNS.value)

    def scoring(self, tables: Tensor) -> RowCall:
        return RowCall(score, (self.cells, self.dims, tables))

    def moving(self, part: FactorState, tables: Tensor, noise: Tensor) -> tuple[RowCall, FactorState]:
        return RowCall(move, (self.terms, self.terms.shape[1], part.statistics)), part

    def prior(self, form: DiagonalForm, chains: int) -> tuple[Tensor, ...]:
        fields = form.mean, form.kappa, form.df, form.scale
        return (torch.cat([field.expand(chains, 1, self.dims) for field in fields], 1).contiguous(),)

    def drawing(self, part: FactorState, prior: tuple[Tensor, ...]) -> tuple[SlotCall, FactorState]:
        mean, root = (torch.empty_like(part.clusters[name]) for name in ("mean", "root"))
        given = part.statistics, self.terms.shape[1], *prior, self.dims, mean, root
        call = SlotCall.of(draw, given, self.parts, mean.shape[:2].numel(), 4 * _COLUMNS.value)
        return call, replace(part, clusters={"mean": mean, "root": root})
