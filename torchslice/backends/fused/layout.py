"""The arrays of the fused inner sweeps, and the way between them and the sampler's tensors.

Any model has the same arrays, so the kernels are built once. A kind of block that it lacks has arrays of no columns,
and its full Gaussians lie along an axis `blocks`, padded to the widest. A cluster's statistics are one float64 vector:

    size | counts of the levels | a place for missing cells | each full Gaussian's moments | the diagonal's terms

Moments are `[1 + dims, stride]`, of which the lower triangle counts. `stride` is the width of `Rows.values`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchslice.backends.base import Terms
from torchslice.backends.fused.building import arrays
from torchslice.backends.fused.lanes import LANES, SPAN
from torchslice.factor import FactorState
from torchslice.kernels.forms import COMPLETED, ConjugateForm, DiagonalForm, DirichletForm, WishartForm
from torchslice.numerics.device import Compute

Form = TypeVar("Form", DirichletForm, WishartForm, DiagonalForm)

_MIN_PART_ROWS, _PART_WORK = 1024, 2048
"""A part of the rows has its own changes to all statistics, which must cost little beside its scores."""
_MAX_PARTS, _WIDE = (64, 8), 2048
"""The second holds past so many statistics a cluster, where the changes would take too much memory."""


class Columns(NamedTuple):
    """Where each block's statistics lie."""

    starts: ndarray
    """Where each categorical column's levels begin, and where the last one's end."""
    dims: ndarray
    """`[blocks]`"""
    moment_starts: ndarray
    """`[blocks + 1]`. The last is where the diagonal's terms begin."""


class Rows(NamedTuple):
    """The table, sorted by the pattern of the cells that the full Gaussians lack."""

    order: ndarray
    """Each row's place in the user's table."""
    codes: ndarray
    meanings: ndarray
    """As in `PackedCodes`."""
    counted: ndarray
    """`[rows, 1 + columns]`: the statistics to which a row adds 1, which are the size and its levels."""
    values: ndarray
    """`[blocks, rows, stride]`, as in `WishartForm`."""
    terms: ndarray
    """As in `DiagonalForm`."""
    patterns: ndarray
    pattern_ends: ndarray
    """Each row's pattern, and the row after each pattern's last."""
    absent: ndarray
    """`[patterns, most]`: the missing cells of each pattern, block after block."""
    absent_starts: ndarray
    """`[patterns, blocks + 1]`: where each block's begin in `absent`."""
    cell_starts: ndarray
    """`[rows + 1]`: where each row's missing cells begin in a list of them all."""
    parts: ndarray
    """The bounds of the parts of the rows. The table alone sets them, so the threads change no draw."""


class Priors(NamedTuple):
    concentration: ndarray
    """`[chains, levels]`"""
    moments: ndarray
    """`[chains, blocks, 1 + dims, 1 + dims]`"""
    df: ndarray
    """`[chains, blocks]`"""
    diagonal: ndarray
    """`[chains, dims, 4]`: the mean, κ, df and scale."""


class Clusters(NamedTuple):
    """All begin with the axes `[chains, slots]`."""

    statistics: ndarray
    logs: ndarray
    """The log probabilities of the levels."""
    mean: ndarray
    root: ndarray
    """`[..., blocks, dims]` and `[..., blocks, dims, dims]`"""
    diagonal: ndarray
    """`[..., dims, 2]`: the mean and the root."""


class Outcomes(NamedTuple):
    """An outcome of `kernels/glm.py` that the kernel scores itself. Otherwise there are no rows here."""

    kind: int
    rows: ndarray
    """`[chains, 3, rows]` in the order of `Rows`: y, w, and the exponential of the offset plus any shift."""
    clusters: ndarray
    """`[chains, 2, slots]`: θ and its exponential."""


class Scratch(NamedTuple):
    """One thread's memory. The clusters lie in the lanes of `vectors`, and a tile is `LANES` rows."""

    constant: ndarray
    by_level: ndarray
    table: ndarray
    whitening: ndarray
    coefficients: ndarray
    """These five are a chain's parameters. See `mixture.fill_lanes`."""
    scores: ndarray
    lines: ndarray
    totals: ndarray
    picks: ndarray
    movers: ndarray
    """These five are for one tile."""
    observed_constant: ndarray
    observed_whitening: ndarray
    conditionals: ndarray
    completed: ndarray
    """These four are for a pattern of missing cells. See `incomplete.py`."""
    factor: ndarray
    stream: ndarray


