"""Counts, with the log link."""

from dataclasses import dataclass

import pyro.distributions as dist
from torch import Tensor

from torchslice.outcomes.counts import Counts
from torchslice.outcomes.extra_variation import MayVary
from torchslice.outcomes.family import Row


@dataclass(frozen=True, eq=False, kw_only=True)
class Poisson(MayVary, Counts):
    """A count with mean exposure · exp(η), where η = θₖ + βᵀw in cluster k.

    Profiles report the rate for one unit of exposure.

    Args:
        column: The name of the column of counts.
        fixed_effects: Columns whose effects β are the same in every cluster. They are centred, and
            text is coded against its first level.
        theta: The prior of each cluster's intercept θ, or a number that fixes it. The default is
            t₇(0, 2.5).
        beta: The prior of the coefficients β for one unit of each effect, or a number that fixes
            them. The default is t₇(0, 2.5) on standardised effects.
        feedback: Whether the outcome helps to form the clusters. With False they come from the
            covariates alone, and θ and β are drawn given each partition.
        spatial: A `ts.CAR`, which adds the effect of each row's area to η.
        exposure: The time or population at risk, not its logarithm: the name of a column, or one
            number for all rows. By default it is 1.
        extra_variation: Whether each row's η has a normal error of its own, whose sd is learned.
        extra_scale: The prior of that sd, or a number that fixes it. The default is HalfNormal(1).

    Example:
        >>> import torchslice as ts
        >>> data = {"x": [0.1, 0.3, 9.1, 9.4], "y": [1, 0, 8, 9], "years": [1, 2, 1, 2]}
        >>> model = ts.Model(ts.Gaussian("x"), outcome=ts.outcomes.Poisson("y", exposure="years"))
        >>> posterior = ts.fit(model, data, chains=2, warmup=5, draws=10)
        >>> posterior.predict(data).mean.shape
        torch.Size([4])
    """

    def distribution(self, eta: Tensor, row: Row) -> dist.Poisson:
        return dist.Poisson(eta.exp() * row["exposure"], validate_args=False)

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        return eta.exp().mul_(-row["exposure"]).addcmul_(eta, row["y"]).add_(row["constant"])

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        mean = eta.exp().mul_(row["exposure"])
        return row["y"] - mean, mean
