"""The Dirichlet process."""

import math
from dataclasses import dataclass, field

import torch
from pyro.distributions import Gamma
from torch import Tensor

from torchslice.numerics.groups import Tensors
from torchslice.numerics.priors import Prior, check_prior
from torchslice.numerics.random import Rng
from torchslice.processes.base import BetaSticks, GibbsTypePrior, count_clusters, draw_scalar, starting_value

_TINY = 1e-300  # keeps log α finite under priors such as Gamma(0.001, 0.001)


@dataclass(frozen=True)
class DirichletProcess(GibbsTypePrior, BetaSticks):
    """The Dirichlet process (Ferguson 1973), which is the default prior on partitions.

    The expected number of clusters among n rows grows as α log n.

    Args:
        alpha: The concentration α: a positive number, or a prior on positive numbers. Larger values
            favour more clusters. The default is the prior Gamma(2, 1).

    Example:
        >>> import pyro.distributions as dist
        >>> import torchslice as ts
        >>> process = ts.DirichletProcess(alpha=dist.Gamma(1.0, 1.0))
        >>> model = ts.Model(ts.Gaussian("x"), process=process)
    """

    alpha: Prior = field(default_factory=lambda: Gamma(2.0, 1.0))

    schemes = ("anchored", "blocked", "walker", "geometric", "polya_urn")

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", check_prior("alpha", self.alpha, low=0))

    def start(self, sizes: Tensor, rows: int) -> Tensors:
        alpha = starting_value(self.alpha, sizes)
        return {"alpha": alpha, "log_rate": alpha.log(), "discount": torch.zeros_like(alpha)}

    def traced(self) -> tuple[str, ...]:
        return ("alpha",)

    def update(self, values: Tensors, sizes: Tensor, rows: int, rng: Rng) -> Tensors:
        """Draw α from its conditional given the partition, which is proportional to p(α) α^K Γ(α)/Γ(α+n)."""
        if isinstance(self.alpha, float):
            return values
        alpha, clusters = values["alpha"], count_clusters(sizes)
        if isinstance(self.alpha, Gamma):  # Escobar and West (1995)
            first, second = rng.gamma(torch.stack([alpha + 1, torch.full_like(alpha, rows)]))
            rate = (second / first).log1p_().add_(self.alpha.rate)
            shape = clusters + (self.alpha.concentration - 1)
            larger = rng.uniform(len(alpha)) * torch.add(shape, rate, alpha=rows) < shape
            alpha = rng.gamma(shape + larger).div_(rate).clamp_min_(_TINY)  # a draw underflows only under that floor
        else:
            alpha = draw_scalar(
                self.alpha, alpha, lambda a: clusters[:, None] * a.log() + a.lgamma() - (a + rows).lgamma(), rng
            )
        return values | {"alpha": alpha, "log_rate": alpha.log()}

    def new_cluster_probability(self, values: Tensors, sizes: Tensor, rows: int) -> Tensor:
        return values["alpha"] / (values["alpha"] + rows)

    def log_eppf(self, sizes: Tensor, rows: int) -> Tensor:
        alpha = self.alpha if isinstance(self.alpha, float) else 1.0
        terms = torch.add(sizes.clamp_min(1).lgamma_(), sizes.sign(), alpha=math.log(alpha))
        return terms.sum(-1) + (math.lgamma(alpha) - math.lgamma(alpha + rows))

    def stick_shapes(self, values: Tensors, index: Tensor) -> tuple[Tensor, Tensor]:
        return torch.ones_like(index), values["alpha"][:, None]

    def update_from_sticks(
        self, values: Tensors, log_stick: Tensor, log_rest: Tensor, active: Tensor, rng: Rng
    ) -> Tensors:
        """Draw α from p(α) α^Z ∏ (1-Vⱼ)^α, over the Z sticks up to the last occupied one.

        The labels of the sticks carry information on α, so conditioning on K alone would be wrong here.
        """
        count, total = active.sum(1).double(), torch.where(active, log_rest, 0.0).sum(1)
        if isinstance(self.alpha, Gamma):
            alpha = (rng.gamma(self.alpha.concentration + count) / (self.alpha.rate - total)).clamp_min_(_TINY)
        else:
            alpha = draw_scalar(
                self.alpha, values["alpha"], lambda a: count[:, None] * a.log() + a * total[:, None], rng
            )
        return values | {"alpha": alpha}
