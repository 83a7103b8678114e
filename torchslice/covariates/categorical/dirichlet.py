"""Categorical columns under Dirichlet priors. A cluster's statistics are its level counts."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchslice.covariates.categorical.rows import CategoricalRows, CategoricalSchema
from torchslice.covariates.priors import LearnedPrior
from torchslice.covariates.selection import Columnwise, Inclusion
from torchslice.factor import FactorState, Fusable, LaunchScorer
from torchslice.kernels.dispatch import kernel
from torchslice.kernels.forms import DirichletForm
from torchslice.numerics.groups import Tensors
from torchslice.numerics.linalg import matmul
from torchslice.numerics.random import Rng

MIN_LOG = -1e4  # a probability of 0 for any purpose, which still sums safely in float32
_UNDERFLOW_CONCENTRATION = 0.1
"""Below this the level probabilities are drawn as logarithms, as a Gamma draw of a tiny shape underflows."""


@dataclass(frozen=True)
class DirichletPrior:
    data: CategoricalRows
    concentration: Tensor
    """`[levels]`, or `[chains, 1, levels]` where it is learned."""

    @cached_property
    def log_normaliser(self) -> Tensor:
        """The log of each column's multivariate Beta function."""
        return self.data.by_column(self.concentration.lgamma()) - self.data.by_column(self.concentration).lgamma()

    @kernel
    def dirichlet_marginals(self, counts: Tensor) -> Tensor:
        """`[chains, clusters, columns]`"""
        data, posterior = self.data, counts + self.concentration
        totals = data.by_column(posterior).lgamma_()
        return data.by_column(posterior.lgamma_()).sub_(totals).sub_(self.log_normaliser)


class DirichletFactor(Columnwise[CategoricalRows, DirichletPrior], Fusable):
    """Under selection the baseline is the column's frequencies in the training table."""

    def __init__(
        self, data: CategoricalRows, schema: CategoricalSchema, learned: LearnedPrior[DirichletPrior] | None
    ) -> None:
        concentration = data.compute.tensor(schema["concentration"])
        super().__init__(data, learned or DirichletPrior(data, concentration))
        self.tiny_prior = min(schema["concentration"]) < _UNDERFLOW_CONCENTRATION
        # A launch starts from one row a side, and must not rule out the rest.
        self.launch_concentration = concentration.clamp_min(0.5)
        # A declared level that training never saw keeps a trace of probability, for new rows.
        self.log_baseline = data.normalise(data.compute.tensor(schema["counts"]).clamp_min(1e-6)).log()

    def slot_bytes(self) -> int:
        return super().slot_bytes() + 8 * len(self.data.packed.meanings)

    def conjugate_form(self, shared: Tensors) -> DirichletForm:
        return DirichletForm(self.data.packed, self.prior_given(shared).concentration)

    def column_marginals(self, statistics: Tensor, shared: Tensors) -> Tensor:
        return self.prior_given(shared).dirichlet_marginals(statistics)

    def column_baselines(self, statistics: Tensor) -> Tensor:
        return self.data.by_column(statistics * self.log_baseline)

    def of_included(self, statistics: Tensor, included: Tensor) -> Tensor:
        return statistics * self.data.by_level(included)

    def draw(self, part: FactorState, rng: Rng, included: Tensor | None = None) -> Tensors:
        posterior = part.statistics + self.prior_given(part.shared).concentration
        if self.tiny_prior:
            logs = self.data.log_normalise(rng.log_gamma(posterior)).clamp_min_(MIN_LOG)
        else:
            logs = self.data.normalise(rng.gamma(posterior)).log_()
        if included is not None:
            logs = torch.where(self.data.by_level(included), logs, self.log_baseline)
        return {"log_probabilities": logs}

    def prior_mean_parameters(self, shared: Tensors, count: int, relevance: Tensor | None = None) -> Tensors:
        centre = self.data.normalise(self.prior_given(shared).concentration).expand(count, 1, -1)
        if relevance is not None:
            centre = torch.lerp(self.log_baseline.exp(), centre, self.data.by_level(relevance)[:, None])
        return {"log_probabilities": centre.log()}

    def log_prior_predictive(
        self, rows: slice, nonconjugate: Tensors, shared: Tensors, relevance: Tensor | None = None
    ) -> Tensor:
        def score(rows: slice) -> Tensor:
            chains = max(map(len, shared.values()), default=1)
            return self.data.score(self.prior_mean_parameters(shared, chains, relevance), rows)[:, 0]

        if relevance is not None or (self.hyperprior and rows != slice(0, self.rows)):
            return score(rows)
        return self._last_prior_predictive.of(lambda: score(slice(0, self.rows)), *shared.values())[:, rows]

    def launch_scorer(
        self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng, thorough: bool, inclusion: Inclusion | None = None
    ) -> LaunchScorer:
        indicators = self.data.packed.indicators(rows[:, :fitted])

        def contrast(weights: Tensor, count: int, coarse: bool) -> Tensor:
            counts = (weights @ indicators).double()
            logs = self.data.normalise(counts + self.launch_concentration).log_()
            if inclusion and not coarse:
                logs = torch.lerp(self.log_baseline, logs, self.data.by_level(inclusion(counts)))
            difference = (logs[:, 0] - logs[:, 1]).to(indicators.dtype)
            if count > fitted:
                return self.data.packed.lookup_each(difference, rows)
            return matmul(difference[:, None], indicators.mT)[:, 0]

        return contrast
