"""One factor of a row's likelihood, bound to a table: all that a scheme knows of blocks and outcomes.

Shapes throughout the package: `chains`, `rows`, `clusters` (slots, of which some may be empty) and
`dims`. Parameters and statistics are float64. Passes over rows run in the sampler's dtype.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchslice.data.values import Level
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, Tensors, take
from torchslice.numerics.random import Rng

Schema = dict[str, Any]
"""What a block learnt from the training table, in plain Python values: columns, levels, scales."""

Scorer = Callable[[slice, Tensor], None]
"""Adds log f(i|k) of a slice of rows to a tensor `[chains, clusters, rows]`."""

InverseLikelihood = Callable[[slice], Tensor]
"""1/f(i|k) for a slice of rows, `[chains, clusters, rows]`, between 1 and e^MAX_DIVISOR."""

MAX_LOG_INVERSE = 24.0

LaunchScorer = Callable[[Tensor, int, bool], Tensor]
"""Fits two clusters to the first rows of a subset, from their weights `[chains, 2, fitted]`, and
gives log f(i|first) - log f(i|second) for the first so many rows. The flag asks for a coarse fit."""


@dataclass(frozen=True)
class FactorState:
    """A factor's share of the sampler's state."""

    statistics: Tensor
    """`[chains, clusters, width]`, additive over rows."""
    clusters: Tensors
    """Parameters `[chains, clusters, ...]`."""
    shared: Tensors
    """Parameters `[chains, ...]`. Those whose name begins with `_` are not stored with a draw."""


@dataclass(frozen=True)
class FactorUpdate:
    part: FactorState
    log_marginal: Tensor
    """`[chains, clusters]`: the likelihood of each cluster's rows, its parameters integrated out."""
    moves: Tensors = field(default_factory=dict)
    """For each Metropolis move, the numbers accepted and tried, `[2, chains]`."""


def acceptance_counts(accepted: Tensor, attempted: Tensor | None = None) -> Tensor:
    """The numbers accepted and tried, stacked."""
    if attempted is None:
        return torch.stack([accepted, torch.ones_like(accepted)]).long()
    return torch.stack([accepted & attempted, attempted]).long()


@dataclass(frozen=True)
class SplitSets:
    """The three sets of a split or merge: the parts A and B, and their union."""

    rows: Tensor
    """`[chains, size]`: the union's rows, padded."""
    side: Tensor
    """`[chains, size]`: 0 in A, 1 in B, 2 for padding."""
    current: Tensor
    """`[chains, 3]`: which sets are clusters now."""


