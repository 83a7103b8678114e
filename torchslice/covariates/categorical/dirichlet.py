"""Categorical columns under Dirichlet priors. A cluster's statistics are its level counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchslice.covariates.categorical.rows import CategoricalRows
from torchslice.covariates.columnwise import Columnwise
from torchslice.factor import LaunchScorer, Schema
from torchslice.kernels.forms import DirichletForm
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng

MIN_LOG = -1e4  # a probability of 0 for any purpose, which still sums safely in float32


_UNDERFLOW_CONCENTRATION = 0.1
"""Below this the level probabilities are drawn as logarithms, as a Gamma draw of a tiny shape underflows."""


@dataclass(frozen=True)
class DirichletPrior:
    concentration: Tensor
    """`[levels]`, or `[chains, 1, levels]` where it is learned."""
    log_normaliser: Tensor
    """The log of each column's multivariate Beta function."""


class DirichletFactor(CategoricalRows, Columnwise):
    def __init__(self, schema: Schema, codes: Sequence[Tensor], select: bool, compute: Compute) -> None:
        super().__init__(schema, codes, compute)
        self.select = select
        self.prior = self._dirichlet(compute.tensor(schema["concentration"]))
        self.tiny_prior = min(schema["concentration"]) < _UNDERFLOW_CONCENTRATION
        # A declared level that training never saw keeps a trace of probability, for new rows.
        self.log_baseline = self._normalise(compute.tensor(schema["counts"]).clamp_min(1e-6)).log()

    def _dirichlet(self, concentration: Tensor) -> DirichletPrior:
        log_normaliser = self._by_column(concentration.lgamma()) - self._by_column(concentration).lgamma()
        return DirichletPrior(concentration, log_normaliser)

    def _prior_given(self, shared: Tensors) -> DirichletPrior:
        return self.prior

    def _column_maxima(self, values: Tensor) -> Tensor:
        top = values.new_zeros(*values.shape[:-1], len(self.sizes))
        return top.scatter_reduce_(-1, self.column_of.expand_as(values), values, "amax", include_self=False)

    def _log_normalise(self, logs: Tensor) -> Tensor:
        logs = logs - self._spread(self._column_maxima(logs))
        return logs - self._spread(self._by_column(logs.exp()).log_())

    def _column_marginals(self, statistics: Tensor, prior: DirichletPrior) -> Tensor:
        posterior = statistics + prior.concentration
        totals = self._by_column(posterior).lgamma_()
        return self._by_column(posterior.lgamma_()).sub_(totals).sub_(prior.log_normaliser)

    def column_marginals(self, statistics: Tensor, shared: Tensors) -> Tensor:
        return self._column_marginals(statistics, self._prior_given(shared))

    def prior_mean_parameters(self, shared: Tensors, count: int) -> Tensors:
        centre = self._normalise(self._prior_given(shared).concentration).expand(count, 1, -1)
        if self.select:
            centre = torch.lerp(self.log_baseline.exp(), centre, self._spread(shared["relevance"])[:, None])
        return {"log_probabilities": centre.log()}

    def conjugate_form(self, shared: Tensors) -> DirichletForm | None:
        return None if self.select else DirichletForm(self.packed, self._prior_given(shared).concentration)

    def column_baselines(self, statistics: Tensor) -> Tensor:
        return self._by_column(statistics * self.log_baseline)

    def draw_columns(self, statistics: Tensor, shared: Tensors, included: Tensor | None, rng: Rng) -> Tensors:
        posterior = statistics + self._prior_given(shared).concentration
        if self.tiny_prior:
            logs = self._log_normalise(rng.log_gamma(posterior)).clamp_min_(MIN_LOG)
        else:
            logs = self._normalise(rng.gamma(posterior)).log_()
        if included is not None:
            logs = torch.where(self._spread(included), logs, self.log_baseline)
        return {"log_probabilities": logs}

    @cached_property
    def _prior_predictive(self) -> Tensor:
        return self.packed.lookup(self._normalise(self.prior.concentration).log()[None])(
            slice(0, self.rows)
        ).T.contiguous()

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        if not self.select:
            return self._prior_predictive[:, rows]
        return self.score(self.prior_mean_parameters(shared, len(shared["relevance"])), shared, rows)[:, 0]

    def launch_scorer(self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng) -> LaunchScorer:
        hot = self.packed.indicators(rows[:, :fitted])
        prior = self.prior.concentration.clamp_min(
            0.5
        )  # a launch starts from one row a side, and must not rule out the rest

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
