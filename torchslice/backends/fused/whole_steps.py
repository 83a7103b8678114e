"""The inner sweeps and the scans of the chains, each as one fused kernel, for any conjugate blocks and an outcome."""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from torchslice.backends.base import Costs, Terms, WholeSteps
from torchslice.backends.fused import scan
from torchslice.backends.fused.building import arrays
from torchslice.backends.fused.inner_sweeps import Chains, inner_sweeps
from torchslice.backends.fused.lanes import LANES
from torchslice.backends.fused.layout import Layout, Priors, Scratch, SortedTable, of_kind
from torchslice.backends.fused.tasks import new_counters
from torchslice.factor import FactorState
from torchslice.kernels.forms import COMPLETED, ConjugateForm, DirichletForm
from torchslice.kernels.glm import NORMAL, POISSON, GlmRows
from torchslice.numerics.device import Compute
from torchslice.numerics.random import Rng
from torchslice.numerics.threads import in_parallel, together

_MAX_DIMS = 64
"""With more columns in a full Gaussian, torch's matrix products draw the parameters sooner."""
_MAX_OUTCOME_SCORES = 2**27
"""The outcome's scores of all rows are held twice, which then takes a gigabyte in float32."""
_MAX_GLM_COUNT, _MAX_GLM_EXPONENT = 256, 60
"""With larger counts or trials, the terms of a score cancel too much for float32. Past the second, they overflow."""
_MIN_PROBABILITY = 1e-9
"""If a level can be less probable, a scan's product of four would leave float32's range."""
_PATTERN_WORK = 16, 0.5
"""Up to the first plus the second times a row's own work, its share of the patterns of missing cells is worth paying.
Beyond, as with a tenth of 20 columns missing at random, the kernels that correct each row's score are quicker."""
_INNER_SWEEP_COST = 2
"""With few columns, this gave about the most effective draws a second on real tables. An inner sweep then takes a
tenth of the time of the other steps. That share rises as the root of a row's work, to a half at 64 full columns."""
_SCAN_WORK = 6e6
"""So much takes about twice as long as a sweep's other steps."""


def seed_streams(chains: int, rng: Rng) -> ndarray:
    """A stream of random numbers for each chain. They lie a cache line apart, as threads write to them."""
    seeds = torch.randint(2**63 - 1, (chains, 1), generator=rng.generator, device=rng.device)
    return pad(seeds, (0, 15)).numpy().view(np.uint64)


