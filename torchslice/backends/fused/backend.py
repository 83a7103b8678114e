"""The kernels of the `numba` back end. Each method takes the arguments of the torch form of its name in `kernels/`."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchslice.backends.base import Backend, Costs
from torchslice.backends.fused import (
    anchors,
    areas,
    dispersion,
    gaussian,
    glm,
    labels,
    missing,
    packing,
    prediction,
    pruned,
    wishart,
)
from torchslice.backends.fused.building import arrays, written
from torchslice.backends.fused.coefficients import MAX_EFFECTS, FusedCoefficients
from torchslice.backends.fused.lanes import LANES
from torchslice.backends.fused.whole_steps import FusedSteps
from torchslice.kernels.areas import Independent, Tuning
from torchslice.kernels.births import Choices, Openings
from torchslice.kernels.dispatch import KERNELS
from torchslice.kernels.distances import Distances, Pass, whitening
from torchslice.kernels.forms import ConjugateForm, DiagonalForm
from torchslice.kernels.glm import NEGATIVE_BINOMIAL, NORMAL, CoefficientDesign, OutcomeRows
from torchslice.kernels.labels import IMPOSSIBLE, MAX_MOVED_SHARE
from torchslice.kernels.missing import MissingCells, augmented_precision
from torchslice.kernels.packing import PackedCodes
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, Tensors
from torchslice.numerics.random import Rng
from torchslice.numerics.threads import in_parallel

_MAX_MOMENT_COLUMNS = 48
"""Past this many columns a group's sums leave the cache, and sorting the rows for a matrix product is quicker."""
_GROUP_PACKS = 36
"""A look-up takes this many packs at a time, so that their part of the table stays in the cache."""


