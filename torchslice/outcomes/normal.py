"""A continuous outcome, with the identity link."""

from dataclasses import dataclass, replace

import pyro.distributions as dist
from torch import Tensor

from torchslice.kernels.glm import NORMAL, GlmFamily
from torchslice.numerics.logs import LOG_2PI
from torchslice.outcomes.continuous import Continuous
from torchslice.outcomes.traits import Row, Traits

_GLM = GlmFamily(NORMAL, lambda row: (row["y"], row["scale"] ** -2, -row["scale"].log() - LOG_2PI / 2))


@dataclass(frozen=True, eq=False, kw_only=True)
class Normal(Continuous):
    """A continuous outcome, which is normal with mean η = θₖ + βᵀw in cluster k.

    The default priors apply to the standardised outcome. Priors that you give are in its own units.

    Args:
        column: The name of the outcome's column.
        <inherited>
        scale: The prior of the residual standard deviation, which all clusters share, or a number
            that fixes it. The default is InverseGamma(1, 0.1). That is nearly flat in the logarithm,
            but keeps the scale from collapsing to 0 when the outcome has few distinct values.

    Example:
        >>> import torchslice as ts
        >>> data = {"x": [0.1, 0.3, 9.1, 9.4], "y": [120, 118, 151, 149]}
        >>> model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Normal("y"))
        >>> posterior = ts.fit(model, data, chains=2, warmup=5, draws=10)
        >>> posterior.predict(data).mean.shape
        torch.Size([4])
    """

    def family_traits(self) -> Traits:
        traits, exact = super().family_traits(), type(self) is Normal  # a subclass may have another link
        return replace(traits, glm=_GLM, risk_is_inverse_link=True) if exact else traits

    def distribution(self, eta: Tensor, row: Row) -> dist.Normal:
        return dist.Normal(eta, row["scale"], validate_args=False)

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        return ((eta - row["y"]) / row["scale"]).square_().mul_(-0.5).sub_(row["scale"].log() + LOG_2PI / 2)

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        precision = row["scale"] ** -2
        return (row["y"] - eta) * precision, precision.expand_as(eta)
