"""Sufficient statistics by atomic sums in float64. On a GPU their order varies, and with it the last bits."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchslice.backends.triton.launching import indices, items_a_program, kernel, launch, padded, tiles
from torchslice.kernels.packing import PackedCodes
from torchslice.numerics.groups import Members

MAX_DIMS = 64
"""A tile holds a whole covariance matrix, and past this many columns it would not fit a program's registers."""
_PACKS = tl.constexpr(8)


@triton.jit
def add_moments(
    moments: tl.tensor, group: tl.tensor, cells: tl.tensor, sign: tl.tensor, counted: tl.tensor, dims: int
) -> None:
    """Add sign · [1, x][1, x]ᵀ to each `group`'s lower triangle. A line of the tile `cells` is one x."""
    column, cells = tl.arange(0, cells.shape[1])[None, :], cells.to(tl.float64)
    moments += group * (1 + dims) * (1 + dims)
    tl.atomic_add(moments, sign, counted, sem="relaxed")
    tl.atomic_add(moments + (1 + column) * (1 + dims), sign * cells, counted & (column < dims), sem="relaxed")
    for line in range(dims):
        signed = sign * tl.sum(tl.where(column == line, cells, 0.0), 1, keep_dims=True)
        place = (1 + line) * (1 + dims) + 1 + column
        tl.atomic_add(moments + place, signed * cells, counted & (column <= line), sem="relaxed")


@triton.jit
def add_levels(
    counts: tl.tensor,
    codes: tl.tensor,
    sign: tl.tensor,
    counted: tl.tensor,
    meanings: tl.tensor,
    packs: int,
    depth: int,
    levels: int,
) -> None:
    """Add `sign` to the count of each level that a row has. `counts`, `codes` and `counted` are `[entries, 1]`."""
    for low in range(0, packs, _PACKS):
        pack = low + tl.arange(0, _PACKS)[None, :]
        own = counted & (pack < packs)
        code = tl.load(codes + pack, own, other=0)
        for place in range(depth):
            level = tl.load(meanings + code * depth + place)
            tl.atomic_add(counts + level, sign, own & (level < levels), sem="relaxed")


@kernel
def sum_moments_kernel(
    rows: tl.tensor,
    groups: tl.tensor,
    signs: tl.tensor,
    entries: int,
    values: tl.tensor,
    dims: int,
    moments: tl.tensor,
    ENTRIES: tl.constexpr,
    DIMS: tl.constexpr,
) -> None:
    entry, column = indices(tl.program_id(0), ENTRIES)[:, None], tl.arange(0, DIMS)[None, :]
    inside = entry < entries
    row, group = tl.load(rows + entry, inside, other=0), tl.load(groups + entry, inside, other=0)
    cells = tl.load(values + row * (1 + dims) + 1 + column, column < dims, other=0.0)
    sign = tl.load(signs + entry, inside, other=0.0)
    add_moments(moments, group, cells, sign, sign != 0, dims)


@kernel
def count_levels_kernel(
    rows: tl.tensor,
    groups: tl.tensor,
    signs: tl.tensor,
    entries: int,
    codes: tl.tensor,
    meanings: tl.tensor,
    packs: int,
    depth: int,
    levels: int,
    counts: tl.tensor,
    ENTRIES: tl.constexpr,
) -> None:
    entry = indices(tl.program_id(0), ENTRIES)[:, None]
    inside = entry < entries
    row, group = tl.load(rows + entry, inside, other=0), tl.load(groups + entry, inside, other=0)
    sign = tl.load(signs + entry, inside, other=0.0)
    add_levels(counts + group * levels, codes + row * packs, sign, sign != 0, meanings, packs, depth, levels)


def _listed(members: Members) -> tuple[Tensor, Tensor, Tensor, int]:
    rows, groups = members.rows.long().contiguous(), members.groups.long().contiguous()
    return rows, groups, members.signs.double().contiguous(), len(members)


def mirrored(moments: Tensor, size: int) -> Tensor:
    """Flattened symmetric matrices from their lower triangles."""
    square = moments.unflatten(-1, (size, size))
    lower = torch.ones(size, size, dtype=torch.bool, device=moments.device).tril_()
    return square.where(lower, square.mT).flatten(-2)


def sum_moments(values: Tensor, members: Members) -> Tensor:
    dims = values.shape[1] - 1
    moments = values.new_zeros(members.count, (1 + dims) ** 2, dtype=torch.float64)
    entries = items_a_program(len(members), padded(dims))
    given = *_listed(members), values.contiguous(), dims, moments
    launch(sum_moments_kernel, tiles(len(members), entries), *given, ENTRIES=entries, DIMS=padded(dims))
    return mirrored(moments, 1 + dims)


def count_levels(packed: PackedCodes, members: Members) -> Tensor:
    counts, entries = packed.compute.zeros(members.count, packed.levels), items_a_program(len(members), _PACKS.value)
    sizes = packed.codes.shape[1], packed.meanings.shape[1], packed.levels
    given = *_listed(members), packed.codes, packed.meanings, *sizes, counts
    launch(count_levels_kernel, tiles(len(members), entries), *given, ENTRIES=entries)
    return counts
