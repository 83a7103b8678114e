"""A block and a family of your own: counts as covariates, and a positive outcome.

    python examples/own_components.py

Both work with missing cells, in every scheme and in every result. A run folder never stores code, so pass the model
again to `ts.load` and `ts.resume`.
"""

from dataclasses import dataclass, replace

import pyro.distributions as dist
import torch

import torchslice as ts


class Counts(ts.LearnedBlock):
    """Poisson columns whose means are Exponential(rate), where the rate is learned.

    For a fixed prior, subclass `ts.Block` and leave out `hyperpriors`. A tensor that the block needs, such as a scale
    for each column, belongs in an attribute: it is then moved to the run's device.
    """

    def hyperpriors(self):
        return {"rate": dist.LogNormal(0.0, 2.0)}

    def statistics(self, x):
        """What is summed over a cluster's cells."""
        return torch.stack([torch.ones_like(x), x, (x + 1).lgamma()], -1)

    def posterior(self, statistics):
        cells, total, _ = statistics.unbind(-1)
        return dist.Gamma(1 + total, self.rate + cells)

    def log_marginal(self, statistics):
        """It keeps all its constants, and so is 0 for an empty cluster."""
        cells, total, log_factorials = statistics.unbind(-1)
        return self.rate.log() + (1 + total).lgamma() - (1 + total) * (self.rate + cells).log() - log_factorials

    def likelihood(self, mean):
        return dist.Poisson(mean)


@dataclass(frozen=True, eq=False)
class Gamma(ts.outcomes.Family):
    """A positive outcome with mean exp(η). `shape` is the prior of its shape, or a number that fixes it."""

    shape: dist.Distribution | float | None = None

    def family_traits(self):
        """Naming a dispersion makes it learned. A family without one needs only `distribution`."""
        return replace(super().family_traits(), link="log", risk_name="mean cost", dispersion="shape")

    def distribution(self, eta, row):
        return dist.Gamma(row["shape"], row["shape"] * (-eta).exp(), validate_args=False)


if __name__ == "__main__":
    torch.manual_seed(0)
    frail = torch.arange(300) % 2
    data = {"visits": torch.poisson((2.0 + 18 * frail)[:, None].expand(-1, 3))}
    data["cost"] = dist.Gamma(4.0, 4 / (1.0 + 6 * frail)).sample()

    posterior = ts.fit(ts.Model(Counts("visits"), outcome=Gamma("cost")), data, until_settled=True)
    print(posterior.summary().loc[["rate", "shape"]])
    print(posterior.profiles(posterior.groups()).query("kind == 'risk'"))