class Factor(ABC):
    """The defaults are those of a conjugate block with no shared parameter."""

    name: str
    """For messages."""
    width: int
    """The number of sufficient statistics of a cluster."""
    free_parameters: float
    """Of a cluster. The warm-up search weighs gains against it."""
    nonconjugate: tuple[str, ...] = ()
    """The cluster parameters that cannot be integrated out."""
    imputes_missing = False
    """Whether missing cells are drawn, which changes the statistics of rows that stay."""
    select = False
    """Whether a cluster uses only some of its parameters."""
    all_missing = False
    """Whether every value is missing, so that the factor is 1."""
    prior_predictive_cost = 1
    """Numbers handled for each row by `log_prior_predictive`."""
    max_launch_rows = 1 << 30
    """How many rows a divider would fit."""
    features: list[tuple[str, Level | None]]
    """The column and level of each entry of a profile."""

    def __init__(self, compute: Compute, rows: int) -> None:
        self.compute = compute
        self.rows = rows
        self.log_jacobian = compute.zeros(rows)
        """Takes each row's log density from the standardised units to the user's."""

    def slot_bytes(self) -> int:
        """The memory that a cluster takes at the peak of a sweep: statistics, parameters and temporaries."""
        return 64 * (self.width + 16)

    def start(self, chains: int, rng: Rng) -> Tensors:
        """The first shared parameters."""
        return {}

    @abstractmethod
    def sufficient_statistics(self, members: Members, shared: Tensors) -> Tensor:
        """The statistics of each group, `[groups, width]`."""

    @abstractmethod
    def log_marginal(self, statistics: Tensor, shared: Tensors) -> Tensor:
        """`[chains, clusters]`, and 0 for an empty slot. Exact unless parameters are carried."""

    @abstractmethod
    def draw(self, part: FactorState, rng: Rng) -> Tensors:
        """Every cluster parameter, given the statistics and the carried and shared parameters."""

    def sample_nonconjugate_prior(self, chains: int, count: int, rng: Rng) -> Tensors:
        """Carried parameters `[chains, count, ...]` from the prior."""
        return {}

    def init_at_mode(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorState:
        """Bring the carried and shared parameters near their mode. Not an exact move."""
        return part

    def update(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorUpdate:
        """Draw the cluster and shared parameters given the labels."""
        return FactorUpdate(
            replace(part, clusters=self.draw(part, rng)), self.log_marginal(part.statistics, part.shared)
        )

    @abstractmethod
    def scorer(self, clusters: Tensors, shared: Tensors) -> Scorer:
        """Prepare a pass over the rows. Missing cells are integrated out."""

    def inverse_likelihood(self, clusters: Tensors, shared: Tensors) -> InverseLikelihood | None:
        """A quicker stand-in for the scorer in the label draw, where the factor is bounded and needs no logarithm."""
        return None

    @abstractmethod
    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        """log m(i) `[chains or 1, rows]`, each row's density as a cluster of its own.

        It is conditional on `nonconjugate` `[chains, rows, ...]`; every other parameter is integrated out.
        """

    def sample_singleton(self, rows: Tensor, nonconjugate: Tensors, shared: Tensors, rng: Rng) -> Tensors:
        """The parameters of each of `rows` `[chains, count]` as a cluster of its own."""
        members = Members.of(rows, self.compute.arange(rows.shape[1]).expand_as(rows), rows.shape[1])
        return self.draw(
            FactorState(
                self.sufficient_statistics(members, shared).view(*rows.shape, self.width), nonconjugate, shared
            ),
            rng,
        )

    def impute(self, part: FactorState, labels: Tensor, rng: Rng) -> Tensors:
        """The shared parameters, with the missing cells drawn anew and their density as `_log_imputed`."""
        return part.shared

    @abstractmethod
    def launch_scorer(self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng) -> LaunchScorer:
        """Prepare the launch of a split of `rows` `[chains, size]`. It must not see their labels."""

    def log_importance_weight(self, sets: SplitSets, part: FactorState, rng: Rng) -> tuple[Tensor, Tensors]:
        """log[marginal · p(θ) likelihood / g(θ)] `[chains, 3]` and θ, which is proposed where not current."""
        return self.log_marginal(part.statistics, part.shared), {}

    def log_merge_gain(self, part: FactorState, sizes: Tensor, slot: Tensor) -> Tensor:
        """What joining `slot` `[chains, 1]` with each cluster adds to the log marginal. It only guides proposals."""
        both = torch.cat([part.statistics, part.statistics + take(part.statistics, slot)], 1)
        apart, joined = self.log_marginal(both, part.shared).chunk(2, 1)
        return joined - apart - apart.gather(1, slot)

    def neutral_hyperparameters(self, shared: Tensors) -> Tensors:
        """For the warm-up search: shared parameters that hide no structure, whatever the present partition."""
        return shared

    def trace(self, shared: Tensors) -> Tensors:
        """The shared parameters that are traces, in the user's units."""
        return {}

    def score(self, clusters: Tensors, shared: Tensors, rows: slice) -> Tensor:
        """log f(i|k) in a new tensor `[chains, clusters, rows]`."""
        shape = next(iter(clusters.values())).shape[:2]
        out = torch.zeros(*shape, rows.stop - rows.start, dtype=self.compute.dtype, device=self.compute.device)
        self.scorer(clusters, shared)(rows, out)
        return out
