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
    def column_marginals(self, statistics: Tensor, shared: Tensors) -> Tensor:
        """log m₁ `[chains, clusters, columns]`, under the cluster's own parameters."""

    @abstractmethod
    def column_baselines(self, statistics: Tensor) -> Tensor:
        """log m₀ `[chains, clusters, columns]`, under the distribution of the whole column."""

    @abstractmethod
    def draw_columns(self, statistics: Tensor, shared: Tensors, included: Tensor | None, rng: Rng) -> Tensors:
        """Parameters from their posterior, or the baseline's where a column is not `included`."""

    def start(self, chains: int, rng: Rng) -> Tensors:
        return {"relevance": self.compute.zeros(chains, len(self.columns)) + 0.5} if self.select else {}

    def log_marginal(self, statistics: Tensor, shared: Tensors) -> Tensor:
        own = self.column_marginals(statistics, shared)
        if not self.select:
            return own.sum(-1)
        return selection.mix(own, self.column_baselines(statistics), shared["relevance"]).sum(-1)

    def _evidence(self, statistics: Tensor, shared: Tensors) -> Tensor:
        return self.column_marginals(statistics, shared) - self.column_baselines(statistics)

    def inclusion_probabilities(self, statistics: Tensor, shared: Tensors) -> Tensor:
        """The posterior probability that each cluster has its own parameters for each column."""
        return (self._evidence(statistics, shared) + shared["relevance"].logit()[:, None]).sigmoid()

    def _sample_included(self, part: FactorState, rng: Rng) -> Tensor | None:
        """Which clusters have their own parameters for which columns, or None if all do."""
        if not self.select:
            return None
        evidence = self._evidence(part.statistics, part.shared)
        return selection.sample_inclusion_indicators(evidence, part.shared["relevance"], rng)

    def draw(self, part: FactorState, rng: Rng) -> Tensors:
        return self.draw_columns(part.statistics, part.shared, self._sample_included(part, rng), rng)

    def update(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorUpdate:
        if not self.select:
            return super().update(part, labels, sizes, rng)
        own, baseline = self.column_marginals(part.statistics, part.shared), self.column_baselines(part.statistics)
        evidence = own - baseline
        relevance = selection.draw_relevance(evidence, part.shared["relevance"], rng)
        clusters = self.draw_columns(
            part.statistics, part.shared, selection.sample_inclusion_indicators(evidence, relevance, rng), rng
        )
        marginal = selection.mix(own, baseline, relevance).sum(-1)
        return FactorUpdate(replace(part, clusters=clusters, shared=part.shared | {"relevance": relevance}), marginal)

    def neutral_hyperparameters(self, shared: Tensors) -> Tensors:
        return shared | {"relevance": torch.full_like(shared["relevance"], 0.5)} if self.select else shared

    def trace(self, shared: Tensors) -> Tensors:
        return {"relevance": shared["relevance"]} if self.select else {}
