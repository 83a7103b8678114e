"""Every row's squared Mahalanobis distance from every cluster: the costly part of a full covariance.

A cluster is its whitening matrix W = [-Rμ, R], which takes a row v = [1, x] to a standard normal.
The distance |Wv|² is also vᵀ(WᵀW)v, which is linear in the products of pairs of v's entries. As a
matrix product this expanded form takes half the arithmetic, but its terms cancel for a cluster that
is tight beside its distance from the origin. So the torch form expands only the other clusters.
The fused form skips the zeros of the triangle R, and so needs no expansion.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchslice.kernels.dispatch import compilable, kernel
from torchslice.numerics.device import Compute
from torchslice.numerics.linalg import invert, matmul

Pass = Callable[[slice, Tensor], None]
"""Adds a term for each of a slice of rows to a contiguous tensor `[slots, rows]`."""

_MAX_EXPANDED_DIMS = 64
"""Past this, a row's pairs of entries take more memory than its whitened values."""
_MAX_ROUNDING = 2.0**-13
"""The typical error in nats that cancellation may cause. It is what float32 loses in a score of -1,000 in any case."""
_BAND = 64
"""The rows of W that go into one product."""


def in_turn(*passes: Pass) -> Pass:
    """One pass that adds the terms of all of `passes`."""

    def add(rows: slice, out: Tensor) -> None:
        for each in passes:
            each(rows, out)

    return add


def on_slots(inner: Pass, slots: Tensor, dtype: torch.dtype | None = None) -> Pass:
    """A pass over all slots from one over the listed `slots`, which computes in `dtype` if that is given."""

    def add(rows: slice, out: Tensor) -> None:
        own = out.new_zeros(len(slots), out.shape[1], dtype=dtype)
        inner(rows, own)
        out.index_add_(0, slots, own.to(out.dtype))

    return add


def whitening(mean: Tensor, root: Tensor) -> Tensor:
    """W `[..., dims, 1 + dims]`."""
    return torch.cat([matmul(-root, mean[..., None]), root], -1)


def is_loose(mean: Tensor, root: Tensor, dtype: torch.dtype) -> Tensor:
    """`[slots]`: whether the terms of the expanded distance of a cluster's own rows are small enough for `dtype`."""
    second_moments = mean.square() + invert(root).square().sum(2)
    terms = matmul(root, mean[..., None]).square().sum((1, 2)) + (root.square().sum(1) * second_moments).sum(1)
    return terms < _MAX_ROUNDING / torch.finfo(dtype).eps


@compilable
def squared_norms(band: Tensor, values: Tensor) -> Tensor:
    """|Wv|² `[slots, rows]`, from some rows of each W, `band` `[slots, height, size]`, and `values` `[rows, size]`."""
    return (band.flatten(0, 1) @ values.T).square().unflatten(0, band.shape[:2]).sum(1)


class Distances:
    def __init__(self, values: Tensor, compute: Compute) -> None:
        """`values` are the rows v, `[rows, 1 + dims]`."""
        self.values, self.compute, self.size = values, compute, values.shape[1]

    @kernel
    def distance_pass(self, mean: Tensor, root: Tensor, constant: Tensor) -> Pass:
        """Adds `constant` `[slots]` less half the distance from `mean` `[slots, dims]`, in the dtype of `constant`.

        The torch form takes one host sync to find the tight clusters, unless syncs must be avoided.
        """
        matrices = whitening(mean, root)
        if self.size - 1 > _MAX_EXPANDED_DIMS or self.values.requires_grad or not self.compute.may_sync:
            return self._whitened(matrices, constant)
        loose = is_loose(mean, root, constant.dtype)
        tight = (~loose).nonzero()[:, 0]
        if 2 * len(tight) > len(loose):
            return self._whitened(matrices, constant)
        expanded = self._expanded(matmul(matrices.mT, matrices).where(loose[:, None, None], 0.0), constant)
        if not len(tight):
            return expanded
        whitened = self._whitened(matrices[tight], constant.new_zeros(len(tight)))
        return in_turn(expanded, on_slots(whitened, tight))

    def _whitened(self, matrices: Tensor, constant: Tensor) -> Pass:
        # A band of the triangle's rows needs only the leading columns.
        bands = [
            matrices[:, low : low + _BAND, : low + _BAND + 1].to(constant.dtype).contiguous()
            for low in range(0, self.size - 1, _BAND)
        ]

        def add(rows: slice, out: Tensor) -> None:
            values = self.values[rows].to(constant.dtype)
            out.add_(constant[:, None])
            for chunk in self.compute.chunks(len(values), bands[0][..., 0].numel(), 2**19):
                for band in bands:
                    out[:, chunk].sub_(squared_norms(band, values[chunk, : band.shape[2]]), alpha=0.5)

        return add

    @cached_property
    def _wrapped(self) -> Tensor:
        """The entries of v along the first axis, with the first half again at the end."""
        return torch.cat([self.values.T, self.values.T[: self.size // 2]])

    @cached_property
    def _pairs(self) -> tuple[Tensor, Tensor]:
        """Where each pair lies in a flattened matrix, and how many entries of a symmetric matrix it stands for.

        Entry i is paired with entry i + s, counted round a circle, for every s up to half the circle.
        """
        entry, shift = self.compute.arange(self.size), self.compute.arange(self.size // 2 + 1)[:, None]
        counts = 1 + (2 * shift % self.size > 0).expand(-1, self.size)
        return (entry * self.size + (entry + shift) % self.size).flatten(), counts.flatten()

    def _expanded(self, gram: Tensor, constant: Tensor) -> Pass:
        places, counts = self._pairs
        coefficients = (gram.flatten(1).index_select(1, places) * counts).to(constant.dtype)

        def add(rows: slice, out: Tensor) -> None:
            wrapped = self._wrapped[:, rows].to(constant.dtype)
            out.add_(constant[:, None])
            for chunk in self.compute.chunks(wrapped.shape[1], len(places), 2**19):
                some = wrapped[:, chunk]
                pairs = some.unfold(0, self.size, 1).mT * some[: self.size]
                out[:, chunk].sub_(coefficients @ pairs.flatten(0, 1), alpha=0.5)

        return add
