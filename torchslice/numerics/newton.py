"""Proposals from a quadratic expansion of a log density, with Student-t tails.

Far from the mode a Gaussian proposal makes the way back so unlikely that every step is rejected.
With polynomial tails a step towards the mode is accepted.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchslice.numerics.linalg import cholesky, log_diagonal, solve_vector
from torchslice.numerics.logs import LOG_2PI
from torchslice.numerics.random import Rng

Damping = Callable[[Tensor], Tensor]


MIN_DF, DF_PER_DIM = 10.0, 4
"""A proposal's degrees of freedom grow with its dimension, so that its typical radius stays that of a normal."""


def proposal_noise(rng: Rng, *shape: int) -> Tensor:
    """Standard multivariate t draws along the last axis."""
    df = MIN_DF + DF_PER_DIM * shape[-1]
    halves = torch.full((*shape[:-1], 1), df / 2, dtype=torch.float64, device=rng.device)
    spread = rng.gamma(halves).mul_(2 / df).rsqrt_()
    return rng.normal(*shape).mul_(spread)


def clip_step(step: Tensor) -> Tensor:
    """Shorten a step so that no coordinate moves by more than 2."""
    if step.shape[-1] == 1:
        return step.clamp(-2.0, 2.0)
    return step / step.abs().amax(-1, keepdim=True).mul_(0.5).clamp_min_(1.0)


@dataclass(frozen=True)
class Newton:
    """The Newton step from one point, and the proposal that is centred on its end."""

    centre: Tensor
    """`[..., dims]`"""
    factor: Tensor
    """The Cholesky factor of the curvature, `[..., dims, dims]`; `[..., 1]` in one dimension."""
    gain: Tensor
    """The rise in log density that the expansion foresees for the step, `[..., dims]` to be summed."""

    @classmethod
    def at(cls, point: Tensor, gradient: Tensor, curvature: Tensor, damp: Damping = clip_step) -> "Newton":
        """`curvature` is minus the Hessian, flattened to `[..., dims²]`."""
        dims = point.shape[-1]
        if dims == 1:
            factor, step = curvature.sqrt(), damp(gradient / curvature)
        else:
            factor = cholesky(curvature.unflatten(-1, (dims, dims)))
            step = damp(solve_vector(factor, solve_vector(factor, gradient), transposed=True))
        return cls(point + step, factor, gradient * step)

    def shortened(self, point: Tensor, reach: Tensor) -> "Newton":
        """Only a share `reach` of the step, with the smaller noise that keeps a Gaussian target invariant."""
        stiffness = (reach * (2 - reach)).rsqrt_()
        factor = self.factor * (stiffness if point.shape[-1] == 1 else stiffness[..., None])
        return Newton(torch.lerp(point, self.centre, reach), factor, self.gain)

    def flag_failure(self, value: Tensor) -> Tensor:
        """`value`, or NaN where the curvature had no Cholesky factor.

        From such a point every proposal would be rejected, and the chain would stand still unnoticed.
        """
        corner = self.factor if self.centre.shape[-1] == 1 else self.factor[..., 0, :1]
        return value.masked_fill(corner.isnan(), math.nan)

    @property
    def _df(self) -> float:
        return MIN_DF + DF_PER_DIM * self.centre.shape[-1]

    def _log_determinant(self) -> Tensor:
        if self.centre.shape[-1] == 1:
            return self.factor[..., 0].log()
        return log_diagonal(self.factor)

    def draw(self, rng: Rng) -> Tensor:
        noise = proposal_noise(rng, *self.centre.shape)
        if noise.shape[-1] == 1:
            return torch.addcdiv(self.centre, noise, self.factor)
        return self.centre + solve_vector(self.factor, noise, transposed=True)

    def log_prob(self, value: Tensor) -> Tensor:
        dims, df, offset = value.shape[-1], self._df, value - self.centre
        whitened = offset * self.factor if dims == 1 else (offset[..., None] * self.factor).sum(-2)
        constant = math.lgamma((df + dims) / 2) - math.lgamma(df / 2) - dims / 2 * math.log(df * math.pi)
        tails = whitened.square_().sum(-1).div_(df).log1p_()
        return self._log_determinant().add_(tails, alpha=-(df + dims) / 2).add_(constant)

    def log_integral(self, value: Tensor) -> Tensor:
        """Laplace's log ∫ exp f, from the `value` of f at the point of expansion."""
        constant = self.centre.shape[-1] / 2 * LOG_2PI
        return torch.add(value, self.gain.sum(-1), alpha=0.5).sub_(self._log_determinant()).add_(constant)
