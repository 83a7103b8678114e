"""A family with a learned dispersion, as a user would write it."""

from dataclasses import dataclass, replace

import pyro.distributions as dist

import torchslice as ts


@dataclass(frozen=True, eq=False)
class Gamma(ts.outcomes.Family):
    """A positive outcome with mean exp(η)."""

    shape: dist.Distribution | float | None = None

    def family_traits(self):
        return replace(super().family_traits(), link="log", risk_name="mean cost", dispersion="shape")

    def distribution(self, eta, row):
        return dist.Gamma(row["shape"], row["shape"] * (-eta).exp(), validate_args=False)
