"""Draws of the mixture as an `nn.Module`: the posterior predictive density of new rows."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchslice.data.sources import Data, as_table
from torchslice.data.table import Table
from torchslice.data.values import Level
from torchslice.factor import Factor, Schema
from torchslice.kernels.labels import IMPOSSIBLE
from torchslice.model.model import Model, bind
from torchslice.numerics.device import Compute, full_precision
from torchslice.numerics.groups import Tensors, map_tensors
from torchslice.numerics.random import Rng
from torchslice.options import Options

PRIOR_DRAWS = 16
"""For each draw, the prior draws that stand for a new cluster's θ, which has no closed form."""
_BATCH_NUMBERS = 2**21


@dataclass(frozen=True)
class Batch:
    """Some of the draws, with float64 parameters for each factor."""

    draws: slice
    log_weights: Tensor
    log_new: Tensor
    clusters: list[Tensors]
    shared: list[Tensors]
    fresh: list[Tensors]
    """Carried parameters `[draws, PRIOR_DRAWS, ...]` from the prior."""

    def log_joint(self, factors: Sequence[Factor], rows: slice) -> Tensor:
        """log weight + log density `[draws, clusters + 1, rows]`, with a new cluster last."""
        count = rows.stop - rows.start
        known = self.log_weights[..., None].expand(-1, -1, count).double()
        new = self.log_new[:, None].expand(-1, count)
        for factor, clusters, shared, fresh in zip(factors, self.clusters, self.shared, self.fresh, strict=False):
            if not factor.all_missing:
                known = known + factor.score(clusters, shared, rows)
                new = new + _log_new(factor, fresh, shared, rows)
        return torch.cat([known, new[:, None]], 1)


def _log_new(factor: Factor, fresh: Tensors, shared: Tensors, rows: slice) -> Tensor:
    if not fresh:
        return factor.log_prior_predictive(rows, {}, shared)
    count = rows.stop - rows.start
    each = (
        {name: value[:, index : index + 1].expand(-1, count, *value.shape[2:]) for name, value in fresh.items()}
        for index in range(PRIOR_DRAWS)
    )
    return torch.stack([factor.log_prior_predictive(rows, own, shared) for own in each]).logsumexp(0) - math.log(
        PRIOR_DRAWS
    )


def _stack(values: Sequence[Tensor], width: int, zeros: bool = False) -> Tensor:
    """Draws of different widths in one tensor. Padding repeats the first slot, or is zero."""
    out = values[0].new_zeros(sum(map(len, values)), width, *values[0].shape[2:])
    for target, value in zip(out.split([len(value) for value in values]), values, strict=True):
        target[:, : value.shape[1]] = value
        if not zeros:
            target[:, value.shape[1] :] = value[:, :1]
    return out


