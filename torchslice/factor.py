"""The protocol of one factor of a row's likelihood. It is all that the sampler knows of blocks and outcomes.

Within a cluster, a row's likelihood f(i|k) is a product of factors: one for each covariate block,
and one for the outcome. A factor is bound to one table, and has three kinds of parameter:

- *conjugate* parameters of each cluster, which can be integrated out given its sufficient statistics;
- *nonconjugate* parameters of each cluster, such as the outcome's intercept θ, which cannot;
- *shared* parameters, such as β, which are the same in all clusters.

Shapes are written with the same words throughout the package:

- `chains`: the independent chains, which run as one batch;
- `rows`: the rows of the table;
- `clusters`: the slots for clusters. A chain with fewer clusters than the widest has empty slots;
- `dims`: the columns of a Gaussian block.

Parameters and statistics are float64. The passes over rows run in the sampler's dtype.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchslice.data.values import Level
from torchslice.kernels.forms import ConjugateForm
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, Tensors, take
from torchslice.numerics.random import Rng

Schema = dict[str, Any]
"""What a block learnt from the training table, in plain Python values: columns, levels, scales."""

Scorer = Callable[[slice, Tensor], None]
"""Adds log f(i|k) of a slice of rows to a contiguous tensor `[chains, clusters, rows]`."""

LaunchScorer = Callable[[Tensor, int, bool], Tensor]
"""One round of the launch of a split, called as `scorer(weights, count, coarse)`.

The launch builds the proposal of a split (Jain and Neal 2004). A round fits two clusters to the
first rows of a shuffled subset, whose memberships are `weights`
`[chains, 2, fitted]`, and returns log f(i|first) - log f(i|second) for the first `count` rows.
With `coarse` it may fit a simpler model, such as one variance for both clusters.
"""


@dataclass(frozen=True)
class FactorState:
    """One factor's part of the sampler's state."""

    statistics: Tensor
    """The sufficient statistics `[chains, clusters, width]`, which are sums over rows."""
    clusters: Tensors
    """The parameters of each cluster, `[chains, clusters, ...]`."""
    shared: Tensors
    """The shared parameters `[chains, ...]`. Those whose name begins with `_` are not stored with a draw."""


@dataclass(frozen=True)
class FactorUpdate:
    """The result of drawing a factor's parameters."""

    part: FactorState
    log_marginal: Tensor
    """`[chains, clusters]`: the likelihood of each cluster's rows, with its parameters integrated out."""
    moves: Tensors = field(default_factory=dict)
    """For each Metropolis move, the numbers accepted and tried, `[2, chains]`."""


def acceptance_counts(accepted: Tensor, attempted: Tensor | None = None) -> Tensor:
    """The numbers accepted and tried, stacked. Without `attempted`, every entry was tried."""
    if attempted is None:
        return torch.stack([accepted, torch.ones_like(accepted)]).long()
    return torch.stack([accepted & attempted, attempted]).long()


def add_counts(moves: Tensors, more: Tensors) -> Tensors:
    """The acceptance counts of both, summed for each move."""
    return moves | {name: moves.get(name, 0) + counts for name, counts in more.items()}


@dataclass(frozen=True)
class SplitSets:
    """The three sets of rows in a split or merge: the parts A and B, and their union."""

    rows: Tensor
    """`[chains, size]`: the union's rows, padded."""
    side: Tensor
    """`[chains, size]`: 0 in A, 1 in B, 2 for padding."""
    current: Tensor
    """`[chains, 3]`: which of the sets are clusters in the current state."""


