"""Categorical columns in an inner sweep. The table holds each packed code's sum of log probabilities."""

from dataclasses import replace

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchslice.backends.triton.blocks import FusedBlock, RowCall, SlotCall
from torchslice.backends.triton.launching import indices, padded, tiles
from torchslice.backends.triton.statistics import add_levels
from torchslice.backends.triton.variates import log_gamma
from torchslice.factor import FactorState
from torchslice.kernels.forms import DirichletForm

_MIN_LOG = tl.constexpr(-1e4)
"""The log of a probability of 0 for any purpose, which still sums safely in float32."""
_CODES = tl.constexpr(32)
_LOOKUP_WORK = 8


@triton.jit
def tabulate(
    slot: tl.tensor,
    place: tl.tensor,
    inside: tl.tensor,
    part: tl.tensor,
    places: tl.tensor,
    logs: tl.tensor,
    meanings: tl.tensor,
    codes: int,
    depth: int,
    levels: int,
    table: tl.tensor,
) -> None:
    slot, place, code = slot[None, :], place[None, :], indices(part, _CODES)[:, None]
    total = tl.zeros([_CODES, slot.shape[1]], tl.float64)
    for at in range(depth):
        level = tl.load(meanings + code * depth + at, code < codes, other=levels)
        total += tl.load(logs + slot * levels + level, level < levels, other=0.0)
    tl.store(table + code * places + place, total, inside[None, :] & (code < codes))


@triton.jit
def look_up(
    scores: tl.tensor,
    chain: tl.tensor,
    row: tl.tensor,
    first_row: tl.tensor,
    place: tl.tensor,
    places: tl.tensor,
    codes: tl.tensor,
    packs: int,
    table: tl.tensor,
) -> tl.tensor:
    for pack in range(packs):
        scores += tl.load(table + tl.load(codes + row * packs + pack) * places + place)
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
    codes: tl.tensor,
    meanings: tl.tensor,
    packs: int,
    depth: int,
    levels: int,
    counts: tl.tensor,
) -> None:
    moved, own_codes = inside & (old != new), codes + row * packs
    add_levels(counts + old * levels, own_codes, -1.0, moved, meanings, packs, depth, levels)
    add_levels(counts + new * levels, own_codes, 1.0, moved, meanings, packs, depth, levels)


@triton.jit
def draw(
    slot: tl.tensor,
    inside: tl.tensor,
    part: tl.tensor,
    chain: tl.tensor,
    key: tl.tensor,
    counts: tl.tensor,
    concentration: tl.tensor,
    starts: tl.tensor,
    columns: int,
    levels: int,
    gammas: tl.tensor,
    logs: tl.tensor,
    LANES: tl.constexpr,
) -> None:
    """A part is `LANES` columns. Their levels' Gamma draws go to the scratch `gammas`, and are then normalised."""
    slot, inside, chain = slot[:, None], inside[:, None], chain[:, None]
    column = indices(part, LANES)[None, :]
    start = tl.load(starts + tl.minimum(column, columns))
    size = tl.load(starts + tl.minimum(column + 1, columns)) - start
    end, longest = tl.max(start + size), tl.max(size)
    for low in range(tl.min(start), end, LANES):
        level = low + tl.arange(0, LANES)[None, :]
        own = inside & (level < end)
        shape = tl.load(counts + slot * levels + level, own, other=0.0)
        shape += tl.load(concentration + chain * levels + level, own, other=0.0)
        tl.store(gammas + slot * levels + level, log_gamma(key, slot, level, shape), own)
    tl.debug_barrier()  # other threads of this program now read those

    first = slot * levels + start
    top = tl.load(gammas + first, inside & (size > 0), other=0.0)
    total = tl.zeros_like(top) + 1
    for at in range(1, longest):
        drawn = tl.load(gammas + first + at, inside & (at < size), other=float("-inf"))
        higher = tl.maximum(top, drawn)
        total, top = total * tl.exp(top - higher) + tl.exp(drawn - higher), higher
    log_total = tl.log(total)
    for at in range(longest):
        own = inside & (at < size)
        normalised = tl.load(gammas + first + at, own, other=0.0) - top - log_total
        tl.store(logs + first + at, tl.where(normalised < _MIN_LOG, _MIN_LOG, normalised), own)


class DirichletBlock(FusedBlock[DirichletForm]):
    def __init__(self, form: DirichletForm) -> None:
        packed = form.packed
        self.codes, self.meanings, self.levels = packed.codes, packed.meanings, packed.levels
        self.starts = packed.codes.new_tensor(packed.starts)
        self.packs, (self.table_numbers, self.depth) = self.codes.shape[1], self.meanings.shape
        self.score_work = _LOOKUP_WORK * self.packs

    def tabulating(self, part: FactorState, tables: Tensor) -> SlotCall:
        given = part.clusters["log_probabilities"], self.meanings, self.table_numbers, self.depth, self.levels, tables
        return SlotCall.of(tabulate, given, tiles(self.table_numbers, _CODES.value), tables.shape[1], _CODES.value)

    def scoring(self, tables: Tensor) -> RowCall:
        return RowCall(look_up, (self.codes, self.packs, tables))

    def moving(self, part: FactorState, tables: Tensor, noise: Tensor) -> tuple[RowCall, FactorState]:
        return RowCall(move, (self.codes, self.meanings, self.packs, self.depth, self.levels, part.statistics)), part

    def prior(self, form: DirichletForm, chains: int) -> tuple[Tensor, ...]:
        return (form.concentration.expand(chains, 1, self.levels).contiguous(),)

    def drawing(self, part: FactorState, prior: tuple[Tensor, ...]) -> tuple[SlotCall, FactorState]:
        gammas, logs = torch.empty_like(part.statistics), torch.empty_like(part.statistics)
        columns, lanes = len(self.starts) - 1, min(padded(self.levels), 32)
        given = part.statistics, *prior, self.starts, columns, self.levels, gammas, logs, tl.constexpr(lanes)
        call = SlotCall.of(draw, given, tiles(columns, lanes), logs.shape[:2].numel(), 4 * lanes)
        return call, replace(part, clusters={"log_probabilities": logs})
