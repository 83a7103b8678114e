"""The sweep that all schemes share."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchslice.kernels.labels import IMPOSSIBLE
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.moves.split_merge import split_or_merge
from torchslice.mcmc.state import State
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng
from torchslice.processes.base import GibbsTypePrior, Process, count_clusters

_RECOUNT_EVERY = 256


@dataclass(frozen=True)
class Info:
    """What one sweep reports."""

    trace: Tensors
    moves: Tensors
    """For each move that was tried, the numbers accepted and tried, `[2, chains]`."""


@dataclass(frozen=True)
class SweepSchedule:
    """Where a sweep stands in the run."""

    sweep: int
    split_merge: float
    """Tries per sweep."""
    births: bool = True
    """Whether the anchored scheme takes its birth-and-death steps."""

    @property
    def tries(self) -> int:
        return math.floor((self.sweep + 1) * self.split_merge) - math.floor(self.sweep * self.split_merge)


class Scheme(ABC):
    process: Process

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def sweep(self, state: State, rng: Rng, schedule: SweepSchedule) -> tuple[State, Info]:
        """Whatever a step integrates out is drawn again before the sweep ends, so the state is whole."""
        state, log_likelihood = self.sample_labels(state, rng, schedule)
        if schedule.sweep % _RECOUNT_EVERY == _RECOUNT_EVERY - 1:
            state = self.likelihood.recount(state)
        state, jumps = self.update_partition(self.likelihood.collapse(state), rng, schedule)
        state, marginal, steps = self.likelihood.update(state, rng)
        return state, Info(self._trace(state, log_likelihood, marginal), jumps | steps)

    @abstractmethod
    def init_state(self, state: State, rng: Rng) -> State:
        """Give a state the process's values and whatever else this scheme keeps."""

    @abstractmethod
    def sample_labels(self, state: State, rng: Rng, schedule: SweepSchedule) -> tuple[State, Tensor]:
        """New labels with their statistics, and the log likelihood of the mixture that they came from."""

    @abstractmethod
    def update_partition(self, state: State, rng: Rng, schedule: SweepSchedule) -> tuple[State, Tensors]:
        """Draw the process's values and move whole clusters. The state comes back compacted."""

    @abstractmethod
    def predictive_weights(self, state: State, rng: Rng) -> tuple[Tensor, Tensor]:
        """The chances that a further row joins each slot, and that it opens a cluster."""

    def _trace(self, state: State, log_likelihood: Tensor, marginal: Tensor) -> Tensors:
        trace = {"clusters": count_clusters(state.sizes), "log_likelihood": log_likelihood}
        if (prior := self.process.log_eppf(state.sizes, self.likelihood.rows)) is not None:
            evidence = self.likelihood.observed_marginal(state, marginal).sum(1)
            trace["log_partition_posterior"] = prior + evidence + self.likelihood.log_jacobian
        trace |= {name: state.process[name] for name in self.process.traced() if name in state.process}
        for factor, part in zip(self.likelihood.factors, state.parts, strict=True):
            for name, value in factor.trace(part.shared).items():
                trace[name] = torch.cat([trace[name], value], 1) if name in trace else value
        return trace


class PartitionScheme(Scheme):
    """A scheme for unlabelled partitions, which therefore can split and merge. Its label step compacts the state."""

    process: GibbsTypePrior

    def __init__(self, likelihood: Likelihood, process: GibbsTypePrior) -> None:
        super().__init__(likelihood)
        self.process = process

    def init_state(self, state: State, rng: Rng) -> State:
        rows = self.likelihood.rows
        values = self.process.update(self.process.start(state.sizes, rows), state.sizes, rows, rng)
        return replace(state, process=values)

    def update_partition(self, state: State, rng: Rng, schedule: SweepSchedule) -> tuple[State, Tensors]:
        state = replace(state, process=self.process.update(state.process, state.sizes, self.likelihood.rows, rng))
        moves: Tensors = {}
        for _ in range(schedule.tries if self.likelihood.rows > 1 else 0):
            state, counts = split_or_merge(self.likelihood, self.process, state, rng)
            moves = {name: moves.get(name, 0) + count for name, count in counts.items()}
        return state.compacted() if moves else state, moves

    def draw_masses(self, state: State, rng: Rng) -> Tensor:
        """log xₖ for xₖ ~ Gamma(nₖ - σ, 1)."""
        shapes = state.sizes.clamp_min(1) - state.process["discount"][:, None]
        return rng.log_gamma(shapes).where(state.sizes > 0, IMPOSSIBLE)

    def predictive_weights(self, state: State, rng: Rng) -> tuple[Tensor, Tensor]:
        new = self.process.new_cluster_probability(state.process, state.sizes, self.likelihood.rows)
        return self.draw_masses(state, rng).softmax(1) * (1 - new)[:, None], new
