"""The priors whose scales are learned: that of the intercepts θ under `theta="learned"`, and that of the main effects.

With several predictors, each is a log odds against the first level. Both priors then give any two of them a
correlation of ½, as if every level had a coefficient of its own. So it does not matter which level is the first.
"""

import math

import torch
from torch import Tensor

from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression.coefficients import VectorPrior

DF = 4.0
"""Of the intercepts' t distribution, whose tails spare a cluster that is truly unlike the rest."""


def log_theta_scale_prior(log_scale: Tensor) -> Tensor:
    """The log density, up to a constant, of the logarithm of a scale that is HalfNormal(1).

    A heavier tail would let a binary outcome form clusters of events alone, as their θ has no limit but the prior.
    """
    return torch.add(log_scale, (2 * log_scale).exp_(), alpha=-0.5)


def log_half_t(log_scale: Tensor) -> Tensor:
    """The same for a scale that is half-t₄(0, 1)."""
    return torch.add(log_scale, (2 * log_scale).exp_().div_(DF).log1p_(), alpha=-(DF + 1) / 2)


def level_correlation(predictors: int, compute: Compute) -> Tensor:
    return compute.zeros(predictors).add_(0.5).diag().add_(0.5)


def _by_chain(values: Tensor, like: Tensor) -> Tensor:
    """`[chains, entries]`, with the axes that broadcast it against `like` `[chains, ..., entries]`."""
    return values.view(len(values), *(1,) * (like.dim() - 2), -1)


class LearnedIntercepts(VectorPrior):
    """θ `[chains, ..., predictors]` is t₄ about each chain's `theta_centre`, with the scale exp(`log_theta_scale`)."""

    def __init__(self, shared: Tensors, compute: Compute) -> None:
        self.centre, self.log_scale = shared["theta_centre"], shared["log_theta_scale"][:, None]
        self.size, self.compute, self.precision = self.centre.shape[1], compute, (-2 * self.log_scale).exp_()

    def _pull(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The way to the centre times the precision matrix, and the squared distance `[..., 1]` under that matrix."""
        offset = _by_chain(self.centre, value) - value
        pull = offset * _by_chain(self.precision, value)
        if self.size == 1:
            return pull, pull * offset
        pull = torch.sub(2 * pull, pull.sum(-1, keepdim=True), alpha=2 / (self.size + 1))
        return pull, (pull * offset).sum(-1, keepdim=True)

    def log_prob(self, value: Tensor) -> Tensor:
        size, power = self.size, (DF + self.size) / 2
        constant = math.lgamma(power) - math.lgamma(DF / 2) - (size * math.log(DF * math.pi / 2) + math.log1p(size)) / 2
        kernel = self._pull(value)[1].div_(DF).log1p_().mul_(-power)
        return kernel.sub_(_by_chain(self.log_scale, value), alpha=size).add_(constant)[..., 0]

    def derivatives(self, value: Tensor) -> tuple[Tensor, Tensor]:
        pull, distance = self._pull(value)
        weight = distance.add_(DF).reciprocal_().mul_(DF + self.size)
        diagonal = weight * _by_chain(self.precision, value)
        return pull * weight, diagonal if self.size == 1 else (2 * self.size / (self.size + 1) * diagonal).expand_as(
            value
        )

    def expansion(self, value: Tensor) -> tuple[Tensor, Tensor]:
        slope, diagonal = self.derivatives(value)
        if self.size == 1:
            return slope, diagonal
        pattern = self.compute.zeros(self.size, self.size).sub_(1 / self.size).fill_diagonal_(1.0)
        return slope, diagonal[..., :1] * pattern.flatten()

    def draw(self, chains: int, count: int, rng: Rng, dtype: torch.dtype = torch.float64) -> Tensor:
        if self.size == 1:
            noise = rng.student(DF, chains, count, 1, dtype=dtype).double()
        else:
            of_levels = rng.normal(chains, count, self.size + 1, dtype=dtype)
            spread = rng.gamma(self.compute.zeros(chains, count, 1).add_(DF / 2)).mul_(4 / DF).rsqrt_()
            noise = (of_levels[..., 1:] - of_levels[..., :1]) * spread
        return torch.addcmul(self.centre[:, None], noise, self.log_scale.exp()[:, None])
