"""Whole steps of the chains, for a model of at most one categorical block, one full Gaussian and an outcome.

Each chain is one call of a fused kernel, so threads share the chains and no score is stored. The kernels take

- `rows`: the packed codes, their meanings, the start of each column's levels, the Gaussian values, the bounds of
  the runs of rows that lack the same cells, the cells that each run lacks, and the `unique_row_index`;
- `clusters`: the log weights, the log probabilities, the means, the roots, and the `outcome_scores`.

A block that the model lacks has arrays of no columns.
"""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchslice.backends.base import MAX_OUTCOME_SCORES, Costs, Terms, WholeSteps
from torchslice.backends.fused.building import arrays
from torchslice.backends.fused.inner_sweeps import inner_sweeps
from torchslice.backends.fused.lanes import LANES
from torchslice.backends.fused.mixture import PACKS, draw_labels
from torchslice.backends.fused.scan import collapsed_scans
from torchslice.factor import FactorState
from torchslice.kernels.forms import COMPLETED, ConjugateForm, DirichletForm, WishartForm
from torchslice.kernels.labels import IMPOSSIBLE
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import map_tensors
from torchslice.numerics.random import Rng
from torchslice.numerics.threads import in_parallel

_ROWS_A_PATTERN = 24
"""Each pattern of missing cells costs as much as this many rows. With more patterns, other kernels are quicker."""
_MAX_DIMS, _MAX_CODES = 32, 4096
"""Past these, the parameters of all of a chain's clusters no longer stay in the cache."""
_MIN_DRAW_SLOTS = 24
"""With fewer, many lanes would be idle, and a single label draw is quicker by the other kernels."""
_MIN_DRAW_ROWS = 2048
"""With fewer, the time that a fused label draw saves is less than the time to build it."""
_MIN_PROBABILITY = 1e-9
"""If a level can be less probable, a scan's product of four would leave float32's range."""
_INNER_SWEEP_COST = 2
"""This gave about the most effective draws a second on real tables and on `cohort`."""
_SCAN_WORK = 6e6
"""So much takes about twice as long as a sweep's other steps."""


def seed_streams(chains: int, rng: Rng) -> np.ndarray:
    """A stream of random numbers for each chain. They lie a cache line apart, as threads write to them."""
    seeds = torch.randint(2**63 - 1, (chains, 1), generator=rng.generator, device=rng.device)
    return pad(seeds, (0, 15)).numpy().view(np.uint64)


def _by_form(forms: Sequence[ConjugateForm], values: Sequence[Any]) -> tuple[Any, Any]:
    """Of one value for each block, those of the categorical and the Gaussian block, or None."""
    found = dict(zip(map(type, forms), values, strict=True))
    return found.get(DirichletForm), found.get(WishartForm)


def _priors(terms: Terms) -> tuple[Tensor, Tensor, Tensor]:
    """Each chain's concentrations, prior moments and degrees of freedom."""
    categorical, gaussian = _by_form(terms.forms, terms.forms)
    chains, none = len(terms.outcome_scores), terms.outcome_scores.new_zeros(1, 1, dtype=torch.float64)
    concentration = categorical.concentration if categorical else none[:, :0]
    moments, df = (gaussian.moments, gaussian.df) if gaussian else (none, none)
    size = moments.shape[-1]
    return (
        concentration.expand(chains, 1, -1)[:, 0],
        moments.expand(chains, 1, size, size)[:, 0],
        df.expand(chains, 1)[:, 0],
    )


