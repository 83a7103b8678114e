"""What a scheme is: the steps of a sweep that depend on how the prior on partitions is represented."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from torch import Tensor

from torchslice.factor import add_counts
from torchslice.kernels.labels import IMPOSSIBLE
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.moves.collapsed_scan import collapsed_scans
from torchslice.mcmc.moves.split_merge import try_in_batches
from torchslice.mcmc.state import State
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng
from torchslice.processes.base import GibbsTypePrior, Process

_LABEL_DRAWS_PER_STEP, _MAX_HYPERPARAMETER_STEPS = 6, 4
"""A scan counts as two draws. After four steps the priors have all but forgotten their past, given the partition."""


@dataclass(frozen=True)
class SweepSchedule:
    """Which of the optional steps a sweep takes. It never depends on the state, so the sweep stays exact."""

    sweep: int
    """The number of sweeps before this one."""
    split_merge: float
    """Tries per sweep, possibly a fraction."""
    births: bool = True
    """Whether the anchored scheme takes its birth-and-death steps."""
    inner_sweeps: int = 0
    """The inner sweeps that come first."""
    batch: int = 1
    """How many split-merge tries are made wherever `split_merge` asks for one."""
    thorough: bool = False
    """Whether every other try takes the thorough launch. Each launch finds divisions that the other misses."""
    scans: int = 0
    """The collapsed scans that come before split-merge."""

    @property
    def hyperparameter_steps(self) -> range:
        """The numbers of the steps that any learned priors take in this sweep. Their two moves alternate.

        With one step beside tens of inner sweeps or scans, the priors' parameters would be the slowest traces.
        """
        more = (self.inner_sweeps + 2 * self.scans) // _LABEL_DRAWS_PER_STEP
        return range(self.sweep, self.sweep + min(1 + more, _MAX_HYPERPARAMETER_STEPS))

    @property
    def tries(self) -> range:
        """The split-merge tries of this sweep, numbered from the start of the run."""
        return range(math.floor(self.sweep * self.split_merge), math.floor((self.sweep + 1) * self.split_merge))


@dataclass(frozen=True)
class LabelDraw:
    """New labels, which the state has yet to adopt."""

    labels: Tensor
    """`[chains, rows]`"""
    log_likelihood: Tensor
    """`[chains]`: that of the mixture from which they were drawn."""
    slots_needed: int | None = None
    """How many slots to keep afterwards, if the scheme knows. Finding that out costs a host sync."""


class Scheme(ABC):
    """A way to draw the labels. It knows blocks and processes only through their protocols."""

    def __init__(self, likelihood: Likelihood, process: Process) -> None:
        self.likelihood, self.process = likelihood, process

    @abstractmethod
    def init_state(self, state: State, rng: Rng) -> State:
        """Give a state the process's parameters, and whatever else this scheme keeps."""

    @abstractmethod
    def cluster_weights(self, state: State, rng: Rng) -> Tensor:
        """Each cluster's unnormalised log weight `[chains, clusters]` for an inner sweep, next to nothing if empty."""

    @abstractmethod
    def sample_labels(self, state: State, rng: Rng, schedule: SweepSchedule) -> tuple[State, LabelDraw]:
        """Draw each row's cluster. The state comes back with a slot for every new cluster, and its old labels."""

    @abstractmethod
    def sample_process_parameters(self, state: State, rng: Rng) -> State:
        """Draw the parameters of the prior on partitions, such as the concentration α, given the labels."""

    @abstractmethod
    def move_clusters(self, state: State, rng: Rng, schedule: SweepSchedule) -> tuple[State, Tensors]:
        """Try the Metropolis-Hastings moves that change whole clusters. Also gives their acceptance counts."""

    @abstractmethod
    def predictive_weights(self, state: State, rng: Rng) -> tuple[Tensor, Tensor]:
        """The probabilities that a further row joins each slot, and that it opens a new cluster."""


class PartitionScheme(Scheme):
    """A scheme whose clusters are unordered, unlike those on sticks. It can therefore split and merge them."""

    process: GibbsTypePrior

    def init_state(self, state: State, rng: Rng) -> State:
        first = self.process.start(state.sizes, self.likelihood.rows)
        return self.sample_process_parameters(replace(state, process=first), rng)

    def sample_process_parameters(self, state: State, rng: Rng) -> State:
        return replace(state, process=self.process.update(state.process, state.sizes, self.likelihood.rows, rng))

    def move_clusters(self, state: State, rng: Rng, schedule: SweepSchedule) -> tuple[State, Tensors]:
        moves: Tensors = {}
        if schedule.scans:
            count = min(schedule.scans, self.likelihood.costs(state).max_scans)  # the run may have changed back end
            state = collapsed_scans(self.likelihood, self.process, state, rng, count)
        for number in schedule.tries if self.likelihood.rows > 1 else ():
            thorough = schedule.thorough and number % 2 == 0
            state, counts = try_in_batches(self.likelihood, self.process, state, rng, schedule.batch, thorough)
            moves = add_counts(moves, counts)
        return state.compacted() if moves else state, moves

    def draw_masses(self, state: State, rng: Rng) -> Tensor:
        """log xₖ for the clusters' unnormalised weights xₖ ~ Gamma(nₖ - σ, 1)."""
        return self.cluster_weights(state, rng).masked_fill_(state.sizes == 0, IMPOSSIBLE)

    def cluster_weights(self, state: State, rng: Rng) -> Tensor:
        if self.process.typical_discount:
            shapes = state.sizes.clamp_min(1) - state.process["discount"][:, None]
            return rng.log_gamma(shapes).masked_fill_(state.sizes == 0, IMPOSSIBLE)
        # With no discount a cluster's shape is at least 1, so its draw cannot underflow. An empty slot's draw does.
        return rng.gamma(state.sizes).log_()

    def predictive_weights(self, state: State, rng: Rng) -> tuple[Tensor, Tensor]:
        new = self.process.new_cluster_probability(state.process, state.sizes, self.likelihood.rows)
        return self.draw_masses(state, rng).softmax(1) * (1 - new)[:, None], new
