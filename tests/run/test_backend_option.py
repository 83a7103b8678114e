"""The option `backend` reaches the kernels from every way of starting or continuing a run."""

import inspect
import pkgutil

import pytest
import torch

import torchslice as ts
from tests.studies import assert_same_draws, command, study, study_model
from torchslice.backends.base import Backend
from torchslice.backends.choice import choose_backend
from torchslice.backends.fused.backend import NumbaBackend
from torchslice.kernels.dispatch import KERNELS
from torchslice.options import BACKENDS
from torchslice.run.config import read_config
from torchslice.sklearn import DirichletProcessMixture

pytestmark = pytest.mark.usefixtures("no_report")
TINY = {"chains": 2, "warmup": 2, "draws": 4, "device": "cpu"}
TABLE = study(30)


@pytest.fixture
def used(monkeypatch):
    """The names of the back ends that have been asked for a kernel."""
    names, form_of = set(), Backend.form_of

    def spy(backend, torch_form):
        names.add("numba" if isinstance(backend, NumbaBackend) else "torch")
        return form_of(backend, torch_form)

    monkeypatch.setattr(Backend, "form_of", spy)
    return names


STARTS = {
    "fit": lambda name: ts.fit(study_model(), TABLE, backend=name, **TINY),
    "sampler": lambda name: ts.Sampler(study_model(), TABLE, backend=name, device="cpu").step(),
    "estimator": lambda name: DirichletProcessMixture(backend=name, **TINY).fit(TABLE[["height", "weight"]]),
}


@pytest.mark.parametrize("name", ["torch", "numba"])
@pytest.mark.parametrize("start", STARTS)
def test_the_named_back_end_runs_and_no_other(start, name, used):
    STARTS[start](name)
    assert used == {name}


@pytest.mark.parametrize("start", STARTS)
def test_a_wrong_name_is_refused(start):
    with pytest.raises(ts.InputError, match=r"backend cannot be 'numpa'.*numba"):
        STARTS[start]("numpa")


def test_numba_takes_neither_a_gpu_nor_compile():
    with pytest.raises(ts.InputError, match="runs only on cpu"):
        choose_backend("numba", torch.device("cuda"))
    assert type(choose_backend("numba", torch.device("cuda"), fall_back=True)) is Backend
    with pytest.raises(ts.InputError, match="compile applies to the torch forms"):
        ts.fit(study_model(), TABLE, backend="numba", compile=True)


def test_a_run_keeps_its_back_end_until_resume_changes_it(tmp_path, used):
    TABLE.to_csv(data := tmp_path / "table.csv", index=False)
    run, options = tmp_path / "run", TINY | {"backend": "torch"}
    ts.fit(study_model(), data, out=run, **options)
    kept = ts.resume(run, draws=6)
    assert_same_draws(kept, ts.fit(study_model(), data, **options | {"draws": 6}))
    with pytest.raises(ts.InputError, match="backend cannot be"):
        ts.resume(run, draws=8, backend="fused")
    assert used == {"torch"}
    used.clear()
    changed = ts.resume(run, draws=8, backend="numba")
    assert used == {"numba"} and torch.equal(changed.trace["log_likelihood"][:, :6], kept.trace["log_likelihood"])
    used.clear()
    assert command("resume", run, "--draws", 10, "--backend", "torch") == 0
    assert used == {"torch"} and read_config(run / "config.yaml")["backend"] == "torch"


@pytest.mark.parametrize("name", sorted(BACKENDS.keys() - {"torch"}))
def test_each_method_that_a_back_end_adds_replaces_a_kernel(name):
    """A method under any other name would never be called, and the torch form would run in silence."""
    pytest.importorskip(name)
    methods = dict(inspect.getmembers(pkgutil.resolve_name(BACKENDS[name]), inspect.isfunction))
    added = {method for method in methods if not method.startswith("_")} - set(dir(Backend))
    assert added and added <= KERNELS.keys()