def of_kind(kind: type[Form], forms: Sequence[ConjugateForm]) -> dict[int, Form]:
    """The forms of one kind, by their places."""
    return {at: form for at, form in enumerate(forms) if isinstance(form, kind)}


def _whole_spans(count: int) -> int:
    return count + -count % SPAN


def _parts(work: ndarray, width: int) -> ndarray:
    """The bounds of a power of two of parts, with equal shares of the rows' cumulative `work`."""
    most = min(len(work) // _MIN_PART_ROWS, int(work[-1]) // _PART_WORK, _MAX_PARTS[width > _WIDE])
    count = 1 << max(most.bit_length() - 1, 0)
    return np.append(work.searchsorted(np.arange(count) * work[-1] / count) // LANES * LANES, len(work))


class Layout:
    """For one table, with at most one categorical and one diagonal block."""

    def __init__(self, forms: Sequence[ConjugateForm], rows: int, compute: Compute) -> None:
        """Only what never changes in the `forms` is kept."""
        self.count, self.compute = rows, compute
        self.packed = next((form.packed for form in of_kind(DirichletForm, forms).values()), None)
        self.gaussians, diagonal = of_kind(WishartForm, forms), list(of_kind(DiagonalForm, forms).values())
        self.terms = arrays(diagonal[0].terms)[0] if diagonal else np.zeros((rows, 0))
        self.diagonal_dims = diagonal[0].observed.shape[1] if diagonal else 0
        dims = np.array([form.observed.shape[1] for form in self.gaussians.values()], np.int64)
        self.levels, self.most_dims = self.packed.levels if self.packed else 0, int(dims.max(initial=0))
        self.stride = _whole_spans(self.most_dims + 1)
        moment_starts = np.cumsum([_whole_spans(self.levels + 2), *(dims + 1) * self.stride])
        self.columns = Columns(np.array(self.packed.starts if self.packed else [0]), dims, moment_starts)
        self.of_terms = slice(moment_starts[-1], moment_starts[-1] + self.terms.shape[1])
        self.width = _whole_spans(int(self.of_terms.stop))
        packs = self.packed.codes.shape[1] if self.packed else 0
        self.row_work = 1 + packs / 8 + float(np.square(dims).sum()) / 32 + self.terms.shape[1] / 8
        """What a row's score in a cluster costs, where the draw from it counts 1."""

    def levels_by_column(self) -> ndarray:
        """`[rows, columns]`, with -1 where missing."""
        return arrays(self.packed.by_column().int())[0] if self.packed else np.zeros((self.count, 0), np.int32)

    def stacked(self, blocks: Sequence[Tensor]) -> ndarray:
        """The `[chains or 1, rows, 1 + dims]` of each full Gaussian, as `[chains or 1, blocks, rows, stride]`."""
        shape = max(map(len, blocks), default=1), len(blocks), self.count, self.stride
        values = torch.zeros(shape, dtype=self.compute.dtype, device=self.compute.device).numpy()
        for block, own in enumerate(blocks):
            values[..., block, :, : own.shape[-1]] = own.numpy()
        return values

    def priors(self, terms: Terms) -> Priors:
        chains, blocks, size = len(terms.outcome_scores), len(self.gaussians), self.most_dims + 1
        shapes = (self.levels,), (blocks, size, size), (blocks,), (self.diagonal_dims, 4)
        concentration, moments, df, diagonal = (np.zeros((chains, 1, *shape)) for shape in shapes)
        for categorical in of_kind(DirichletForm, terms.forms).values():
            concentration[:] = categorical.concentration.numpy()
        for block, gaussian in enumerate(of_kind(WishartForm, terms.forms).values()):
            size = gaussian.moments.shape[-1]
            moments[:, :, block, :size, :size], df[..., block] = gaussian.moments.numpy(), gaussian.df.numpy()
        for form in of_kind(DiagonalForm, terms.forms).values():
            for at, value in enumerate((form.mean, form.kappa, form.df, form.scale)):
                diagonal[..., at] = value.numpy()
        return Priors(concentration[:, 0], moments[:, 0], df[:, 0], diagonal[:, 0])

    def _views(self, forms: Sequence[ConjugateForm], clusters: Clusters) -> list[tuple[ndarray, dict[str, ndarray]]]:
        """Each block's statistics and parameters, as views of `clusters`."""
        statistics, views, blocks = clusters.statistics, [], iter(range(len(self.gaussians)))
        for form in forms:
            if isinstance(form, DirichletForm):
                views.append((statistics[..., 1 : 1 + self.levels], {"log_probabilities": clusters.logs}))
            elif isinstance(form, DiagonalForm):
                mean, root = clusters.diagonal[..., 0], clusters.diagonal[..., 1]
                views.append((statistics[..., self.of_terms], {"mean": mean, "root": root}))
            else:
                dims, starts = self.columns.dims[block := next(blocks)], self.columns.moment_starts
                moments = statistics[..., starts[block] : starts[block + 1]].reshape(
                    *statistics.shape[:2], dims + 1, -1
                )
                mean, root = clusters.mean[:, :, block, :dims], clusters.root[:, :, block, :dims, :dims]
                views.append((moments[..., : dims + 1], {"mean": mean, "root": root}))
        return views

    def clusters(self, terms: Terms, sizes: Tensor) -> Clusters:
        """A copy, as the kernel writes to it."""
        mean = len(self.gaussians), self.most_dims
        shapes = (self.width,), (self.levels,), mean, (*mean, self.most_dims), (self.diagonal_dims, 2)
        clusters = Clusters(*(np.zeros((*sizes.shape, *shape)) for shape in shapes))
        clusters.statistics[..., 0] = sizes.numpy()
        for (statistics, parameters), part in zip(self._views(terms.forms, clusters), terms.blocks, strict=True):
            statistics[:] = part.statistics.numpy().reshape(statistics.shape)
            for name, value in parameters.items():
                value[:] = part.clusters[name].numpy()
        return clusters

    def blocks(self, terms: Terms, clusters: Clusters) -> list[FactorState]:
        """The inverse of `clusters`."""
        blocks = []
        for (statistics, parameters), part in zip(self._views(terms.forms, clusters), terms.blocks, strict=True):
            if statistics.ndim == 4:
                statistics = np.where(np.tri(statistics.shape[-1], dtype=bool), statistics, statistics.swapaxes(2, 3))
            drawn = {name: torch.from_numpy(np.ascontiguousarray(value)) for name, value in parameters.items()}
            blocks.append(FactorState(torch.from_numpy(statistics.copy()).flatten(2), drawn, part.shared))
        return blocks


class SortedTable:
    """The `rows` of a layout, and each chain's missing cells as one list in their order."""

    def __init__(self, layout: Layout) -> None:
        self.layout, count = layout, layout.count
        masks = [~form.observed.numpy() for form in layout.gaussians.values()]
        mask = np.concatenate([np.zeros((count, 0), bool), *masks], 1)
        patterns = np.unique(np.packbits(mask, 1), axis=0, return_inverse=True)[1] if mask.any() else np.zeros(count)
        order = patterns.ravel().argsort(kind="stable")
        mask, patterns, dims = mask[order], patterns.ravel()[order].astype(np.int64), layout.columns.dims
        block_of = np.repeat(np.arange(len(dims)), dims)
        cell_of = np.arange(len(block_of)) - (dims.cumsum() - dims)[block_of]

        firsts = np.unique(patterns, return_index=True)[1]
        kinds = mask[firsts]
        absent = cell_of[(~kinds).argsort(axis=1, kind="stable")[:, : kinds.sum(1).max()]]
        absent_starts = np.pad(kinds.cumsum(1), ((0, 0), (1, 0)))[:, [0, *dims.cumsum()]]
        rows, columns = mask.nonzero()
        self.cell_count, self.cells = len(rows), {}
        """For each Gaussian that lacks cells: their places in the list, their rows, and their places in those."""
        for block, at in enumerate(layout.gaussians):
            if len(own := np.flatnonzero(block_of[columns] == block)):
                self.cells[at] = own, order[rows[own]], cell_of[columns[own]] + 1

        # A pattern costs a copy of each whitening matrix, and about as much again for each missing cell.
        of_patterns = (np.diff(absent_starts) + kinds.any(1, keepdims=True)) @ (dims * (dims + 16) / 16)
        self.pattern_work = float(of_patterns.sum()) / count
        """What the patterns add to the `row_work` of the average row."""
        work = layout.row_work * (1.0 + mask.any(1))  # an incomplete row changes the statistics in every sweep
        work[firsts] += of_patterns
        self._sorting = order, patterns, np.append(firsts[1:], count), absent, absent_starts, mask.sum(1), work

    @cached_property
    def rows(self) -> Rows:
        """It takes seconds on a wide table, where warm-up often needs only the `pattern_work`."""
        layout, packed = self.layout, self.layout.packed
        order, patterns, pattern_ends, absent, absent_starts, cells, work = self._sorting
        levels = layout.levels_by_column()[order] % (layout.levels + 1)
        codes, meanings = arrays(packed.codes, packed.meanings) if packed else (levels, np.zeros((0, 0), np.int64))
        found = (
            order.astype(np.uintp),
            codes[order].astype(np.uint32),
            meanings,
            np.pad(levels + 1, ((0, 0), (1, 0))).astype(np.uint32),
            layout.stacked([form.values[None] for form in layout.gaussians.values()])[0][:, order],
            layout.terms[order] if self.cells else layout.terms,
            patterns,
            pattern_ends,
            absent,
            absent_starts,
            np.pad(cells.cumsum(), (1, 0)),
            _parts(work.cumsum(), layout.width),
        )
        return Rows(*map(np.ascontiguousarray, found))

    def outcomes(self, terms: Terms) -> Outcomes:
        theta, dtype = terms.outcome_scores[:, 0], self.layout.compute.dtype
        if not (glm := terms.glm_rows):
            return Outcomes(0, *arrays(*theta.new_empty(2, 0, 0, 0, dtype=dtype)))
        y, weight, _, *shift = glm.fields.unbind(1)
        rows = torch.stack(
            [each.to(dtype) for each in torch.broadcast_tensors(y, weight, sum(shift, glm.offset).exp())], 1
        )
        rows = rows[..., self.rows.order.view(np.int64)] if self.cells else rows
        return Outcomes(
            glm.kind, *arrays(rows.expand(len(theta), -1, -1), torch.stack([theta, theta.exp()], 1).to(dtype))
        )

    def drawn_cells(self, terms: Terms) -> ndarray:
        """`[chains, missing cells]`"""
        cells = np.empty((len(terms.outcome_scores), self.cell_count), self.rows.values.dtype)
        for at, (own, rows, columns) in self.cells.items():
            cells[:, own] = terms.blocks[at].shared[COMPLETED].numpy()[:, rows, columns]
        return cells

    def with_cells(self, blocks: list[FactorState], cells: ndarray) -> list[FactorState]:
        """The inverse of `drawn_cells`."""
        for at, (own, rows, columns) in self.cells.items():
            completed = blocks[at].shared[COMPLETED].clone()
            completed.numpy()[:, rows, columns] = cells[:, own]
            blocks[at] = replace(blocks[at], shared=blocks[at].shared | {COMPLETED: completed})
        return blocks

    def scratch(self, vectors: int) -> Scratch:
        """Torch allocates it, and so begins each array on a cache line."""
        layout, rows, compute = self.layout, self.rows, self.layout.compute
        width, dims, most = vectors * LANES, layout.most_dims, rows.absent.shape[1]

        def zeros(*shape: int, dtype: torch.dtype = compute.dtype) -> ndarray:
            return torch.zeros(shape, dtype=dtype, device=compute.device).numpy()

        return Scratch(
            constant=zeros(width),
            by_level=zeros(layout.levels + 1, width),
            table=zeros(vectors, len(rows.meanings), LANES),
            whitening=zeros(vectors, len(rows.values), dims, dims + 1, LANES),
            coefficients=zeros(vectors, rows.terms.shape[1], LANES, dtype=torch.float64),
            scores=zeros(vectors, LANES + 3, LANES),
            lines=zeros(width, LANES),
            totals=zeros(LANES),
            picks=zeros(LANES, dtype=torch.int64),
            movers=zeros(LANES + 1, dtype=torch.int64),
            observed_constant=zeros(width),
            observed_whitening=zeros(vectors, len(rows.values), dims, dims + 1, LANES),
            conditionals=zeros(min(len(rows.absent), LANES), vectors, most, dims + 1, LANES),
            completed=zeros(1, layout.stride),
            factor=zeros(dims + 1, dims + 1, dtype=torch.float64),
            stream=zeros(8, dtype=torch.int64).view(np.uint64),
        )
