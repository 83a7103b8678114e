"""A back end is one module and one name. Its kernel runs, and warm-up schedules by its costs."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch

import torchslice as ts
from tests.extending.toy_backend import ToyBackend
from torchslice.backends import choice
from torchslice.backends.base import Backend
from torchslice.mcmc.engine import Engine
from torchslice.mcmc.moves import collapsed_scan
from torchslice.mcmc.problem import Problem
from torchslice.options import BACKENDS, Options
from torchslice.run import driver

pytestmark = pytest.mark.filterwarnings("ignore::torchslice.ConvergenceWarning")
CPU = torch.device("cpu")
MODEL, DATA = ts.Model(ts.Gaussian("x")), {"x": np.random.default_rng(0).normal(2.0 * (np.arange(60) % 2))}
OPTIONS = {"chains": 2, "device": "cpu", "dtype": "float64", "search": False}


@pytest.fixture(autouse=True)
def kernel(monkeypatch):
    """Names the back end, and counts the calls of its kernel."""
    monkeypatch.setitem(BACKENDS, "toy", "tests.extending.toy_backend:ToyBackend")
    with mock.patch.object(ToyBackend, "draw_rows", autospec=True, side_effect=ToyBackend.draw_rows) as spy:
        yield spy


def test_its_kernel_gives_the_draws_of_the_torch_form_and_a_stored_run_keeps_it(kernel, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "write_results", lambda *_: np.zeros((2, 2, 3), dtype=np.uint8))  # the report is slow
    options = OPTIONS | {"warmup": 4, "inner_sweeps": 0}
    plain = ts.fit(MODEL, DATA, backend="torch", draws=8, **options)
    assert not kernel.called
    ts.fit(MODEL, DATA, backend="toy", draws=4, out=tmp_path / "run", **options)
    assert kernel.call_count >= 8
    kernel.reset_mock()
    resumed = ts.resume(tmp_path / "run", data=DATA, draws=8)
    assert kernel.call_count >= 4 and torch.equal(resumed.labels, plain.labels)
    assert torch.allclose(resumed.log_density(DATA), plain.log_density(DATA))


@pytest.mark.parametrize(
    ("costs", "inner_sweeps", "scans"),
    [
        ({}, 20, 0),
        ({"inner_sweep": 1e9}, 0, 0),
        ({"inner_sweep": 1e9, "scan_parameters": 0, "scan_work": 1e9, "max_scans": 1}, 0, 1),
        ({"inner_sweep": 1e9, "scan_parameters": 0, "scan_work": 1, "max_scans": 1}, 0, 0),
        ({"inner_sweep": 1e9, "scan_parameters": 1e9, "scan_work": 1e9, "max_scans": 1}, 0, 0),
    ],
)
def test_a_sweep_after_warm_up_takes_the_steps_that_its_costs_allow(costs, inner_sweeps, scans, kernel, monkeypatch):
    monkeypatch.setattr(ToyBackend, "costs", replace(ToyBackend(CPU).costs, **costs))
    sampler = ts.Sampler(MODEL, DATA, backend="toy", **OPTIONS)
    sampler.warmup(8)
    kernel.reset_mock()
    with mock.patch.object(collapsed_scan, "scan", side_effect=lambda _, state, *rest: state) as scan:
        sampler.step()
    assert (kernel.call_count, scan.call_count) == (1 + inner_sweeps, scans)


def test_once_compiling_has_failed_the_costs_are_those_of_the_back_end_that_runs(monkeypatch):
    monkeypatch.setitem(choice.DEFAULT_BACKENDS, "cpu", "toy")
    engine = Engine(Problem.of(MODEL, DATA, Options(compile=True, **OPTIONS)))
    assert engine.likelihood.costs(engine.state) == Backend(CPU).costs
    with pytest.warns(RuntimeWarning, match="earlier in this run"):
        engine.restore(engine.state_dict() | {"compiler_failed": True}, engine.problem.schema)
    assert engine.likelihood.costs(engine.state) == ToyBackend(CPU).costs != Backend(CPU).costs
