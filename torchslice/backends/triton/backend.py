"""The kernels of the `triton` back end. Each method takes the arguments of the torch form of its name in `kernels/`."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchslice.backends.base import Backend, Costs, WholeSteps
from torchslice.backends.triton import births, missing, statistics
from torchslice.backends.triton.launching import INTERPRETED
from torchslice.backends.triton.parameters.forms import ParameterSteps
from torchslice.backends.triton.whole_steps import TritonSteps, can_fuse
from torchslice.kernels.births import Choices, Openings
from torchslice.kernels.dispatch import KERNELS
from torchslice.kernels.distances import Pass
from torchslice.kernels.forms import ConjugateForm
from torchslice.kernels.missing import MissingCells
from torchslice.kernels.packing import PackedCodes
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, count_labels


class TritonBackend(ParameterSteps, Backend):
    device_types = ("cuda", "cpu") if INTERPRETED else ("cuda",)
    scores_glm = True

    @property
    def costs(self) -> Costs:
        """A scan keeps its torch form, with hundreds of launches. It pays only with many parameters for each row."""
        return replace(super().costs, scan_parameters=4)

    def whole_steps(
        self, forms: Sequence[ConjugateForm], rows: int, unique_rows: int, compute: Compute
    ) -> WholeSteps | None:
        return TritonSteps(forms, rows, unique_rows, compute, self.costs) if all(map(can_fuse, forms)) else None

    def list_moves(self, before: Tensor, after: Tensor, sizes: Tensor, may_sync: bool) -> tuple[Members | None, Tensor]:
        """No list, as its length would take a host sync. The statistics are summed afresh."""
        return None, count_labels(after, sizes.shape[1])

    def choose_births(
        self, labels: Tensor, sizes: Tensor, choices: Choices, openings: Openings, start: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        return births.choose_births(labels, sizes, choices, openings, start)

    def count_levels(self, packed: PackedCodes, members: Members) -> Tensor:
        return statistics.count_levels(packed, members)

    def sum_moments(self, values: Tensor, members: Members, compute: Compute) -> Tensor:
        if values.shape[1] - 1 > statistics.MAX_DIMS:
            return KERNELS["sum_moments"](values, members, compute)
        return statistics.sum_moments(values, members)

    def correction_pass(self, cells: MissingCells, mean: Tensor, root: Tensor, dtype: torch.dtype) -> Pass:
        if cells.most > missing.MAX_CELLS:
            return KERNELS["correction_pass"](cells, mean, root, dtype)
        return missing.correction_pass(cells, mean, root)

    def draw_cells(
        self, cells: MissingCells, precisions: Tensor, labels: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        form = KERNELS["draw_cells"] if cells.most > missing.MAX_CELLS else missing.draw_cells
        return form(cells, precisions, labels, noise)
