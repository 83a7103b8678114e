"""Random draws against scipy. Each Kolmogorov-Smirnov test fails by chance once in a million runs."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from tests.comparing import LIMIT, errors
from torchslice.kernels.labels import IMPOSSIBLE, draw_rows
from torchslice.numerics import stable
from torchslice.numerics.griddy_gibbs import griddy_gibbs_step
from torchslice.numerics.newton import Newton
from torchslice.numerics.random import Rng

COUNT = 20_000


@pytest.fixture
def rng():
    return Rng(0, torch.device("cpu"))


def full(value):
    return torch.full((COUNT,), value, dtype=torch.float64)


def follows(draws, cdf):
    return stats.kstest(np.asarray(draws), cdf).pvalue > 1e-6


@pytest.mark.parametrize("shape", [1e-3, 0.5, 40.0])
def test_log_gamma_does_not_underflow(rng, shape):
    assert follows(rng.log_gamma(full(shape)), stats.loggamma(shape).cdf)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_student(rng, dtype):
    assert follows(rng.student(3.0, COUNT, dtype=dtype), stats.t(3).cdf)


@pytest.mark.parametrize("pieces", [1, 10])
def test_large_draws_and_small_ones_follow_the_same_laws(rng, pieces):
    size = COUNT // pieces
    for draw, law in (
        (lambda: rng.uniform(size), stats.uniform),
        (lambda: rng.uniform(size, dtype=torch.float32), stats.uniform),
        (lambda: rng.normal(size), stats.norm),
        (lambda: rng.gamma(full(0.7)[:size]), stats.gamma(0.7)),
    ):
        assert follows(torch.cat([draw() for _ in range(pieces)]), law.cdf)


def test_the_generators_state_decides_a_large_draw(rng):
    saved, first, second = rng.generator.get_state(), rng.uniform(COUNT), rng.uniform(COUNT)
    rng.generator.set_state(saved)
    assert torch.equal(rng.uniform(COUNT), first) and not torch.equal(first, second)
    assert rng.gamma(full(0.0)).min() > 0


def test_wishart(rng):
    inverse = torch.tensor([[2.0, 0.7], [0.7, 1.0]], dtype=torch.float64)
    root = rng.wishart_root(full(3.5), torch.linalg.cholesky(inverse))
    assert errors((root.mT @ root).flatten(1), 3.5 * inverse.inverse().flatten().numpy()).max() < LIMIT
    assert follows((root.mT @ root)[:, 0, 0] / inverse.inverse()[0, 0], stats.chi2(3.5).cdf)


def test_seeds_that_differ_past_32_bits_differ():
    assert Rng(1, torch.device("cpu")).uniform(1) != Rng(1 + 2**32, torch.device("cpu")).uniform(1)


def test_lattice_step_reaches_and_keeps_its_target(rng):
    value = full(3.0)
    for _ in range(25):
        value = griddy_gibbs_step(value, lambda x: 2 * x - x.exp(), rng)
    assert follows(value, stats.loggamma(2).cdf)


@pytest.mark.parametrize("dims", [1, 3])
def test_newton_proposal_draws_from_its_own_density(rng, dims):
    curvature = torch.eye(dims, dtype=torch.float64) + 0.5
    newton = Newton.at(
        torch.zeros(COUNT, dims).double(), torch.ones(COUNT, dims).double(), curvature.flatten().expand(COUNT, -1)
    )
    law = stats.multivariate_t(curvature.inverse().sum(1), curvature.inverse(), df=10 + 4 * dims)
    draws = newton.draw(rng)
    assert np.allclose(newton.log_prob(draws), law.logpdf(draws))
    assert follows(draws[:, 0], stats.t(law.df, law.loc[0], law.shape[0, 0] ** 0.5).cdf)


@pytest.mark.usefixtures("form")
def test_label_draw_matches_softmax_and_never_picks_the_impossible(rng):
    logits = torch.tensor([IMPOSSIBLE, -700.0, -701.0, IMPOSSIBLE, -698.0, IMPOSSIBLE])
    uniform = rng.uniform(1, COUNT, dtype=torch.float32)
    uniform[0, :2] = torch.tensor([0.0, 1 - 2**-24])
    picks, totals = draw_rows(logits[None, :, None].repeat(1, 1, COUNT), uniform)
    assert set(picks[0].tolist()) == {1, 2, 4}
    assert errors(torch.nn.functional.one_hot(picks[0], 6), logits.softmax(0).numpy(), least=1e-9).max() < LIMIT
    assert torch.allclose(totals, logits.logsumexp(0))


def stable_density(s, sigma):
    logits = torch.linspace(-14, 30, 4001, dtype=torch.float64)
    joint = stable.log_stable_joint(torch.as_tensor(s, dtype=torch.float64).log()[..., None], logits, sigma).exp()
    return sigma / (1 - sigma) * torch.trapezoid(joint, logits).numpy() / s


def test_kanters_integral_gives_the_stable_density():
    assert stable_density(0.7, 0.5) == pytest.approx(0.33701, abs=1e-5)
    assert stable_density(1.3, 0.75) == pytest.approx(
        stats.levy_stable(0.75, 1, scale=np.cos(0.375 * np.pi) ** (4 / 3)).pdf(1.3), rel=1e-4
    )


@pytest.mark.parametrize(("sigma", "mass"), [(0.25, 0.01), (0.25, 30.0), (0.5, 0.4), (0.75, 0.3), (0.75, 5.0)])
def test_the_next_stick_follows_equation_10(rng, sigma, mass):
    grid = np.linspace(0, 1, 1500)[:-1]  # V^(1-σ), in which the density has no pole
    cdf = integrate.cumulative_trapezoid(stable_density(mass * (1 - grid ** (1 / (1 - sigma))), sigma), grid, initial=0)
    cdf *= (
        sigma
        / (1 - sigma)
        * mass ** (-sigma)
        / np.exp(torch.lgamma(torch.tensor(1 - sigma)).item())
        / stable_density(mass, sigma)
    )
    sticks = -stable.draw_stick(full(np.log(mass)), sigma, rng).expm1()
    points = slice(100, 1400, 100)
    assert errors((sticks[:, None] ** (1 - sigma)).numpy() < grid[points], cdf[points], least=1 / COUNT).max() < LIMIT
