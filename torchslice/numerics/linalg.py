"""Batched linear algebra that never syncs with the host, and is plain arithmetic on 1 × 1 matrices."""

import math

import torch
from torch import Tensor

from torchslice.numerics.logs import LOG_2PI


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, for batches of matrices whose inner size can be 1.

    On CUDA, torch 2.13 hands that size to Triton, which fails where there is no C compiler.
    """
    return left * right if left.shape[-1] == 1 else left @ right


def cholesky(matrix: Tensor) -> Tensor:
    """The lower triangular factor, which is all NaN for a matrix that is not positive definite.

    Raising an error here would need a host sync. The NaN reaches the check that each sweep makes.
    """
    if matrix.shape[-1] == 1:
        return matrix.sqrt()
    factor, failure = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill(failure.bool()[..., None, None], math.nan)


def solve(factor: Tensor, right: Tensor, transposed: bool = False) -> Tensor:
    """L⁻¹ B, or L⁻ᵀ B, for a lower triangular L."""
    if factor.shape[-1] == 1:
        return right / factor
    return torch.linalg.solve_triangular(factor.mT if transposed else factor, right, upper=transposed)


def solve_vector(factor: Tensor, right: Tensor, transposed: bool = False) -> Tensor:
    return solve(factor, right[..., None], transposed)[..., 0]


def invert(factor: Tensor) -> Tensor:
    """L⁻¹ for a lower triangular L."""
    return solve(factor, torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device))


def log_diagonal(factor: Tensor) -> Tensor:
    """The log determinant of a triangular matrix."""
    return factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def log_multigamma(value: Tensor, dims: int) -> Tensor:
    halves = torch.arange(dims, dtype=value.dtype, device=value.device) / 2
    return (value[..., None] - halves).lgamma().sum(-1) + dims * (dims - 1) / 4 * math.log(math.pi)


def observed_factor(covariance: Tensor, observed: Tensor) -> Tensor:
    """The Cholesky factor of a covariance whose unobserved rows and columns become the identity's."""
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    return cholesky(torch.where(observed[..., None] & observed[..., None, :], covariance, identity))


def log_normal_observed(covariance: Tensor, residual: Tensor, observed: Tensor) -> Tensor:
    """log N(residual; 0, covariance) of the observed coordinates."""
    factor = observed_factor(covariance, observed)
    distance = solve_vector(factor, residual * observed).square().sum(-1)
    return -0.5 * (distance + LOG_2PI * observed.sum(-1)) - log_diagonal(factor)


def condition(covariance: Tensor, residual: Tensor, observed: Tensor, noise: Tensor) -> Tensor:
    """Draw the unobserved coordinates of N(0, covariance), given the others, from standard `noise`.

    A free draw is corrected by the regression on how far it misses the observed values (Matheron).
    """
    free = matmul(cholesky(covariance), noise[..., None])[..., 0]
    factor = observed_factor(covariance, observed)
    weights = solve_vector(factor, solve_vector(factor, (residual - free) * observed), transposed=True)
    return free + matmul(covariance, weights[..., None])[..., 0]
