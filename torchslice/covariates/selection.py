"""Variable selection, after Chung and Dunson (2009) and Papathomas et al. (2012).

With probability ρⱼ a cluster has its own parameters for column j, and its inclusion indicator is 1.
Otherwise the column follows the baseline, its distribution in the whole table. The relevance ρⱼ is 0
with probability 1/2, and otherwise Beta(1/2, 1/2).

The draws work from the log Bayes factor of each indicator, `evidence` = log m₁ - log m₀
`[chains, clusters, columns]`, which is 0 in an empty slot.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from torchslice.covariates.base import CovariateFactor, Rows
from torchslice.covariates.priors import Prior
from torchslice.errors import InputError
from torchslice.factor import FactorState, FactorUpdate, LaunchScorer
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng

Select = bool | Literal["continuous"]
Inclusion = Callable[[Tensor], Tensor]
"""From statistics, the probability that each cluster has its own parameters for each column."""

_CANDIDATES = 6
"""Values of ρ from the Beta that a step chooses among. More would mix a little better, at a cost in proportion."""


def check_select(select: object) -> bool:
    """Whether a block's option `select` asks for selection of either kind."""
    if not (isinstance(select, bool) or (isinstance(select, str) and select == "continuous")):
        raise InputError(f"select must be True or False, or 'continuous', not {select!r}.")
    return bool(select)


def mix(own: Tensor, baseline: Tensor | float, relevance: Tensor) -> Tensor:
    """log(ρ m₁ + (1 - ρ) m₀), from log m₁ and log m₀: the likelihood with the indicator integrated out."""
    return torch.logaddexp(own + relevance.log()[:, None], baseline + relevance.neg().log1p()[:, None])


def _sample_inclusion_indicators(evidence: Tensor, relevance: Tensor, rng: Rng) -> Tensor:
    return rng.uniform(*evidence.shape) < (evidence + relevance.logit()[:, None]).sigmoid()


def draw_relevance(evidence: Tensor, relevance: Tensor, rng: Rng) -> Tensor:
    """A Gibbs step for ρ with the indicators integrated out, among 0 and a few draws from the slab.

    A positive current value is one of those draws, which makes the step exact.
    """
    slab = rng.uniform(*relevance.shape, _CANDIDATES).mul_(math.pi / 2).sin_().square_().clamp_(1e-300, 1 - 1e-16)
    slab[..., 0] = torch.where(relevance > 0, relevance, slab[..., 0])
    on, off = evidence.sigmoid()[..., None], evidence.neg().sigmoid()[..., None]
    in_slab = torch.lerp(off, on, slab[:, None]).log_().sum(1) - math.log(_CANDIDATES)
    at_zero = torch.nn.functional.logsigmoid(-evidence).sum(1)[..., None]
    chosen = rng.choose(torch.cat([in_slab, at_zero], -1))
    return torch.cat([slab, torch.zeros_like(at_zero)], -1).gather(-1, chosen[..., None])[..., 0]


class Columnwise(CovariateFactor[Rows, Prior]):
    """A conjugate block whose columns are independent within a cluster. `Selection` gives the optional arguments."""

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


class Selection(CovariateFactor[Rows, Prior]):
    """Selection around a `plain` block, which has none. It adds the shared parameter `relevance`."""

    selects = True

    def __init__(self, plain: Columnwise[Rows, Prior]) -> None:
        super().__init__(plain.data, plain.prior)
        self.plain, self.scan_cost = plain, 2 * plain.scan_cost
        self.prior_predictive_cost = plain.selected_predictive_cost

    def slot_bytes(self) -> int:
        return self.plain.slot_bytes()

    def start(self, chains: int) -> Tensors:
        return {"relevance": self.compute.zeros(chains, len(self.data.columns)) + 0.5} | super().start(chains)

    def trace(self, shared: Tensors) -> Tensors:
        return {"relevance": shared["relevance"]} | super().trace(shared)

    def log_marginal(self, statistics: Tensor, shared: Tensors) -> Tensor:
        own, baseline = self.plain.column_marginals(statistics, shared), self.plain.column_baselines(statistics)
        return mix(own, baseline, shared["relevance"]).sum(-1)

    def _evidence(self, statistics: Tensor, shared: Tensors) -> Tensor:
        return self.plain.column_marginals(statistics, shared) - self.plain.column_baselines(statistics)

    def _sample_included(self, part: FactorState, rng: Rng) -> Tensor:
        """Which clusters have their own parameters for which columns."""
        return _sample_inclusion_indicators(self._evidence(part.statistics, part.shared), part.shared["relevance"], rng)

    def draw(self, part: FactorState, rng: Rng) -> Tensors:
        return self.plain.draw(part, rng, self._sample_included(part, rng))

    def update(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorUpdate:
        own = self.plain.column_marginals(part.statistics, part.shared)
        baseline = self.plain.column_baselines(part.statistics)
        evidence = own - baseline
        relevance = draw_relevance(evidence, part.shared["relevance"], rng)
        clusters = self.plain.draw(part, rng, _sample_inclusion_indicators(evidence, relevance, rng))
        marginal = mix(own, baseline, relevance).sum(-1)
        return FactorUpdate(replace(part, clusters=clusters, shared=part.shared | {"relevance": relevance}), marginal)

    def sample_hyperparameters(self, part: FactorState, sizes: Tensor, rng: Rng, step: int) -> tuple[Tensors, Tensors]:
        if not (self.hyperprior and self.hyperprior.is_due(step)):
            return part.shared, {}
        statistics = self.plain.of_included(part.statistics, self._sample_included(part, rng))
        return self.hyperprior.sample(replace(part, statistics=statistics), sizes, rng, step)

    def neutral_hyperparameters(self, shared: Tensors) -> Tensors:
        return super().neutral_hyperparameters(shared) | {"relevance": torch.full_like(shared["relevance"], 0.5)}

    def prior_mean_parameters(self, shared: Tensors, count: int) -> Tensors:
        return self.plain.prior_mean_parameters(shared, count, shared["relevance"])

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        return self.plain.log_prior_predictive(rows, nonconjugate, shared, shared["relevance"])

    def launch_scorer(self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng, thorough: bool) -> LaunchScorer:
        def inclusion(statistics: Tensor) -> Tensor:
            return (self._evidence(statistics, shared) + shared["relevance"].logit()[:, None]).sigmoid()

        return self.plain.launch_scorer(rows, fitted, shared, rng, thorough, inclusion)
