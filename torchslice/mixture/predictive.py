"""The posterior predictive distribution of new rows, as an average over some draws of the mixture."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from torchslice.backends.base import Backend
from torchslice.backends.choice import choose_backend
from torchslice.covariates.inactive import InactiveBlock
from torchslice.data.sources import Data, as_table
from torchslice.data.table import Table
from torchslice.data.values import Level
from torchslice.errors import InputError, listing
from torchslice.factor import Factor, Factors
from torchslice.kernels.labels import IMPOSSIBLE
from torchslice.mixture.snapshots import outcome_part
from torchslice.model.binding import ModelFactors, bind, bind_inactive_blocks, inactive_columns
from torchslice.model.model import Model
from torchslice.numerics.device import Compute, full_precision, resolve_device, resolve_dtype
from torchslice.numerics.groups import Tensors, map_tensors
from torchslice.numerics.random import Rng
from torchslice.options import Options
from torchslice.schema import Schema

PRIOR_DRAWS = 16
"""A new cluster's nonconjugate parameters, such as θ, are integrated out by this many prior draws for each draw."""

_BATCH_NUMBERS = 2**21


def cached_numbers() -> int:
    """The size of temporaries that stay in the processor's cache, with a share for each thread."""
    return 2**16 * torch.get_num_threads()


@dataclass(frozen=True)
class Batch:
    """Some of the draws, with float64 parameters for each factor."""

    draws: slice
    log_weights: Tensor
    log_new: Tensor
    clusters: list[Tensors]
    shared: list[Tensors]
    fresh: list[Tensors]
    """Nonconjugate parameters `[draws, PRIOR_DRAWS, ...]` from the prior."""

    def of_outcome(self) -> tuple[Tensor, Tensor, Tensors]:
        """The outcome's θ of the sampled clusters and of the `fresh` ones, and its shared parameters."""
        return self.clusters[-1]["theta"], self.fresh[-1]["theta"].double(), self.shared[-1]

    def log_joint(self, factors: ModelFactors, rows: slice) -> Tensor:
        """log weight + log density `[draws, clusters + 1, rows]`, with a new cluster last."""
        return self._joined(self._scores(factors, rows), self.log_joint_of_new(factors, rows))

    def log_joint_in_chunks(self, factors: ModelFactors, rows: slice) -> Iterator[tuple[slice, Tensor]]:
        """`log_joint` of a few of the `rows` at a time, for work that passes over it many times."""
        scores, new = self._scores(factors, rows), self.log_joint_of_new(factors, rows)
        for some in factors.compute.chunks(new.shape[1], self.log_weights.numel(), cached_numbers()):
            joint = self._joined([score[..., some] for score in scores], new[:, some])
            yield slice(rows.start + some.start, rows.start + some.stop), joint

    def log_joint_of_new(self, factors: ModelFactors, rows: slice) -> Tensor:
        """log weight + log density `[draws, rows]` of a new cluster."""
        parts = zip(factors, self.fresh, self.shared, strict=False)
        terms = (_log_new(factor, fresh, shared, rows) for factor, fresh, shared in parts if not factor.all_missing)
        return sum(terms, self.log_new[:, None].expand(-1, rows.stop - rows.start))

    def summed_scores(self, factors: ModelFactors, rows: slice) -> Tensor:
        """The log density `[draws, clusters, rows]`, in the dtype of the passes over rows."""
        shape = (*self.log_weights.shape, rows.stop - rows.start)
        scores = self.log_weights.new_zeros(shape, dtype=factors.compute.dtype)
        for factor, clusters, shared in zip(factors, self.clusters, self.shared, strict=False):
            if not factor.all_missing:
                factor.scorer(clusters, shared)(rows, scores)
        return scores

    def _scores(self, factors: ModelFactors, rows: slice) -> list[Tensor]:
        parts = zip(factors, self.clusters, self.shared, strict=False)
        return [factor.score(clusters, shared, rows) for factor, clusters, shared in parts if not factor.all_missing]

    def _joined(self, scores: list[Tensor], new: Tensor) -> Tensor:
        known = self.log_weights[..., None].expand(-1, -1, new.shape[1])
        return torch.cat([sum(scores, known), new[:, None]], 1)


