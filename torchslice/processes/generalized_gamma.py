"""The Poisson-Kingman processes with an exponential tilt, for which the probability of a partition can be computed."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchslice.numerics.priors import check_number
from torchslice.processes.base import count_clusters, log_size_terms
from torchslice.processes.poisson_kingman import TiltedStable

_GRID_POINTS = 8192
"""The points in log u of the quadrature for V(n, K). The integrand is smooth, so an even grid serves."""


class Exponential(TiltedStable):
    """The tilt h(t) = exp(b^σ - bt)."""

    b: float

    def log_tilt(self, log_mass: Tensor) -> Tensor:
        return -self.b * log_mass.exp() if self.b else torch.zeros_like(log_mass)

    def log_eppf(self, sizes: Tensor, rows: int) -> Tensor:
        most = min(2 ** sizes.shape[1].bit_length(), rows)
        table = _log_gibbs_weights(self.sigma, self.b, rows, most, sizes.device)
        terms = log_size_terms(sizes, torch.full_like(sizes[:, :1], self.sigma)).sum(-1)
        return table[count_clusters(sizes).long() - 1] + terms


@functools.lru_cache(maxsize=16)
def _log_gibbs_weights(sigma: float, b: float, rows: int, most: int, device: torch.device) -> Tensor:
    """log V(n, K) = log[σ^K/Γ(n) ∫ u^(n-1) (u+b)^(Kσ-n) exp(b^σ - (u+b)^σ) du] for K = 1..most."""
    clusters = torch.arange(1, most + 1, dtype=torch.float64, device=device)
    scale = clusters * math.log(sigma) - math.lgamma(rows)
    if b == 0:
        return scale + clusters.lgamma() - math.log(sigma)
    low, high = min(math.log(b), 0) - 30, math.log(2 * rows + 200 + 2 * b**sigma) / sigma
    log_u = torch.linspace(low, high, _GRID_POINTS, dtype=torch.float64, device=device)
    shifted = log_u - logsigmoid(log_u - math.log(b))  # log(u + b)
    common = rows * (log_u - shifted) + b**sigma - (sigma * shifted).exp()
    integrals = torch.cat([(common + part[:, None] * sigma * shifted).logsumexp(1) for part in clusters.split(256)])
    return scale + integrals + math.log((high - low) / (_GRID_POINTS - 1))


@dataclass(frozen=True)
class GeneralizedGamma(Exponential):
    """The normalised generalised gamma process (Lijoi, Mena and Prünster 2007).

    It is the Poisson-Kingman process with the tilt h(t) = exp(b^σ - bt).

    Args:
        sigma: The stable index σ in (0, 1). The number of clusters among n rows grows as n^σ.
        b: The rate of the tilt, at least 0. Larger values favour more clusters, and 0 gives the
            normalised stable process.

    Example:
        >>> import torchslice as ts
        >>> process = ts.GeneralizedGamma(sigma=0.25, b=2.0)
        >>> model = ts.Model(ts.Gaussian("x"), process=process)
    """

    sigma: float = 0.5
    b: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", check_number("sigma", self.sigma, 0, 1))
        object.__setattr__(self, "b", check_number("b", self.b, 0, closed=True))


@dataclass(frozen=True)
class InverseGaussian(Exponential):
    """The normalised inverse Gaussian process (Lijoi, Mena and Prünster 2005).

    It is the normalised generalised gamma process with σ = 1/2.

    Args:
        b: The rate of the tilt, at least 0. Larger values favour more clusters.

    Example:
        >>> import torchslice as ts
        >>> process = ts.InverseGaussian(b=0.5)
        >>> model = ts.Model(ts.Gaussian("x"), process=process)
    """

    b: float = 1.0
    sigma = 0.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "b", check_number("b", self.b, 0, closed=True))
