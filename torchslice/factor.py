"""The protocols of the factors of a row's likelihood. They are all that the sampler knows of blocks and outcomes.

Within a cluster, a row's likelihood f(i|k) is a product of factors: one for each covariate block,
and one for the outcome. A factor is bound to one table, and has three kinds of parameter:

- *conjugate* parameters of each cluster, which can be integrated out given its sufficient statistics;
- *nonconjugate* parameters of each cluster, such as the outcome's intercept θ, which cannot;
- *shared* parameters, such as β, which are the same in all clusters.

Every factor is a `Factor`. It may also subclass smaller protocols, and each step of the sampler asks for the one that
it needs:

- `Collapsible`: statistics, and a marginal likelihood. Every block is, and scans serve any that is conjugate;
- `Splittable`: proposals for split-merge and the warm-up search;
- `Learning`: parameters of its prior that are drawn too;
- `Fusable`: a form as plain tensors, for a back end that takes a whole inner sweep, scan or label draw in one call.

Shapes are written with the same words throughout the package:

- `chains`: the independent chains, which run as one batch;
- `rows`: the rows of the table;
- `clusters`: the slots for clusters, as many as a state's `width`. A chain with fewer clusters has empty slots;
- `width`, as an axis: a cluster's sufficient statistics, as many as the factor's `width`;
- `features`: the entries of a cluster's profile, one for each numeric column and each level;
- `dims`: the columns of a Gaussian block.

Parameters and statistics are float64. The passes over rows run in the sampler's dtype.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchslice.data.values import Level
from torchslice.kernels.forms import ConjugateForm
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, Tensors
from torchslice.numerics.random import Rng

Scorer = Callable[[slice, Tensor], None]
"""Adds log f(i|k) of a slice of rows to a contiguous tensor `[chains, clusters, rows]`."""

LOG_IMPUTED = "_log_imputed"
"""The shared parameter `[chains, rows]` in which an `Imputer` keeps the log density of each row's drawn cells."""

Entry = TypeVar("Entry")

LaunchScorer = Callable[[Tensor, int, bool], Tensor]
"""One round of the launch of a split, called as `scorer(weights, count, coarse)`.

The launch builds the proposal of a split (Jain and Neal 2004). A round fits two clusters to the
first rows of a shuffled subset, whose memberships are `weights`
`[chains, 2, fitted]`, and returns log f(i|first) - log f(i|second) for the first `count` rows.
With `coarse` it may fit a simpler model, such as one variance for both clusters.
"""


