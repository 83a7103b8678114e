"""Each scheme, block and family runs on a stand-in for CUDA, and gives the draws and the results of the CPU."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchslice as ts
from tests import cuda_standin
from tests.backends import using
from tests.run.own_code import Counts, Robust
from tests.studies import assert_same_draws, study
from torchslice import outcomes
from torchslice.run import driver

OPTIONS = {"chains": 2, "warmup": 4, "initial_clusters": [2, 4]}


def refuse_outer_products(op, given, *_):
    """Torch 2.13 sends these to Triton, which needs a C compiler."""
    assert op is not torch.ops.aten.bmm.default or given[0].shape[2] != 1, cuda_standin.site()


@pytest.fixture(autouse=True)
def standin_loads(monkeypatch):
    if reason := cuda_standin.why_unavailable():
        pytest.skip(reason)
    monkeypatch.setattr(cuda_standin.LOG, "watch", refuse_outer_products)
    monkeypatch.setattr(driver, "write_results", lambda *_: np.zeros((2, 2, 3), dtype=np.uint8))


def on_the_cpu(model, frame, **options):
    """The reference run. It leaves out the CPU's fused kernels, which round differently from what CUDA runs."""
    with using("torch"):
        return ts.fit(model, frame, device="cpu", **OPTIONS | options)


def table():
    frame = study(36).assign(visits=np.arange(36) % 5, cases=np.arange(36) % 4)
    for offset, name in enumerate(["colour", "weight", "visits", "ill"]):
        frame[name] = frame[name].mask(frame.index % 11 == offset)
    return frame


SIZE = ["height", "weight"]
FULL = ts.MeanPrecision(dist.Normal(800.0, 900.0), dist.Wishart(torch.tensor(3.0), torch.eye(2) / 500))
DIAGONAL = ts.MeanPrecision(dist.Normal(800.0, 900.0), dist.Gamma(2.0, 200.0), shared=True)
CASES = {
    "anchored, categorical, full Gaussian, bernoulli": ts.Model(
        ts.Categorical(["colour", "code"]), ts.Gaussian(SIZE), outcome=outcomes.Bernoulli("ill", fixed_effects="age")
    ),
    "blocked, diagonal Gaussian, weibull": ts.Model(
        ts.Gaussian(SIZE, diagonal=True),
        outcome=outcomes.Weibull("age", event="ill", fixed_effects="sex"),
        process=ts.PitmanYor(discount=dist.Uniform(0.0, 0.1)),
    ),
    "walker, selection, categorical outcome": ts.Model(
        ts.Categorical("code", select=True),
        ts.Gaussian(SIZE, diagonal=True, select=True),
        outcome=outcomes.Categorical("colour", theta=dist.Laplace(0.0, 1.0)),
        process=ts.StickBreaking(lambda j: dist.Beta(1 + 0 * j, 1 + 0 * j)),
    ),
    "geometric, Wishart precision, normal": ts.Model(
        ts.Gaussian(SIZE, prior=FULL), outcome=outcomes.Normal("age"), process=ts.GeneralizedGamma(0.25)
    ),
    "polya_urn, shared precision, poisson": ts.Model(
        ts.Gaussian(SIZE, diagonal=True, prior=DIAGONAL),
        outcome=outcomes.Poisson("cases", exposure="age"),
        process=ts.PoissonKingman(0.3, lambda t: -t),
    ),
    "anchored, one learned column, one effect and no feedback": ts.Model(
        ts.Gaussian("weight", prior="learned"),
        outcome=outcomes.Weibull("age", event="ill", fixed_effects="sex", feedback=False),
    ),
    "anchored, projected": ts.Model(
        ts.Gaussian([*SIZE, "age", "visits"], components=2, prior="learned", transform={"height": "log"}),
        outcome=outcomes.Bernoulli("ill"),
    ),
    "anchored, own block, binomial": ts.Model(
        Counts(["visits"], torch.tensor([0.5])),
        outcome=outcomes.Binomial("cases", trials=3),
        process=ts.NormalizedStable(0.3),
    ),
    "anchored, inactive blocks": ts.Model(
        ts.Categorical("colour", prior="learned", active=False),
        ts.Categorical("code"),
        ts.Gaussian("age", prior="learned", active=False),
        ts.Gaussian(SIZE, prior=FULL, active=False),
        Counts(["visits"], torch.tensor([0.5]), active=False),
        outcome=outcomes.Bernoulli("ill"),
    ),
    "anchored, given prior, own family": ts.Model(
        ts.Gaussian(SIZE, prior=ts.NormalInverseWishart([1600, 60], 0.1, 4, [900, 9])), outcome=Robust("cases")
    ),
}


