"""Stick-breaking with any independent Beta sticks."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Beta

from torchslice.errors import InputError
from torchslice.numerics.groups import Tensors
from torchslice.processes.base import BetaSticks


@dataclass(frozen=True)
class StickBreaking(BetaSticks):
    """A stick-breaking prior with Beta sticks of your own (Ishwaran and James 2001).

    Cluster j has the weight Vⱼ (1 - V₁) ⋯ (1 - Vⱼ₋₁), with independent Vⱼ ~ Beta(aⱼ, bⱼ). The weights must
    sum to one, which they do when Σ log(1 + aⱼ/bⱼ) diverges. A run folder cannot store `sticks`, so
    pass the model again to `load` and `resume`.

    Args:
        sticks: A function from a float tensor of indices j = 1, 2, … to the `Beta` distribution of
            those sticks.

    Example:
        >>> import pyro.distributions as dist
        >>> import torchslice as ts
        >>> process = ts.StickBreaking(lambda j: dist.Beta(0.9 + 0 * j, 1 + 0.1 * j))
        >>> model = ts.Model(ts.Gaussian("x"), process=process)
    """

    sticks: Callable[[Tensor], Beta]

    schemes = ("blocked", "walker", "geometric")

    def __post_init__(self) -> None:
        if not callable(self.sticks):
            raise InputError(f"sticks must be a function from indices to a Beta, not {self.sticks!r}.")

    def start(self, sizes: Tensor, rows: int) -> Tensors:
        return {}

    def stick_shapes(self, values: Tensors, index: Tensor) -> tuple[Tensor, Tensor]:
        try:
            beta = self.sticks(index)
        except ValueError as error:
            raise InputError(
                f"sticks failed for the indices 1 to {len(index)}: {str(error).splitlines()[0]}"
            ) from error
        if not isinstance(beta, Beta) or beta.batch_shape not in (torch.Size(), torch.Size([1]), index.shape):
            raise InputError(f"sticks must return a Beta with one entry for each index, not {beta!r}.")
        return beta.concentration1.to(index).expand_as(index), beta.concentration0.to(index).expand_as(index)
