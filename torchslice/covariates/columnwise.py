"""Conjugate blocks whose columns are independent within a cluster, and so can be selected."""

from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from torchslice.covariates import selection
from torchslice.covariates.base import CovariateFactor
from torchslice.factor import FactorState, FactorUpdate
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng


class Columnwise(CovariateFactor):
    columns: list[str]

    @abstractmethod
    def column_marginals(self, statistics: Tensor) -> Tensor:
        """log m₁ `[chains, clusters, columns]`, under the cluster's own parameters."""

    @abstractmethod
    def column_baselines(self, statistics: Tensor) -> Tensor:
        """log m₀ `[chains, clusters, columns]`, under the distribution of the whole column."""

    @abstractmethod
    def draw_columns(self, statistics: Tensor, inclusion_indicators: Tensor | None, rng: Rng) -> Tensors:
        """Parameters from their posterior, or the baseline's where a switch is off."""

    def start(self, chains: int, rng: Rng) -> Tensors:
        return {"relevance": self.compute.zeros(chains, len(self.columns)) + 0.5} if self.select else {}

    def log_marginal(self, statistics: Tensor, shared: Tensors) -> Tensor:
        own = self.column_marginals(statistics)
        if not self.select:
            return own.sum(-1)
        baseline = self.column_baselines(statistics)
        return (baseline + selection.log_mixture(own - baseline, shared["relevance"])).sum(-1)

    def _evidence(self, statistics: Tensor) -> Tensor:
        return self.column_marginals(statistics) - self.column_baselines(statistics)

    def inclusion_probabilities(self, statistics: Tensor, shared: Tensors) -> Tensor:
        """The posterior probability that each switch is on."""
        return (self._evidence(statistics) + shared["relevance"].logit()[:, None]).sigmoid()

    def draw(self, part: FactorState, rng: Rng) -> Tensors:
        if not self.select:
            return self.draw_columns(part.statistics, None, rng)
        inclusion_indicators = selection.sample_inclusion_indicators(
            self._evidence(part.statistics), part.shared["relevance"], rng
        )
        return self.draw_columns(part.statistics, inclusion_indicators, rng)

    def update(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorUpdate:
        if not self.select:
            return super().update(part, labels, sizes, rng)
        baseline = self.column_baselines(part.statistics)
        evidence = self.column_marginals(part.statistics) - baseline
        relevance = selection.draw_relevance(evidence, part.shared["relevance"], rng)
        clusters = self.draw_columns(
            part.statistics, selection.sample_inclusion_indicators(evidence, relevance, rng), rng
        )
        marginal = (baseline + selection.log_mixture(evidence, relevance)).sum(-1)
        return FactorUpdate(replace(part, clusters=clusters, shared={"relevance": relevance}), marginal)

    def neutral_hyperparameters(self, shared: Tensors) -> Tensors:
        return {name: torch.full_like(relevance, 0.5) for name, relevance in shared.items()}

    def trace(self, shared: Tensors) -> Tensors:
        return {"relevance": shared["relevance"]} if self.select else {}
