"""A learned block's hyperparameters cannot be confused with anything else."""

from dataclasses import dataclass

import pyro.distributions as dist
import pytest
import torch

import torchslice as ts

DATA = {"a": [0, 1, 0, 9, 12], "b": [3, 4, 2, 0, 0]}


@dataclass(frozen=True, eq=False)
class Counts(ts.LearnedBlock):
    named: str = "rate"

    def hyperpriors(self):
        return {self.named: dist.LogNormal(0.0, 2.0)}

    def statistics(self, x):
        return torch.stack([torch.ones_like(x), x, (x + 1).lgamma()], -1)

    def log_marginal(self, statistics):
        (cells, total, log_factorials), rate = statistics.unbind(-1), getattr(self, self.named)
        return rate.log() + (1 + total).lgamma() - log_factorials - (1 + total) * (rate + cells).log()

    def posterior(self, statistics):
        return dist.Gamma(1 + statistics[..., 1], getattr(self, self.named) + statistics[..., 0])

    def likelihood(self, parameters):
        return dist.Poisson(parameters)


def fit(*blocks):
    return ts.fit(ts.Model(*blocks), DATA, warmup=8, draws=4)


def test_two_blocks_trace_their_own_hyperparameters():
    trace = fit(Counts("a"), Counts("b")).trace
    assert not torch.equal(trace["rate"], trace["rate_2"])


@pytest.mark.parametrize("name", ["alpha", "clusters", "beta", "relevance", "_rate"])
def test_a_name_that_is_taken_is_refused(name):
    with pytest.raises(ts.InputError, match=f"named '{name}'"):
        fit(Counts("a", name))


def test_the_likelihood_cannot_read_a_hyperparameter_at_its_starting_value():
    class Scaled(Counts):
        def likelihood(self, parameters):
            return dist.Poisson(parameters * self.rate[..., None])

    with pytest.raises(AttributeError, match="rate"):
        fit(Scaled("a"))
