"""Missing cells of a full Gaussian, integrated out or drawn, for all rows at once.

Let x̃ be a row with 0 in its missing cells M, P a precision and r = P(x̃ - μ). Then

    log p(observed) = log N(x̃) + ½ (r_Mᵀ P_MM⁻¹ r_M - log det P_MM + |M| log 2π)

and the missing cells are N(-P_MM⁻¹ r_M, P_MM⁻¹). The two terms of the first line cancel for a tight
cluster, as x̃ is then far from it. `kernels/gaussian.py` computes both in float64 for such clusters.

The torch form pads each row's system to a power of two, and solves all systems of one size together
by Gaussian elimination. The number of operations therefore grows only with the largest |M|.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchslice.kernels.dispatch import kernel
from torchslice.kernels.distances import Pass
from torchslice.numerics.device import Compute
from torchslice.numerics.linalg import matmul
from torchslice.numerics.logs import LOG_2PI
from torchslice.numerics.random import Rng


@dataclass(frozen=True)
class _Group:
    """The rows whose systems have one size."""

    rows: Tensor
    """`[rows]`, ascending."""
    cells: Tensor
    """`[size, rows]`: the place of each unknown in the list of all missing cells. Padding is one past its end."""
    host_rows: np.ndarray
    """`rows` again, to find a chunk's share without a host sync."""


@dataclass(frozen=True)
class _Eliminated:
    """Systems P_MM x = r_M after Gaussian elimination. The first axis is that of the unknowns."""

    pivots: Tensor
    right: Tensor
    multipliers: list[Tensor]

    @classmethod
    def of(cls, matrix: Tensor, right: Tensor, padding: Tensor) -> "_Eliminated":
        """`matrix` is `[size, size, rows, tables]`, and is 0 in the rows and columns that are `padding`."""
        system = torch.cat([matrix + padding.T.diag_embed().permute(1, 2, 0)[..., None], right[:, None]], 1)
        equations, multipliers = [], []
        for _ in range(len(right)):
            equations.append(system[0])
            multipliers.append(system[0, 1:-1] / system[0, 0])
            system = torch.addcmul(system[1:, 1:], multipliers[-1][:, None], system[0, 1:], value=-1)
        pivots, right = (torch.stack([equation[at] for equation in equations]) for at in (0, -1))
        return cls(pivots, right, multipliers)

    def cells(self, noise: Tensor | None = None) -> Tensor:
        """The conditional means of the missing cells, or draws of them when there is standard `noise`."""
        cells = -self.right / self.pivots
        if noise is not None:
            cells.addcmul_(noise, self.pivots.rsqrt())
        for index in reversed(range(len(cells) - 1)):
            cells[index].sub_((self.multipliers[index] * cells[index + 1 :]).sum(0))
        return cells


def augmented_precision(mean: Tensor, root: Tensor) -> Tensor:
    """[-Pμ, P] `[..., dims, 1 + dims]`, which takes [1, x̃] to r."""
    precision = matmul(root.mT, root)
    return torch.cat([matmul(-precision, mean[..., None]), precision], -1)


