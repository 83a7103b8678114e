"""The passes over rows for a Gaussian with a full covariance: log densities, and the moments of groups of rows."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchslice.kernels.dispatch import kernel
from torchslice.kernels.distances import Distances, Pass, in_turn, is_loose, on_slots
from torchslice.kernels.missing import MissingCells
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, group_moments
from torchslice.numerics.linalg import log_diagonal
from torchslice.numerics.logs import LOG_2PI
from torchslice.numerics.threads import threads_for


@kernel
def sum_moments(values: Tensor, members: Members, compute: Compute) -> Tensor:
    """Σ sign · vvᵀ for each group in float64, `[groups, size²]`, where v are rows of `values` `[rows, size]`."""
    size = values.shape[1]
    with threads_for(len(members) * size * size / 16):
        chunks = members.chunks(compute, size, 2**20)
        moments = (group_moments(values.index_select(0, some.rows), some) for some in chunks)
        return functools.reduce(Tensor.add_, moments) if len(members) else compute.zeros(members.count, size * size)


def _log_peak(root: Tensor) -> Tensor:
    return log_diagonal(root) - root.shape[1] / 2 * LOG_2PI


class GaussianDensities:
    def __init__(self, values: Tensor, observed: Tensor, compute: Compute) -> None:
        """`values` is `[rows, 1 + dims]`: a 1, and then the cells with 0 where not `observed`."""
        self.values, self.compute, self.distances = values, compute, Distances(values, compute)
        self.missing_cells = None if bool(observed.all()) else MissingCells(values, observed, compute)

    def adder(self, mean: Tensor, root: Tensor) -> Pass:
        """For `mean` `[slots, dims]` and the `root` of each precision.

        With missing cells in float32, the tight clusters are scored in float64. Finding them takes a
        host sync. Where that must be avoided, all clusters are scored in float64.
        """
        dtype = self.compute.dtype
        if self.missing_cells is not None and dtype != torch.float64 and not self.compute.may_sync:
            return self._for_slots(mean, root, self.compute.arange(len(mean)), torch.float64)
        if not (apart := self._loose_and_tight(mean, root)):
            return self._adder(mean, root, dtype)
        groups = zip(apart, (dtype, torch.float64), strict=True)
        return in_turn(*(self._for_slots(mean, root, slots, precision) for slots, precision in groups if len(slots)))

    def parts(self, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor, list[Pass]]:
        """The scores as a constant for each slot, less half the distances under some roots, plus any further passes.

        Those add the terms of the missing cells, and the whole score of a tight cluster, whose root is then 0.
        """
        dtype, cells, constant = self.compute.dtype, self.missing_cells, _log_peak(root)
        if cells is None or not (apart := self._loose_and_tight(mean, root)):
            return constant, root, [cells.correction_pass(mean, root, dtype)] if cells else []
        loose, tight = apart
        passes = [self._for_slots(mean, root, tight, torch.float64)]
        if len(loose):
            passes.append(on_slots(cells.correction_pass(mean[loose], root[loose], dtype), loose))
        return constant.index_fill(0, tight, 0.0), root.index_fill(0, tight, 0.0), passes

    def _loose_and_tight(self, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor] | None:
        """The slots of each kind, if any is too tight for the run's dtype. With missing cells, one host sync."""
        if self.missing_cells is None or self.compute.dtype == torch.float64:
            return None
        loose = is_loose(mean, root, self.compute.dtype)
        order, count = loose.argsort(descending=True, stable=True), int(loose.sum())
        return None if count == len(mean) else (order[:count], order[count:])

    def _for_slots(self, mean: Tensor, root: Tensor, slots: Tensor, dtype: torch.dtype) -> Pass:
        return on_slots(self._adder(mean[slots], root[slots], dtype), slots, dtype)

    def _adder(self, mean: Tensor, root: Tensor, dtype: torch.dtype) -> Pass:
        constant = _log_peak(root).to(dtype)
        add_complete, missing = self.distances.distance_pass(mean, root, constant), self.missing_cells
        return add_complete if missing is None else in_turn(add_complete, missing.correction_pass(mean, root, dtype))


@dataclass(frozen=True)
class GaussianScorer:
    """Adds the log densities to scores `[chains, clusters, rows]`. A back end may instead take their `parts`."""

    densities: GaussianDensities
    mean: Tensor
    root: Tensor
    """With the chains and their clusters along one axis."""

    @functools.cached_property
    def _add(self) -> Pass:
        return self.densities.adder(self.mean, self.root)

    def __call__(self, rows: slice, out: Tensor) -> None:
        self._add(rows, out.flatten(0, 1))
