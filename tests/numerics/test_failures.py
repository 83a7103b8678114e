"""What happens at the edges of the arithmetic and of the memory: nothing freezes or goes wrong in silence."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchslice as ts
from tests.comparing import LIMIT, errors
from tests.studies import study, study_model
from torchslice.backends.fused.coefficients import FusedCoefficients
from torchslice.numerics import device, linalg
from torchslice.numerics.griddy_gibbs import griddy_gibbs_step
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression.centering import Centering

CPU = torch.device("cpu")
TARGETS = {
    "normal": (stats.norm, lambda z: -0.5 * z.square()),
    "laplace": (stats.laplace, lambda z: -z.abs()),
    "exponential": (stats.expon, lambda z: (-z).where(z > 0, -torch.inf)),
}


@pytest.mark.parametrize("width", [0.01, 0.002, 1e-6])
@pytest.mark.parametrize("name", TARGETS)
def test_a_scalar_moves_and_keeps_its_target_at_any_width(name, width):
    (law, log_density), rng = TARGETS[name], Rng(0, CPU)
    value = first = width * torch.tensor(law().rvs(4000, random_state=1))
    for _ in range(10):
        value = griddy_gibbs_step(value, lambda x: log_density(x / width), rng)
    assert (value != first).double().mean() > 0.4
    shares = np.array([0.05, 0.3, 0.5, 0.7, 0.95])
    assert errors(value.numpy()[:, None] < width * law.ppf(shares), shares).max() < LIMIT


def test_a_failed_cholesky_factor_is_nan():
    factors = linalg.cholesky(torch.tensor([[[4.0, 2], [2, 2]], [[1, 2], [2, 1]]]))
    assert factors[0].tolist() == [[2, 0], [1, 1]] and factors[1].isnan().all()


@pytest.mark.usefixtures("form")
def test_a_covariance_with_no_factor_stops_the_run_and_names_the_block():
    sampler = ts.Sampler(study_model(), study(), inner_sweeps=2, search=False)
    factor = sampler._engine.likelihood.factors[1]
    sums = factor.sufficient_statistics
    factor.sufficient_statistics = lambda *arguments: sums(*arguments) - 1e4 * torch.eye(3).flatten()
    with pytest.raises(ts.InputError, match="NaN in the Gaussian block"):
        sampler.warmup(3)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_curvature_with_no_factor_is_not_rejected_for_ever(monkeypatch, backend):
    sampler = ts.Sampler(study_model(), study(), backend=backend, device="cpu")
    moments, step = Centering.moments, FusedCoefficients.step

    def under_a_negative_variance(self, design, *rest):
        priors = design.priors.clone()
        priors[1:, 1], priors[1:, 2] = -1e-9, torch.inf
        return step(self, design._replace(priors=priors), *rest)

    monkeypatch.setattr(FusedCoefficients, "step", under_a_negative_variance)
    monkeypatch.setattr(Centering, "moments", lambda self, weights: -moments(self, weights))
    with pytest.raises(ts.InputError, match="NaN in the outcome"):
        sampler.warmup(3)


@pytest.mark.parametrize("failing_draw", [2, 12, 40], ids=["at the start", "in the first sweep", "later"])
def test_running_out_of_memory_changes_no_draw(monkeypatch, failing_draw):
    def run():
        sampler = ts.Sampler(ts.Model(ts.Categorical(["colour", "code"])), study(400), device="cpu")
        sampler.warmup(12)
        return sampler

    plain, gamma, uniform, calls = run(), Rng.gamma, Rng.uniform, []

    def scarce(draw):
        def drawn(*arguments, **options):
            calls.append(draw(*arguments, **options))
            if len(calls) == failing_draw:
                raise torch.OutOfMemoryError
            return calls[-1]

        return drawn

    monkeypatch.setattr(Rng, "gamma", scarce(gamma))
    monkeypatch.setattr(Rng, "uniform", scarce(uniform))
    retried = run()
    assert retried._engine.compute.chunk_rows == 100 and torch.equal(retried.state.labels, plain.state.labels)


def test_a_chunk_on_a_gpu_is_limited_in_bytes():
    chunks = device.Compute(torch.device("cuda", 0), torch.float32).chunks(10**7, 1000)
    assert 2**28 < max(chunk.stop - chunk.start for chunk in chunks) * 1000 * 8 <= 2**29


@pytest.mark.parametrize("kind", ["cpu", "cuda"])
@pytest.mark.parametrize("own", ["none", "tf32"])
def test_an_inherited_precision_is_still_inherited_afterwards(kind, own):
    matmul = torch.backends.cuda.matmul if kind == "cuda" else torch.backends.mkldnn.matmul
    try:
        torch.backends.fp32_precision, matmul.fp32_precision = "tf32", own
        with device.full_precision(torch.device(kind)):
            assert matmul.fp32_precision == "ieee"
        assert (torch.backends.fp32_precision, matmul.fp32_precision) == ("tf32", "tf32")
        torch.backends.fp32_precision = "ieee"
        assert matmul.fp32_precision == ("ieee" if own == "none" else "tf32")
    finally:
        torch.backends.fp32_precision = matmul.fp32_precision = "none"
