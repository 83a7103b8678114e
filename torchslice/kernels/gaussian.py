"""The passes over rows for a Gaussian with a full covariance: log densities, and the moments of groups of rows."""

import functools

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
        if self.missing_cells is None or dtype == torch.float64:
            return self._adder(mean, root, dtype)
        if not self.compute.may_sync:
            return self._for_slots(mean, root, self.compute.arange(len(mean)), torch.float64)
        loose = is_loose(mean, root, dtype)
        order, count = loose.argsort(descending=True, stable=True), int(loose.sum())
        if count == len(mean):
            return self._adder(mean, root, dtype)
        groups = ((order[:count], dtype), (order[count:], torch.float64))
        return in_turn(*(self._for_slots(mean, root, slots, precision) for slots, precision in groups if len(slots)))

    def _for_slots(self, mean: Tensor, root: Tensor, slots: Tensor, dtype: torch.dtype) -> Pass:
        return on_slots(self._adder(mean[slots], root[slots], dtype), slots, dtype)

    def _adder(self, mean: Tensor, root: Tensor, dtype: torch.dtype) -> Pass:
        constant = (log_diagonal(root) - mean.shape[1] / 2 * LOG_2PI).to(dtype)
        add_complete, missing = self.distances.distance_pass(mean, root, constant), self.missing_cells
        return add_complete if missing is None else in_turn(add_complete, missing.correction_pass(mean, root, dtype))