def _log_new(factor: Factor, fresh: Tensors, shared: Tensors, rows: slice) -> Tensor:
    if not fresh:
        return factor.log_prior_predictive(rows, {}, shared)
    count = rows.stop - rows.start
    each = (
        {name: value[:, index : index + 1].expand(-1, count, *value.shape[2:]) for name, value in fresh.items()}
        for index in range(PRIOR_DRAWS)
    )
    densities = torch.stack([factor.log_prior_predictive(rows, own, shared) for own in each])
    return densities.logsumexp(0) - math.log(PRIOR_DRAWS)


@dataclass(frozen=True)
class Predictive:
    """Some draws of the mixture. They bind to any table, so prediction runs the sampler's own passes over rows."""

    model: Model
    schema: Schema
    options: Options
    weights: Tensor
    """`[draws, clusters]`"""
    new: Tensor
    """`[draws]`: the probability that a row opens a new cluster."""
    parts: list[dict[str, Tensors]]
    """For each factor, its `clusters` and `shared` parameters."""
    credibility: Tensor | None = None
    """`[draws, clusters]`: the share of each expected outcome that the cluster's rows bear out, or NaN if unknown."""
    inactive: dict[str, Any] | None = None
    """The mask of the `draws` that describe the inactive blocks, and the blocks' `parts` in just those draws."""

    @property
    def dtype(self) -> torch.dtype:
        return resolve_dtype(self.options.dtype)

    @property
    def outcome_part(self) -> dict[str, Tensors]:
        return outcome_part({"parts": self.parts})

    @cached_property
    def backend(self) -> Backend:
        return choose_backend(self.options.backend, self.new.device, fall_back=True)

    @contextlib.contextmanager
    def working(self) -> Iterator[Compute]:
        """The modes that all tensor work runs under, whatever the caller's are."""
        with full_precision(self.new.device), self.backend.active():
            yield Compute(self.new.device, self.dtype)

    def on_run_device(self) -> "Predictive":
        """The draws on the device that the run's options name or, if this machine lacks it, on the default one."""
        try:
            device = resolve_device(self.options.device)
        except InputError:
            device = resolve_device(None)
        return self._mapped(lambda value: value.to(device))

    def of_draws(self, draws: Tensor) -> "Predictive":
        """These draws, without the inactive blocks."""
        return replace(self, inactive=None)._mapped(lambda value: value[draws])

    def describing(self) -> "Predictive":
        """The draws that describe the inactive blocks, or all if none does. One host sync."""
        if not self.inactive or bool((mask := self.inactive["draws"]).all()):
            return self
        draws = mask.nonzero()[:, 0]
        return replace(self.of_draws(draws), inactive=self.inactive | {"draws": mask[draws]})

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "Predictive":
        drawn = {name: getattr(self, name) for name in ("weights", "new", "parts", "credibility", "inactive")}
        return replace(self, **map_tensors(change, drawn))

    def parameters_of(self, draws: slice | Tensor) -> tuple[list[Tensors], list[Tensors]]:
        """Each factor's cluster and shared parameters, as stored."""
        parts = map_tensors(lambda value: value[draws], self.parts)
        return [part["clusters"] for part in parts], [part["shared"] for part in parts]

    def log_density(self, data: Data) -> Tensor:
        """log p(active covariates, outcome) + log p(inactive covariates | active ones)."""
        table = self.table(data)
        with self.bound(table) as factors:
            jacobian = sum(factor.log_jacobian for factor in factors)
            totals = []
            for batch in self.batches(factors):
                joints = (batch.log_joint(factors, rows) for rows in self.chunks(factors, batch))
                totals.append(torch.cat([joint.logsumexp(1).logsumexp(0) for joint in joints]))
            density = torch.stack(totals).logsumexp(0) + jacobian - math.log(len(self.new))
            if all(table.absent(table.require(name)).all() for name in inactive_columns(self.model, self.schema)):
                return density
            return density + self._log_inactive(factors, self.inactive_blocks(table, factors.compute))

    def _log_inactive(self, factors: ModelFactors, blocks: list[InactiveBlock]) -> Tensor:
        """log p(inactive | active), as the ratio of two densities that average over the same draws."""
        active: ModelFactors = Factors(factors.blocks, None)
        inactive: ModelFactors = Factors([block.factor for block in blocks], None)
        totals = []
        for batch, of_inactive in self.inactive_batches(factors, blocks):
            chunks = []
            for rows in self.chunks(factors, batch):
                given = batch.log_joint(active, rows).clamp_min(IMPOSSIBLE)
                both = torch.stack([given + of_inactive.log_joint(inactive, rows), given])
                chunks.append(both.logsumexp((1, 2)))
            totals.append(torch.cat(chunks, 1))
        joint, marginal = torch.stack(totals).logsumexp(0)
        return joint - marginal + sum(factor.log_jacobian for factor in inactive)

    def inactive_blocks(self, table: Table, compute: Compute) -> list[InactiveBlock]:
        return bind_inactive_blocks(self.model, self.schema, table, compute)

    def inactive_batches(self, factors: ModelFactors, blocks: list[InactiveBlock]) -> Iterator[tuple[Batch, Batch]]:
        """Batches of the draws that describe the inactive `blocks`, each with one of those blocks and no weights."""
        if not self.inactive:
            raise InputError("None of these draws describes the inactive blocks. Use more draws.")
        parts, mixture = self.inactive["parts"], self.describing()
        rng, (count, width) = Rng(self.options.seed, self.new.device, 0, 0, 1), mixture.weights.shape
        shared = [map_tensors(Tensor.double, part["shared"]) for part in parts]
        pairs = zip(blocks, shared, strict=True)
        fresh = [block.factor.sample_nonconjugate_prior(own, count, PRIOR_DRAWS, rng) for block, own in pairs]
        most = 8 * _BATCH_NUMBERS // (width * sum(block.factor.slot_bytes() // 8 for block in blocks))
        for batch in mixture.batches(factors, max(most, 1)):
            slots = itemgetter((batch.draws, slice(batch.log_weights.shape[1])))
            stored = zip(blocks, parts, strict=True)
            clusters = [block.for_new_rows(map_tensors(slots, part["clusters"])) for block, part in stored]
            weights = torch.zeros_like(batch.log_weights), torch.zeros_like(batch.log_new)
            yield batch, Batch(batch.draws, *weights, clusters, *map_tensors(itemgetter(batch.draws), [shared, fresh]))

    def table(self, data: Data) -> Table:
        table = as_table(data, self.options.missing, self.options.decimal, keep_empty=True)
        return table.read_with(self.schema.get("units"))

    @contextlib.contextmanager
    def bound(self, data: Data, outcome: bool = True) -> Iterator[ModelFactors]:
        """The factors over new rows. Without `outcome`, the outcome is hidden and the fixed effects are needed."""
        table, described = self.table(data), self.schema.get("outcome")
        if not outcome or self.has_outcome(table):
            self.require_effects(table)
        if described and not (outcome and self.has_outcome(table)):
            hidden: dict[str, Level | None] = {name: None for name in described["columns"] if table.find(name) is None}
            hidden[described["columns"][0]] = None
            table = table.with_columns(hidden | (self._reference_effects() if outcome else {}))
        with self.working() as compute:
            yield bind(self.model, self.schema, table, compute)

    def has_outcome(self, table: Table) -> bool:
        return "outcome" in self.schema and table.find(self.schema["outcome"]["columns"][0]) is not None

    def require_effects(self, table: Table) -> None:
        """Refuse new rows that lack a fixed effect, since it has no distribution to be integrated over."""
        columns = self.schema["outcome"]["effects"]["columns"] if "outcome" in self.schema else []
        if lacking := [name for name in columns if table.find(name) is None]:
            fault = f"There is no column {listing(lacking)} in {table.source}."
        elif incomplete := next((name for name in columns if table.absent(name).any()), None):
            place = table.place(int(table.absent(incomplete).argmax()))
            fault = f"The fixed effect {incomplete!r} is missing in {place}."
        else:
            return
        raise InputError(
            f"{fault} The outcome {self.schema['outcome']['columns'][0]!r} depends on the fixed effects, so each new "
            "row needs them all. A row's cluster does not depend on them, and Posterior.assign gives it without them."
        )

    def _reference_effects(self) -> dict[str, Level | None]:
        effects = self.schema["outcome"]["effects"]
        pairs = zip(effects["columns"], effects["levels"], strict=True)
        return {name: levels[0] if levels else 0.0 for name, levels in pairs}

    def blank(self, columns: Iterable[str]) -> Table:
        """One row in which these columns are missing."""
        return self.table(dict.fromkeys(columns, torch.full((1,), math.nan, dtype=torch.float64, device="cpu")))

    @contextlib.contextmanager
    def unbound(self) -> Iterator[ModelFactors]:
        """The factors, for work on parameters alone."""
        blank = self.blank(self.schema["missing"])
        with self.bound(blank.with_columns(self._reference_effects()) if self.model.outcome else blank) as factors:
            yield factors

    def batches(self, factors: ModelFactors, most: int = _BATCH_NUMBERS) -> Iterator[Batch]:
        """The draws, as many at a time as memory allows, and at `most` so many.

        A new cluster's parameters are drawn in blocks that depend on the model alone, so that a row
        gets the same answer whichever rows come with it.
        """
        rng, (count, width) = Rng(self.options.seed, self.new.device, 0, 0), self.weights.shape
        block = max(8 * _BATCH_NUMBERS // (width * sum(factor.slot_bytes() // 8 for factor in factors)), 1)
        size = min(max(_BATCH_NUMBERS // (width * min(factors.rows, 4096)), 1), most)
        for first in range(0, count, block):
            last = min(first + block, count)
            pairs = zip(factors, self.parameters_of(slice(first, last))[1], strict=True)
            fresh = [
                factor.sample_nonconjugate_prior(shared, last - first, PRIOR_DRAWS, rng) for factor, shared in pairs
            ]
            for start in range(first, last, size):
                stop = min(start + size, last)
                yield self.batch(slice(start, stop), map_tensors(itemgetter(slice(start - first, stop - first)), fresh))

    def batch(self, draws: slice, fresh: list[Tensors]) -> Batch:
        """These draws, in as many slots as hold all their clusters. One host sync."""
        used = int((self.weights[draws] > 0).any(0).nonzero().max()) + 1
        clusters, shared = self.parameters_of(draws)
        return Batch(
            draws,
            self.weights[draws, :used].double().log().clamp_min(IMPOSSIBLE),
            self.new[draws].double().log().clamp_min(IMPOSSIBLE),
            map_tensors(lambda value: value[:, :used].double(), clusters),
            map_tensors(Tensor.double, shared),
            fresh,
        )

    @staticmethod
    def chunks(factors: ModelFactors, batch: Batch, span: slice | None = None) -> list[slice]:
        start, stop = (span.start, span.stop) if span else (0, factors.rows)
        chunks = factors.compute.chunks(stop - start, batch.log_weights.numel(), _BATCH_NUMBERS)
        return [slice(start + chunk.start, start + chunk.stop) for chunk in chunks]