@dataclass(frozen=True)
class FactorState:
    """One factor's part of the sampler's state. The code calls it a `part`."""

    statistics: Tensor
    """The sufficient statistics `[chains, clusters, width]`, which are sums over rows."""
    clusters: Tensors
    """The parameters of each cluster, `[chains, clusters, ...]`."""
    shared: Tensors
    """The shared parameters `[chains, ...]`. Those whose name begins with `_` are not stored with a draw."""

    @property
    def stored_shared(self) -> Tensors:
        return {name: value for name, value in self.shared.items() if not name.startswith("_")}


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
    return moves | {name: moves[name] + counts if name in moves else counts for name, counts in more.items()}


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
    """A factor of the likelihood, bound to a table."""

    name: str
    """What messages call the factor."""
    features: list[tuple[str, Level | None]]
    """The column and level of each entry of a profile."""
    width = 0
    """The number of sufficient statistics of a cluster."""
    nonconjugate: tuple[str, ...] = ()
    """The names of the cluster parameters that cannot be integrated out."""
    all_missing = False
    """Whether every value is missing, so that the factor is 1."""
    prior_predictive_cost = 1
    """How many numbers `log_prior_predictive` computes for a row. Where it is high, births visit fewer rows a sweep."""

    def __init__(self, compute: Compute, rows: int) -> None:
        self.compute = compute
        self.rows = rows
        self.log_jacobian = compute.zeros(rows)
        """Takes each row's log density from the standardised units to the user's."""

    @abstractmethod
    def scorer(self, clusters: Tensors, shared: Tensors) -> Scorer:
        """Prepare a pass over the rows that adds log f(i|k). Missing cells are integrated out."""

    @abstractmethod
    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        """log m(i) `[chains or 1, rows]`, each row's density as a cluster of its own.

        It is conditional on `nonconjugate` `[chains, rows, ...]`. Every other cluster parameter is integrated out.
        """

    @abstractmethod
    def update(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorUpdate:
        """Draw the cluster and shared parameters given the labels."""

    def start(self, chains: int) -> Tensors:
        """The first shared parameters."""
        return {}

    def init_at_mode(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorState:
        """Bring the nonconjugate and shared parameters near their mode. This is not an exact move."""
        return part

    def sample_nonconjugate_prior(self, shared: Tensors, chains: int, count: int, rng: Rng) -> Tensors:
        """Nonconjugate parameters `[chains, count, ...]` from the prior.

        A factor that can integrate them out for a single row may give none. `sample_singleton` then draws them.
        """
        return {}

    def sample_prior(self, shared: Tensors, chains: int, count: int, rng: Rng) -> Tensors:
        """Every parameter of `count` empty clusters in each chain."""
        return self.sample_nonconjugate_prior(shared, chains, count, rng)

    def sample_singleton(self, rows: Tensor, nonconjugate: Tensors, shared: Tensors, rng: Rng) -> Tensors:
        """Every parameter of each of `rows` `[chains, count]` as a cluster of its own."""
        return nonconjugate

    def trace(self, shared: Tensors) -> Tensors:
        """The shared parameters that are recorded at every sweep, in the user's units."""
        return {}

    def slot_bytes(self) -> int:
        """The memory that a cluster takes at the peak of a sweep: statistics, parameters and temporaries."""
        return 64 * (self.width + 16)

    def score(self, clusters: Tensors, shared: Tensors, rows: slice) -> Tensor:
        """log f(i|k) in a new tensor `[chains, clusters, rows]`."""
        shape = next(iter(clusters.values())).shape[:2]
        out = torch.zeros(*shape, rows.stop - rows.start, dtype=self.compute.dtype, device=self.compute.device)
        self.scorer(clusters, shared)(rows, out)
        return out


class Imputer(ABC):
    """Draws a block's missing cells as shared parameters, where they do not drop out of its statistics."""

    @abstractmethod
    def first_cells(self, chains: int, rng: Rng) -> Tensors:
        """Any valid cells to start from, and zeros as `LOG_IMPUTED`."""

    @abstractmethod
    def impute(self, clusters: Tensors, labels: Tensor, rng: Rng) -> Tensors:
        """The cells drawn from each row's own cluster, and their density as `LOG_IMPUTED`."""


class Collapsible(Factor):
    """A factor with sufficient statistics, given which its conjugate parameters can be integrated out or drawn."""

    imputer: Imputer | None = None
    """With one, the statistics change even for rows that keep their label."""
    scan_cost: float
    """The work of scoring a row in a cluster in a scan, where the draw from that score counts 1."""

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

    def update(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorUpdate:
        drawn = replace(part, clusters=self.draw(part, rng))
        return FactorUpdate(drawn, self.log_marginal(part.statistics, part.shared))

    def sample_prior(self, shared: Tensors, chains: int, count: int, rng: Rng) -> Tensors:
        nonconjugate = self.sample_nonconjugate_prior(shared, chains, count, rng)
        return self.draw(FactorState(self.compute.zeros(chains, count, self.width), nonconjugate, shared), rng)

    def sample_singleton(self, rows: Tensor, nonconjugate: Tensors, shared: Tensors, rng: Rng) -> Tensors:
        members = Members.of(rows, self.compute.arange(rows.shape[1]).expand_as(rows), rows.shape[1])
        statistics = self.sufficient_statistics(members, shared).view(*rows.shape, self.width)
        return self.draw(FactorState(statistics, nonconjugate, shared), rng)


class Splittable(Factor):
    """A factor that has a say in how clusters are split and merged."""

    free_parameters: float
    """The number of parameters of a cluster, which the warm-up search counts as its cost."""
    max_launch_rows = 1 << 30
    """How many rows the launch of a split can afford to fit."""

    @abstractmethod
    def launch_scorer(self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng, thorough: bool) -> LaunchScorer:
        """Prepare the launch of a split of `rows` `[chains, size]`. To keep the move exact, it sees no labels.

        A `thorough` launch is the longer one of a small table, which can afford a richer model.
        """

    @abstractmethod
    def log_importance_weight(self, sets: SplitSets, part: FactorState, rng: Rng) -> tuple[Tensor, Tensors]:
        """The factor's share of each set's weight in the acceptance ratio, `[chains, 3]`, and the sets' θ.

        The weight is p(rows | θ) p(θ) / g(θ), where θ are the nonconjugate parameters and g is their
        proposal. A set that is not a cluster now draws its θ from g. With no θ it is the marginal likelihood.
        """

    @abstractmethod
    def log_merge_gain(self, part: FactorState, sizes: Tensor, slot: Tensor) -> Tensor:
        """What merging `slot` `[chains, 1]` with each cluster adds to the log marginal. It only guides proposals."""

    def coordinates(self, rows: Tensor) -> Tensor | None:
        """`[rows, features]`: numbers whose means tell clusters apart, with NaN where a cell is missing.

        The search takes their principal components. None keeps the factor out of those.
        """
        return None


class Learning(Collapsible):
    """A factor whose shared parameters can include hyperparameters: those of a learned prior, or of selection."""

    selects = False
    """Whether variable selection is on, so that a cluster uses only some of its parameters."""
    adaptation_sweeps = 0
    """The sweeps that a learned prior takes to adapt. The search goes on splitting for at least that long."""

    @abstractmethod
    def sample_hyperparameters(self, part: FactorState, sizes: Tensor, rng: Rng, step: int) -> tuple[Tensors, Tensors]:
        """The shared parameters with those of a learned prior drawn anew, and any moves' acceptance counts.

        The conjugate parameters are integrated out here. A sweep numbers its steps on from its own number, so a
        costly move may run on some values of `step` only.
        """

    @abstractmethod
    def neutral_hyperparameters(self, shared: Tensors) -> Tensors:
        """Shared parameters under which the search can find structure that the present partition has missed."""

    @abstractmethod
    def fit_hyperparameters(self, statistics: Tensor, shared: Tensors) -> tuple[Tensors, Tensor]:
        """The shared parameters with a learned prior at its mode, and the log Occam factor `[chains]` of that prior.

        Added to the clusters' `log_marginal` at the mode, the factor integrates the prior's parameters out, up to a
        constant. It is an approximation, and does not allow for variable selection.
        """


class Fusable(Collapsible):
    """A block whose inner sweeps and scans a back end may take in one call."""

    @abstractmethod
    def conjugate_form(self, shared: Tensors) -> ConjugateForm:
        """The block as plain tensors."""


class Outcome(Factor):
    """The outcome's factor. It has no statistics, and its parameters stay as they are during inner sweeps and scans."""

    feedback = True
    """Whether it helps to form the clusters. It does not under the cut posterior."""

    @property
    def unique_rows(self) -> int:
        """How many rows `unique_scores` scores."""
        return self.rows

    def tuned(self, part: FactorState, labels: Tensor, moves: Tensors) -> FactorState:
        """With its proposals adapted to a sweep that had these acceptance counts. Only warm-up calls this."""
        return part

    def for_snapshot(self, part: FactorState, labels: Tensor) -> Tensors:
        """What a kept draw must hold beside the parameters, because it takes the training rows to compute."""
        return {}

    def for_search(self, part: FactorState) -> FactorState:
        """With any learned prior wide enough for the clusters to differ. Only the warm-up search calls this."""
        return part

    def cluster_summaries(self, part: FactorState, labels: Tensor) -> Tensors:
        """As `for_snapshot`, for values `[chains, clusters, ...]` that are kept among the clusters' parameters."""
        return {}

    def unique_scores(self, clusters: Tensors, shared: Tensors) -> tuple[Tensor, Tensor]:
        """log f(i|k) once for all equal rows, `[chains, unique rows, clusters]`, and each row's place among those."""
        return self.score(clusters, shared, slice(0, self.rows)).mT, self.compute.arange(self.rows)


BlockType = TypeVar("BlockType", bound=Collapsible, covariant=True)
OutcomeType = TypeVar("OutcomeType", bound=Outcome, covariant=True)


class Factors(tuple[Factor, ...], Generic[BlockType, OutcomeType]):
    """A model's factors over one table: the `blocks`, and then any `outcome`. States and draws keep this order."""

    blocks: tuple[BlockType, ...]
    outcome: OutcomeType | None

    def __new__(cls, blocks: Sequence[BlockType], outcome: OutcomeType | None) -> "Factors[BlockType, OutcomeType]":
        factors = super().__new__(cls, [*blocks, outcome] if outcome else blocks)
        factors.blocks, factors.outcome = tuple(blocks), outcome
        return factors

    @property
    def rows(self) -> int:
        return self[0].rows

    @property
    def compute(self) -> Compute:
        return self[0].compute

    def of_outcome(self, for_each_factor: Sequence[Entry]) -> Entry:
        """The outcome's entry in a list that has one for each factor."""
        return for_each_factor[len(self.blocks)]
