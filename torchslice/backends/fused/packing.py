"""Scores and counts of packed categorical columns. The clusters lie in the lanes."""

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import kernel
from torchslice.backends.fused.lanes import LANES, load, load_some, store, store_some, transpose, zeros

SLOTS = 16
"""The clusters of one block of the table. In float32 they fill a cache line, which is one vector or two."""
_SECOND = SLOTS - LANES
_CELLS_A_BIN = 3
TILE = 2048
"""The rows that are taken together, so that their sums stay in the cache beside one group's part of the table."""


@kernel
def fill_table(low: int, high: int, values: ndarray, meanings: ndarray, table: ndarray) -> None:
    """`table` `[blocks, codes, SLOTS]` gets each code's sum of `values` `[slots, levels]`, for a range of codes."""
    slots, levels = values.shape
    by_level = np.zeros((levels + 1, SLOTS), table.dtype)
    for block in range(len(table)):
        for slot in range(min(SLOTS, slots - block * SLOTS)):
            for level in range(levels):
                by_level[level, slot] = values[block * SLOTS + slot, level]
        for code in range(low, high):
            for at in range(0, SLOTS, LANES):
                total = zeros(table)
                for place in range(meanings.shape[1]):
                    total += load(by_level, (meanings[code, place], at))
                store(table, (block, code, at), total)


@kernel
def add_lookups(low: int, high: int, start: int, codes: ndarray, table: ndarray, out: ndarray) -> None:
    """For a range of the pairs of a block and a tile. A block's tiles follow each other, while its table is in cache.

    `codes` is `[groups, rows, packs]`, and the rows of `out` begin at row `start` of it.
    """
    rows, tiles = out.shape[1], -(-out.shape[1] // TILE)
    sums, square = np.zeros((min(TILE, rows) + LANES, SLOTS), out.dtype), np.empty((LANES, LANES), out.dtype)
    for item in range(low, high):
        block, first = item // tiles, item % tiles * TILE
        count, last = min(rows - first, TILE), np.uintp(start + rows - 1)
        for group in range(len(codes)):
            # Four rows at a time keep several loads under way. Past the end, the last row is repeated.
            for at in range(0, count, 4):
                row = start + first + at
                i, j = np.uintp(row), min(np.uintp(row + 1), last)
                k, m = min(np.uintp(row + 2), last), min(np.uintp(row + 3), last)
                a = b = c = d = e = f = g = h = zeros(out)
                if group:
                    a, e = load(sums, (at, 0)), load(sums, (at, _SECOND))
                    b, f = load(sums, (at + 1, 0)), load(sums, (at + 1, _SECOND))
                    c, g = load(sums, (at + 2, 0)), load(sums, (at + 2, _SECOND))
                    d, h = load(sums, (at + 3, 0)), load(sums, (at + 3, _SECOND))
                for pack in range(codes.shape[2]):
                    p, q = codes[group, i, pack], codes[group, j, pack]
                    r, s = codes[group, k, pack], codes[group, m, pack]
                    a, e = a + load(table, (block, p, 0)), e + load(table, (block, p, _SECOND))
                    b, f = b + load(table, (block, q, 0)), f + load(table, (block, q, _SECOND))
                    c, g = c + load(table, (block, r, 0)), g + load(table, (block, r, _SECOND))
                    d, h = d + load(table, (block, s, 0)), h + load(table, (block, s, _SECOND))
                store(sums, (at, 0), a)
                store(sums, (at + 1, 0), b)
                store(sums, (at + 2, 0), c)
                store(sums, (at + 3, 0), d)
                if _SECOND:
                    store(sums, (at, _SECOND), e)
                    store(sums, (at + 1, _SECOND), f)
                    store(sums, (at + 2, _SECOND), g)
                    store(sums, (at + 3, _SECOND), h)
        for slot in range(block * SLOTS, min((block + 1) * SLOTS, len(out)), LANES):
            for at in range(0, count, LANES):
                for lane in range(LANES):
                    store(square, (lane, 0), load(sums, (at + lane, slot % SLOTS)))
                transpose(square, square)
                for lane in range(min(LANES, len(out) - slot)):
                    place = (slot + lane, first + at)
                    store_some(out, place, count - at, load_some(out, place, count - at) + load(square, (lane, 0)))


@kernel
def count_levels(
    codes: ndarray, meanings: ndarray, rows: ndarray, groups: ndarray, signs: ndarray, out: ndarray
) -> None:
    """Where the entries are many, whole codes are counted first, and each is then decoded once for its group."""
    whole = len(rows) * codes.shape[1] > _CELLS_A_BIN * len(out) * len(meanings)
    bins = np.zeros((len(out) if whole else 0, len(meanings)))
    for entry in range(len(rows)):
        row, group, sign = np.uintp(rows[entry]), np.uintp(groups[entry]), signs[entry]
        if whole:
            for pack in range(codes.shape[1]):
                bins[group, np.uintp(codes[row, pack])] += sign
            continue
        for pack in range(codes.shape[1]):
            code = np.uintp(codes[row, pack])
            for place in range(meanings.shape[1]):
                out[group, np.uintp(meanings[code, place])] += sign
    for owner in range(len(bins)):
        for each in range(len(meanings)):
            for place in range(meanings.shape[1]):
                out[owner, np.uintp(meanings[each, place])] += bins[owner, each]


@kernel
def lookup_each(
    low: int, high: int, codes: ndarray, meanings: ndarray, values: ndarray, rows: ndarray, out: ndarray
) -> None:
    """For a range of chains, the sums of their `values` `[chains, levels + 1]` over the cells of their own `rows`."""
    table = np.empty(len(meanings), out.dtype)
    for chain in range(low, high):
        for code in range(len(meanings)):
            table[code] = 0
            for place in range(meanings.shape[1]):
                table[code] += values[chain, np.uintp(meanings[code, place])]
        for at in range(rows.shape[1]):
            row, even, odd = np.uintp(rows[chain, at]), 0.0, 0.0
            for pack in range(codes.shape[1]):
                even, odd = odd, even + table[np.uintp(codes[row, pack])]  # two sums, so that neither waits
            out[chain, at] = even + odd