def join_snapshots(snapshots: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The weights and parameters of several snapshots, along one axis of draws."""
    width = max(snapshot["weights"].shape[1] for snapshot in snapshots)
    parts = [snapshot["parts"] for snapshot in snapshots]
    return {
        "weights": _stack([snapshot["weights"] for snapshot in snapshots], width, zeros=True),
        "new": torch.cat([snapshot["new"] for snapshot in snapshots]),
        "parts": [
            {
                "clusters": map_tensors(lambda *values: _stack(values, width), *(part["clusters"] for part in fellows)),
                "shared": map_tensors(lambda *values: torch.cat(values), *(part["shared"] for part in fellows)),
            }
            for fellows in zip(*parts, strict=True)
        ],
    }


class Mixture(nn.Module):
    """The average of some draws of the mixture, each with its chance of a new cluster.

    Its tensors are buffers: it follows `.to(device)`, and an optimiser leaves it alone.
    """

    weights: Tensor
    """`[draws, clusters]`"""
    new: Tensor
    """`[draws]`"""

    def __init__(self, model: Model, schema: Schema, snapshots: Sequence[dict[str, Any]], options: Options) -> None:
        super().__init__()
        self._model, self._schema, self._options = model, schema, options
        with torch.inference_mode(False):
            joined = join_snapshots(snapshots)
        self.register_buffer("weights", joined["weights"])
        self.register_buffer("new", joined["new"])
        self._names = [
            {kind: {name: f"{kind}{index}_{name}" for name in values} for kind, values in part.items()}
            for index, part in enumerate(joined["parts"])
        ]
        for names, part in zip(self._names, joined["parts"], strict=True):
            for kind, keys in names.items():
                for name, key in keys.items():
                    self.register_buffer(key, part[kind][name])
        self._dtype = torch.float64 if "64" in str(options.dtype) else torch.float32

    def forward(self, data: Data) -> Tensor:
        return self.log_prob(data)

    def log_prob(self, data: Data) -> Tensor:
        """`[rows]`: the log density of the covariates, and of the outcome where `data` has it.

        Missing cells are integrated out. Gradients flow to the tensors of the Gaussian columns.
        """
        return self._log_prob(data).to(self._dtype)

    def _log_prob(self, data: Data) -> Tensor:
        with self._bound(data) as factors:
            jacobian = sum(factor.log_jacobian for factor in factors)
            totals = [
                torch.cat(
                    [batch.log_joint(factors, rows).logsumexp(1).logsumexp(0) for rows in self._chunks(factors, batch)]
                )
                for batch in self._batches(factors)
            ]
            return torch.stack(totals).logsumexp(0) + jacobian - math.log(len(self.new))

    def _table(self, data: Data) -> Table:
        return as_table(data, self._options.missing, self._options.decimal, keep_empty=True)

    @contextlib.contextmanager
    def _bound(self, data: Data, outcome: bool = True) -> Iterator[list[Factor]]:
        """The factors over new rows. Without `outcome`, the outcome is hidden and the fixed effects are needed."""
        table, described = self._table(data), self._schema.get("outcome")
        if described and (not outcome or table.find(described["columns"][0]) is None):
            hidden: dict[str, Level | None] = {name: None for name in described["columns"] if table.find(name) is None}
            table = table.with_columns(
                hidden | {described["columns"][0]: None} | (self._plain_effects() if outcome else {})
            )
        with full_precision(self.new.device):
            yield bind(self._model, self._schema, table, Compute(self.new.device, self._dtype), training=False)

    def _plain_effects(self) -> dict[str, Level | None]:
        effects = self._schema["outcome"]["effects"]
        return {
            name: levels[0] if levels else 0.0
            for name, levels in zip(effects["columns"], effects["levels"], strict=True)
        }

    @contextlib.contextmanager
    def _unbound(self) -> Iterator[list[Factor]]:
        """The factors, for work on parameters alone."""
        with self._bound(self._blank()) as factors:
            yield factors

    def _blank(self) -> dict[str, list[Any]]:
        blank = {name: [math.nan] for name in self._schema["missing"]}
        return blank | ({name: [value] for name, value in self._plain_effects().items()} if self._model.outcome else {})

    def _parameters_of(self, draws: slice | Tensor) -> tuple[list[Tensors], list[Tensors]]:
        """Each factor's cluster and shared parameters, as stored."""
        clusters, shared = (
            [{name: self.get_buffer(key)[draws] for name, key in names[kind].items()} for names in self._names]
            for kind in ("clusters", "shared")
        )
        return clusters, shared

    def _batches(self, factors: Sequence[Factor]) -> Iterator[Batch]:
        rng, width = Rng(self._options.seed, self.new.device, 0, 0), self.weights.shape[1]
        size = max(
            min(
                8 * _BATCH_NUMBERS // (width * sum(factor.slot_bytes() // 8 for factor in factors)),
                _BATCH_NUMBERS // (width * min(factors[0].rows, 4096)),
            ),
            1,
        )
        for start in range(0, len(self.new), size):
            draws = slice(start, min(start + size, len(self.new)))
            used = int((self.weights[draws] > 0).any(0).nonzero().max()) + 1
            clusters, shared = self._parameters_of(draws)
            yield Batch(
                draws,
                self.weights[draws, :used].double().log().clamp_min(IMPOSSIBLE),
                self.new[draws].double().log().clamp_min(IMPOSSIBLE),
                map_tensors(lambda value, used=used: value[:, :used].double(), clusters),
                map_tensors(Tensor.double, shared),
                [factor.sample_nonconjugate_prior(draws.stop - start, PRIOR_DRAWS, rng) for factor in factors],
            )

    @staticmethod
    def _chunks(factors: Sequence[Factor], batch: Batch, span: slice | None = None) -> list[slice]:
        start, stop = (span.start, span.stop) if span else (0, factors[0].rows)
        chunks = factors[0].compute.chunks(stop - start, batch.log_weights.numel(), _BATCH_NUMBERS)
        return [slice(start + chunk.start, start + chunk.stop) for chunk in chunks]
