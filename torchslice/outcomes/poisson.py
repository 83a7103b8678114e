"""Counts, with the log link."""

from dataclasses import dataclass, replace

import pyro.distributions as dist
from torch import Tensor

from torchslice.kernels.glm import POISSON, GlmFamily
from torchslice.outcomes.counts import Counts
from torchslice.outcomes.extra_variation import MayVary
from torchslice.outcomes.traits import Row, Traits

_GLM = GlmFamily(POISSON, lambda row: (row["y"], row["exposure"], row["constant"]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Poisson(MayVary, Counts):
    """A count with mean exposure · exp(η), where η = θₖ + βᵀw in cluster k.

    Profiles report the rate for one unit of exposure.

    Args:
        column: The name of the column of counts.
        <inherited>

    Example:
        >>> import torchslice as ts
        >>> data = {"x": [0.1, 0.3, 9.1, 9.4], "y": [1, 0, 8, 9], "years": [1, 2, 1, 2]}
        >>> model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Poisson("y", exposure="years"))
        >>> posterior = ts.fit(model, data, chains=2, warmup=5, draws=10)
        >>> posterior.predict(data).mean.shape
        torch.Size([4])
    """

    def family_traits(self) -> Traits:
        traits, exact = super().family_traits(), type(self) is Poisson  # a subclass may have another link
        return replace(traits, closed_form="exponential", glm=_GLM, risk_is_inverse_link=True) if exact else traits

    def distribution(self, eta: Tensor, row: Row) -> dist.Poisson:
        return dist.Poisson(eta.exp() * row["exposure"], validate_args=False)

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        return (eta.exp() * -row["exposure"]).addcmul_(eta, row["y"]).add_(row["constant"])

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        mean = eta.exp().mul_(row["exposure"])
        return row["y"] - mean, mean
