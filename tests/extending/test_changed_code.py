"""A stored run notices changed code in a learned block, and in a family with a dispersion."""

import pyro.distributions as dist
import pytest

import torchslice as ts
from tests.extending.gamma_family import Gamma
from tests.extending.learned_counts import Counts
from torchslice.model.record import check_same_model, record_model

SCHEMA = {"blocks": [{"filler": [2.0]}], "outcome": {"filler": 1.5}}
CHANGES = {
    "hyperpriors": ({"hyperpriors": lambda self: {"rate": dist.Gamma(2.0, 3.0)}}, {}),
    "posterior": ({"posterior": lambda self, sums: dist.Gamma(1 + sums[..., 1], self.rate**2 + sums[..., 0])}, {}),
    "log_marginal": ({"log_marginal": lambda self, sums: self.rate * Counts.log_marginal(self, sums)}, {}),
    "log_likelihood": ({}, {"distribution": lambda self, eta, row: dist.Gamma(row["shape"], (-eta).exp())}),
}


def model_with(of_block, of_family):
    return ts.Model(type("Counts", (Counts,), of_block)("n"), outcome=type("Gamma", (Gamma,), of_family)("y"))


@pytest.mark.parametrize("name", CHANGES)
def test_changed_code_is_named(name):
    stored = record_model(model_with({}, {}), SCHEMA)
    check_same_model(stored, model_with({}, {}), SCHEMA, "the run's")
    with pytest.raises(ts.InputError, match=f"{name} gives other values"):
        check_same_model(stored, model_with(*CHANGES[name]), SCHEMA, "the run's")
