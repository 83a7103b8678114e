"""Categorical columns under Dirichlet priors. A cluster's statistics are its level counts."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchslice.covariates.categorical.rows import CategoricalRows
from torchslice.covariates.columnwise import Columnwise
from torchslice.factor import LaunchScorer, Schema
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng

_MIN_LOG = -1e4  # a probability of 0 for any purpose, which still sums safely in float32


class DirichletFactor(CategoricalRows, Columnwise):
    def __init__(self, schema: Schema, codes: Sequence[Tensor], select: bool, compute: Compute) -> None:
        super().__init__(schema, codes, compute)
        self.select = select
        self.prior = compute.tensor(schema["concentration"])
        self.tiny_prior = min(schema["concentration"]) < 0.1
        self.prior_totals = self._by_column(self.prior)
        self.log_normaliser = self._by_column(self.prior.lgamma()) - self.prior_totals.lgamma()
        # A declared level that training never saw keeps a trace of probability, for new rows.
        self.log_baseline = self._normalise(compute.tensor(schema["counts"]).clamp_min(1e-6)).log()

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