@using("torch")  # as on the device, where new rows are scored
def results(posterior, frame):
    answers = [
        posterior.partition(),
        posterior.certainty(),
        posterior.log_density(frame),
        posterior.predict(frame).mean,
    ]
    return answers, [posterior.profiles(), posterior.impute(frame), posterior.sample(3)]


def assert_runs_as_on_the_cpu(model, scheme, folder, on_device=None):
    """`on_device` builds the same model with its tensors on the device."""
    frame = table()
    reference = on_the_cpu(model, frame, scheme=scheme, draws=5)
    tensors, frames = results(reference, frame)
    cuda_standin.LOG.ops.clear()
    with cuda_standin.cuda() as log:
        model = on_device() if on_device else model
        ts.fit(model, frame, scheme=scheme, draws=3, out=folder, **OPTIONS)
        posterior = ts.resume(folder, draws=5, model=model, data=frame)
        found = results(posterior, frame)
        module = posterior.to_module().to("cuda").log_prob(frame)
        assert module.device.type == "cuda"
        module = module.cpu()
    assert log.ops.total() > 1000 and torch.load(folder / "checkpoint.pt")["shards"][0]["device"] == "cuda"
    assert_same_draws(posterior, reference)
    torch.testing.assert_close(found[0], tensors, rtol=0, atol=0)
    for ours, theirs in zip(found[1], frames, strict=True):
        pd.testing.assert_frame_equal(ours, theirs)
    torch.testing.assert_close(module, tensors[2].to(module.dtype))


@pytest.mark.parametrize("case", CASES)
def test_a_fit_a_resume_and_the_results_are_those_of_the_cpu(case, tmp_path):
    assert_runs_as_on_the_cpu(CASES[case], case.split(",")[0], tmp_path)


def test_a_whole_search_is_that_of_the_cpu():
    model, frame = ts.Model(ts.Categorical(["colour", "code"]), ts.Gaussian(SIZE)), study(90)
    with cuda_standin.cuda():
        posterior = ts.fit(model, frame, **OPTIONS | {"warmup": 50, "draws": 2})
    assert_same_draws(posterior, on_the_cpu(model, frame, warmup=50, draws=2))


def test_a_block_may_hold_its_tensor_on_the_device(tmp_path):
    def model(device="cuda"):
        return ts.Model(Counts("visits", torch.tensor([0.5], device=device)), outcome=outcomes.Bernoulli("ill"))

    assert_runs_as_on_the_cpu(model("cpu"), "anchored", tmp_path, model)


@pytest.mark.parametrize("home", ["cpu", "cuda"])
def test_a_family_may_hold_a_tensor_on_either_device(home, tmp_path):
    def model(device=home):
        return ts.Model(ts.Gaussian("height"), outcome=Robust("cases", df=torch.tensor([4.0], device=device)))

    assert_runs_as_on_the_cpu(model("cpu"), "anchored", tmp_path, model)


def test_a_run_moves_from_the_device_to_the_cpu_and_back(tmp_path):
    model, frame = ts.Model(ts.Gaussian(SIZE)), table()
    with cuda_standin.cuda():
        first = ts.fit(model, frame, draws=2, out=tmp_path, **OPTIONS).trace["alpha"]
        for draws, device in ((3, "cpu"), (4, None), (5, "cuda")):  # None keeps the run's last device
            alpha = ts.resume(tmp_path, draws=draws, data=frame, device=device).trace["alpha"]
            assert torch.load(tmp_path / "checkpoint.pt")["shards"][0]["device"] == (device or "cpu")
    assert torch.equal(alpha[:, :2], first) and len(alpha.unique()) == 10


def test_the_stand_in_enforces_the_rules_of_cuda():
    with cuda_standin.cuda():
        there = torch.ones(3, device="cuda")
        with pytest.raises(RuntimeError, match="same device"):
            there + torch.ones(3)
        with pytest.raises(RuntimeError, match="generator"):
            torch.rand(3, device="cuda", generator=torch.Generator())
        with pytest.raises(TypeError, match="numpy"):
            there.numpy()


def test_a_start_from_trees_is_that_of_the_cpu():
    frame, family = study(600), outcomes.Bernoulli("ill", fixed_effects="age", theta="learned")
    model = ts.Model(ts.Categorical("colour"), ts.Gaussian("height"), outcome=family)
    expected = ts.Sampler(model, frame, device="cpu").state.labels
    with cuda_standin.cuda():
        assert torch.equal(ts.Sampler(model, frame, device="cuda").state.labels.cpu(), expected)
