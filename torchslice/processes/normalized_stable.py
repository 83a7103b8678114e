"""The normalised σ-stable process, which is both a Poisson-Kingman and a Pitman-Yor process."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchslice.numerics.groups import Tensors
from torchslice.numerics.priors import check_number
from torchslice.numerics.random import Rng
from torchslice.processes.base import BetaSticks, count_clusters
from torchslice.processes.generalized_gamma import Exponential


@dataclass(frozen=True)
class NormalizedStable(Exponential, BetaSticks):
    """The normalised σ-stable process (Kingman 1975), which is the Pitman-Yor process with α = 0.

    It is also the Poisson-Kingman process with no tilt, h(t) = 1. Its total mass does not affect
    the partition, so only the `geometric` scheme draws that mass.

    Args:
        sigma: The stable index σ in (0, 1). The number of clusters among n rows grows as n^σ.

    Example:
        >>> import torchslice as ts
        >>> process = ts.NormalizedStable(sigma=0.3)
        >>> model = ts.Model(ts.Gaussian("x"), process=process)
    """

    sigma: float = 0.5
    b = 0.0
    has_correction = False

    schemes = ("anchored", "blocked", "walker", "geometric", "polya_urn")

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", check_number("sigma", self.sigma, 0, 1))

    def update(self, values: Tensors, sizes: Tensor, rows: int, rng: Rng) -> Tensors:
        return {"discount": values["discount"], "log_rate": math.log(self.sigma) + rng.log_gamma(count_clusters(sizes))}

    def new_cluster_probability(self, values: Tensors, sizes: Tensor, rows: int) -> Tensor:
        return count_clusters(sizes) * (self.sigma / rows)

    def stick_shapes(self, values: Tensors, index: Tensor) -> tuple[Tensor, Tensor]:
        return torch.full_like(index, 1 - self.sigma), index * self.sigma

    def update_from_sticks(
        self, values: Tensors, log_stick: Tensor, log_rest: Tensor, active: Tensor, rng: Rng
    ) -> Tensors:
        return {"discount": values["discount"]}
