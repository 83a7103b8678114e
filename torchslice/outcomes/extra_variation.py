"""Extra variation: a normal error ε with sd σ on each row's predictor (Liverani et al. 2015).

Holding ε fixed would tie a row with a large count to its cluster, and holding η + ε fixed would tie a row that says
little. So the sampler holds each row's *noise* z, which is ε standardised by a normal approximation to its posterior
(Christensen, Roberts and Sköld 2006). If the row's log likelihood is about pull · η - information · η²/2,

    ε = σ² v (pull - information · η) + σ √v z,    where v = 1 / (1 + information · σ²).

Given z, the row's likelihood is p(y | η + ε) N(ε; 0, σ²) σ √v / N(z; 0, 1), under the prior z ~ N(0, 1). This change of
variables is exact however rough the approximation. The better it is, the less z says about the labels, θ, β and σ.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchslice.errors import InputError, true_or_false
from torchslice.numerics.groups import Tensors
from torchslice.numerics.priors import Prior, check_prior
from torchslice.outcomes.family import Family, Variant
from torchslice.outcomes.traits import Row, Traits

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_QUADRATURE = list(zip(_NODES.tolist(), (_WEIGHTS / _WEIGHTS.sum()).tolist(), strict=True))
"""Gauss-Hermite nodes and weights, by which predictions integrate the error out. Sampling does not use them."""
_EXPANSION_STEPS = 30
"""From above, a Newton step under the log link falls by at most 1, so these reach a rate of e⁻²⁵."""


@dataclass(frozen=True, eq=False, kw_only=True)
class MayVary(Family):
    """A family with no dispersion of its own, which therefore offers extra variation.

    Args:
        extra_variation: Whether each row's η has a normal error of its own, whose sd is learned.
        extra_scale: The prior of that sd, or a number that fixes it. The default is HalfNormal(1).
    """

    extra_variation: bool = False
    extra_scale: Prior | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        true_or_false("extra_variation", self.extra_variation)
        if self.extra_scale is not None:
            if not self.extra_variation:
                raise InputError("extra_scale is given, so turn on extra_variation (--extra-variation).")
            object.__setattr__(self, "extra_scale", check_prior("extra_scale", self.extra_scale, low=0))

    def family_traits(self) -> Traits:
        traits = super().family_traits()
        if not self.extra_variation:
            return traits
        note = "Each row's predictor has extra variation, whose sd is extra_scale. Risks are averaged over it."
        variant = ExtraVariation(self.column, base=self, extra_scale=self.extra_scale)
        return replace(traits, notes=(note, *traits.notes), variant=lambda schema: variant)


@dataclass(frozen=True, eq=False, kw_only=True)
class ExtraVariation(Variant):
    """A row has the fields of `expansion` and its `noise`. Without the noise, the error is integrated out."""

    extra_scale: Prior | None

    def family_traits(self) -> Traits:
        traits = replace(super().family_traits(), noise_expansion=self.expansion)
        return replace(traits, dispersion="extra_scale", default_dispersion=dist.HalfNormal)

    def expansion(self, centre: Tensor, sd: float, row: Row) -> Tensors:
        """The `information` and `pull` of each row, at the mode of its η under the prior N(`centre`, `sd`²)."""
        eta = centre
        for _ in range(_EXPANSION_STEPS):
            gradient, curvature = self.base.derivatives(eta, row)
            eta = eta + ((gradient + (centre - eta) / sd**2) / (curvature + sd**-2)).clamp_(-1.0, 1.0)
        gradient, curvature = self.base.derivatives(eta, row)
        return {"information": curvature, "pull": torch.addcmul(gradient, curvature, eta)}

    def _error(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        """ε / σ, and v."""
        scale = row["extra_scale"]
        share = (row["information"] * scale.square()).add_(1).reciprocal_()
        weight = share * scale
        at_zero = torch.addcmul(weight * row["pull"], share.sqrt(), row["noise"])
        return torch.addcmul(at_zero, weight * row["information"], eta, value=-1), share

    def distribution(self, eta: Tensor, row: Row) -> Distribution:
        """Given the error, which `eta` must include."""
        return self.base.distribution(eta, row)

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        if "noise" not in row:
            at_nodes = (
                self.log_likelihood(eta, {**row, "noise": eta.new_full((), node)}) + math.log(weight)
                for node, weight in _QUADRATURE
            )
            return reduce(torch.logaddexp, at_nodes)
        error, share = self._error(eta, row)
        given = self.base.log_likelihood(torch.addcmul(eta, row["extra_scale"], error), row)
        return given.addcmul_(error, error, value=-0.5).add_(share.log_().add_(row["noise"].square()), alpha=0.5)

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        error, share = self._error(eta, row)
        gradient, curvature = self.base.derivatives(torch.addcmul(eta, row["extra_scale"], error), row)
        slope = share * row["information"] * row["extra_scale"]
        return (gradient * share).addcmul_(error, slope), (curvature * share.square()).addcmul_(slope, slope)

    def _expected(self, eta: Tensor, row: Row) -> Tensor:
        base, scale = self.base.family_traits(), row["extra_scale"]
        if base.link == "log":
            return base.risk(eta + scale.square() / 2, row)
        return reduce(Tensor.add_, (base.risk(eta + node * scale, row) * weight for node, weight in _QUADRATURE))
