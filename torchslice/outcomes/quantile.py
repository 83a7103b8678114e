"""A quantile of a continuous outcome, by the asymmetric Laplace likelihood (Yu and Moyeed 2001)."""

import math
from dataclasses import dataclass, replace

import pyro.distributions as dist
import torch
from torch import Tensor

from torchslice.numerics.priors import check_number
from torchslice.outcomes.continuous import Continuous
from torchslice.outcomes.mixture_quantile import mixture_quantile
from torchslice.outcomes.traits import Row, Traits

_SMOOTHING = 1.5
"""The width over which the kink is spread, in scales. For normal and for asymmetric Laplace residuals, from the median
to the 0.9 quantile, the mean curvature is then within a factor of two of that of the expected log likelihood."""


@dataclass(frozen=True, eq=False)
class Quantile(Continuous):
    """A continuous outcome whose q-th quantile is η = θₖ + βᵀw in cluster k.

    Its density is q(1 - q)/scale · exp(-ρ((y - η)/scale)), where ρ(r) is q·r above 0 and (q - 1)·r below.
    Profiles and predictions report the quantile of the mixture of the clusters that the rows hold or may join.
    The default priors apply to the standardised outcome. Priors that you give are in its own units.

    Residuals that are not asymmetric Laplace make the intervals only approximate, and usually split clusters by the
    outcome alone. `feedback=False` prevents the latter.

    Args:
        column: The name of the outcome's column.
        quantile: The probability q that the outcome lies below η.
        <inherited>
        scale: The prior of the scale, which all clusters share, or a number that fixes it. The
            default is InverseGamma(1, 0.1).

    Example:
        >>> import torchslice as ts
        >>> data = {"x": [0.1, 0.3, 9.1, 9.4], "y": [120, 118, 151, 149]}
        >>> model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Quantile("y", quantile=0.9))
        >>> posterior = ts.fit(model, data, chains=2, warmup=5, draws=10)
        >>> posterior.predict(data).mean.shape
        torch.Size([4])
    """

    quantile: float = 0.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "quantile", check_number("quantile", self.quantile, 0, 1))
        super().__post_init__()

    def family_traits(self) -> Traits:
        name = "median" if self.quantile == 0.5 else f"{self.quantile:g} quantile"
        traits = replace(super().family_traits(), risk_name=name, quantile=self.quantile, smooth=False)
        exact = type(self) is Quantile  # a subclass may have another distribution
        return replace(traits, mixture_quantile=self._of_mixture) if exact else traits

    def _of_mixture(self, theta: Tensor, weights: Tensor, scale: Tensor) -> Tensor:
        return mixture_quantile(theta[..., 0], weights, scale, self.quantile)

    def distribution(self, eta: Tensor, row: Row) -> dist.AsymmetricLaplace:
        below, above = self.quantile, 1 - self.quantile
        asymmetry = torch.full_like(eta, math.sqrt(below / above))
        return dist.AsymmetricLaplace(eta, row["scale"] / math.sqrt(below * above), asymmetry, validate_args=False)

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        residual = (row["y"] - eta) / row["scale"]
        peak = math.log(self.quantile * (1 - self.quantile)) - row["scale"].log()
        return residual.clamp_max(0).sub_(residual, alpha=self.quantile).add_(peak)

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        """The exact slope, and a stand-in for the curvature, which is 0 everywhere but at the kink.

        It is the weight |slope| / |residual| of iteratively reweighted least squares, smoothed near 0. So a
        step from far away lands among the rows, and near the mode the weights add up to about the rows' density.
        """
        residual = row["y"] - eta
        slope = (self.quantile - (residual < 0).to(eta.dtype)) / row["scale"]
        return slope, slope.abs() * (residual.square_() + (_SMOOTHING * row["scale"]).square()).rsqrt_()

    def _expected(self, eta: Tensor, row: Row) -> Tensor:
        return eta
