"""Several categorical columns as one code, so that a row needs a few look-ups and not one a column.

All levels of all columns lie on one axis of length `levels`. The index `levels` itself stands for
a missing cell or for padding, and always carries the value 0.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchslice.kernels.dispatch import compilable, kernel
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, sum_by

_MAX_COLUMNS = 6
_MAX_CODES = 24_000
_MAX_DENSE = 2**17


def _plan(radices: Sequence[int], rows: int) -> list[list[int]]:
    """Consecutive columns, as many as keep the look-up table cheap beside the rows and within the cache."""
    most = min(max(rows // 24, 32), 256)
    while True:
        packs: list[list[int]] = [[]]
        sizes = [1]
        for column, radix in enumerate(radices):
            if packs[-1] and (sizes[-1] * radix > most or len(packs[-1]) == _MAX_COLUMNS):
                packs.append([])
                sizes.append(1)
            packs[-1].append(column)
            sizes[-1] *= radix
        if sum(sizes) <= _MAX_CODES or most <= 32:
            return packs
        most //= 2


@compilable
def add_lookups(codes: Tensor, table: Tensor, out: Tensor) -> None:
    out.add_(embedding_bag(codes, table, mode="sum")[:, : len(out)].T)


class PackedCodes:
    def __init__(self, codes: Sequence[Tensor], sizes: Sequence[int], compute: Compute) -> None:
        """`codes` holds each column's level indices on the CPU, -1 where missing, out of `sizes` levels."""
        self.compute, self.levels = compute, sum(sizes)
        self.starts = starts = [0, *torch.tensor(sizes, device="cpu").cumsum(0).tolist()]
        """Where each column's levels begin."""
        radices = [size + (int(column.min()) < 0) for size, column in zip(sizes, codes, strict=True)]
        self.has_missing = radices != list(sizes)
        packs = _plan(radices, len(codes[0]))
        depth = max(map(len, packs))
        packed = torch.empty(len(packs), len(codes[0]), dtype=torch.int32, device="cpu")
        meanings, offset = [], 0
        for code, pack in zip(packed, packs, strict=True):
            joint = np.arange(math.prod(radices[column] for column in pack))
            meaning, stride = np.full((len(joint), depth), self.levels), 1
            code.fill_(offset)
            for place, column in enumerate(pack):
                digit, radix = joint // stride % radices[column], radices[column]
                meaning[:, place] = np.where(digit < sizes[column], digit + starts[column], self.levels)
                cells = codes[column].int()
                code.add_(cells.remainder(radix) if radix > sizes[column] else cells, alpha=stride)
                stride *= radix
            meanings.append(meaning)
            offset += len(joint)
        self.codes = packed.T.contiguous().to(compute.device)
        """`[rows, packs]`"""
        self.meanings = torch.from_numpy(np.concatenate(meanings)).to(compute.device)
        """`[codes, depth]`: the levels that each code stands for."""
        self.decoder = None
        """The same as a matrix of indicators, where that is small."""
        if len(self.meanings) * self.levels <= _MAX_DENSE:
            self.decoder = compute.zeros(len(self.meanings), self.levels + 1).scatter_(1, self.meanings, 1.0)

    def _table(self, values: Tensor) -> Tensor:
        """Each code's sums of `values` `[tables, levels]`, as `[codes, tables]` with padding."""
        # The vectorised look-up is many times slower at a width that is no multiple of 8.
        padded = pad(values.T.to(self.compute.dtype), (0, -len(values) % 8, 0, 1)).contiguous()
        return embedding_bag(self.meanings, padded, mode="sum")

    @kernel
    def lookup_pass(self, values: Tensor) -> Callable[[slice, Tensor], None]:
        """From `values` `[tables, levels]`, a function that adds the sums of some rows to a tensor `[tables, rows]`."""
        table = self._table(values)
        return lambda rows, out: add_lookups(self.codes[rows], table, out)

    @kernel
    def lookup_each(self, values: Tensor, rows: Tensor) -> Tensor:
        """Each chain's sums of its own `values` `[chains, levels]`, for its own `rows` `[chains, size]`."""
        table = pad(values, (0, 1))[:, self.meanings].sum(-1)
        codes = self.codes.index_select(0, rows.flatten()).view(len(rows), -1)
        return table.gather(1, codes.long()).view(*rows.shape, -1).sum(-1)

    def _unpack(self, rows: Tensor) -> Tensor:
        codes = self.codes.index_select(0, rows).flatten()
        return self.meanings.index_select(0, codes).view(len(rows), -1)

    def by_column(self) -> Tensor:
        """Every cell's level, `[rows, columns]`, and -1 where it is missing."""
        levels = self._unpack(self.compute.arange(len(self.codes)))
        columns = torch.bucketize(levels, levels.new_tensor(self.starts[1:]), right=True)
        return levels.new_full((len(levels), len(self.starts)), -1).scatter_(1, columns, levels)[:, :-1]

    def indicators(self, rows: Tensor) -> Tensor:
        """One-hot rows, `[chains, size, levels]`."""
        hot = torch.zeros(rows.numel(), self.levels + 1, dtype=self.compute.dtype, device=rows.device)
        return hot.scatter_(1, self._unpack(rows.flatten()), 1.0).view(*rows.shape, -1)[..., :-1]

    @kernel
    def count_levels(self, members: Members) -> Tensor:
        """Each group's count of every level, `[groups, levels]`."""
        (codes, depth), packs = self.meanings.shape, self.codes.shape[1]
        # Counting whole codes pays once there are more cells than entries in their histograms.
        whole = len(members) * packs * (1 if self.decoder is None else depth) > members.count * codes
        bins = codes if whole else self.levels + 1
        counts = self.compute.zeros(members.count * bins)
        for some in members.chunks(self.compute, packs * (1 if whole else depth)):
            cells = self.codes.index_select(0, some.rows) if whole else self._unpack(some.rows)
            places = torch.add(cells, some.groups[:, None], alpha=bins)
            counts.scatter_add_(0, places.flatten(), some.signs[:, None].expand_as(places).flatten())
        counts = counts.view(members.count, bins)
        if whole and self.decoder is not None:
            counts = counts @ self.decoder
        elif whole:
            counts = sum_by(counts.repeat(1, depth), self.meanings.T.flatten(), self.levels + 1)
        return counts[:, :-1]
