"""Priors of θ, β and the dispersion, transformed to the standardised units that the sampler works in."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, StudentT

from torchslice.errors import InputError
from torchslice.numerics.device import Compute
from torchslice.numerics.differences import central_differences
from torchslice.numerics.priors import Prior, central_value, log_density, rebuild
from torchslice.numerics.random import Rng

_DIFFERENCE_STEP = 1e-4
_MIN_CURVATURE = 0.1
"""Keeps a proposal's sd near 3 or less where the prior is flat or convex."""


class VectorPrior(ABC):
    """The prior of a vector of coefficients, which lies along the last axis."""

    fixed = False

    @abstractmethod
    def log_prob(self, value: Tensor) -> Tensor: ...

    @abstractmethod
    def derivatives(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and a positive stand-in for the diagonal of minus the Hessian."""

    @abstractmethod
    def draw(self, chains: int, count: int, rng: Rng, dtype: torch.dtype = torch.float64) -> Tensor: ...

    def expansion(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """As `derivatives`, with the whole matrix, flattened."""
        slope, weight = self.derivatives(value)
        return slope, weight if value.shape[-1] == 1 else weight.diag_embed().flatten(-2)


class CoefficientPrior(VectorPrior):
    """The prior of u `[..., size]`, where the user's prior is on `shift` + `unit` · u."""

    def __init__(self, name: str, prior: Prior | None, shift: float, unit: Tensor, compute: Compute) -> None:
        self.size, self.compute = len(unit), compute
        if prior is None:
            prior, shift, unit = StudentT(*compute.tensor([7.0, 0.0, 2.5])), 0.0, torch.ones_like(unit)
        self.shift, self.unit = shift, unit
        self.fixed = not isinstance(prior, Distribution)
        self.df: float | None = None
        """Of a t or Normal (inf) prior, which has closed forms here."""
        if not isinstance(prior, Distribution):
            self.centre = (prior - shift) / unit
            return
        shape = prior.batch_shape + prior.event_shape
        if shape != (self.size,) and (prior.event_shape or shape not in ((), (1,))):
            raise InputError(f"The prior of {name} has shape {tuple(shape)}, but {name} has {self.size} entries.")
        self.prior = rebuild(prior if prior.event_shape else prior.expand((self.size,)), compute.device)
        self.centre = (central_value(self.prior, compute.device) - shift) / unit
        if isinstance(prior, Normal) or (isinstance(prior, StudentT) and len(prior.df.unique()) == 1):
            self.df = math.inf if isinstance(prior, Normal) else float(prior.df.flatten()[0])
            self.centre, self.scale = (self.prior.loc - shift) / unit, self.prior.scale / unit
            self.peak = self._general(self.centre)
            self.spread = self.scale.square() * (1 if self.df == math.inf else self.df)

    def _general(self, value: Tensor) -> Tensor:
        density = log_density(self.prior, self.shift + self.unit * value)
        return (density if self.prior.event_shape else density.sum(-1)) + self.unit.log().sum()

    def log_prob(self, value: Tensor) -> Tensor:
        if self.fixed:
            return torch.zeros_like(value[..., 0])
        if self.df is None:
            return self._general(value)
        distance = (value - self.centre).square_().div_(self.spread)
        if self.df == math.inf:
            return torch.add(self.peak, distance.sum(-1), alpha=-0.5)
        return torch.add(self.peak, distance.log1p_().sum(-1), alpha=-(self.df + 1) / 2)

    def derivatives(self, value: Tensor) -> tuple[Tensor, Tensor]:
        if self.df is not None:
            offset = self.centre - value
            weight = (
                1 / self.spread if self.df == math.inf else (self.df + 1) / torch.addcmul(self.spread, offset, offset)
            )
            return offset * weight, weight.expand_as(value)
        step = _DIFFERENCE_STEP
        steps = step * torch.eye(self.size, dtype=value.dtype, device=value.device)
        at, above, below = (
            self._general(value)[..., None],
            *(self._general(value[..., None, :] + s) for s in (steps, -steps)),
        )
        gradient, curvature = central_differences(below, at, above, step)
        return gradient, curvature.clamp_min_(_MIN_CURVATURE)

    def draw(self, chains: int, count: int, rng: Rng, dtype: torch.dtype = torch.float64) -> Tensor:
        if self.fixed:
            return self.centre.expand(chains, count, self.size)
        if self.df is None:
            return (rng.sample(self.prior, chains, count) - self.shift) / self.unit
        shape = (chains, count, self.size)
        noise = rng.normal(*shape) if self.df == math.inf else rng.student(self.df, *shape, dtype=dtype)
        return torch.addcmul(self.centre, noise.double(), self.scale)


class InterceptAndShapePrior(VectorPrior):
    """The prior of a cluster's θ `[..., 2]` where that holds its intercept and then the log of its own shape."""

    def __init__(self, intercept: VectorPrior, shape: Distribution, compute: Compute) -> None:
        self.intercept, self.shape, self.compute = intercept, shape, compute

    def _of_log_shape(self, log_shape: Tensor) -> Tensor:
        return log_density(self.shape, log_shape.exp()) + log_shape

    def log_prob(self, value: Tensor) -> Tensor:
        return self.intercept.log_prob(value[..., :1]) + self._of_log_shape(value[..., 1])

    def derivatives(self, value: Tensor) -> tuple[Tensor, Tensor]:
        around = value[..., 1:] + _DIFFERENCE_STEP * (self.compute.arange(3) - 1)
        below, at, above = self._of_log_shape(around).split(1, -1)
        gradient, curvature = central_differences(below, at, above, _DIFFERENCE_STEP)
        slope, weight = self.intercept.derivatives(value[..., :1])
        return torch.cat([slope, gradient], -1), torch.cat([weight, curvature.clamp_min_(1.0)], -1)

    def draw(self, chains: int, count: int, rng: Rng, dtype: torch.dtype = torch.float64) -> Tensor:
        shapes = rng.sample(self.shape, chains, count).reshape(chains, count, 1)
        return torch.cat([self.intercept.draw(chains, count, rng, dtype), shapes.log()], -1)
