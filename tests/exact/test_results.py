"""Densities, predictions and best partitions against the listing."""

import itertools
from dataclasses import replace

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import CODES, LIMIT, W, X, Y, errors, features, table
from torchslice.numerics.groups import map_tensors
from torchslice.posterior.analysis import Analysis
from torchslice.posterior.partitions.losses import minimise, minimise_with_count

PRIOR = ts.NormalInverseWishart([0.0, 0.0], 0.5, 4, [[1.0, 0.3], [0.3, 1.0]])
PROCESSES = {
    "dirichlet": (ts.DirichletProcess(), lambda: exact.pitman_yor(stats.gamma(2)), "anchored"),
    "sticks": (ts.DirichletProcess(alpha=1.0), lambda: exact.pitman_yor(1.0), "blocked"),
    "pitman_yor": (ts.PitmanYor(alpha=0.5, discount=0.5), lambda: exact.pitman_yor(0.5, 0.5), "anchored"),
    "inverse_gaussian": (ts.InverseGaussian(), lambda: exact.exponential_tilts(0.5, [1.0], [1.0]), "anchored"),
}


def by_groups(posterior, groups=20):
    """The posterior of each group of chains, from which standard errors come."""
    for chains in torch.arange(len(posterior.labels)).chunk(groups):
        whole, size = posterior._analysis, len(posterior.labels)
        draws = (size * torch.arange(posterior.labels.shape[1])[:, None] + chains).flatten()
        part = ts.Posterior(Analysis(whole.model, whole.schema, whole.options, whole.draws))
        tensors = {name: getattr(whole.predictive, name) for name in ("weights", "new", "parts")}
        part._analysis.predictive = replace(
            whole.predictive,
            options=replace(whole.options, seed=int(chains[0])),
            **map_tensors(lambda value, draws=draws: value[draws], tensors),
        )
        yield part


@pytest.mark.parametrize("name", PROCESSES)
def test_density_prediction_and_imputation_of_a_seventh_row(name):
    process, make_prior, scheme = PROCESSES[name]

    def evidence(rows, code=CODES[6, 1], y=np.nan):
        codes, x = CODES.copy(), X.copy()
        codes[6, 1], x[6, 0] = code, np.nan
        outcome = exact.bernoulli(np.append(Y[:6], y), stats.norm(0.5, 1.5), effect=W - W[:6].mean(), beta=stats.norm())
        gaussian = exact.inverse_wishart(x, np.zeros(2), 0.5, 4, PRIOR.scale.numpy())
        return np.exp(exact.Listing.of(rows, make_prior(), exact.categorical(codes, 3), gaussian, outcome).log_evidence)

    outcome = ts.outcomes.Bernoulli("y", fixed_effects="w", theta=dist.Normal(0.5, 1.5), beta=dist.Normal(0.0, 1.0))
    model = ts.Model(ts.Categorical("c*", levels=3), ts.Gaussian("x*", prior=PRIOR), outcome=outcome, process=process)
    posterior = ts.fit(model, table()[:6], chains=400, warmup=80, draws=20, search=False, scheme=scheme)
    new = table()[6:].assign(x0=np.nan, y=1.0)
    found = [
        [
            float(part.log_density(new.drop(columns=["y", "w"])).exp()),
            float(part.log_density(new).exp()),
            float(part.predict(new).mean),
        ]
        for part in by_groups(posterior)
    ]
    six, covariates, both = evidence(6), evidence(7), evidence(7, y=1.0)
    assert errors(found, [covariates / six, both / six, both / covariates]).max() < LIMIT + 1.5  # t with 19 df
    assert posterior.impute(new.assign(c1=np.nan)).c1.item() == np.argmax([evidence(7, code, 1.0) for code in range(3)])


def expected_losses(candidates, draws, method):
    if method == "binder":
        pairs = draws.shape[1] * (draws.shape[1] - 1) // 2
        return np.abs(features(candidates)[:, :pairs] - features(draws)[:, :pairs].mean(0)).sum(1)

    def entropy(labels):
        return -np.log((labels[..., None] == labels[..., None, :]).mean(-1)).mean(-1)

    return 2 * entropy(1000 * candidates[:, None] + draws).mean(1) - entropy(candidates) - entropy(draws).mean()


@pytest.mark.parametrize("method", ["vi", "binder"])
def test_partition_finds_the_optimum_of_its_loss(method):
    everything, unsampled = exact.partitions(7), 0
    for seed, alpha in itertools.product(range(12), (0.5, 2.0, 6.0)):
        numbers = np.random.default_rng(seed)
        listing = exact.Listing.of(
            7, exact.pitman_yor(alpha), exact.categorical(numbers.integers(2, size=(7, 4)), 2, 0.3)
        )
        draws = everything[numbers.choice(len(everything), 12, p=listing.probabilities)]
        best = expected_losses(everything, draws, method).min()
        assert expected_losses(minimise(torch.tensor(draws)[:, None], method).numpy()[None], draws, method)[
            0
        ] == pytest.approx(best, abs=1e-9)
        unsampled += expected_losses(draws, draws, method).min() > best + 1e-9
    assert unsampled, "no case needed a search beyond the draws"


@pytest.mark.parametrize("method", ["vi", "binder"])
def test_a_partition_into_so_many_clusters_is_the_best_of_that_many(method):
    everything = exact.partitions(7)
    for seed in range(4):
        numbers = np.random.default_rng(seed)
        terms = exact.categorical(numbers.integers(2, size=(7, 4)), 2, 0.3)
        listing = exact.Listing.of(7, exact.pitman_yor(2.0), terms)
        draws = everything[numbers.choice(len(everything), 40, p=listing.probabilities)]
        kept, losses = torch.tensor(draws).view(20, 2, 7), expected_losses(everything, draws, method)
        for count in range(2, 8):
            found = minimise_with_count(kept, method, count, minimise(kept, method)).numpy()
            best = losses[everything.max(1) == count - 1].min()
            assert len(set(found)) == count
            assert expected_losses(found[None], draws, method)[0] == pytest.approx(best, abs=1e-9)


def test_similarity_and_map_match_the_listing():
    listing = exact.Listing.of(7, exact.pitman_yor(1.0), exact.default_gaussian(X))
    posterior = ts.fit(
        ts.Model(ts.Gaussian("x*"), process=ts.DirichletProcess(1.0)), table(), chains=300, warmup=40, draws=20
    )
    together = posterior.labels[..., None] == posterior.labels[..., None, :]
    assert torch.allclose(posterior.similarity(), together.float().mean((0, 1)), atol=1e-6)
    assert (
        errors(
            features(posterior.labels.numpy()).mean(1)[:, :21], (listing.probabilities @ features(listing.labels))[:21]
        ).max()
        < LIMIT
    )
    best = listing.labels[listing.probabilities.argmax()]
    assert (features(posterior.partition("map").numpy()) == features(best)).all()
