"""GPU code without a GPU: count what a sweep asks of a device, and catch tensors made on the wrong one."""

from collections import Counter

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchslice as ts
from tests.studies import study, study_model
from torchslice.data.simulate import simulate
from torchslice.kernels import labels as label_kernels
from torchslice.kernels.dispatch import torch_forms_only
from torchslice.mcmc.inner_sweeps import inner_sweeps
from torchslice.numerics import device, griddy_gibbs, groups, linalg, newton, random

SYNCS = {
    "item",
    "_local_scalar_dense",
    "is_nonzero",
    "nonzero",
    "_unique2",
    "unique_dim",
    "bincount",
    "masked_select",
    "equal",
    "_linalg_check_errors",
}


class Operations(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        masked = (
            name.startswith("index")
            and isinstance(args[1], list | tuple)
            and any(i is not None and i.dtype == torch.bool for i in args[1])
        )
        self.counts["syncs"] += name in SYNCS or masked
        self.counts["operations"] += not function.is_view
        return function(*args, **(kwargs or {}))


class Transfers(TorchFunctionMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.counts["syncs"] += function.__name__ in ("tolist", "numpy", "cpu")
        return function(*args, **(kwargs or {}))


def counts_of(rows, clusters, chains, split_merge):
    """The counts of the two kinds of sweep, each the most of four."""
    rng = np.random.default_rng(0)
    labels = np.arange(rows) % clusters
    data = {
        "c": rng.integers(3, size=(rows, 9)),
        "g": rng.normal(size=(rows, 3)),
        "w": rng.normal(size=(rows, 2)),
        "y": rng.integers(2, size=rows),
    }
    model = ts.Model(
        ts.Categorical("c"),
        ts.Gaussian("g"),
        outcome=ts.outcomes.Bernoulli("y", fixed_effects="w"),
        process=ts.DirichletProcess(),
    )
    engine = ts.Sampler(
        model, data, chains=chains, initial_labels=labels, split_merge=split_merge, device="cpu"
    )._engine
    engine.sweep(), engine.sweep()
    sweeps = [Counter() for _ in range(8)]
    for counts in sweeps:
        with torch_forms_only(), Transfers(counts), Operations(counts):
            engine.sweep()
    return {
        name: [max(counts[name] for counts in sweeps[kind::2]) for kind in (0, 1)] for name in ("operations", "syncs")
    }


@pytest.mark.parametrize("size", [(200, 3, 1), (8000, 3, 1), (2000, 60, 1), (200, 3, 40)])
def test_operations_and_syncs_do_not_grow(monkeypatch, size):
    monkeypatch.setattr(device.Compute, "chunks", lambda self, rows, *_: [slice(0, rows)])  # as on a GPU
    monkeypatch.setattr("torchslice.numerics.random.Rng._bulk", lambda self, shape: None)  # a GPU draws none in NumPy
    plain, with_try = counts_of(*size, split_merge=1e-9), counts_of(*size, split_merge=1)
    assert plain["syncs"] == [3, 4] and with_try["syncs"] == [5, 6]
    assert max(plain["operations"]) < 650 and max(with_try["operations"]) < 1700


@pytest.mark.parametrize("block", [ts.Categorical("c"), ts.Gaussian("g"), ts.Gaussian("g", diagonal=True)], ids=repr)
def test_an_inner_sweep_has_no_sync_and_at_most_80_operations(block):
    rng = np.random.default_rng(0)
    data = {"c": rng.integers(3, size=(900, 9)), "g": rng.normal(size=(900, 5)), "y": rng.integers(2, size=900)}
    engine = ts.Sampler(ts.Model(block, outcome=ts.outcomes.Bernoulli("y")), data, device="cpu")._engine
    one, two = Counter(), Counter()
    for sweeps, counts in ((2, one), (3, two)):
        with engine.working(), torch_forms_only(), Transfers(counts), Operations(counts):
            inner_sweeps(engine.scheme, engine.state, engine.rng, sweeps)
    assert two["syncs"] == 0 and 30 < two["operations"] - one["operations"] <= 80


def test_missing_cells_at_most_double_the_operations(monkeypatch):
    monkeypatch.setattr(device.Compute, "chunks", lambda self, rows, *_: [slice(0, rows)])  # as on a GPU
    frame, found = simulate("mixed", 2000), []
    model = ts.Model(ts.Categorical("c*"), ts.Gaussian("g*"), outcome=ts.outcomes.Bernoulli("y", fixed_effects="w*"))
    cells = frame.filter(regex=r"^[cg]\d")
    for data in (frame, frame.assign(**cells.mask(np.random.default_rng(0).random(cells.shape) < 0.1))):
        sampler, counts = ts.Sampler(model, data, initial_labels="truth", split_merge=1e-9, device="cpu"), Counter()
        with torch_forms_only():
            sampler.step(), sampler.step()
            with Operations(counts):
                sampler.step(), sampler.step()
        found.append(counts["operations"])
    assert found[0] < found[1] <= 2 * found[0]


MODELS = {
    "anchored": study_model(),
    "blocked": study_model(
        process=ts.PitmanYor(discount=dist.Uniform(0.0, 0.1)), outcome=ts.outcomes.Weibull("age", event="ill")
    ),
    "walker": study_model(outcome=ts.outcomes.Categorical("sex", fixed_effects="age", theta=dist.Laplace(0.0, 1.0))),
    "geometric": study_model(process=ts.GeneralizedGamma(0.25), outcome=ts.outcomes.Normal("age")),
    "polya_urn": ts.Model(
        ts.Categorical("code", select=True),
        ts.Gaussian("height", diagonal=True, select=True),
        ts.Gaussian(
            ["weight", "age"],
            prior=ts.MeanPrecision(dist.Normal(50.0, 20.0), dist.Wishart(torch.tensor(3.0), torch.eye(2) / 50)),
        ),
        process=ts.InverseGaussian(),
    ),
}


@pytest.mark.parametrize("scheme", MODELS)
def test_nothing_is_made_on_the_default_device(scheme):
    frame = study(40).assign(weight=lambda frame: frame.weight.mask(frame.age < 30))

    def run():
        sampler = ts.Sampler(MODELS[scheme], frame, chains=2, scheme=scheme, device="cpu")
        sampler.warmup(30)
        return sampler.step()["log_likelihood"], sampler.mixture().log_prob(frame)

    plain = run()
    with torch.device("meta"):
        assert all(map(torch.equal, run(), plain))


def test_the_kernels_run_on_fake_tensors_of_another_device():
    """Fake tensors refuse both mixed devices and any look at a value."""
    rng = random.Rng(0, torch.device("cpu"))
    rng.device, rng.generator = torch.device("meta"), None
    with FakeTensorMode():
        labels = torch.zeros(2, 50, dtype=torch.int64, device="meta")
        matrix, vector = rng.normal(2, 3, 3), rng.normal(2, 3)
        results = [
            *label_kernels.draw_rows(rng.uniform(2, 4, 50), rng.uniform(2, 50), rng.uniform(2, 4)),
            groups.group_moments(rng.normal(100, 3), groups.Members.of(labels[0], labels, 4)),
            *groups.pack_true(labels > 0, 3),
            griddy_gibbs.griddy_gibbs_step(rng.normal(2), torch.square, rng),
            linalg.condition(matrix, vector, vector > 0, vector),
            newton.Newton.at(vector, vector, matrix.flatten(1)).draw(rng),
            rng.wishart_root(rng.uniform(2), matrix),
        ]
    assert [tuple(result.shape) for result in results] == [
        (2, 50),
        (2, 50),
        (8, 9),
        (2, 3),
        (2, 50),
        (2,),
        (2, 3),
        (2, 3),
        (2, 3, 3),
    ]
    assert all(result.device.type == "meta" for result in results)


@pytest.mark.parametrize("fits", [200, 1])
def test_running_out_of_memory_lowers_the_chunk_size_or_says_what_to_change(monkeypatch, fits):
    sampler, allocate = ts.Sampler(study_model(), study(1200)), device.Compute.buffer

    def scarce(self, name, *shape):
        if shape[-1] > fits:
            raise torch.OutOfMemoryError
        return allocate(self, name, *shape)

    monkeypatch.setattr(device.Compute, "buffer", scarce)
    if fits == 1:
        with pytest.raises(ts.InputError, match="Run fewer chains"):
            sampler.step()
    else:
        assert sampler.step()["log_likelihood"].isfinite().all() and sampler._engine.compute.chunk_rows == 75
