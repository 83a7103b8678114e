"""Counts of a rare disease among the people of each area."""

import numpy as np
import pytest

import torchslice as ts


@pytest.mark.parametrize("extra_variation", [False, True])
def test_the_prior_of_a_new_cluster_does_not_swamp_a_rare_binomial_outcome(extra_variation):
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=60), "people": np.full(60, 10**6), "deaths": rng.binomial(10**6, 2e-4, 60)}
    family = ts.outcomes.Binomial("deaths", trials="people", extra_variation=extra_variation)
    model = ts.Model(ts.Gaussian("x"), outcome=family, process=ts.DirichletProcess(alpha=1.0))
    posterior = ts.fit(model, data, chains=2, warmup=5, draws=10, initial_clusters=1, search=False, inner_sweeps=0)
    # A new cluster has a weight near 1/61. At the prior's probability of 1/2, it would add 40 times the truth.
    assert float(posterior.predict(data).mean.mean()) == pytest.approx(2e-4, rel=0.1)


def test_an_area_that_is_also_a_covariate_is_not_called_the_outcome():
    family = ts.outcomes.Poisson("deaths", spatial=ts.CAR("ward", [(1, 2)]))
    with pytest.raises(ts.InputError, match=r"'ward' is both a Categorical covariate and the outcome's .* area"):
        ts.Model(ts.Categorical("ward"), outcome=family)
