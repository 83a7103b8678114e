"""Each fast kernel beside its plain version, at sizes where the fast paths run."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchslice as ts
from torchslice.kernels.distances import Distances
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members
from torchslice.outcomes.regression import centering


def engine_of(block, x, **options):
    engine = ts.Sampler(ts.Model(block), {"x": x}, chains=2, initial_clusters=[3, 11], device="cpu", **options)._engine
    return engine, engine.likelihood.factors[0], engine.state.parts[0]


def holed(values, share):
    return np.where(np.random.default_rng(1).random(values.shape) < share, np.nan, values)


@pytest.mark.usefixtures("form")
@pytest.mark.parametrize(("rows", "columns"), [(40, 9), (6000, 9), (6000, 300)])
def test_packed_scores_and_counts(rows, columns):
    x = holed(np.random.default_rng(0).integers(np.arange(columns) % 4 + 2, size=(rows, columns)), 0.02)
    engine, factor, part = engine_of(ts.Categorical("x"), x, chunk_rows=999)
    hot = torch.tensor(
        np.concatenate([column[:, None] == levels for column, levels in zip(x.T, factor.data.levels, strict=True)], 1)
    ).double()
    with engine.working():
        assert torch.allclose(
            factor.score(part.clusters, {}, slice(0, rows)).double(),
            part.clusters["log_probabilities"] @ hot.T,
            atol=1e-3,
        )
        members = torch.nn.functional.one_hot(engine.state.labels, 11).double()
        assert torch.equal(part.statistics, members.mT @ hot)
        few = Members.of(torch.arange(5), engine.state.labels[:, :5], 11)
        assert torch.equal(factor.sufficient_statistics(few, {}).view(2, 11, -1), members[:, :5].mT @ hot[:5])


@pytest.mark.usefixtures("form")
@pytest.mark.parametrize(
    ("dims", "diagonal", "share"), [(5, False, 0), (5, False, 0.4), (70, False, 0.03), (5, True, 0.4)]
)
def test_gaussian_scores(dims, diagonal, share):
    x = holed(np.random.default_rng(0).normal(size=(900, dims)) @ (np.eye(dims) + 0.3), share)
    engine, factor, part = engine_of(ts.Gaussian("x", diagonal=diagonal), x, chunk_rows=333)
    with engine.working():
        scores = factor.score(part.clusters, part.shared, slice(0, 900))[1, 4] + factor.log_jacobian
        root = part.clusters["root"][1, 4]
        covariance = (root.diag() if diagonal else root).inverse() * factor.data.scale[:, None]
        mean, covariance = factor.data.profile(part.clusters)[1, 4].numpy(), (covariance @ covariance.T).numpy()
    for row in range(0, 900, 23):
        seen = ~np.isnan(x[row])
        plain = (
            stats.multivariate_normal(mean[seen], covariance[seen][:, seen]).logpdf(x[row, seen]) if seen.any() else 0.0
        )
        assert float(scores[row]) == pytest.approx(plain, rel=1e-4, abs=1e-3)


@pytest.mark.usefixtures("form")
@pytest.mark.parametrize("tight", [0, 1, 4])
@pytest.mark.parametrize("dims", [2, 3, 30])
def test_distances_keep_their_digits_in_loose_and_tight_clusters(dims, tight):
    generator = torch.Generator().manual_seed(0)
    mean, noise = (torch.randn(5, *shape, generator=generator).double() for shape in [(dims,), (dims, 200)])
    root = 1.5 * torch.eye(dims) + torch.randn(5, dims, dims, generator=generator).double().tril(-1) / dims
    root[:tight] *= 100
    x = (mean[:, None] + (root.inverse() @ noise).mT).flatten(0, 1).float()
    values, out = torch.cat([torch.ones(1000, 1), x], 1), torch.zeros(5, 1000)
    Distances(values, Compute(torch.device("cpu"), torch.float32, 333)).distance_pass(mean, root, torch.zeros(5))(
        slice(0, 1000), out
    )
    plain = -0.5 * ((x - mean[:, None]) @ root.mT).square().sum(2)
    # The tight clusters would be off by a tenth of a nat or more in the quick form.
    assert torch.allclose(out.double(), plain, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("most_pairs", [0, 2**23])
def test_moments_of_the_effects(monkeypatch, most_pairs):
    monkeypatch.setattr(centering, "_MAX_PAIRS", most_pairs)
    effects, weights = torch.randn(3, 50).double(), torch.rand(2, 4, 50).double()
    found = centering.Centering(effects, effects[:, 0], Compute(torch.device("cpu"), torch.float32, 16)).moments(
        weights
    )
    centred = effects - effects[:, :1]
    assert torch.allclose(found, torch.einsum("cpn,en,fn->cpef", weights, centred, centred))


@pytest.mark.usefixtures("form")
@pytest.mark.parametrize("diagonal", [False, True])
def test_statistics_that_follow_the_moved_rows_equal_a_recount(diagonal):
    x = np.random.default_rng(0).normal(size=(3000, 4)) + 3 * (np.arange(3000) % 3)[:, None]
    engine, _, _ = engine_of(ts.Gaussian("x", diagonal=diagonal), x, split_merge=1)
    for _ in range(30):
        engine.sweep()
    with engine.working():
        factor = engine.likelihood.factors[0]
        members = torch.nn.functional.one_hot(engine.state.labels, engine.state.width).double()
        terms = (
            factor.data.terms
            if diagonal
            else (factor.data.values.double()[:, None] * factor.data.values[..., None]).flatten(1)
        )
        assert torch.allclose(engine.state.parts[0].statistics, members.mT @ terms, atol=1e-8)


def test_bayes_identity_of_the_normal_inverse_wishart():
    x, scale = np.random.default_rng(0).normal(size=(30, 3)), np.eye(3) + 0.2
    sampler = ts.Sampler(
        ts.Model(ts.Gaussian("x", prior=ts.NormalInverseWishart(0.3, 2.0, 6.0, scale))),
        {"x": x},
        chains=1,
        initial_clusters=1,
        dtype="float64",
    )
    factor, part = sampler._engine.likelihood.factors[0], sampler._engine.state.parts[0]
    shift = x.mean(0) - 0.3
    after = scale + 30 * np.cov(x.T, ddof=0) + 60 / 32 * np.outer(shift, shift)

    def log_density(mean, kappa, df, scale):  # at μ = 0 and Σ = I
        return stats.invwishart(df, scale).logpdf(np.eye(3)) + stats.multivariate_normal(
            mean, np.eye(3) / kappa
        ).logpdf(np.zeros(3))

    identity = (
        log_density(np.full(3, 0.3), 2, 6, scale)
        + stats.norm.logpdf(x).sum()
        - log_density(0.3 + 30 / 32 * shift, 32, 36, after)
    )
    with sampler._engine.working():
        assert float(factor.log_marginal(part.statistics, {}) + factor.log_jacobian.sum()) == pytest.approx(identity)


@pytest.mark.usefixtures("form")
def test_bernoulli_scores_with_missing_outcomes_and_extreme_intercepts():
    rng = np.random.default_rng(0)
    data = {"y": holed(rng.integers(2, size=200), 0.1), "w": rng.normal(size=200)}
    engine = ts.Sampler(ts.Model(outcome=ts.outcomes.Bernoulli("y", fixed_effects="w")), data, chains=2)._engine
    factor, shared = engine.likelihood.factors[0], engine.state.parts[0].shared
    theta = torch.tensor([[-300.0, -2, 0], [0.5, 20, 300]], device=engine.compute.device).double()[..., None]
    with engine.working():
        eta = (theta + shared["beta"] @ factor.model.effects).cpu().numpy()
        scores = factor.score({"theta": theta}, shared, slice(10, 150)).cpu().numpy()
    plain = np.nan_to_num(special.log_expit((2 * data["y"] - 1) * eta))
    assert scores == pytest.approx(plain[..., 10:150], rel=1e-6, abs=1e-6)
