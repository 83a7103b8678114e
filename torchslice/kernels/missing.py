"""Missing cells of a full Gaussian, integrated out or drawn, for all rows at once.

Let x̃ be a row with 0 in its missing cells M, P a precision and r = P(x̃ - μ). Then

    log p(observed) = log N(x̃) + ½ (r_Mᵀ P_MM⁻¹ r_M - log det P_MM + |M| log 2π)

and the missing cells are N(-P_MM⁻¹ r_M, P_MM⁻¹). Rows are grouped by |M|, and each group's small
systems are solved by elimination, entry by entry, over all of its rows and clusters together.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchslice.numerics.device import Compute
from torchslice.numerics.logs import LOG_2PI
from torchslice.numerics.random import Rng


@dataclass(frozen=True)
class _Group:
    rows: Tensor
    """`[rows]`, ascending."""
    columns: Tensor
    """`[missing, rows]`"""
    host_rows: np.ndarray
    """`rows` again, to find a chunk's share without a host sync."""


def _eliminate(matrix: Tensor, right: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
    """For each unknown in turn, of `matrix` `[m, m, ...]`: its pivot, multipliers and right side."""
    steps = []
    for _ in range(len(right)):
        pivot = matrix[0, 0].clamp_min(1e-30)
        multipliers = matrix[0, 1:] / pivot
        steps.append((pivot, multipliers, right[0]))
        if len(right) > 1:
            matrix = torch.addcmul(matrix[1:, 1:], matrix[1:, :1], multipliers, value=-1)
            right = torch.addcmul(right[1:], multipliers, right[0], value=-1)
    return steps


def _substitute(steps: list[tuple[Tensor, Tensor, Tensor]], noise: Tensor | None) -> Tensor:
    """The conditional means `[m, ...]`, or draws when there is standard `noise`."""
    cells = steps[0][0].new_empty(len(steps), *steps[0][0].shape)
    for index, (pivot, multipliers, right) in reversed(list(enumerate(steps))):
        cells[index] = -right / pivot - (multipliers * cells[index + 1 :]).sum(0)
        if noise is not None:
            cells[index].addcmul_(noise[index], pivot.rsqrt())
    return cells


def augmented_precision(mean: Tensor, root: Tensor) -> Tensor:
    """[-Pμ, P] `[..., dims, 1 + dims]`, which takes [1, x̃] to r."""
    precision = root.mT @ root
    return torch.cat([-precision @ mean[..., None], precision], -1)


class MissingCells:
    def __init__(self, values: Tensor, observed: Tensor, compute: Compute) -> None:
        """`values` is `[rows, 1 + dims]`: a 1, and then the cells with 0 where not `observed`."""
        self.values, self.compute, self.dims = values, compute, observed.shape[1]
        counts = (~observed).sum(1)
        self.groups = []
        for count in counts[counts > 0].unique().tolist():
            rows = (counts == count).nonzero()[:, 0]
            columns = (~observed[rows]).nonzero()[:, 1].view(-1, count).T.contiguous()
            self.groups.append(_Group(rows, columns, rows.cpu().numpy()))

    def _pieces(self, rows: slice, tables: int) -> Iterator[tuple[Tensor, Tensor]]:
        for group in self.groups:
            low, high = np.searchsorted(group.host_rows, [rows.start, rows.stop]).tolist()
            missing = len(group.columns)
            for piece in self.compute.chunks(high - low, missing * (missing * tables + self.dims), 2**21):
                yield group.rows[low:high][piece], group.columns[:, low:high][:, piece]

    def table(self, mean: Tensor, root: Tensor) -> Tensor:
        """The augmented precisions as `[dims · (1 + dims), chains · clusters]`, padded for look-ups."""
        table = augmented_precision(mean, root).flatten(2).flatten(0, 1).T.to(self.values.dtype)
        return pad(table, (0, -table.shape[1] % 8)).contiguous()

    def _systems(self, table: Tensor, rows: Tensor, columns: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
        starts = columns * (self.dims + 1)
        matrix = table.index_select(0, (starts[:, None] + columns + 1).flatten()).view(len(columns), *columns.shape, -1)
        entries = (starts[..., None] + self.compute.arange(self.dims + 1)).flatten(0, 1)
        weights = self.values.index_select(0, rows).repeat(len(columns), 1)
        right = embedding_bag(entries, table, mode="sum", per_sample_weights=weights)
        return _eliminate(matrix, right.view(*columns.shape, -1))

    def correct(self, table: Tensor, rows: slice, out: Tensor) -> None:
        """Turn log N(x̃) in `out` `[chains, clusters, rows]` into the density of the observed cells."""
        corrections = table.new_zeros(out.shape[2], table.shape[1])
        for some, columns in self._pieces(rows, table.shape[1]):
            twice = table.new_full((), len(columns) * LOG_2PI)
            for pivot, _, right in self._systems(table, some, columns):
                twice = torch.addcmul(twice - pivot.log(), right, right / pivot)
            corrections.index_copy_(0, some - rows.start, twice)
        flat = out.flatten(0, 1)
        flat.add_(corrections[:, : len(flat)].T, alpha=0.5)

    def expect(self, table: Tensor, weights: Tensor, rows: slice) -> Tensor:
        """The cells `[rows, dims]`, with the `weights`-mixture of conditional means where missing."""
        filled, weights = self.values[rows, 1:].double().clone(), weights.flatten(0, 1).T
        for some, columns in self._pieces(rows, table.shape[1]):
            means = _substitute(self._systems(table, some, columns), None)[..., : weights.shape[1]]
            filled[some - rows.start, columns] = (means * weights[some - rows.start]).sum(-1)
        return filled

    def draw(self, mean: Tensor, root: Tensor, labels: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
        """Each chain's rows completed from their own clusters, and the log density of each row's drawn cells."""
        chains, clusters = mean.shape[:2]
        lines = augmented_precision(mean, root).flatten(0, 2)
        narrow = lines.to(self.values.dtype)
        first_lines = (labels + self.compute.arange(chains)[:, None] * clusters).T * self.dims
        completed, log_density = self.values.repeat(chains, 1, 1), self.compute.zeros(chains, len(self.values))
        for some, columns in self._pieces(slice(0, len(self.values)), chains * self.dims):
            chosen = first_lines[some] + columns[..., None]  # [missing, rows, chains]
            right = (
                narrow.index_select(0, chosen.flatten()).view(*chosen.shape, -1).mul_(self.values[some, None]).sum(-1)
            )
            steps = _eliminate(lines.take(chosen[:, None] * (self.dims + 1) + columns[..., None] + 1), right.double())
            noise = rng.normal(*chosen.shape)
            completed[:, some, columns + 1] = _substitute(steps, noise).permute(2, 0, 1).to(completed.dtype)
            pivots = torch.stack([pivot for pivot, _, _ in steps])
            log_density[:, some] = 0.5 * (pivots.log_() - noise.square_() - LOG_2PI).sum(0).T
        return completed, log_density