class Factor(ABC):
    """A factor of the likelihood, bound to a table.

    A conjugate block writes the six methods of the first group, and sets the four attributes that
    have no default. The other groups have defaults that suit it, and are ordered by their caller.
    """

    name: str
    """What messages call the factor."""
    width: int
    """The number of sufficient statistics of a cluster."""
    free_parameters: float
    """The number of parameters of a cluster, which the warm-up search counts as its cost."""
    features: list[tuple[str, Level | None]]
    """The column and level of each entry of a profile."""

    nonconjugate: tuple[str, ...] = ()
    """The names of the cluster parameters that cannot be integrated out."""
    is_outcome = False
    feedback = True
    """Whether the factor helps to form the clusters. An outcome does not under the cut posterior."""
    imputes_missing = False
    """Whether missing cells are drawn. That changes the statistics even of rows that keep their label."""
    select = False
    """Whether variable selection is on, so that a cluster uses only some of its parameters."""
    all_missing = False
    """Whether every value is missing, so that the factor is 1."""
    prior_predictive_cost = 1
    """How many numbers `log_prior_predictive` computes for a row. Where it is high, births visit fewer rows a sweep."""
    max_launch_rows = 1 << 30
    """How many rows the launch of a split can afford to fit."""

    def __init__(self, compute: Compute, rows: int) -> None:
        self.compute = compute
        self.rows = rows
        self.log_jacobian = compute.zeros(rows)
        """Takes each row's log density from the standardised units to the user's."""

    # Every factor writes these.

    @abstractmethod
    def sufficient_statistics(self, members: Members, shared: Tensors) -> Tensor:
        """The statistics of each group of rows, `[groups, width]`."""

    @abstractmethod
    def log_marginal(self, statistics: Tensor, shared: Tensors) -> Tensor:
        """log p(a cluster's rows) `[chains, clusters]` with its parameters integrated out, and 0 for an empty slot.

        With nonconjugate parameters it may be an approximation, and then only guides proposals.
        """

    @abstractmethod
    def draw(self, part: FactorState, rng: Rng) -> Tensors:
        """Every cluster parameter, given the statistics and the nonconjugate and shared parameters."""

    @abstractmethod
    def scorer(self, clusters: Tensors, shared: Tensors) -> Scorer:
        """Prepare a pass over the rows that adds log f(i|k). Missing cells are integrated out."""

    @abstractmethod
    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        """log m(i) `[chains or 1, rows]`, each row's density as a cluster of its own.

        It is conditional on `nonconjugate` `[chains, rows, ...]`. Every other cluster parameter is integrated out.
        """

    @abstractmethod
    def launch_scorer(self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng) -> LaunchScorer:
        """Prepare the launch of a split of `rows` `[chains, size]`. To keep the move exact, it sees no labels."""

    # Called when the chains start (mcmc/starts.py).

    def start(self, chains: int, rng: Rng) -> Tensors:
        """The first shared parameters."""
        return {}

    def init_at_mode(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorState:
        """Bring the nonconjugate and shared parameters near their mode. This is not an exact move."""
        return part

    def slot_bytes(self) -> int:
        """The memory that a cluster takes at the peak of a sweep: statistics, parameters and temporaries."""
        return 64 * (self.width + 16)

    # Called by the sweep (mcmc/conditionals.py) and the schemes.

    def sample_hyperparameters(self, part: FactorState, sizes: Tensor, rng: Rng, sweep: int) -> tuple[Tensors, Tensors]:
        """The shared parameters with those of a learned prior drawn anew, and any moves' acceptance counts.

        The conjugate parameters are integrated out here. A costly step may run on some values of `sweep` only.
        A sweep that calls this several times counts on from its own number.
        """
        return part.shared, {}

    def update(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorUpdate:
        """Draw the cluster and shared parameters given the labels."""
        drawn = replace(part, clusters=self.draw(part, rng))
        return FactorUpdate(drawn, self.log_marginal(part.statistics, part.shared))

    def impute(self, part: FactorState, labels: Tensor, rng: Rng) -> Tensors:
        """The shared parameters, with the missing cells drawn anew and their density as `_log_imputed`."""
        return part.shared

    def sample_nonconjugate_prior(self, chains: int, count: int, rng: Rng) -> Tensors:
        """Nonconjugate parameters `[chains, count, ...]` from the prior.

        A factor that can integrate them out for a single row may give none. `sample_singleton` then draws them.
        """
        return {}

    def sample_singleton(self, rows: Tensor, nonconjugate: Tensors, shared: Tensors, rng: Rng) -> Tensors:
        """The parameters of each of `rows` `[chains, count]` as a cluster of its own."""
        members = Members.of(rows, self.compute.arange(rows.shape[1]).expand_as(rows), rows.shape[1])
        statistics = self.sufficient_statistics(members, shared).view(*rows.shape, self.width)
        return self.draw(FactorState(statistics, nonconjugate, shared), rng)

    def trace(self, shared: Tensors) -> Tensors:
        """The shared parameters that are recorded at every sweep, in the user's units."""
        return {}

    # Called by the inner sweeps and the collapsed scans (mcmc/).

    def conjugate_form(self, shared: Tensors) -> ConjugateForm | None:
        """The block as plain tensors, if it is one of those that the fused kernels can draw."""
        return None

    def distinct_scores(self, clusters: Tensors, shared: Tensors) -> tuple[Tensor, Tensor]:
        """log f(i|k) of each kind of row, `[chains, kinds, clusters]`, and each row's kind. Equal rows share one."""
        return self.score(clusters, shared, slice(0, self.rows)).mT, self.compute.arange(self.rows)

    # Called by split-merge (mcmc/moves/) and the warm-up search (mcmc/warmup/).

    def log_importance_weight(self, sets: SplitSets, part: FactorState, rng: Rng) -> tuple[Tensor, Tensors]:
        """The factor's share of each set's weight in the acceptance ratio, `[chains, 3]`, and the sets' θ.

        The weight is p(rows | θ) p(θ) / g(θ), where θ are the nonconjugate parameters and g is their
        proposal. A set that is not a cluster now draws its θ from g. With no θ it is the marginal likelihood.
        """
        return self.log_marginal(part.statistics, part.shared), {}

    def thorough_launch_scorer(self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng) -> LaunchScorer:
        """As `launch_scorer`, for the longer launch of a small table, which can afford a richer model."""
        return self.launch_scorer(rows, fitted, shared, rng)

    def log_merge_gain(self, part: FactorState, sizes: Tensor, slot: Tensor) -> Tensor:
        """What merging `slot` `[chains, 1]` with each cluster adds to the log marginal. It only guides proposals."""
        both = torch.cat([part.statistics, part.statistics + take(part.statistics, slot)], 1)
        apart, joined = self.log_marginal(both, part.shared).chunk(2, 1)
        return joined - apart - apart.gather(1, slot)

    def neutral_hyperparameters(self, shared: Tensors) -> Tensors:
        """Shared parameters under which the search can find structure that the present partition has missed."""
        return shared

    def fit_hyperparameters(self, statistics: Tensor, shared: Tensors) -> tuple[Tensors, Tensor]:
        """The shared parameters with a learned prior at its mode, and the log Occam factor `[chains]` of that prior.

        Added to the clusters' `log_marginal` at the mode, the factor integrates the prior's parameters out, up to a
        constant. It is an approximation, and does not allow for variable selection.
        """
        return shared, self.compute.zeros(len(statistics))

    def coordinates(self, rows: Tensor) -> Tensor | None:
        """`[rows, features]`: numbers whose means tell clusters apart, with NaN where a cell is missing.

        The search takes their principal components. None keeps the factor out of those.
        """
        return None

    # Called for predictions (mixture/).

    def prior_state(self, shared: Tensors, chains: int, count: int, rng: Rng) -> FactorState:
        """The state of `count` empty clusters in each chain, from which `draw` samples the prior."""
        statistics = self.compute.zeros(chains, count, self.width)
        return FactorState(statistics, self.sample_nonconjugate_prior(chains, count, rng), shared)

    def score(self, clusters: Tensors, shared: Tensors, rows: slice) -> Tensor:
        """log f(i|k) in a new tensor `[chains, clusters, rows]`."""
        shape = next(iter(clusters.values())).shape[:2]
        out = torch.zeros(*shape, rows.stop - rows.start, dtype=self.compute.dtype, device=self.compute.device)
        self.scorer(clusters, shared)(rows, out)
        return out
