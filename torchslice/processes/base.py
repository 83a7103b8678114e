"""The base classes of the processes, which say what a sampling scheme can ask of one.

A process is an immutable description. Its random parameters live in the sampler's state, as a
dict of `[chains]` tensors that these methods call `values`.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchslice.numerics.griddy_gibbs import griddy_gibbs_step
from torchslice.numerics.groups import Tensors
from torchslice.numerics.priors import Prior, central_value, log_density, rebuild
from torchslice.numerics.random import Rng


class Process(ABC):
    """A prior on the partitions of the rows."""

    schemes: ClassVar[tuple[str, ...]]
    """The schemes that run this process, the best first."""

    def on(self, device: torch.device) -> Self:
        """A copy whose priors are on `device`."""
        twin = copy.copy(self)
        vars(twin).update({name: rebuild(value, device) for name, value in vars(self).items()})
        return twin

    @abstractmethod
    def start(self, sizes: Tensor, rows: int) -> Tensors:
        """First values that have positive density, given the cluster `sizes` `[chains, clusters]`."""

    def traced(self) -> tuple[str, ...]:
        """The names of the values that a run records as traces."""
        return ()

    @property
    def typical_discount(self) -> float:
        """The discount σ, or its prior mean if it is random."""
        return 0.0

    def log_eppf(self, sizes: Tensor, rows: int) -> Tensor | None:
        """The log exchangeable partition probability function, `[chains]`, or None if it cannot be computed."""
        return None


class GibbsTypePrior(Process):
    """A process with p(partition | values) ∝ c(K) λ^K ∏ₖ Γ(nₖ-σ)/Γ(1-σ) (Gnedin and Pitman 2006).

    K is the number of clusters, and nₖ are their sizes.
    After `update`, the values hold `log_rate`, which is log λ, and `discount`, which is σ.
    """

    has_correction: ClassVar[bool] = False
    """Whether c depends on K."""

    @abstractmethod
    def update(self, values: Tensors, sizes: Tensor, rows: int, rng: Rng) -> Tensors:
        """Draw the values given the partition."""

    def log_correction(self, before: Tensor, after: Tensor, rows: int) -> Tensor:
        """log c(after)/c(before), for two numbers of clusters."""
        return torch.zeros_like(after)

    @abstractmethod
    def new_cluster_probability(self, values: Tensors, sizes: Tensor, rows: int) -> Tensor:
        """The chance `[chains]` that a further row opens a cluster."""


class BetaSticks(Process):
    """A process whose sticks are independent, Vⱼ ~ Beta(aⱼ, bⱼ)."""

    @abstractmethod
    def stick_shapes(self, values: Tensors, index: Tensor) -> tuple[Tensor, Tensor]:
        """aⱼ and bⱼ for the 1-based `index` `[sticks]`, which broadcast to `[chains, sticks]`."""

    def update_from_sticks(
        self, values: Tensors, log_stick: Tensor, log_rest: Tensor, active: Tensor, rng: Rng
    ) -> Tensors:
        """Draw the values given log V and log(1 - V) of the sticks up to the last occupied one."""
        return values


def count_clusters(sizes: Tensor) -> Tensor:
    """The number of occupied clusters, `[chains]`, as float64."""
    return sizes.sign().sum(-1)


def log_size_terms(sizes: Tensor, discount: Tensor) -> Tensor:
    """log Γ(nₖ-σ)/Γ(1-σ) for each cluster, and 0 for an empty slot."""
    return (sizes.clamp_min(1) - discount).lgamma() - (1 - discount).lgamma()


def starting_value(prior: Prior, sizes: Tensor) -> Tensor:
    """A parameter's first value in each chain: the number that fixes it, or the centre of its prior."""
    value = central_value(prior, sizes.device).reshape(()) if isinstance(prior, Distribution) else prior
    return sizes.new_zeros(len(sizes)) + value


def draw_scalar(prior: Prior, value: Tensor, log_likelihood: Callable[[Tensor], Tensor], rng: Rng) -> Tensor:
    """Update a parameter under any prior, on the unbounded scale of that prior's support."""
    if not isinstance(prior, Distribution):
        return value
    link = torch.distributions.biject_to(prior.support)

    def target(free: Tensor) -> Tensor:
        point = link(free)
        return log_density(prior, point) + link.log_abs_det_jacobian(free, point) + log_likelihood(point)

    return link(griddy_gibbs_step(link.inv(value), target, rng))
