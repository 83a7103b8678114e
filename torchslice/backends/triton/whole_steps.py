"""Label draws in two launches and inner sweeps in four, with no host sync, for any number of conjugate blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice.backends.base import Costs, Terms, WholeSteps
from torchslice.backends.triton import outcome, passes
from torchslice.backends.triton.blocks import FusedBlock, SlotCall
from torchslice.backends.triton.diagonal import DiagonalBlock
from torchslice.backends.triton.dirichlet import DirichletBlock
from torchslice.backends.triton.launching import ON_GPU_TILES, items_a_program, launch, padded, tiles
from torchslice.backends.triton.statistics import MAX_DIMS
from torchslice.backends.triton.wishart import WishartBlock
from torchslice.factor import FactorState
from torchslice.kernels.forms import ConjugateForm, DiagonalForm, DirichletForm, WishartForm
from torchslice.numerics.device import Compute, memory_of
from torchslice.numerics.groups import map_tensors
from torchslice.numerics.random import Rng

_ROWS, _CLUSTERS = {torch.float32: 64, torch.float64: 32}, {torch.float32: 32, torch.float64: 16}
"""The tile of the label draw. A larger one would spill registers."""
_FEW_REGISTERS, _ALL_REGISTERS = 128, 255
"""A thread's bound. The first lets a multiprocessor hold 16 warps, and is enough for the label draw of two blocks.
With no stated bound, the assembler chooses to spill a few."""
_MEMORY_SHARE = 1 / 16
"""The share of the device's memory that the tables and the outcome's scores may take. Building those takes more."""
_NOISE_NUMBERS = 2**24
"""One launch draws the uniforms of as many sweeps as fit this."""
_INNER_SWEEP_WORK, _STEP_WORK = 6e8, 3e10
"""The time to launch an inner sweep, and the rest of a step, in multiply-adds: by estimate 0.12 and 6 ms at 5e12/s."""
_PASSES_A_STEP, _STEP_PRICE = 4, 20
"""The rest of a step computes about as much as this many inner sweeps, and has this price on the scale of `Costs`."""
_DRAW_WORK = 48
"""The multiply-adds, or their like, that a score costs beside its blocks."""


def can_fuse(form: ConjugateForm) -> bool:
    if isinstance(form, WishartForm):
        return form.observed.shape[1] <= MAX_DIMS
    return isinstance(form, DirichletForm | DiagonalForm)


def _fused(form: ConjugateForm, dtype: torch.dtype) -> FusedBlock:
    if isinstance(form, DirichletForm):
        return DirichletBlock(form)
    return WishartBlock(form) if isinstance(form, WishartForm) else DiagonalBlock(form, dtype)


def _tile_rows(patterns: Sequence[np.ndarray], rows: int, height: int) -> np.ndarray:
    """`[tiles, height]`: the rows, padded with -1, so that those of a tile ascend and agree in all `patterns`."""
    order = np.lexsort([np.arange(rows), *patterns])
    differs = sum((np.diff(pattern[order]) != 0 for pattern in patterns), np.zeros(rows - 1, int))
    starts = np.concatenate([[0], differs.nonzero()[0] + 1, [rows]])
    counts = np.diff(starts)
    padding = np.concatenate([[0], (-counts % height).cumsum()])
    tiled = np.full(rows + padding[-1], -1)
    tiled[np.arange(rows) + padding[:-1].repeat(counts)] = order
    return tiled.reshape(-1, height)


def _noise(draw: Callable[..., Tensor], numbers: int, sweeps: int, dtype: torch.dtype) -> Iterator[Tensor]:
    """At least so many `numbers` for each sweep. Each sweep's are aligned alike, or Triton would compile twice."""
    numbers += -numbers % 16
    most = max(_NOISE_NUMBERS // max(numbers, 1), 1)
    for done in range(0, sweeps, most):
        yield from draw(min(most, sweeps - done), numbers, dtype=dtype)


def _contiguous(part: FactorState) -> FactorState:
    return replace(part, clusters=map_tensors(Tensor.contiguous, part.clusters))


class TritonSteps(WholeSteps):
    def __init__(
        self, forms: Sequence[ConjugateForm], rows: int, unique_rows: int, compute: Compute, kernel_costs: Costs
    ) -> None:
        """Only what never changes in the `forms` is kept. `kernel_costs` hold for a step that is not taken whole."""
        self.compute, self.rows, self.kernel_costs = compute, rows, kernel_costs
        self.blocks = [_fused(form, compute.dtype) for form in forms]
        patterns = [block.patterns for block in self.blocks if block.patterns is not None]
        height = _ROWS[compute.dtype] if ON_GPU_TILES.get() else min(padded(rows // 16, 8), 1024)
        self.tiled_rows = torch.as_tensor(_tile_rows(patterns, rows, height), device=compute.device)
        slot_bytes = (unique_rows + sum(block.table_numbers for block in self.blocks)) * compute.dtype.itemsize
        self.max_slots = _MEMORY_SHARE * memory_of(compute.device) / slot_bytes

    def serves(self, step: str, sizes: Tensor) -> bool:
        return step != "collapsed_scans" and sizes.numel() <= self.max_slots

    def costs(self, sizes: Tensor) -> Costs:
        """An inner sweep is all but free while launches take the time, and a fair part of a step on a large table."""
        if not self.serves("inner_sweeps", sizes):
            return self.kernel_costs
        each = _DRAW_WORK + sum(block.score_work for block in self.blocks)
        work = 2 * self.tiled_rows.numel() * sizes.numel() * each
        price = _STEP_PRICE * (_INNER_SWEEP_WORK + work) / (_STEP_WORK + _PASSES_A_STEP * work)
        return replace(self.kernel_costs, inner_sweep=price)

    def draw_labels(self, terms: Terms, log_weights: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        given = log_weights.double().contiguous(), uniform.to(self.compute.dtype).contiguous()
        return _Launcher(self, terms).draw_labels([_contiguous(part) for part in terms.blocks], *given)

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
        def copy(summed: Tensor) -> Tensor:  # the kernels add to these in place
            return summed.clone(memory_format=torch.contiguous_format)

        launcher, chains, dtype = _Launcher(self, terms), len(sizes), self.compute.dtype
        parts = [replace(_contiguous(part), statistics=copy(part.statistics)) for part in terms.blocks]
        labels, sizes, held = labels.contiguous(), copy(sizes), (priorities.contiguous(), anchors.contiguous())
        priors = [block.prior(form, chains) for block, form in zip(self.blocks, terms.forms, strict=True)]
        uniforms = _noise(rng.uniform, labels.numel(), count, dtype)
        normals = [_noise(rng.normal, chains * block.missing_cells, count, dtype) for block in self.blocks]
        seed = torch.randint(2**62, (1,), generator=rng.generator, device=rng.device)

        log_masses = torch.empty_like(sizes)
        given = sizes, discount.expand(chains).contiguous(), log_masses
        masses = SlotCall.of(passes.draw_masses, given, 1, sizes.numel(), 4)
        launcher.draw_clusters([masses], seed, 0)
        for sweep in range(count):
            drawn = launcher.draw_labels(parts, log_masses, next(uniforms))
            labels, parts = launcher.move_rows(parts, [next(each) for each in normals], labels, sizes, *drawn, *held)
            draws = [block.drawing(part, prior) for block, part, prior in zip(self.blocks, parts, priors, strict=True)]
            calls, parts = [masses, *(call for call, _ in draws)], [part for _, part in draws]
            launcher.draw_clusters(calls, seed, 1 + sweep * len(calls))
        return labels, sizes, [block.finished(part) for block, part in zip(self.blocks, parts, strict=True)]

    def collapsed_scans(self, *arguments: Any, **named: Any) -> Tensor:
        raise NotImplementedError("A scan takes one row after another, so `serves` leaves it to the torch form.")


class _Launcher:
    """Launches the passes for one set of slots, and holds their tables."""

    def __init__(self, steps: TritonSteps, terms: Terms) -> None:
        self.blocks, self.tiled_rows, self.rows = steps.blocks, steps.tiled_rows, steps.rows
        self.tile_side = max((block.tile_side for block in self.blocks), default=1)
        (self.chains, _, self.width), dtype = terms.outcome_scores.shape, steps.compute.dtype
        self.clusters = _CLUSTERS[dtype] if ON_GPU_TILES.get() else min(padded(self.width), 256)
        self.padded_width = tiles(self.width, self.clusters) * self.clusters
        self.scoring_outcome = outcome.scoring(terms, self.padded_width)
        light = len(self.blocks) <= 2 and terms.outcome_scores.dtype == dtype
        self.label_registers = _FEW_REGISTERS if light else _ALL_REGISTERS
        self.tables = [
            self.tiled_rows.new_empty(block.table_numbers, self.chains * self.padded_width, dtype=dtype)
            for block in self.blocks
        ]

    def _over_slots(self, kernel: Any, calls: Sequence[SlotCall], width: int, *given: Any) -> None:
        programs = max((call.parts * tiles(self.chains * width, call.SLOTS.value) for call in calls), default=0)
        launch(kernel, programs, tuple(calls), *given, self.chains, width, warps=max(self.tile_side // 4, 4))

    def draw_clusters(self, calls: Sequence[SlotCall], seed: Tensor, first_key: int) -> None:
        self._over_slots(passes.draw_clusters_kernel, calls, self.width, seed, first_key)

    def draw_labels(self, parts: Sequence[FactorState], log_weights: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        own = list(zip(self.blocks, parts, self.tables, strict=True))
        calls = [block.tabulating(part, tables) for block, part, tables in own]
        self._over_slots(passes.tabulate_kernel, calls, self.padded_width, self.width)

        row_tiles, height = self.tiled_rows.shape
        picks, totals = self.tiled_rows.new_empty(self.chains, self.rows), uniform.new_empty(self.chains, self.rows)
        together = items_a_program(self.chains, height * self.clusters)
        launch(
            passes.draw_labels_kernel,
            row_tiles * tiles(self.chains, together),
            (*(block.scoring(tables) for block, _, tables in own), self.scoring_outcome),
            *(log_weights, self.tiled_rows, row_tiles, uniform, picks, totals, self.chains, self.width, self.rows),
            EPSILON=torch.finfo(uniform.dtype).eps,
            CHAINS=together,
            ROWS=height,
            CLUSTERS=self.clusters,
            warps=8,
            maxnreg=self.label_registers,
        )
        return picks, totals

    def move_rows(
        self, parts: Sequence[FactorState], noise: Sequence[Tensor], labels: Tensor, sizes: Tensor, *drawn: Tensor
    ) -> tuple[Tensor, list[FactorState]]:
        """`drawn` are the picks, totals, priorities and anchors. The sizes and statistics change in place."""
        own = zip(self.blocks, parts, self.tables, noise, strict=True)
        moves = [block.moving(part, tables, normals) for block, part, tables, normals in own]
        entries, new_labels = items_a_program(labels.numel(), max(self.tile_side, 8), 256), torch.empty_like(labels)
        launch(
            passes.move_rows_kernel,
            tiles(labels.numel(), entries),
            tuple(call for call, _ in moves),
            *(labels, *drawn, new_labels, sizes, self.chains, self.width, self.padded_width, self.rows),
            ENTRIES=entries,
            maxnreg=_ALL_REGISTERS,
        )
        return new_labels, [part for _, part in moves]
