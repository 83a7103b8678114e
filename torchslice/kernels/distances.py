"""Every row's squared Mahalanobis distance from every cluster: the costly part of a full covariance.

A cluster is its whitening matrix W = [-Rμ, R], which takes a row v = [1, x] to a standard normal.
The distance |Wv|² is also vᵀ(WᵀW)v, which is linear in the products of pairs of v's entries. That
form takes half the arithmetic, but its terms cancel for a cluster that is tight beside its distance
from the origin. So each cluster takes the quick form only where rounding does it no harm.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchslice.numerics.device import Compute
from torchslice.numerics.linalg import invert

Pass = Callable[[slice, Tensor], None]
"""Subtracts half the distances of a slice of rows from a tensor `[slots, rows]`."""

_MAX_EXPANDED_DIMS = 64
"""Past this, the pairs of even a few rows leave the cache."""
_MAX_ROUNDING = 2.0**-13
"""The typical error in nats that the quick form may have. It is what float32 loses in a score of -1,000 in any case."""
_BAND = 64
_PIECE = (416, 1664)
"""The fewest and most rows in one product on the CPU. Past the most, it leaves the cache."""


def whitening(mean: Tensor, root: Tensor) -> Tensor:
    """W `[..., dims, 1 + dims]`."""
    return torch.cat([-root @ mean[..., None], root], -1)


class Distances:
    def __init__(self, values: Tensor, compute: Compute) -> None:
        """`values` are the rows v, `[rows, 1 + dims]`."""
        self.values, self.compute, self.size = values, compute, values.shape[1]

    def subtractor(self, mean: Tensor, root: Tensor) -> Pass:
        """For `mean` `[slots, dims]` and its `root`. One host sync, for the clusters that are tight."""
        matrices = whitening(mean, root)
        if self.size - 1 > _MAX_EXPANDED_DIMS or self.values.requires_grad:
            return self._whitened(matrices)
        gram = matrices.mT @ matrices
        diagonal = gram.diagonal(dim1=1, dim2=2)
        # The size of the terms that cancel, for a row of the cluster itself.
        terms = diagonal[:, 0] + (diagonal[:, 1:] * (mean.square() + invert(root).square().sum(2))).sum(1)
        loose = terms * torch.finfo(self.compute.dtype).eps < _MAX_ROUNDING
        tight = (~loose).nonzero()[:, 0]
        if 2 * len(tight) > len(loose):
            return self._whitened(matrices)
        quick = self._expanded(gram.where(loose[:, None, None], 0.0))
        if not len(tight):
            return quick
        careful = self._whitened(matrices[tight])

        def subtract(rows: slice, out: Tensor) -> None:
            quick(rows, out)
            own = self.compute.buffer("tight", len(tight), out.shape[1]).zero_()
            careful(rows, own)
            out.index_add_(0, tight, own)

        return subtract

    def _pieces(self, rows: int, width: int) -> Iterator[tuple[slice, int]]:
        """Slices of the rows, each with its number of shares. A thread keeps its share in its own cache."""
        threads = torch.get_num_threads() if self.compute.device.type == "cpu" else 1
        elements = min(width * max(2**20 // width, _PIECE[0]), max(width * _PIECE[1], 2**18), 2**22)
        for piece in self.compute.chunks(rows, width, elements):
            yield piece, math.gcd(piece.stop - piece.start, 16, threads)

    def _whitened(self, matrices: Tensor) -> Pass:
        # A band of the triangle's rows needs only the leading columns.
        bands = [
            matrices[:, low : low + _BAND, : low + _BAND + 1].flatten(0, 1).to(self.compute.dtype)
            for low in range(0, self.size - 1, _BAND)
        ]

        def squares(band: Tensor, values: Tensor) -> Tensor:
            if values.requires_grad:
                return (band @ values.mT).square()
            buffer = self.compute.buffer("lines", len(values), len(band), values.shape[1])
            return torch.bmm(band.expand(len(values), -1, -1), values.mT, out=buffer).square_()

        def subtract(rows: slice, out: Tensor) -> None:
            values = self.values[rows]
            for piece, shares in self._pieces(len(values), len(bands[0])):
                some = values[piece].unflatten(0, (shares, -1))
                for band in bands:
                    distances = squares(band, some[..., : band.shape[1]]).unflatten(1, (len(out), -1)).sum(2)
                    out[:, piece].unflatten(1, (shares, -1)).sub_(distances.transpose(0, 1), alpha=0.5)

        return subtract

    @cached_property
    def _wrapped(self) -> Tensor:
        """The entries of v as lines, with the first half again at the end."""
        return torch.cat([self.values.T, self.values.T[: self.size // 2]])

    @cached_property
    def _pairs(self) -> tuple[Tensor, Tensor]:
        """Entry i is paired with i + s, round the circle, for s up to half of it. Gives the places of
        those pairs in a flattened matrix, and how many entries of a symmetric one each stands for."""
        entry, shift = self.compute.arange(self.size), self.compute.arange(self.size // 2 + 1)[:, None]
        counts = 1 + (2 * shift % self.size > 0).expand(-1, self.size)
        return (entry * self.size + (entry + shift) % self.size).flatten(), counts.flatten()

    def _expanded(self, gram: Tensor) -> Pass:
        places, counts = self._pairs
        coefficients = (gram.flatten(1).index_select(1, places) * counts).to(self.compute.dtype)

        def subtract(rows: slice, out: Tensor) -> None:
            wrapped = self._wrapped[:, rows]
            for piece, shares in self._pieces(wrapped.shape[1], len(places)):
                some = wrapped[:, piece].unflatten(1, (shares, -1)).transpose(0, 1)
                shifted = some.unfold(1, self.size, 1).mT
                pairs = torch.mul(shifted, some[:, None, : self.size], out=self.compute.buffer("lines", *shifted.shape))
                distances = torch.bmm(coefficients.expand(shares, -1, -1), pairs.flatten(1, 2))
                out[:, piece].unflatten(1, (shares, -1)).sub_(distances.transpose(0, 1), alpha=0.5)

        return subtract
