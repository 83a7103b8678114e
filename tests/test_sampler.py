"""The sampler inside a torch pipeline."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchslice as ts
from tests.studies import QUICK, assert_same_draws, same_partition, study, study_model
from torchslice.mcmc.statistics import matches_table

X = torch.randn(90, 3, generator=torch.Generator().manual_seed(0)) + 8 * (torch.arange(90) % 3)[:, None]
GAUSSIAN = ts.Model(ts.Gaussian("x"))


def steps(sampler, count=6):
    return torch.stack([sampler.step()["log_likelihood"] for _ in range(count)])


def test_a_seed_fixes_the_draws():
    first, again, other = (ts.fit(study_model(), study(), seed=seed, device="cpu", **QUICK) for seed in (3, 3, 4))
    assert_same_draws(first, again)
    assert not torch.equal(first.trace["alpha"], other.trace["alpha"])


def test_fit_is_a_loop_over_the_sampler():
    sampler = ts.Sampler(study_model(), study(), chains=2, device="cpu")
    sampler.warmup(10)
    posterior = ts.fit(study_model(), study(), device="cpu", **QUICK)
    assert torch.equal(steps(sampler, 12).T, posterior.trace["log_likelihood"])
    assert (
        torch.equal(sampler.state.labels, posterior.labels[:, -1]) and sampler.step().keys() == posterior.trace.keys()
    )


def test_the_callers_modes_neither_change_nor_matter():
    model = study_model(outcome=ts.outcomes.Bernoulli("ill", theta=torch.distributions.Laplace(0.0, 2.0)))
    plain = steps(ts.Sampler(model, study(), device="cpu"))
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    torch.set_default_dtype(torch.float16)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"), torch.no_grad():
            assert torch.equal(steps(ts.Sampler(model, study(), device="cpu")), plain)
            assert torch.is_autocast_enabled("cpu") and not torch.is_grad_enabled()
        assert (torch.get_default_dtype(), torch.get_float32_matmul_precision()) == (torch.float16, "medium")
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_float32_matmul_precision("highest")
    assert torch.equal(torch.get_rng_state(), state) and torch.get_num_threads() == threads


def test_labels_serve_as_targets_and_changing_them_does_no_harm():
    sampler = ts.Sampler(GAUSSIAN, {"x": X}, chains=1, initial_clusters=3, device="cpu")
    logits = torch.zeros(90, 3, requires_grad=True)
    torch.nn.functional.cross_entropy(logits, sampler.state.labels[0]).backward()
    sampler.state.labels.zero_()
    assert logits.grad.abs().sum() > 0 and sampler.state.labels.max() == 2


@pytest.mark.parametrize("scheme", ["anchored", "walker"])
def test_a_state_dict_continues_the_very_chain(scheme):
    frame = study().assign(height=lambda frame: frame.height.mask(frame.age < 30))
    first, second = (ts.Sampler(study_model(), frame, scheme=scheme, seed=seed, device="cpu") for seed in (0, 1))
    first.warmup(15)
    torch.save(first.state_dict(), file := io.BytesIO())
    file.seek(0)
    second.load_state_dict(torch.load(file, weights_only=True))
    assert torch.equal(steps(first), steps(second))
    with pytest.raises(ts.InputError, match="chains 4, but this sampler has 2"):
        ts.Sampler(study_model(), frame, scheme=scheme, chains=2).load_state_dict(first.state_dict())


def test_set_data_keeps_the_labels_and_the_prior_and_survives_a_state_dict():
    sampler = ts.Sampler(GAUSSIAN, {"x": X}, chains=1, initial_labels=torch.arange(90) % 3, device="cpu")
    moved = (X + 2).index_put((torch.tensor([4]), torch.tensor([1])), torch.tensor(torch.nan))
    sampler.set_data({"x": moved.requires_grad_()})
    assert same_partition(sampler.state.labels[0], torch.arange(90) % 3)
    assert sampler.mixture().log_prob({"x": X + 2}).mean() > sampler.mixture().log_prob({"x": X}).mean() + 1
    assert sampler.state_dict()["schema"]["blocks"][0]["centre"] == pytest.approx(X.double().mean(0).tolist())
    restored = ts.Sampler(GAUSSIAN, {"x": moved}, chains=1, device="cpu")
    restored.load_state_dict(sampler.state_dict())
    assert torch.equal(steps(sampler), steps(restored))
    with pytest.raises(ts.InputError, match="same 90 rows"):
        sampler.set_data({"x": X[:10]})


@pytest.mark.parametrize("hole", [False, True])
@pytest.mark.parametrize(
    "prior", [None, ts.MeanPrecision(torch.distributions.Normal(0.0, 9.0), torch.distributions.Gamma(2.0, 2.0))]
)
@pytest.mark.parametrize("diagonal", [False, True])
def test_the_mixture_has_the_right_gradient(diagonal, prior, hole):
    sampler = ts.Sampler(
        ts.Model(ts.Gaussian("x", diagonal=diagonal, prior=prior)), {"x": X}, chains=2, dtype="float64"
    )
    sampler.warmup(5)
    mixture, mask = sampler.mixture(), torch.eye(4, 3, dtype=torch.bool) & hole
    assert isinstance(mixture, torch.nn.Module) and not list(mixture.parameters())
    assert torch.autograd.gradcheck(
        lambda x: mixture({"x": x.masked_fill(mask, torch.nan)}), X[:4].double().requires_grad_()
    )


def test_the_mixture_works_under_torch_func():
    data = {"x": X, "c": torch.arange(90) % 3}
    mixture = ts.Sampler(ts.Model(ts.Categorical("c"), ts.Gaussian("x", prior="learned")), data, chains=2).mixture()

    def total(x):
        return mixture({"x": x, "c": [0, 1]}).sum()

    (expected,) = torch.autograd.grad(total(x := X[:2].clone().requires_grad_()), x)
    assert torch.allclose(torch.func.grad(total)(X[:2].clone()), expected, atol=1e-4)


def test_a_nan_in_the_state_stops_the_run_and_names_the_block():
    sampler = ts.Sampler(study_model(), study())
    categorical, gaussian, outcome = sampler._engine.state.parts
    broken = replace(gaussian, clusters=gaussian.clusters | {"mean": gaussian.clusters["mean"] * torch.nan})
    sampler._engine.state = replace(sampler._engine.state, parts=(categorical, broken, outcome))
    with pytest.raises(ts.InputError, match="NaN in the Gaussian block"):
        sampler.step()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 0}, "chains must be"),
        ({"draws": 2.5}, "draws must be"),
        ({"seed": -1}, "seed must be"),
        ({"keep": 0}, "keep must be"),
        ({"dtype": torch.float16}, "float32 or float64"),
        ({"device": "mps"}, "not supported"),
        ({"device": "cuda:99"}, "not present"),
        ({"initial_clusters": 91}, "only 90 rows"),
        ({"initial_clusters": [1, 2]}, "each of the 4 chains"),
        ({"initial_labels": [0, 1]}, r"\[rows\] or \[chains, rows\]"),
        ({"draws": 10**10, "keep": None}, "would need about .* Lower keep"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.fit(GAUSSIAN, {"x": X}, **options)


def test_clusters_that_cannot_fit_in_memory_are_refused():
    with pytest.raises(ts.InputError, match="Lower initial_clusters"):
        ts.Sampler(GAUSSIAN, {"x": torch.randn(5000, 400)}, chains=64, initial_clusters=5000)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    st.integers(1, 25),
    st.integers(0, 2**40),
    st.sampled_from(["anchored", "blocked", "walker", "geometric", "polya_urn"]),
    st.sampled_from([0.0, 0.3, 0.9]),
    st.booleans(),
)
def test_any_small_table_keeps_the_invariants(rows, seed, scheme, holes, diagonal):
    rng = np.random.default_rng(seed)
    data = {"c": rng.integers(3, size=(rows, 3)), "g": rng.standard_cauchy((rows, 2)), "y": rng.poisson(3, rows)}
    data = {name: np.where(rng.random(values.shape) < holes, np.nan, values) for name, values in data.items()}
    model = ts.Model(ts.Categorical("c"), ts.Gaussian("g", diagonal=diagonal), outcome=ts.outcomes.Poisson("y"))
    sampler = ts.Sampler(model, data, chains=3, scheme=scheme, seed=seed)
    sampler.warmup(6)
    for _ in range(4):
        info, state = sampler.step(), sampler.state
        assert all(value.isfinite().all() for value in info.values())
        assert torch.equal(torch.nn.functional.one_hot(state.labels).sum(1), state.sizes)
        assert torch.equal(state.labels.amax(1) + 1, info["clusters"].long())
        with sampler._engine.working():
            assert matches_table(sampler._engine.likelihood, sampler._engine.state)