class MissingCells:
    def __init__(self, values: Tensor, observed: Tensor, compute: Compute) -> None:
        """`values` is `[rows, 1 + dims]`: a 1, and then the cells with 0 where not `observed`."""
        self.values, self.compute, self.dims = values, compute, observed.shape[1]
        self.counts = (~observed).sum(1)
        self.starts = pad(self.counts.cumsum(0), (1, 0))
        """`[rows + 1]`: where each row's entries of `columns` begin."""
        self.columns = pad((~observed).nonzero()[:, 1], (0, 1), value=self.dims)
        """The column of every missing cell, row after row. A last entry, `dims`, stands for padding."""
        self.most = int(self.counts.max())
        self.groups = [self._group(2**power) for power in range((self.most - 1).bit_length() + 1)]

    def _group(self, size: int) -> _Group:
        rows = ((self.counts > size // 2) & (self.counts <= size)).nonzero()[:, 0]
        places = self.compute.arange(min(size, self.most))[:, None]
        cells = torch.where(places < self.counts[rows], self.starts[rows] + places, len(self.columns) - 1)
        return _Group(rows, cells, rows.cpu().numpy())

    @cached_property
    def _constants(self) -> Tensor:
        return self.counts.double() * (LOG_2PI / 2)

    def _chunks(self, rows: slice, tables: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Some incomplete rows at a time, with the places and the columns of their missing cells."""
        for group in self.groups:
            low, high = np.searchsorted(group.host_rows, [rows.start, rows.stop]).tolist()
            size = len(group.cells)
            for chunk in self.compute.chunks(high - low, size * ((size + 1) * tables + self.dims + 1)):
                cells = group.cells[:, low:high][:, chunk]
                yield group.rows[low:high][chunk], cells, self.columns[cells]

    def _table(self, mean: Tensor, root: Tensor, dtype: torch.dtype) -> Tensor:
        """The augmented precisions of `[slots]` clusters as `[dims + 1, dims + 2, slots]`, with zeros for padding."""
        return pad(augmented_precision(mean, root).to(dtype), (0, 1, 0, 1)).permute(1, 2, 0).contiguous()

    def _systems(self, table: Tensor, rows: Tensor, columns: Tensor) -> _Eliminated:
        entries = (columns[..., None] * (self.dims + 2) + self.compute.arange(self.dims + 1)).flatten(0, 1)
        weights = self.values.index_select(0, rows).to(table.dtype).repeat(len(columns), 1)
        right = torch.nn.functional.embedding_bag(entries, table.flatten(0, 1), mode="sum", per_sample_weights=weights)
        matrix = table[columns[:, None], columns + 1]
        return _Eliminated.of(matrix, right.view(*columns.shape, -1), columns == self.dims)

    @kernel
    def correction_pass(self, mean: Tensor, root: Tensor, dtype: torch.dtype) -> Pass:
        """Turns log N(x̃) of `[slots]` clusters into the density of the observed cells."""
        return partial(self._correct, self._table(mean, root, dtype))

    def _correct(self, table: Tensor, rows: slice, out: Tensor) -> None:
        twice = table.new_zeros(len(self.values[rows]), len(out))
        for some, _, columns in self._chunks(rows, len(out)):
            solved = self._systems(table, some, columns)
            twice[some - rows.start] = (solved.right.square() / solved.pivots - solved.pivots.log()).sum(0)
        # A fresh view, as autograd mistakes `out` for a leaf once a gradient has entered through another view.
        out[:].add_(torch.add(self._constants[rows].to(out.dtype), twice.T, alpha=0.5))

    def expect(self, mean: Tensor, root: Tensor, weights: Tensor, rows: slice) -> Tensor:
        """The cells `[rows, dims]`, with the `weights`-mixture of conditional means where missing."""
        table = self._table(mean.flatten(0, 1), root.flatten(0, 1), torch.float64)
        filled, weights = pad(self.values[rows, 1:].double(), (0, 1)), weights.flatten(0, 1).T
        for some, _, columns in self._chunks(rows, weights.shape[1]):
            means = self._systems(table, some, columns).cells()
            filled[some - rows.start, columns] = (means * weights[some - rows.start]).sum(-1)
        return filled[:, :-1]

    def draw(self, mean: Tensor, root: Tensor, labels: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
        """Each chain's rows completed from their own clusters, and the log density of each row's drawn cells."""
        noise = rng.normal(len(labels), len(self.columns) - 1, dtype=self.values.dtype)
        return self.draw_cells(augmented_precision(mean, root), labels, noise)

    @kernel
    def draw_cells(self, precisions: Tensor, labels: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """`draw`, from each cluster's `augmented_precision` and standard normal `noise` for each missing cell."""
        chains = len(labels)
        padded, noise = pad(precisions, (0, 1, 0, 1)), pad(noise.double(), (0, 1)).T
        chain = self.compute.arange(chains)
        completed, twice = pad(self.values, (0, 1)).repeat(chains, 1, 1), self.compute.zeros(*labels.shape)
        for some, cells, columns in self._chunks(slice(0, len(self.values)), chains * (self.dims + 2)):
            own = padded[chain, labels[:, some].T, columns[..., None]]  # [size, rows, chains, dims + 2]
            right = (own[..., :-1] * self.values[some, None]).sum(-1)
            matrix = own.gather(3, (columns.T + 1)[:, None].expand(len(own), -1, chains, -1)).permute(0, 3, 1, 2)
            solved, standard = _Eliminated.of(matrix, right, columns == self.dims), noise[cells]
            completed[:, some, columns + 1] = solved.cells(standard).permute(2, 0, 1).to(completed.dtype)
            twice[:, some] = solved.pivots.log().addcmul_(standard, standard, value=-1).sum(0).T
        return completed[..., :-1].contiguous(), twice.mul_(0.5).sub_(self._constants)
