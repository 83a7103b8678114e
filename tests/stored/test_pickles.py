"""The pickles of each release open whatever has become of the internal classes, and new pickles name none of those."""

import copy
import importlib
import io
import lzma
import pickle
from types import SimpleNamespace

import pandas as pd
import pytest
import torch

import torchslice as ts
from tests.stored.samples import FOLDER, ROWS, cases, data_of, make_table, saved

pytestmark = pytest.mark.filterwarnings("ignore::torchslice.errors.DataWarning")
RELEASES = {path.stem[8:]: pickle.loads(lzma.decompress(path.read_bytes())) for path in sorted(FOLDER.glob("*.xz"))}
STORED = [(version, name) for version, release in RELEASES.items() for name in release["cases"]]
TABLE = make_table()


class WithoutInternals(pickle.Unpickler):
    """Opens a pickle as if every internal class were gone."""

    def find_class(self, module, name):
        from torchslice.compat.modules import public_class, stand_in

        if module.startswith("torchslice."):
            return public_class(module, name) or stand_in(module, name)
        return super().find_class(module, name)


def opened(content, unpickler=pickle.Unpickler):
    module = SimpleNamespace(__name__="pickle", Unpickler=unpickler)
    return torch.load(io.BytesIO(content), weights_only=False, pickle_module=module)


def internal_names(value):
    """The package's names in a pickle of `value`, less the public classes that will be found wherever they move."""
    from torchslice.compat.modules import public_class
    from torchslice.compat.names import CLASSES

    found = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            listed = name in CLASSES.get(module.removeprefix("torchslice."), "").split()
            if name == "getattr" or (module.startswith("torchslice") and not (listed and public_class(module, name))):
                found.add(f"{module}.{name}")
            return super().find_class(module, name)

    Listing(io.BytesIO(pickle.dumps(value))).load()
    return found


def assert_same_draws(sampler, *others):
    for _ in range(3):
        trace = sampler.step()
        for other in others:
            torch.testing.assert_close(other.step(), trace, rtol=0, atol=0)
            assert torch.equal(other.state.labels, sampler.state.labels)


def case_of(version, name):
    return RELEASES[version]["cases"][name], data_of(name, pd.DataFrame(RELEASES[version]["table"]))


@pytest.mark.parametrize(("version", "name"), STORED)
def test_a_stored_sampler_goes_on_as_its_state_dict_does(version, name):
    case, data = case_of(version, name)
    sampler = opened(case["sampler"])
    assert torch.equal(sampler.state.labels, opened(case["state"]).labels)
    restored = ts.Sampler(opened(case["model"]), data, chains=2, **case["options"])
    restored.load_state_dict(torch.load(io.BytesIO(case["state_dict"]), weights_only=True))
    assert_same_draws(restored, sampler)
    for each in (restored, sampler):
        each.set_data(data)
    assert_same_draws(restored, sampler)
    rows = data if name == "tensors" else data[:4]
    assert torch.equal(sampler.mixture().log_prob(rows), restored.mixture().log_prob(rows))


@pytest.mark.parametrize(("version", "name"), STORED)
def test_a_stored_posterior_and_module_give_their_densities(version, name):
    case, data = case_of(version, name)
    rows, posterior = data if name == "tensors" else data[:4], opened(case["posterior"])
    assert posterior.log_density(rows).tolist() == pytest.approx(case["log_density"], abs=1e-3)
    assert opened(case["module"]).log_prob(rows).tolist() == pytest.approx(case["log_density"], abs=1e-3)
    assert posterior.profiles().query("kind == 'share'")["size"].sum() == posterior.labels.shape[2]


@pytest.mark.parametrize(("version", "name"), STORED)
def test_stored_objects_need_no_internal_class_and_name_none_when_stored_again(version, name):
    case, _ = case_of(version, name)
    assert_same_draws(opened(case["sampler"]), opened(case["sampler"], WithoutInternals))
    kinds = ["sampler", "state", "model", "module", "posterior"]
    assert internal_names([opened(case[kind], WithoutInternals) for kind in kinds]) == set()


@pytest.mark.parametrize(
    "content", [content for release in RELEASES.values() for content in release["estimators"]], ids=lambda _: ""
)
def test_a_stored_estimator_predicts_and_fits_again(content):
    from sklearn.base import clone

    estimator, X = pickle.loads(content), TABLE[["a", "b", "job"]]
    assert estimator.predict(X).shape == clone(estimator).fit(X, TABLE.y).predict(X).shape == (ROWS,)
    assert internal_names(WithoutInternals(io.BytesIO(content)).load()) == set()
    del estimator.max_minutes  # as if it were a later argument
    assert pickle.loads(pickle.dumps(estimator)).max_minutes == type(estimator)().max_minutes


@pytest.mark.parametrize("name", ["default", "tensors", "inferred"])
def test_a_new_sampler_is_copied_and_pickled_as_plain_data(name, tmp_path):
    model, options = (ts.Model.infer(TABLE, outcome="ill"), {}) if name == "inferred" else cases()[name]
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    codes = 2 * data_of("tensors", TABLE)["x"].requires_grad_()  # as an encoder gives them
    sampler = ts.Sampler(model, {"x": codes} if name == "tensors" else tmp_path / "table.csv", chains=2, **options)
    (tmp_path / "table.csv").unlink()
    sampler.warmup(6)
    sampler.set_data({"x": codes + 1} if name == "tensors" else TABLE.assign(a=TABLE.a + 1))
    sampler.epoch = 3
    assert internal_names([sampler, sampler.mixture(), sampler.state]) == set()
    twins = [copy.deepcopy(sampler), pickle.loads(pickle.dumps(sampler)), opened(saved(sampler))]
    assert [twin.epoch for twin in twins] == [3] * 3
    assert_same_draws(sampler, *twins)


def test_a_sampler_with_frequencies_is_that_of_the_expanded_table_and_pickles():
    model, table = ts.Model(ts.Gaussian(["a", "c"])), TABLE.assign(copies=[0, 1, 3] * (ROWS // 3))
    sampler = ts.Sampler(model, table, chains=2, frequencies="copies")
    expanded = ts.Sampler(model, table.loc[table.index.repeat(table.copies)], chains=2)
    torch.testing.assert_close(sampler.step(), expanded.step(), rtol=0, atol=0)
    assert torch.equal(sampler.state.labels[:, 1::3], expanded.state.labels[:, ::4])
    assert (sampler.state.labels[:, ::3] == -1).all() and internal_names(sampler) == set()
    assert sampler.mixture(table.ill).assign(table).shape == (ROWS, 2)
    twin = copy.deepcopy(sampler)
    for each in (sampler, twin):
        each.set_data(table.assign(a=table.a + 1))
    assert_same_draws(sampler, twin)


def test_an_internal_name_in_a_pickle_is_noticed():
    from torchslice.options import Options

    assert internal_names([ts.Gaussian("x"), Options()]) == {f"{Options.__module__}.Options"}


def test_every_former_name_resolves_and_no_other_does():
    from torchslice.compat.modules import public_class
    from torchslice.compat.names import CLASSES

    for module, names in CLASSES.items():
        former = importlib.import_module(f"torchslice.{module}")
        for name in names.split():
            assert isinstance(kind := getattr(former, name), type)
            assert public_class(former.__name__, name) in (kind, None)
        assert not hasattr(former, "Absent")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("torchslice.schemes.absent")
    with pytest.raises(TypeError, match="internal to an earlier"):
        importlib.import_module("torchslice.engine").Engine()
