"""Categorical columns under Dirichlet priors. A cluster's statistics are its level counts."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice.covariates.columnwise import Columnwise
from torchslice.factor import LaunchScorer, Schema, Scorer
from torchslice.kernels.packing import PackedCodes
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, Tensors, sum_by
from torchslice.numerics.random import Rng

_MIN_LOG = -1e4  # a probability of 0 for any purpose, which still sums safely in float32


class DirichletFactor(Columnwise):
    def __init__(self, schema: Schema, codes: Sequence[Tensor], select: bool, compute: Compute) -> None:
        super().__init__(compute, len(codes[0]))
        self.name, self.select = "the Categorical block", select
        self.columns, self.levels = schema["columns"], schema["levels"]
        self.features = [
            (name, level) for name, levels in zip(self.columns, self.levels, strict=True) for level in levels
        ]
        self.sizes = [len(levels) for levels in self.levels]
        self.width = sum(self.sizes)
        self.free_parameters = self.width - len(self.sizes)
        self.max_launch_rows = 2**19 // self.width
        self.packed = PackedCodes(codes, self.sizes, compute)
        self.column_of = torch.as_tensor(np.repeat(range(len(self.sizes)), self.sizes), device=compute.device)
        self.prior = compute.tensor(schema["concentration"])
        self.tiny_prior = min(schema["concentration"]) < 0.1
        self.prior_totals = self._by_column(self.prior)
        self.log_normaliser = self._by_column(self.prior.lgamma()) - self.prior_totals.lgamma()
        # A declared level that training never saw keeps a trace of probability, for new rows.
        self.log_baseline = self._normalise(compute.tensor(schema["counts"]).clamp_min(1e-6)).log()

    def _by_column(self, values: Tensor) -> Tensor:
        return sum_by(values, self.column_of, len(self.sizes))

    def _spread(self, values: Tensor) -> Tensor:
        return values.gather(-1, self.column_of.expand(*values.shape[:-1], -1))

    def _normalise(self, weights: Tensor) -> Tensor:
        return weights / self._spread(self._by_column(weights))

    def slot_bytes(self) -> int:
        return super().slot_bytes() + 8 * len(self.packed.meanings)

    def sufficient_statistics(self, members: Members, shared: Tensors) -> Tensor:
        return self.packed.count(members)

    def column_marginals(self, statistics: Tensor) -> Tensor:
        posterior = statistics + self.prior
        totals = self._by_column(posterior).lgamma_()
        return self._by_column(posterior.lgamma_()).sub_(totals).sub_(self.log_normaliser)

    def column_baselines(self, statistics: Tensor) -> Tensor:
        return self._by_column(statistics * self.log_baseline)

    def draw_columns(self, statistics: Tensor, inclusion_indicators: Tensor | None, rng: Rng) -> Tensors:
        if self.tiny_prior:
            logs = rng.log_gamma(statistics + self.prior)
            top = logs.new_zeros(*logs.shape[:-1], len(self.sizes))
            logs -= self._spread(
                top.scatter_reduce_(-1, self.column_of.expand_as(logs), logs, "amax", include_self=False)
            )
            logs = (logs - self._spread(self._by_column(logs.exp()).log_())).clamp_min_(_MIN_LOG)
        else:
            logs = self._normalise(rng.gamma(statistics + self.prior)).log_()
        if inclusion_indicators is not None:
            logs = torch.where(self._spread(inclusion_indicators), logs, self.log_baseline)
        return {"log_probabilities": logs}

    def scorer(self, clusters: Tensors, shared: Tensors) -> Scorer:
        lookup = self.packed.lookup(clusters["log_probabilities"].flatten(0, 1))

        def add(rows: slice, out: Tensor) -> None:
            out.flatten(0, 1).add_(lookup(rows).T)

        return add

    def prior_mean_parameters(self, shared: Tensors, count: int) -> Tensors:
        centre = self._normalise(self.prior).expand(count, -1)
        if self.select:
            centre = torch.lerp(self.log_baseline.exp(), centre, self._spread(shared["relevance"]))
        return {"log_probabilities": centre.log()[:, None]}

    @cached_property
    def _prior_predictive(self) -> Tensor:
        return self.packed.lookup(self._normalise(self.prior).log()[None])(slice(0, self.rows)).T.contiguous()

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        if not self.select:
            return self._prior_predictive[:, rows]
        return self.score(self.prior_mean_parameters(shared, len(shared["relevance"])), shared, rows)[:, 0]

    def launch_scorer(self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng) -> LaunchScorer:
        hot = self.packed.indicators(rows[:, :fitted])
        prior = self.prior.clamp_min(0.5)

        def contrast(weights: Tensor, count: int, coarse: bool) -> Tensor:
            counts = (weights @ hot).double()
            logs = self._normalise(counts + prior).log_()
            if self.select and not coarse:
                logs = torch.lerp(self.log_baseline, logs, self._spread(self.inclusion_probabilities(counts, shared)))
            difference = (logs[:, 0] - logs[:, 1]).to(hot.dtype)
            if count > fitted:
                return self.packed.lookup_each(difference, rows)
            return (difference[:, None] @ hot.mT)[:, 0]

        return contrast

    def profile(self, clusters: Tensors) -> Tensor:
        return clusters["log_probabilities"].exp()

    def _decode(self, indices: list[Tensor]) -> dict[str, Any]:
        entries = zip(self.columns, self.levels, indices, strict=True)
        return {column: np.array(levels, dtype=object)[index.cpu().numpy()] for column, levels, index in entries}

    def simulate(self, clusters: Tensors, rng: Rng) -> dict[str, Any]:
        return self._decode([rng.choose(logs) for logs in clusters["log_probabilities"][:, 0].split(self.sizes, -1)])

    def best_values(self, expected: Tensor) -> dict[str, Any]:
        return self._decode([chances.argmax(-1) for chances in expected.split(self.sizes, -1)])
