"""A block and a family as a user would write them, each holding tensors."""

from dataclasses import dataclass

import pyro.distributions as dist
import torch

import torchslice as ts


@dataclass(frozen=True, eq=False)
class Counts(ts.Block):
    """Poisson columns whose rates are Gamma(shape, rate), with a rate for each column."""

    rate: torch.Tensor
    shape = torch.tensor([2.0])

    def statistics(self, x):
        return torch.stack([torch.ones_like(x), x, (x + 1).lgamma()], -1)

    def posterior(self, statistics):
        return dist.Gamma(self.shape + statistics[..., 1], self.rate + statistics[..., 0])

    def log_marginal(self, statistics):
        def log_normaliser(gamma):
            return gamma.concentration.lgamma() - gamma.concentration * gamma.rate.log()

        after, before = self.posterior(statistics), self.posterior(torch.zeros_like(statistics))
        return log_normaliser(after) - log_normaliser(before) - statistics[..., 2]

    def likelihood(self, parameters):
        return dist.Poisson(parameters)


@dataclass(frozen=True, eq=False, kw_only=True)
class Robust(ts.outcomes.Family):
    df: float | torch.Tensor = 4.0

    def distribution(self, eta, row):
        return dist.StudentT(self.df, eta, 1.0)
