"""The cluster of a seventh row against the listing of all partitions of the seven."""

from dataclasses import replace

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import CODES, LIMIT, X, Y, errors, table
from torchslice.numerics.groups import map_tensors
from torchslice.posterior.analysis import Analysis

PRIOR = ts.NormalInverseWishart([0.0, 0.0], 0.5, 4, [[1.0, 0.3], [0.3, 1.0]])
PARTITIONS = np.array([[0, 0, 0, 1, 1, 1], [7, -2, 7, 7, 3, -2], [0, 1, 2, 3, 4, 5]])


def by_chains(posterior, groups=20):
    """The posterior of each group of chains, from which standard errors come."""
    whole = posterior._analysis
    for chains in torch.arange(len(posterior.labels)).chunk(groups):
        draws = replace(whole.draws, kept=map_tensors(lambda value, chains=chains: value[chains], whole.draws.kept))
        yield ts.Posterior(Analysis(whole.model, whole.schema, whole.options, draws))


def listed(listing, partition):
    """The chance that a random companion of the last row is in each cluster, given that it has companions."""
    companions = listing.labels[:, :-1] == listing.labels[:, -1:]
    chances = listing.probabilities @ (companions / np.maximum(companions.sum(1, keepdims=True), 1))
    return chances @ (partition[:, None] == np.unique(partition)) / chances.sum()


@pytest.mark.parametrize(
    ("process", "prior", "scheme", "with_outcome"),
    [
        (ts.DirichletProcess(), (stats.gamma(2),), "anchored", True),
        (ts.DirichletProcess(alpha=1.0), (1.0,), "blocked", False),
    ],
    ids=["with an outcome", "on sticks"],
)
def test_assign_matches_the_listing(process, prior, scheme, with_outcome):
    outcome = ts.outcomes.Bernoulli("y", theta=dist.Normal(0.5, 1.5)) if with_outcome else None
    model = ts.Model(ts.Categorical("c*", levels=3), ts.Gaussian("x*", prior=PRIOR), outcome=outcome, process=process)
    options = {"chains": 400, "warmup": 30, "draws": 15, "search": False, "inner_sweeps": 0}
    parts = list(by_chains(ts.fit(model, table()[:6], scheme=scheme, **options)))
    holed_codes, holed_x = CODES.copy(), X.copy()
    holed_codes[6, 1], holed_x[6, 0] = -1, np.nan
    for codes, x in ((CODES, X), (holed_codes, holed_x)):
        terms = [exact.categorical(codes, 3), exact.inverse_wishart(x, np.zeros(2), 0.5, 4, PRIOR.scale.numpy())]
        terms += [exact.bernoulli(np.append(Y[:6], np.nan), stats.norm(0.5, 1.5))] * with_outcome
        listing = exact.Listing.of(7, exact.pitman_yor(*prior), *terms)
        for partition in PARTITIONS:
            found = [part.assign(table(codes, x)[6:], partition)[0].numpy() for part in parts]
            assert errors(found, listed(listing, partition)).max() < LIMIT + 1.5  # t with 19 df