class NumbaBackend(Backend):
    device_types = ("cpu",)
    averages_outcomes = True

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self._grouped_codes: WeakKeyDictionary[PackedCodes, Tensor] = WeakKeyDictionary()

    @property
    def costs(self) -> Costs:
        """A scan in the torch form takes as long as several fused sweeps. On wine and iris it broke even near here."""
        return replace(super().costs, scan_parameters=4)

    def inner_sweep_mode(self, compute: Compute) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def whole_steps(
        self, forms: Sequence[ConjugateForm], rows: int, unique_rows: int, compute: Compute
    ) -> FusedSteps | None:
        if sum(isinstance(form, DiagonalForm) for form in forms) > 1:  # the loops take one such block
            return None
        return FusedSteps(forms, rows, unique_rows, compute, self.costs)

    def draw_rows(self, scores: Tensor, uniform: Tensor, shift: Tensor | None = None) -> tuple[Tensor, Tensor]:
        chains, clusters, rows = scores.shape
        of_scores, of_uniform = arrays(scores, uniform.to(scores.dtype))
        of_shift = np.zeros((chains, clusters), of_scores.dtype) if shift is None else arrays(shift)[0]
        picks, totals = np.empty((chains, rows), np.int64), np.empty_like(of_uniform)
        given = of_scores, of_shift, IMPOSSIBLE, of_uniform
        in_parallel(labels.draw_rows, rows, chains * clusters, *given, picks, totals)
        return torch.from_numpy(picks), torch.from_numpy(totals)

    draw_mixture = staticmethod(pruned.draw_mixture)

    def log_total(self, scores: Tensor, shift: Tensor | None = None) -> Tensor:
        return self.draw_rows(scores, scores.new_zeros(len(scores), scores.shape[2]), shift)[1]

    def highest_priorities(self, priorities: Tensor, slots: Tensor, width: int) -> Tensor:
        out = priorities.new_full((len(slots), width), -1.0)
        anchors.highest(*arrays(priorities, slots, out))
        return out

    def below_anchor(self, priorities: Tensor, of_anchors: Tensor, slots: Tensor) -> Tensor:
        out = np.empty(slots.shape, bool)
        anchors.below(*arrays(priorities, of_anchors, slots), out)
        return torch.from_numpy(out)

    def choose_births(
        self, slots: Tensor, sizes: Tensor, choices: Choices, openings: Openings, start: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        of_window = arrays(openings.log_densities.expand_as(openings.uniform), openings.uniform, openings.log_rate)
        born, joins, counts = (
            np.empty(slots.shape, bool),
            np.empty(slots.shape, bool),
            np.empty((2, len(slots)), np.int64),
        )
        given = *arrays(slots, sizes), tuple(arrays(*choices)), tuple(of_window), start
        anchors.choose_births(*given, (born, joins, counts))
        return torch.from_numpy(born), torch.from_numpy(joins), torch.from_numpy(counts)

    def list_moves(self, before: Tensor, after: Tensor, sizes: Tensor, may_sync: bool) -> tuple[Members | None, Tensor]:
        most, sizes = int(MAX_MOVED_SHARE * after.numel()), sizes.new_zeros(sizes.shape)
        entries, signs = np.empty((3, 2 * most), np.int64), np.empty(2 * most)
        count = labels.list_moves(*arrays(before, after, sizes), entries, signs)
        chains, rows, groups, counted = (torch.from_numpy(values[:count]) for values in (*entries, signs))
        return Members(chains, rows, groups, counted, sizes.numel(), len(after)) if count <= 2 * most else None, sizes

    def lookup_pass(self, packed: PackedCodes, values: Tensor) -> Pass:
        blocks, (codes, depth), packs = -(-len(values) // packing.SLOTS), packed.meanings.shape, packed.codes.shape[1]
        if packed not in self._grouped_codes:  # `[groups, rows, packs]`, padded with the code after the last
            groups = -(-packs // _GROUP_PACKS)
            padded = pad(packed.codes, (0, -packs % groups), value=codes)
            self._grouped_codes[packed] = padded.unflatten(1, (groups, -1)).transpose(0, 1).contiguous()
        table = values.new_empty(blocks, codes + 1, packing.SLOTS, dtype=packed.compute.dtype)
        table[:, codes] = 0
        in_parallel(packing.fill_table, codes, blocks * depth, *arrays(values.double(), packed.meanings, table))
        given = arrays(self._grouped_codes[packed], table)

        def add(rows: slice, out: Tensor) -> None:
            tiles = -(-out.shape[1] // packing.TILE)
            cost = out.shape[1] / max(tiles, 1) * (packing.SLOTS + 4 * packs)
            in_parallel(packing.add_lookups, blocks * tiles, cost, rows.start or 0, *given, written(out), alignment=1)

        return add

    def lookup_each(self, packed: PackedCodes, values: Tensor, rows: Tensor) -> Tensor:
        sums, given = values.new_empty(rows.shape), arrays(packed.codes, packed.meanings, pad(values, (0, 1)), rows)
        cost = rows.shape[1] * packed.codes.shape[1]
        in_parallel(packing.lookup_each, len(rows), cost, *given, written(sums), alignment=1)
        return sums

    def count_levels(self, packed: PackedCodes, members: Members) -> Tensor:
        counts = packed.compute.zeros(members.count, packed.levels + 1)
        entries = members.rows, members.groups, members.signs
        packing.count_levels(*arrays(packed.codes, packed.meanings, *entries, counts))
        return counts[:, :-1]

    def distance_pass(self, distances: Distances, mean: Tensor, root: Tensor, constant: Tensor) -> Pass:
        matrices = whitening(mean, root)
        padded = pad(matrices.to(constant.dtype), (0, 0, 0, -matrices.shape[1] % gaussian.BAND)).contiguous()
        values, cost = distances.values, len(matrices) * (1 + distances.size**2 / 64)
        return lambda rows, out: in_parallel(
            gaussian.add_distances, out.shape[1], cost, *arrays(values[rows], padded, constant), written(out)
        )

    def sum_moments(self, values: Tensor, members: Members, compute: Compute) -> Tensor:
        if (size := values.shape[1]) > _MAX_MOMENT_COLUMNS:
            return KERNELS["sum_moments"](values, members, compute)
        sums = compute.zeros(members.count, size, size + -size % LANES)
        gaussian.add_moments(*arrays(values, members.rows, members.groups, members.signs, sums))
        return (sums[..., :size].tril() + sums[..., :size].tril(-1).mT).flatten(1)

    def draw_wishart_with_marginals(self, prior: Any, statistics: Tensor, rng: Rng) -> tuple[Tensors, Tensor]:
        if not wishart.serves(statistics, prior.dims):
            return KERNELS["draw_wishart_with_marginals"](prior, statistics, rng)
        clusters, log_integrals = wishart.draw(prior.moments, prior.df, statistics, rng)
        return clusters, log_integrals - prior.log_normaliser

    def correction_pass(self, cells: MissingCells, mean: Tensor, root: Tensor, dtype: torch.dtype) -> Pass:
        slots = cells.compute.arange(len(mean) + -len(mean) % LANES) % len(mean)
        precisions = augmented_precision(mean, root).to(dtype)[slots]
        table = precisions.unflatten(0, (-1, LANES)).permute(0, 2, 3, 1).contiguous().numpy()

        def correct(rows: slice, out: Tensor) -> None:
            given = arrays(cells.values[rows], cells.starts[rows.start :], cells.columns)
            in_parallel(missing.add_corrections, out.shape[1], 4 * len(out), *given, cells.most, table, written(out))

        return correct

    def draw_cells(
        self, cells: MissingCells, precisions: Tensor, labels: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        completed, log_density = cells.values.repeat(len(labels), 1, 1), cells.compute.zeros(*labels.shape)
        given = *arrays(cells.values, cells.starts, cells.columns), cells.most, *arrays(precisions, labels, noise)
        in_parallel(missing.draw_cells, len(cells.values), 64 * len(labels), *given, *arrays(completed, log_density))
        return completed, log_density

    def add_outcome_scores(self, outcomes: OutcomeRows, theta: Tensor, out: Tensor) -> None:
        if not (rows := outcomes.glm()):
            return KERNELS["add_outcome_scores"](outcomes, theta, out)
        given = rows.kind, *arrays(rows.fields, rows.offset.expand(len(out), -1), theta[..., 0])
        return in_parallel(glm.add_scores, out.shape[2], 2 * theta.numel(), *given, written(out))

    def sum_outcome_terms(
        self, outcomes: OutcomeRows, theta: Tensor, labels: Tensor, by_row: bool, curvatures: bool
    ) -> tuple[Tensor, Tensor]:
        if not (rows := outcomes.glm()):
            return KERNELS["sum_outcome_terms"](outcomes, theta, labels, by_row, curvatures)
        chains, count = labels.shape
        sums, derivatives = np.zeros((*theta.shape[:2], 3)), np.empty((chains, 2, count * by_row))
        given = rows.kind, *arrays(rows.fields, rows.offset.expand(chains, count), theta[..., 0].double(), labels)
        in_parallel(glm.sum_terms, chains, 4 * count, *given, sums, derivatives, alignment=1)
        return torch.from_numpy(sums), torch.from_numpy(derivatives)

    def sum_at_dispersions(self, outcomes: OutcomeRows, eta: Tensor, values: Tensor) -> Tensor:
        if eta.shape[1] > 1 or not (rows := outcomes.glm()) or rows.kind not in (NORMAL, NEGATIVE_BINOMIAL):
            return KERNELS["sum_at_dispersions"](outcomes, eta, values)
        sums = np.zeros(values.shape)
        given = rows.kind, *arrays(rows.fields, eta[:, 0, 0], values), sums
        in_parallel(dispersion.sum_at_dispersions, len(sums), 8 * eta.shape[3], *given, alignment=1)
        return torch.from_numpy(sums)

    def coefficient_steps(self, design: CoefficientDesign) -> FusedCoefficients | None:
        return FusedCoefficients() if len(design.pivot) <= MAX_EFFECTS else None

    def average_outcomes(
        self,
        scores: Tensor,
        log_weights: Tensor,
        log_new: Tensor,
        credibility: Tensor,
        of_clusters: Tensor,
        of_rows: Tensor,
        link: str,
        winsorise: tuple[float, float],
    ) -> tuple[Tensor, Tensor]:
        means, densities = log_new.new_empty(2, *log_new.shape)
        tensors = arrays(scores, log_weights, log_new, credibility, of_clusters, of_rows)
        given = *tensors, prediction.FORMS[link], winsorise, written(means), written(densities)
        in_parallel(prediction.average_outcomes, len(scores), 4 * scores[0].numel(), *given, alignment=1)
        return means, densities

    def roughness(self, effects: Tensor, first: Tensor, second: Tensor) -> Tensor:
        return torch.from_numpy(areas.roughness(*arrays(effects, first, second)))

    def propose_area_steps(
        self, effects: Tensor, terms: Tensor, some: Independent, tuning: Tuning, normal: Tensor, block_count: int
    ) -> tuple[Tensor, Tensor]:
        step, slope = np.empty((2, *normal.shape))
        given = arrays(effects, terms, some.areas, some.degrees, some.neighbours, *tuning, normal)
        areas.propose(*given, block_count, step, slope)
        return torch.from_numpy(step), torch.from_numpy(slope)

    def settle_area_steps(
        self, effects: Tensor, terms: Tensor, some: Independent, tuning: Tuning, *proposal: Tensor
    ) -> Tensor:
        given = arrays(some.areas, some.degrees, *tuning, *proposal)
        return torch.from_numpy(areas.settle(written(effects), written(terms), *given))