class FusedSteps(WholeSteps):
    def __init__(
        self, forms: Sequence[ConjugateForm], rows: int, unique_rows: int, compute: Compute, kernel_costs: Costs
    ) -> None:
        """Only what never changes in the `forms` is kept. `kernel_costs` hold for a step that is not taken whole."""
        categorical, gaussian = _by_form(forms, forms)
        self.compute, self.unique_rows, self.kernel_costs = compute, unique_rows, kernel_costs
        self.packed = categorical.packed if categorical else None
        self.underflows = categorical is not None and bool(
            categorical.concentration.min() / (rows + categorical.concentration.sum(-1).max()) < _MIN_PROBABILITY
        )
        self.values = gaussian.values if gaussian else compute.zeros(rows, 1).add_(1).to(compute.dtype)
        self.dims = self.values.shape[1] - 1
        self.absent, self.runs, self.order = np.zeros((1, self.dims), bool), np.array([0, rows]), None
        if gaussian and not bool(gaussian.observed.all()):
            found = np.unique(~gaussian.observed.numpy(), axis=0, return_inverse=True, return_counts=True)
            self.absent, self.runs = found[0], np.concatenate([[0], found[2].cumsum()])
            self.order = torch.from_numpy(found[1].ravel().argsort(kind="stable"))
            self.inverse_order = self.order.argsort()

    def serves(self, step: str, sizes: Tensor) -> bool:
        if step == "collapsed_scans":
            return not self.underflows
        return (
            (step == "inner_sweeps" or (sizes.shape[1] >= _MIN_DRAW_SLOTS and len(self.values) >= _MIN_DRAW_ROWS))
            and len(self.absent) <= max(len(self.values) // _ROWS_A_PATTERN, 8)
            and self.dims <= _MAX_DIMS
            and (self.packed is None or len(self.packed.meanings) <= _MAX_CODES)
            and self.unique_rows * sizes.numel() <= MAX_OUTCOME_SCORES
        )

    def costs(self, sizes: Tensor) -> Costs:
        costs = self.kernel_costs
        if self.serves("inner_sweeps", sizes):
            costs = replace(costs, inner_sweep=_INNER_SWEEP_COST)
        return (
            costs if self.underflows else replace(costs, scan_work=_SCAN_WORK, scan_parameters=0, max_scans=sys.maxsize)
        )

    def _sorted(self, values: Tensor, axis: int = 1) -> Tensor:
        return values if self.order is None else values.index_select(axis, self.order)

    def _unsorted(self, values: Tensor) -> Tensor:
        return values if self.order is None else values.index_select(1, self.inverse_order)

    @cached_property
    def _rows(self) -> tuple[np.ndarray, ...]:
        none = self.compute.arange(0)
        codes = self.packed.codes if self.packed else none.int().view(len(self.values), 0)
        meanings = self.packed.meanings if self.packed else none.view(0, 0)
        codes = pad(codes, (0, -codes.shape[1] % PACKS if self.packed else PACKS), value=len(meanings))
        starts = none.new_tensor(self.packed.starts if self.packed else [0])
        own = arrays(self._sorted(codes, 0), meanings, starts, self._sorted(self.values, 0))
        return *own, self.runs, self.absent

    def _arguments(self, terms: Terms, log_weights: Tensor) -> tuple[tuple, tuple, float]:
        """`rows`, `clusters`, and the work of one pass over a chain."""
        none = log_weights.new_zeros(*log_weights.shape, 0)
        clusters = {name: value for block in terms.blocks for name, value in block.clusters.items()}
        parameters = clusters.get("log_probabilities", none), clusters.get("mean", none)
        given = arrays(log_weights, *parameters, clusters.get("root", none[..., None]), terms.outcome_scores)
        work = len(self.values) * log_weights.shape[1] * (1 + self.dims**2 / 32)
        return (*self._rows, *arrays(self._sorted(terms.unique_row_index, 0))), tuple(given), work

    def _completed(self, gaussian: FactorState | None) -> Tensor:
        """The rows `[chains or 1, rows, 1 + dims]`, with any missing cells as each chain has drawn them."""
        return gaussian.shared[COMPLETED] if gaussian and self.order is not None else self.values[None]

    def draw_labels(self, terms: Terms, log_weights: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        rows, given, work = self._arguments(terms, log_weights.clamp_min(IMPOSSIBLE))
        picks, totals = torch.empty_like(uniform, dtype=torch.int64), torch.empty_like(uniform)
        in_parallel(
            draw_labels, len(uniform), work, rows, given, *arrays(self._sorted(uniform), picks, totals), alignment=1
        )
        return self._unsorted(picks), self._unsorted(totals)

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
        def copy(value: Tensor) -> Tensor:  # the kernel writes in place
            return value.clone(memory_format=torch.contiguous_format)

        blocks = [
            FactorState(copy(old.statistics), map_tensors(copy, old.clusters), old.shared) for old in terms.blocks
        ]
        (categorical, gaussian), labels, sizes = _by_form(terms.forms, blocks), copy(self._sorted(labels)), copy(sizes)
        completed = self._sorted(self._completed(gaussian))
        counts = pad(categorical.statistics if categorical else sizes[..., None][..., :0], (0, 1)).contiguous()
        moments = gaussian.statistics.unflatten(-1, (self.dims + 1, -1)) if gaussian else sizes[..., None, None]
        rows, clusters, work = self._arguments(replace(terms, blocks=blocks), (sizes.sign() - 1) * -IMPOSSIBLE)
        in_parallel(
            inner_sweeps,
            len(sizes),
            count * work,
            count,
            seed_streams(len(sizes), rng),
            rows,
            self._sorted_levels,
            clusters,
            tuple(arrays(*_priors(terms))),
            tuple(arrays(labels, sizes, counts, moments, completed)),
            *arrays(discount, anchors, self._sorted(priorities)),
            alignment=1,
        )
        drawn = {} if self.order is None else {COMPLETED: self._unsorted(completed)}
        blocks = [
            FactorState((moments.tril() + moments.tril(-1).mT).flatten(2), block.clusters, block.shared | drawn)
            if block is gaussian
            else replace(block, statistics=counts[..., :-1])
            for block in blocks
        ]
        return self._unsorted(labels), sizes, blocks

    @cached_property
    def _levels(self) -> Tensor:
        return self.packed.by_column().int().contiguous() if self.packed else self.values[:, :0].int()

    @cached_property
    def _sorted_levels(self) -> np.ndarray:
        return arrays(self._sorted(self._levels, 0) % (self.packed.levels + 1 if self.packed else 1))[0]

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
        (concentration, moments, df), labels = _priors(terms), labels.clone(memory_format=torch.contiguous_format)
        starts = labels.new_tensor(self.packed.starts if self.packed else [0])
        column_totals = torch.segment_reduce(concentration.T.contiguous(), "sum", offsets=starts).T
        if self.dims:  # the terms of log m(n + 1 rows) - log m(n rows) that do not depend on the rows
            sizes = self.compute.arange(labels.shape[1] + 2)
            halves = (df[:, None] + sizes) / 2
            of_kappa = (halves - self.dims / 2) * (moments[:, :1, 0] + sizes).log()
            of_df = halves[:, 1:].lgamma() - (halves[:, 1:] - self.dims / 2).lgamma()
            log_joining = log_joining + of_df + of_kappa.diff() - self.dims / 2 * np.log(np.pi)
        width, values = terms.outcome_scores.shape[2], self._completed(_by_form(terms.forms, terms.blocks)[1])
        in_parallel(
            collapsed_scans,
            len(labels),
            4 * count * labels.shape[1] * width * (1 + self.dims**2 / 32),
            count,
            seed_streams(len(labels), rng),
            *arrays(self._levels, values, terms.unique_row_index, pad(terms.outcome_scores, (0, -width % LANES))),
            *arrays(concentration.to(values.dtype), column_totals.to(values.dtype), moments, df),
            *arrays(log_joining, log_opening, usable, labels),
            alignment=1,
        )
        return labels
