"""A Weibull outcome in which each cluster has its own shape.

A cluster's θ then holds two numbers, its intercept and the log of its shape, and every step moves them together.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchslice.outcomes.family import Variant
from torchslice.outcomes.traits import Row, Traits

_MAX_STEP = 2.0
"""The longest Newton step of the intercept. That of the log shape is a quarter of it, as the shape is an exponent."""
_MAX_LOG = 600.0
"""Well within the range of a float64's logarithm."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ClusterShapes(Variant):
    """`eta` is `[..., 2, rows]`: the linear predictor, and the log shape."""

    horizon: float
    """The longest time in the training table, in the unit of the rows' times."""

    def family_traits(self) -> Traits:
        return replace(super().family_traits(), dispersion_by_cluster=True, damp=self._damp)

    def _apart(self, eta: Tensor, row: Row) -> tuple[Tensor, Row]:
        return eta[..., :1, :], {**row, "shape": eta[..., 1:, :].exp()}

    def distribution(self, eta: Tensor, row: Row) -> Distribution:
        return self.base.distribution(*self._apart(eta, row))

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        return self.base.log_likelihood(*self._apart(eta, row))

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        """The curvature is that in the shape itself, where the log likelihood is concave, carried to its logarithm."""
        eta, row = self._apart(eta, row)
        slope, hazard = self.base.derivatives(eta, row)
        lever = row["shape"] * row["y"]  # the derivative of the log cumulative hazard in the log shape
        mixed = hazard * lever
        gradient = torch.cat([slope, torch.addcmul(row["event"], slope, lever)], -2)
        return gradient, torch.cat([hazard, mixed, mixed, torch.addcmul(row["event"], mixed, lever)], -2)

    def _expected(self, eta: Tensor, row: Row) -> Tensor:
        """The mean of the time up to the horizon. In a cluster with few events, the whole mean is astronomical.

        With H the cumulative hazard at the horizon and a = 1/shape, it is horizon · H⁻ᵃ Γ(1 + a) P(a, H).
        """
        eta, row = self._apart(eta, row)
        power, log_hazard = 1 / row["shape"], (eta + row["shape"] * math.log(self.horizon)).clamp_max_(_MAX_LOG)
        hazard = log_hazard.exp()
        log_chance = torch.special.gammainc(power, hazard).log_()
        log_share = log_chance - power * log_hazard + (1 + power).lgamma()
        # P underflows only where H is far below a, and the first order in H is then enough.
        return self.horizon * log_share.where(log_chance > -_MAX_LOG, -hazard * power / (1 + power)).exp_()

    def _damp(self, step: Tensor) -> Tensor:
        length = torch.maximum(step[..., :1].abs(), 4 * step[..., 1:].abs())
        return step / length.div_(_MAX_STEP).clamp_min_(1.0)
