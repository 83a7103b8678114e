"""The kernel of `kernels/births.py`. A program takes some rows of one chain."""

import torch
import triton.language as tl
from torch import Tensor

from torchslice.backends.triton.launching import indices, items_a_program, kernel, launch, tiles
from torchslice.kernels.births import Choices, Openings


@kernel
def births_kernel(
    labels: tl.tensor,
    sizes: tl.tensor,
    choices: Choices,
    openings: Openings,
    start: int,
    window: int,
    rows: int,
    width: int,
    born: tl.tensor,
    joins: tl.tensor,
    counts: tl.tensor,
    ROWS: tl.constexpr,
) -> None:
    blocks = (rows + ROWS - 1) // ROWS
    chain, row = (tl.program_id(0) // blocks).to(tl.int64), indices(tl.program_id(0) % blocks, ROWS)
    at, inside = chain * rows + row, row < rows
    own = chain * width + tl.load(labels + at, inside, other=0)
    pick, single = chain * width + tl.load(choices.picks + at, inside, other=0), tl.load(sizes + own) == 1

    place, may_open = chain * window + row - start, (row >= start) & (row < start + window)
    odds = tl.load(openings.log_densities + place, may_open) - tl.load(choices.log_totals + at, may_open)
    chance = 1 / (1 + tl.exp(-odds.to(tl.float64) - tl.load(openings.log_rate + chain)))
    alone = tl.where(may_open, tl.load(openings.uniform + place, may_open) < chance, single)
    priority = tl.load(choices.priorities + at, inside)
    movable = priority < tl.load(choices.anchors + own)
    opens = inside & alone & movable
    moves = inside & (alone == 0) & (movable | single) & (priority < tl.load(choices.anchors + pick))
    tl.store(born + at, opens, inside)
    tl.store(joins + at, moves, inside)

    births = tl.sum(opens.to(tl.int64), 0)
    clusters = births - tl.sum((moves & single).to(tl.int64), 0)
    if tl.program_id(0) % blocks == 0:
        for first in range(0, width, ROWS):
            slot = first + tl.arange(0, ROWS)
            clusters += tl.sum((tl.load(sizes + chain * width + slot, slot < width, other=0.0) > 0).to(tl.int64), 0)
    tl.atomic_add(counts + chain, births, births != 0, sem="relaxed")
    tl.atomic_add(counts + tl.num_programs(0) // blocks + chain, clusters, clusters != 0, sem="relaxed")


def choose_births(
    labels: Tensor, sizes: Tensor, choices: Choices, openings: Openings, start: int
) -> tuple[Tensor, Tensor, Tensor]:
    (chains, rows), each = labels.shape, items_a_program(labels.shape[1], 1, 256)
    born, joins = (labels.new_empty(chains, rows, dtype=torch.bool) for _ in range(2))
    counts, openings = labels.new_zeros(2, chains), Openings(openings[0].expand(chains, -1), *openings[1:])
    given = (type(own)(*map(Tensor.contiguous, own)) for own in (choices, openings))
    shape = start, openings.uniform.shape[1], rows, sizes.shape[1]
    arguments = labels.contiguous(), sizes.contiguous(), *given, *shape, born, joins, counts
    launch(births_kernel, chains * tiles(rows, each), *arguments, ROWS=each)
    return born, joins, counts
