"""Scores and counts of packed categorical columns. The clusters lie in the lanes."""

import numpy as np
from numpy import ndarray

from torchslice.kernels.fused.building import kernel
from torchslice.kernels.fused.lanes import LANES, load, load_some, store, store_some, transpose, zeros


@kernel
def fill_table(low: int, high: int, values: ndarray, meanings: ndarray, table: ndarray) -> None:
    """`table` `[blocks, codes, LANES]` gets each code's sum of `values` `[slots, levels]`, for a range of codes."""
    slots, levels = values.shape
    by_level = np.empty((levels + 1, LANES), table.dtype)
    for block in range(len(table)):
        for level in range(levels + 1):
            store(by_level, (level, 0), zeros(table))
        for lane in range(min(LANES, slots - block * LANES)):
            for level in range(levels):
                by_level[level, lane] = values[block * LANES + lane, level]
        for code in range(low, high):
            total = zeros(table)
            for place in range(meanings.shape[1]):
                total += load(by_level, (meanings[code, place], 0))
            store(table, (block, code, 0), total)


@kernel
def add_lookups(low: int, high: int, codes: ndarray, table: ndarray, out: ndarray) -> None:
    square = np.empty((LANES, LANES), out.dtype)
    for block in range(len(table)):
        for first in range(low, high, LANES):
            # Four rows at a time keep several loads under way. Past the end, the last row is repeated.
            for lane in range(0, LANES, 4):
                row = first + lane
                i, j, k, m = min(row, high - 1), min(row + 1, high - 1), min(row + 2, high - 1), min(row + 3, high - 1)
                a = b = c = d = zeros(out)
                for pack in range(codes.shape[1]):
                    a += load(table, (block, codes[i, pack], 0))
                    b += load(table, (block, codes[j, pack], 0))
                    c += load(table, (block, codes[k, pack], 0))
                    d += load(table, (block, codes[m, pack], 0))
                store(square, (lane, 0), a)
                store(square, (lane + 1, 0), b)
                store(square, (lane + 2, 0), c)
                store(square, (lane + 3, 0), d)
            transpose(square)
            for lane in range(min(LANES, len(out) - block * LANES)):
                place = (block * LANES + lane, first)
                store_some(out, place, high - first, load_some(out, place, high - first) + load(square, (lane, 0)))


@kernel
def count_levels(
    codes: ndarray, meanings: ndarray, rows: ndarray, groups: ndarray, signs: ndarray, out: ndarray
) -> None:
    for entry in range(len(rows)):
        row, group, sign = np.uintp(rows[entry]), np.uintp(groups[entry]), signs[entry]
        for pack in range(codes.shape[1]):
            code = np.uintp(codes[row, pack])
            for place in range(meanings.shape[1]):
                out[group, np.uintp(meanings[code, place])] += sign
