"""A projected block against the enumeration, and its density against integrals and normals in the user's columns."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import X, assert_matches

ONE = ts.DirichletProcess(alpha=1.0)
WIDE = 3 * X @ np.array([[1.0, 0.5, -1, 0.2], [0, 1, 0.8, -1]]) + np.random.default_rng(0).normal(10, 0.5, (7, 4))


def leading_axes(x, count):
    return np.linalg.svd(x - x.mean(0))[2][:count].T


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.slow
def test_the_default_prior_is_that_of_the_components(count):
    listing = exact.Listing.of(7, exact.pitman_yor(1.0), exact.default_gaussian(WIDE @ leading_axes(WIDE, count)))
    assert_matches(ts.Model(ts.Gaussian("x", components=count), process=ONE), {"x": WIDE}, listing)


@pytest.mark.slow
def test_a_given_prior_in_unlike_columns_with_an_empty_row():
    x, mean, scale = WIDE * [1, 100, 0.01, 1], np.array([9, 1100, 0.1, 10]), np.array([4, 3e4, 1e-3, 2])
    x[3] = np.nan
    seen = np.delete(x, 3, 0)
    axes = leading_axes(seen / seen.std(0), 2) / seen.std(0)[:, None]
    term = exact.inverse_wishart(x @ axes, mean @ axes, 0.5, 4, axes.T * scale @ axes)
    block = ts.Gaussian(list("abcd"), components=2, prior=ts.NormalInverseWishart(mean, 0.5, 4, scale))
    listing = exact.Listing.of(7, exact.pitman_yor(1.0), term)
    assert_matches(ts.Model(block, process=ONE), pd.DataFrame(x, columns=list("abcd")), listing)


def two_groups():
    rng = np.random.default_rng(1)
    latent = rng.normal(size=(120, 2)) * [0.5, 0.8] + np.outer(np.arange(120) % 2, [3, 0])
    return 2 * (latent @ np.array([[1.0, 0.8, 0.6], [0.6, -0.8, 0.2]]) + rng.normal(5, 0.4, (120, 3)))


@pytest.mark.parametrize(("count", "prior", "transform"), [(1, None, None), (2, "learned", {"x[1]": "log"})])
@pytest.mark.slow
def test_the_density_integrates_to_one_over_the_observed_columns(count, prior, transform):
    x = two_groups()
    model = ts.Model(
        ts.Gaussian("x", components=count, prior=prior, transform=transform), process=ts.DirichletProcess(1e-3)
    )
    sampler = ts.Sampler(model, {"x": x}, chains=1, dtype="float64", initial_labels=np.arange(120) % 2, search=False)
    sampler.warmup(10)
    lines = [np.linspace(max(column.min() - 7, 0.1), column.max() + 9, 56) for column in x.T]
    for seen in ([0, 1, 2], [0, 1], [1, 2], [0], [2]):
        grid = np.full((56 ** len(seen), 3), np.nan)
        grid[:, seen] = np.stack(np.meshgrid(*(lines[at] for at in seen)), -1).reshape(-1, len(seen))
        cell = np.prod([lines[at][1] - lines[at][0] for at in seen])
        assert float(sampler.mixture().log_prob({"x": grid}).exp().sum()) * cell == pytest.approx(1, abs=2e-3)
    assert float(sampler.mixture().log_prob({"x": np.full((1, 3), np.nan)})) == pytest.approx(0, abs=1e-9)


def test_the_density_is_that_of_normals_in_the_columns_and_close_to_their_marginal():
    rng = np.random.default_rng(2)
    groups = np.arange(200) % 3
    x = (4 * np.eye(3)[groups] + rng.normal(size=(200, 3))) @ rng.normal(size=(3, 40)) + rng.normal(7, 1, (200, 40))
    model = ts.Model(ts.Gaussian("x", components=3), process=ts.DirichletProcess(1e-12))
    sampler = ts.Sampler(model, {"x": x}, chains=1, dtype="float64", initial_labels=groups, search=False)
    module = sampler.mixture()
    schema = sampler.state_dict()["schema"]["blocks"][0]

    # The axes and σ² are found again here. Only the units of the drawn parameters come from the schema.
    axes = leading_axes(x, 3)
    outside = np.eye(40) - axes @ axes.T
    rest = (((x - x.mean(0)) @ outside) ** 2).sum() / ((200 - 4) * 37)  # the centre and each axis take a row
    axes = (
        axes * np.sign(np.diag(schema["projection"]["axes"] @ axes)) * schema["modelled"]["scale"] * schema["scale"][0]
    )
    means = x.mean(0) + module.clusters0_mean[0].numpy() @ axes.T
    spreads = axes @ torch.linalg.inv(module.clusters0_root[0]).numpy()
    covariances = spreads @ spreads.swapaxes(1, 2) + rest * outside

    def expected(seen):
        normals = (
            stats.multivariate_normal(m[seen], c[seen][:, seen]) for m, c in zip(means, covariances, strict=True)
        )
        return logsumexp([normal.logpdf(x[:, seen]) for normal in normals], 0, module.weights[0, :, None].numpy())

    np.testing.assert_allclose(module.log_prob({"x": x}), expected(np.ones(40, bool)), atol=1e-6)
    seen = np.arange(40) % 5 > 0
    assert np.abs(module.log_prob({"x": np.where(seen, x, np.nan)}).numpy() - expected(seen)).mean() < 0.03
