"""The kernels of the `triton` back end. Each method takes the arguments of the torch form of its name in `kernels/`."""

from torch import Tensor

from torchslice.backends.base import Backend
from torchslice.backends.triton import statistics
from torchslice.backends.triton.launching import INTERPRETED
from torchslice.backends.triton.parameters.forms import ParameterSteps
from torchslice.kernels.dispatch import KERNELS
from torchslice.kernels.packing import PackedCodes
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, count_labels


class TritonBackend(ParameterSteps, Backend):
    device_types = ("cuda", "cpu") if INTERPRETED else ("cuda",)

    def list_moves(self, before: Tensor, after: Tensor, sizes: Tensor, may_sync: bool) -> tuple[Members | None, Tensor]:
        """No list, as its length would take a host sync. The statistics are summed afresh."""
        return None, count_labels(after, sizes.shape[1])

    def count_levels(self, packed: PackedCodes, members: Members) -> Tensor:
        return statistics.count_levels(packed, members)

    def sum_moments(self, values: Tensor, members: Members, compute: Compute) -> Tensor:
        if values.shape[1] - 1 > statistics.MAX_DIMS:
            return KERNELS["sum_moments"](values, members, compute)
        return statistics.sum_moments(values, members)
