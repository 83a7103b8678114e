"""A block with a learned prior, as a user would write it."""

import pyro.distributions as dist
import torch

import torchslice as ts


class Counts(ts.LearnedBlock):
    """Poisson columns whose means are Exponential(rate), where the rate is learned."""

    def hyperpriors(self):
        return {"rate": dist.Gamma(2.0, 2.0)}

    def statistics(self, x):
        return torch.stack([torch.ones_like(x), x, (x + 1).lgamma()], -1)

    def posterior(self, statistics):
        return dist.Gamma(1 + statistics[..., 1], self.rate + statistics[..., 0])

    def log_marginal(self, statistics):
        cells, total, log_factorials = statistics.unbind(-1)
        return self.rate.log() + (1 + total).lgamma() - (1 + total) * (self.rate + cells).log() - log_factorials

    def likelihood(self, parameters):
        return dist.Poisson(parameters)
