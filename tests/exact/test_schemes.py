"""Every supported pair of scheme and process against the listing."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchslice as ts
from tests import enumeration as exact
from tests.comparing import CODES, LIMIT, assert_matches, errors, table

ROWS = 6
STICKS = ("blocked", "walker", "geometric")


def two_tilts(t):
    return torch.logaddexp(-0.5 * t, 3 - 6 * t)


def uneven(j):
    return dist.Beta(0.6 + 1.4 * (j % 2), 1 + 1 / j)


def processes(sigma):
    return {
        "pitman_yor": (ts.PitmanYor(alpha=0.3, discount=sigma), lambda: exact.pitman_yor(0.3, sigma)),
        "stable": (ts.NormalizedStable(sigma=sigma), lambda: exact.pitman_yor(0.0, sigma)),
        "gamma": (ts.GeneralizedGamma(sigma=sigma, b=2.0), lambda: exact.exponential_tilts(sigma, [2.0], [1.0])),
        "tilt": (
            ts.PoissonKingman(sigma=sigma, log_h=two_tilts),
            lambda: exact.exponential_tilts(sigma, [0.5, 6.0], [1, np.e**3]),
        ),
    }


NORMALS = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Normal(torch.zeros(2), 1.4))
OTHERS = {
    "dirichlet": (ts.DirichletProcess(alpha=1.5), lambda: exact.pitman_yor(1.5)),
    "gamma_alpha": (ts.DirichletProcess(), lambda: exact.pitman_yor(stats.gamma(2))),
    "lognormal_alpha": (
        ts.DirichletProcess(alpha=dist.LogNormal(0.0, 0.7)),
        lambda: exact.pitman_yor(stats.lognorm(0.7)),
    ),
    "composed_alpha": (
        ts.DirichletProcess(
            alpha=dist.TransformedDistribution(
                NORMALS, [dist.transforms.AffineTransform(0.0, torch.tensor(2.0)).inv, dist.transforms.ExpTransform()]
            )
        ),
        lambda: exact.pitman_yor(stats.lognorm(0.7)),
    ),
    "both_random": (
        ts.PitmanYor(alpha=dist.Uniform(0.1, 1.0), discount=dist.Uniform(0.0, 0.25)),
        lambda: exact.pitman_yor(stats.uniform(0.1, 0.9), stats.uniform(0, 0.25)),
    ),
    "wide_discount": (
        ts.PitmanYor(alpha=0.5, discount=dist.Beta(2.0, 2.0)),
        lambda: exact.pitman_yor(0.5, stats.beta(2, 2)),
    ),
    "negative_alpha": (ts.PitmanYor(alpha=-0.2, discount=0.5), lambda: exact.pitman_yor(-0.2, 0.5)),
    "inverse_gaussian": (ts.InverseGaussian(b=1.0), lambda: exact.exponential_tilts(0.5, [1.0], [1.0])),
    "sticks": (ts.StickBreaking(uneven), lambda: exact.beta_sticks(lambda j: (0.6 + 1.4 * (j % 2), 1 + 1 / j), 60)),
}
CASES = {f"{name}_{sigma}": case for sigma in (0.25, 0.75) for name, case in processes(sigma).items()} | OTHERS
MILD = ["dirichlet", "gamma_alpha", "both_random", "pitman_yor_0.25", "stable_0.25"]
PAIRS = [
    *((name, "anchored") for name in CASES if name != "sticks"),
    *((name, "polya_urn") for name in CASES if name != "sticks" and not name.endswith("0.25")),
    ("lognormal_alpha", "blocked"),
    *((name, scheme) for name in [*MILD, "sticks"] for scheme in STICKS),
    *((name, "plain") for name in ("dirichlet", "wide_discount", "stable_0.75", "gamma_0.75", "tilt_0.25")),
    ("gamma_0.25", "geometric"),
    ("tilt_0.25", "geometric"),
]


@pytest.mark.parametrize(("name", "scheme"), PAIRS)
def test_pair_matches_the_listing(name, scheme):
    process, make_prior = CASES[name]
    prior = make_prior()
    listing = exact.Listing.of(ROWS, prior, exact.categorical(CODES[:ROWS], 3))
    effort = {"chains": 400}
    if scheme == "plain":  # the anchored steps with no collapsed scans, which could hide a fault of theirs
        scheme, effort = "anchored", effort | {"inner_sweeps": 0}
    if scheme in STICKS:  # with a discount, a batch is as slow as its longest tail of sticks
        effort = {"chains": 120 if process.typical_discount else 300, "warmup": 120, "draws": 80}
    _, trace = assert_matches(
        ts.Model(ts.Categorical("c*"), process=process), table()[:ROWS], listing, scheme=scheme, **effort
    )
    if hasattr(prior, "total_mass"):
        by_clusters = np.array([prior.total_mass(ROWS, k + 1) for k in range(ROWS)])
        assert errors(trace["total_mass"].mean(1), listing.probabilities @ by_clusters[listing.labels.max(1)]) < LIMIT


@pytest.mark.parametrize(
    "name", ["dirichlet", "pitman_yor_0.75", "stable_0.25", "gamma_0.25", "gamma_0.75", "inverse_gaussian"]
)
def test_partition_posterior_is_the_listings_joint_density(name):
    process, make_prior = CASES[name]
    data = table()[:ROWS]
    x = data[["x0", "x1"]].to_numpy() * 7
    listing = exact.Listing.of(ROWS, make_prior(), exact.categorical(CODES[:ROWS], 3), exact.default_gaussian(x))
    model = ts.Model(ts.Categorical("c*"), ts.Gaussian("x*"), process=process)
    sampler = ts.Sampler(model, data.assign(x0=x[:, 0], x1=x[:, 1]), chains=20, dtype="float64")
    traced = sampler.step()["log_partition_posterior"]
    for labels, value in zip(sampler.state.labels.cpu().numpy(), traced.tolist(), strict=True):
        same = ((listing.labels[:, None] == listing.labels[:, :, None]) == (labels == labels[:, None])).all((1, 2))
        assert value == pytest.approx(listing.log_joint[same][0], abs=1e-6)
