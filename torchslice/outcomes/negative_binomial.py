"""Counts that vary more than Poisson ones, with the log link."""

from dataclasses import dataclass, field, replace

import pyro.distributions as dist
import torch
from torch import Tensor

from torchslice.kernels.glm import NEGATIVE_BINOMIAL, GlmFamily
from torchslice.kernels.labels import IMPOSSIBLE
from torchslice.numerics.priors import Prior
from torchslice.outcomes.counts import Counts
from torchslice.outcomes.traits import Row, Traits


def _glm_fields(row: Row) -> tuple[Tensor, ...]:
    y, size = row["y"], 1 / row["dispersion"]
    weight = y + size
    constant = weight.lgamma().sub_(size.lgamma()).addcmul_(y, size.log(), value=-1).add_(row["constant"])
    return y, weight, constant, row["exposure"].log().clamp_min_(IMPOSSIBLE) + row["dispersion"].log()


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Counts):
    """A count with mean μ = exposure · exp(η) and variance μ + dispersion · μ², where η = θₖ + βᵀw in cluster k.

    A Poisson outcome can explain overdispersed counts only by more clusters, which this family does not
    need. Profiles report the rate for one unit of exposure.

    Args:
        column: The name of the column of counts.
        <inherited>
        dispersion: The prior of the dispersion, which all clusters share, or a number that fixes it.
            It is statsmodels' alpha, and 1/theta in R's `glm.nb`. The default is LogNormal(-1, 1.5).

    Example:
        >>> import torchslice as ts
        >>> data = {"x": [0.1, 0.3, 9.1, 9.4], "y": [1, 0, 4, 19], "years": [1, 2, 1, 2]}
        >>> model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.NegativeBinomial("y", exposure="years"))
        >>> posterior = ts.fit(model, data, chains=2, warmup=5, draws=10)
        >>> posterior.trace["dispersion"].shape
        torch.Size([2, 10])
    """

    exposure: str | float | None = None
    dispersion: Prior | None = field(default=None, kw_only=True)

    def family_traits(self) -> Traits:
        traits = super().family_traits()
        if type(self) is NegativeBinomial:  # a subclass may have another link
            traits = replace(traits, glm=GlmFamily(NEGATIVE_BINOMIAL, _glm_fields), risk_is_inverse_link=True)
        return replace(traits, dispersion="dispersion", default_dispersion=lambda one: dist.LogNormal(-one, 1.5 * one))

    def distribution(self, eta: Tensor, row: Row) -> dist.NegativeBinomial:
        logits = eta + (row["exposure"] * row["dispersion"]).log()
        return dist.NegativeBinomial(1 / row["dispersion"], logits=logits, validate_args=False)

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        y, weight, constant, shift = _glm_fields(row)
        return torch.nn.functional.softplus(eta + shift, threshold=40).mul_(-weight).addcmul_(eta, y).add_(constant)

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        """With the expected curvature (Fisher scoring), under which a step from far away does not overshoot."""
        share = (eta + (row["exposure"] * row["dispersion"]).log_()).sigmoid_()
        information = share / row["dispersion"]
        return (1 - share).mul_(row["y"]).sub_(information), information
