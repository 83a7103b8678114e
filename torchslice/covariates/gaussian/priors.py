"""The priors that a user can give to a Gaussian block, in the data's own units."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Exponential, Gamma, Independent, MultivariateNormal, Normal, Wishart

from torchslice.errors import InputError, true_or_false
from torchslice.numerics.priors import as_float64, check_number, rebuild

DEFAULT_KAPPA = 0.1
"""The default prior spreads the clusters' means over about three of their own sds."""
DEFAULT_SCALE = 0.25
"""It expects a cluster to have a quarter of its column's variance."""


def _numbers(name: str, value: Any, most_axes: int) -> Tensor:
    try:
        tensor = as_float64(value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a number or an array of numbers, not {value!r}.") from None
    if tensor.dim() > most_axes or not tensor.numel() or not bool(tensor.isfinite().all()):
        raise InputError(
            f"{name} must hold finite numbers on at most {most_axes} axes, but has shape {tuple(tensor.shape)}."
        )
    return tensor.clone()


def _positive_definite(name: str, value: Any) -> Tensor:
    """A positive number, a vector of them, or a symmetric positive definite matrix."""
    tensor = _numbers(name, value, 2)
    if tensor.dim() < 2:
        valid = bool((tensor > 0).all())
    elif valid := tensor.shape[0] == tensor.shape[1] and bool((tensor.diagonal() > 0).all()):
        unit = tensor / tensor.diagonal().sqrt() / tensor.diagonal().sqrt()[:, None]
        valid = torch.allclose(unit, unit.T, atol=1e-5) and float(torch.linalg.eigvalsh(unit)[0]) > 1e-12
    if not valid:
        raise InputError(
            f"{name} must be positive, or a symmetric positive definite matrix: it is singular or negative."
        )
    return tensor


def fit_vector(name: str, value: Tensor, dims: int) -> Tensor:
    if value.shape not in ((), (1,), (dims,)):
        raise InputError(f"{name} has shape {tuple(value.shape)}, but the block has {dims} columns.")
    return value.expand(dims)


def fit_matrix(name: str, value: Tensor, dims: int) -> Tensor:
    """A `[dims, dims]` matrix, from one or from its diagonal."""
    if value.dim() < 2:
        return fit_vector(name, value, dims).diag_embed()
    if value.shape != (dims, dims):
        raise InputError(f"{name} has shape {tuple(value.shape)}, but the block has {dims} columns.")
    return (value + value.T) / 2


def fit_diagonal(name: str, value: Tensor, dims: int) -> Tensor:
    return fit_matrix(name, value, dims).diagonal() if value.dim() == 2 else fit_vector(name, value, dims)


@dataclass(frozen=True, eq=False)
class NormalInverseWishart:
    """The conjugate prior Σ ~ IW(df, scale) and μ ~ N(mean, Σ/kappa) of a Gaussian block.

    In a diagonal block, σⱼ² ~ IG(df/2, scaleⱼⱼ/2). It is in the data's own units, or in those of
    their logarithms for a column with a `transform`.

    Args:
        mean: The centre of the clusters' means: a number, or a vector `[dims]`.
        kappa: How many rows' worth of information the prior has on a mean.
        df: The degrees of freedom. A full covariance needs more than `dims - 1`.
        scale: A positive number, a diagonal `[dims]`, or a matrix `[dims, dims]`.

    Example:
        >>> import torchslice as ts
        >>> block = ts.Gaussian(["bmi", "pulse"], prior=ts.NormalInverseWishart([27, 70], 0.1, 4, [9, 36]))
    """

    mean: Any
    kappa: float
    df: float
    scale: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", _numbers("mean", self.mean, 1))
        object.__setattr__(self, "kappa", check_number("kappa", self.kappa, low=0))
        object.__setattr__(self, "df", check_number("df", self.df, low=0))
        object.__setattr__(self, "scale", _positive_definite("scale", self.scale))


@dataclass(frozen=True, eq=False)
class MeanPrecision:
    """Independent priors on a cluster's mean and precision, in the data's own units.

    Args:
        mean: A `Normal` or a `MultivariateNormal`.
        precision: A `Wishart`; a `Gamma` or `Exponential`, for one precision a column; or a known number or matrix.
        shared: Whether all clusters have the same precision.

    Example:
        >>> import pyro.distributions as dist
        >>> import torchslice as ts
        >>> block = ts.Gaussian("velocity", prior=ts.MeanPrecision(dist.Normal(20.0, 10.0), dist.Gamma(2.0, 2.0)))
    """

    mean: Any
    precision: Any
    shared: bool = False

    def __post_init__(self) -> None:
        true_or_false("shared", self.shared)
        mean, precision = (p.base_dist if isinstance(p, Independent) else p for p in (self.mean, self.precision))
        if not isinstance(mean, Normal | MultivariateNormal):
            raise InputError(f"The prior of the mean must be a Normal or a MultivariateNormal, not {mean!r}.")
        if not isinstance(precision, Distribution):
            precision = _positive_definite("A known precision", precision)
        elif not isinstance(precision, Gamma | Exponential | Wishart):
            raise InputError(
                "The precision must be a Gamma, an Exponential, a Wishart, or a known number or matrix, "
                f"not {precision!r}."
            )
        object.__setattr__(self, "mean", rebuild(mean))
        object.__setattr__(self, "precision", rebuild(precision))


def has_correlated_precision(prior: MeanPrecision) -> bool:
    """Whether the precision matrix has entries off its diagonal."""
    if isinstance(prior.precision, Tensor):
        return prior.precision.dim() == 2 and bool(prior.precision.triu(1).any())
    return isinstance(prior.precision, Wishart)
