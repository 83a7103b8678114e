"""The prior of a block's cluster parameters, which is fixed or learned.

A fixed prior sets the price of a cluster, and on real tables that price decides the answer. A
learned prior gives its own parameters a prior (Rasmussen 2000; Görür and Rasmussen 2010). They are
shared parameters of the block. Given them the block is conjugate, so every scheme and move applies.
"""

from abc import ABC, abstractmethod
from typing import Final, Generic, TypeVar

from torch import Tensor

from torchslice.factor import FactorState
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng

LEARNED: Final = "learned"

FIRST_LEARNING_SWEEP = 6
"""The hyperparameters keep their starting values until this sweep. Chains start from random labels, and a
prior learned from those would say that all clusters are alike, which would keep them so."""

RANDOM_WALK_STEP = 2.4
"""A random walk in one dimension mixes best with steps of this many posterior sds (Gelman et al. 1996)."""

Prior = TypeVar("Prior")


def is_learned(prior: object) -> bool:
    return isinstance(prior, str) and prior == LEARNED


class LearnedPrior(ABC, Generic[Prior]):
    """A prior under a hyperprior. The hyperparameters are entries `[chains, ...]` of the factor's shared parameters."""

    adaptation_sweeps = 0

    @abstractmethod
    def given(self, shared: Tensors) -> Prior:
        """The prior at each chain's hyperparameters."""

    @abstractmethod
    def start(self, chains: int) -> Tensors:
        """The first hyperparameters."""

    @abstractmethod
    def sample(self, part: FactorState, sizes: Tensor, rng: Rng, step: int) -> tuple[Tensors, Tensors]:
        """`Learning.sample_hyperparameters`, on the steps that are due. It returns all the shared parameters."""

    @abstractmethod
    def trace(self, shared: Tensors) -> Tensors:
        """A few numbers `[chains]`. Each name ends in the schema's `trace_suffix`, which tells two blocks apart."""

    def is_due(self, step: int) -> bool:
        return step >= FIRST_LEARNING_SWEEP

    def init_at_mode(self, part: FactorState, sizes: Tensor, rng: Rng) -> FactorState:
        return part

    def neutral(self, shared: Tensors) -> Tensors:
        """`Learning.neutral_hyperparameters`."""
        return shared

    def fit(self, statistics: Tensor, shared: Tensors) -> tuple[Tensors, Tensor]:
        """`Learning.fit_hyperparameters`."""
        return shared, statistics.new_zeros(len(statistics))