class FusedSteps(WholeSteps):
    def __init__(
        self, forms: Sequence[ConjugateForm], rows: int, unique_rows: int, compute: Compute, kernel_costs: Costs
    ) -> None:
        """`kernel_costs` hold for a step that is not taken whole."""
        self.compute, self.unique_rows, self.kernel_costs = compute, unique_rows, kernel_costs
        self.layout = Layout(forms, rows, compute)
        self.underflows = any(
            form.concentration.min() / (rows + form.concentration.sum(-1).max()) < _MIN_PROBABILITY
            for form in of_kind(DirichletForm, forms).values()
        )
        self._scratch: dict[int, Scratch] = {}

    def serves(self, step: str, sizes: Tensor) -> bool:
        if step == "collapsed_scans":
            return not self.underflows
        layout = self.layout
        return (
            step == "inner_sweeps"
            and layout.most_dims <= _MAX_DIMS
            and self.unique_rows * len(sizes) * max(sizes.shape[1], LANES) <= _MAX_OUTCOME_SCORES
            and self._table.pattern_work <= _PATTERN_WORK[0] + _PATTERN_WORK[1] * layout.row_work
        )

    def takes_glm(self, rows: GlmRows, theta: Tensor) -> bool:
        """A score is computed sooner than it is fetched, unless equal rows share it."""
        if rows.kind == NORMAL or self.unique_rows < self.layout.count:
            return False
        counts = rows.fields[:, : 1 if rows.kind == POISSON else 2]
        reach = rows.offset.abs().max() + rows.fields[:, 3:].abs().sum(1).max() + theta.abs().max()
        return bool(counts.max() <= _MAX_GLM_COUNT and reach <= _MAX_GLM_EXPONENT)

    def costs(self, sizes: Tensor) -> Costs:
        costs = self.kernel_costs
        if self.serves("inner_sweeps", sizes):
            dearer = max(math.sqrt((self.layout.row_work + self._table.pattern_work) / 2), 1)
            costs = replace(costs, inner_sweep=min(_INNER_SWEEP_COST * dearer, costs.inner_sweep))
        return (
            costs if self.underflows else replace(costs, scan_work=_SCAN_WORK, scan_parameters=0, max_scans=sys.maxsize)
        )

    @cached_property
    def _table(self) -> SortedTable:
        return SortedTable(self.layout)

    def _scratch_of(self, worker: int, vectors: int) -> Scratch:
        if worker not in self._scratch or len(self._scratch[worker].table) < vectors:
            self._scratch[worker] = self._table.scratch(vectors)
        return self._scratch[worker]

    def inner_sweeps(
        self,
        terms: Terms,
        labels: Tensor,
        sizes: Tensor,
        discount: Tensor,
        anchors: Tensor,
        priorities: Tensor,
        count: int,
        rng: Rng,
    ) -> tuple[Tensor, Tensor, list[FactorState]]:
        layout, table, compute, chain_count = self.layout, self._table, self.compute, len(sizes)
        labels, empty = labels.clone(memory_format=torch.contiguous_format), sizes.numpy() == 0
        slots, counts, parts = empty.argsort(axis=1, kind="stable"), (~empty).sum(1), len(table.rows.parts) - 1
        vectors, words = -(-int(counts.max()) // LANES), torch.float64.itemsize // compute.dtype.itemsize
        changes = compute.buffer("changes", chain_count, parts, int(counts.max()), layout.width * words)
        outcomes = table.outcomes(terms)
        stored = torch.zeros_like(terms.outcome_scores, dtype=compute.dtype) if terms.glm_rows else terms.outcome_scores
        chains = Chains(
            seeds=seed_streams(chain_count, rng)[:, 0].copy(),
            counters=new_counters(chain_count),
            discount=discount.contiguous().numpy(),
            slots=slots.astype(np.uintp),
            places=slots.argsort(axis=1),
            counts=counts,
            anchors=anchors.contiguous().numpy(),
            priorities=priorities.contiguous().numpy(),
            labels=labels.numpy().view(np.uint64),
            cells=table.drawn_cells(terms),
            outcome_scores=stored.mT.contiguous().numpy(),
            in_lanes=compute.buffer("outcome in lanes", *stored.shape[:2], vectors * LANES).numpy(),
            changes=changes.numpy().view(np.float64),
        )
        clusters = layout.clusters(terms, sizes)
        unique_row_index = terms.unique_row_index.numpy()[table.rows.order] * (terms.glm_rows is None)
        given = count, layout.columns, table.rows, unique_row_index, outcomes, layout.priors(terms), clusters, chains
        work = count * layout.count * int(counts.sum()) * layout.row_work
        together(
            lambda worker: inner_sweeps(worker, *given, self._scratch_of(worker, vectors)), chain_count * parts, work
        )
        blocks = table.with_cells(layout.blocks(terms, clusters), chains.cells)
        return labels, torch.from_numpy(clusters.statistics[..., 0].copy()), blocks

    @cached_property
    def _levels(self) -> ndarray:
        return self.layout.levels_by_column()

    def _scan_weights(self, priors: Priors, joining: Tensor, opening: Tensor, usable: Tensor) -> scan.Weights:
        layout, dtype = self.layout, self.compute.dtype
        counts = self.compute.arange(layout.count + 2)
        concentration, moments, df, diagonal = map(torch.from_numpy, priors)

        def of_df(df: Tensor, dims: int) -> Tensor:
            halves = (df[:, None] + counts[1:]) / 2
            return halves.lgamma() - (halves - dims / 2).lgamma() - dims / 2 * math.log(math.pi)

        # These are the terms of log m(n + 1 rows) - log m(n rows) that do not depend on the rows.
        for block, dims in enumerate(layout.columns.dims.tolist()):
            of_kappa = (df[:, block, None] + counts - dims) / 2 * (moments[:, block, :1, 0] + counts).log()
            joining = joining + of_df(df[:, block], dims) + of_kappa.diff()
        of_cells = joining[:, :0]
        if layout.diagonal_dims:
            of_cells = of_df(diagonal[:, 0, 2], 1) - (diagonal[:, :1, 1] + counts).log().diff() / 2
        totals = torch.from_numpy(np.add.reduceat(priors.concentration, layout.columns.starts[:-1], 1))
        return scan.Weights(*arrays(concentration.to(dtype), totals.to(dtype), joining, of_cells, opening, usable))

    def collapsed_scans(
        self,
        terms: Terms,
        labels: Tensor,
        log_joining: Tensor,
        log_opening: Tensor,
        usable: Tensor,
        count: int,
        rng: Rng,
    ) -> Tensor:
        layout, labels, width = (
            self.layout,
            labels.clone(memory_format=torch.contiguous_format),
            terms.outcome_scores.shape[2],
        )
        completed = [terms.blocks[at].shared.get(COMPLETED, form.values[None]) for at, form in layout.gaussians.items()]
        scores = arrays(terms.unique_row_index, pad(terms.outcome_scores, (0, -width % LANES)))
        table = scan.Table(self._levels, layout.stacked(completed), layout.terms, *scores)
        priors, streams, each = layout.priors(terms), seed_streams(len(labels), rng), labels.numpy()
        given = layout.columns, table, priors, self._scan_weights(priors, log_joining, log_opening, usable)

        def scan_chains(low: int, high: int) -> None:
            for chain in range(low, high):
                slots = scan.new_slots(table.outcome_scores.shape[2], layout.columns, table, priors)
                scan.collapsed_scans(chain, count, streams[chain], *given, slots, each[chain])

        in_parallel(scan_chains, len(labels), 4 * count * layout.count * width * layout.row_work, alignment=1)
        return labels
