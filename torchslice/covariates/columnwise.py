"""Conjugate blocks whose columns are independent within a cluster, and so can be selected."""

from abc import abstractmethod
from collections.abc import Callable

from torch import Tensor

from torchslice.covariates.base import CovariateFactor, Rows
from torchslice.covariates.priors import Prior
from torchslice.factor import FactorState, LaunchScorer
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng

Inclusion = Callable[[Tensor], Tensor]
"""From statistics, the probability that each cluster has its own parameters for each column."""


class Columnwise(CovariateFactor[Rows, Prior]):
    """The block without selection. `selection.py` wraps it, and gives these methods their optional arguments."""

    selected_predictive_cost = 1
    """`prior_predictive_cost` under selection."""

    @abstractmethod
    def column_marginals(self, statistics: Tensor, shared: Tensors) -> Tensor:
        """log m₁ `[chains, clusters, columns]`, under the cluster's own parameters."""

    @abstractmethod
    def column_baselines(self, statistics: Tensor) -> Tensor:
        """log m₀ `[chains, clusters, columns]`, under the distribution of the whole column."""

    @abstractmethod
    def of_included(self, statistics: Tensor, included: Tensor) -> Tensor:
        """The statistics without the cells of the columns that a cluster has not `included`."""

    @abstractmethod
    def draw(self, part: FactorState, rng: Rng, included: Tensor | None = None) -> Tensors:
        """Parameters from their posterior, or the baseline's where a column is not `included`."""

    @abstractmethod
    def prior_mean_parameters(self, shared: Tensors, count: int, relevance: Tensor | None = None) -> Tensors: ...

    @abstractmethod
    def log_prior_predictive(
        self, rows: slice, nonconjugate: Tensors, shared: Tensors, relevance: Tensor | None = None
    ) -> Tensor: ...

    @abstractmethod
    def launch_scorer(
        self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng, thorough: bool, inclusion: Inclusion | None = None
    ) -> LaunchScorer: ...

    def log_marginal(self, statistics: Tensor, shared: Tensors) -> Tensor:
        return self.column_marginals(statistics, shared).sum(-1)
