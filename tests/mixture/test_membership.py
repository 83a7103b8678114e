"""Placing new rows in clusters: from a posterior, from a module, from the command, and on a device."""

import copy
import io
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchslice as ts
from tests import cuda_standin
from tests.studies import QUICK, command, study, study_model
from torchslice.data.simulate import simulate
from torchslice.mixture import membership

GROUPS = np.arange(120) % 3
NEW = study(30, seed=1)
RELEASED = Path(__file__).parents[1] / "stored" / "format1_objects"


@pytest.fixture(scope="module")
def posterior():
    return ts.fit(study_model(), study(), initial_labels=GROUPS, device="cpu", **QUICK)


def test_rows_are_placed_by_their_covariates_alone(posterior):
    chances = posterior.assign(NEW[["colour", "code", "height", "weight"]], GROUPS)
    assert chances.argmax(1).tolist() == GROUPS[:30].tolist() and chances.sum(1).tolist() == pytest.approx([1] * 30)
    assert torch.equal(posterior.assign(NEW.assign(ill="Yes", sex=None), GROUPS), chances)
    assert torch.equal(posterior.assign(NEW), posterior.assign(NEW, posterior.partition()))
    assert torch.equal(pickle.loads(pickle.dumps(posterior)).assign(NEW, GROUPS), chances)


def test_columns_follow_the_numbers_of_any_partition(posterior):
    chances = posterior.assign(NEW, GROUPS)
    torch.testing.assert_close(posterior.assign(NEW, np.array([9, -4, 2])[GROUPS]), chances[:, [1, 2, 0]])
    torch.testing.assert_close(posterior.assign(NEW, GROUPS > 0)[:, 1], chances[:, 1:].sum(1), atol=1e-6, rtol=0)
    with pytest.raises(ts.InputError, match="120 whole numbers"):
        posterior.assign(NEW, GROUPS[:30])


def test_unseen_levels_empty_rows_and_wild_values(posterior):
    with pytest.warns(ts.DataWarning, match="training did not see"):
        unseen = posterior.assign(NEW.assign(colour="teal"), GROUPS)
    assert torch.equal(unseen, posterior.assign(NEW.assign(colour=None), GROUPS))
    empty = posterior.assign({name: [np.nan] for name in NEW}, GROUPS > 0)
    assert empty[0].tolist() == pytest.approx([1 / 3, 2 / 3], abs=0.05)
    wild = posterior.assign(NEW[:3].assign(height=[1e9, -1e30, 1e300]), GROUPS)
    assert wild.sum(1).tolist() == pytest.approx([1] * 3)


def test_chunks_and_batches_change_nothing(posterior, monkeypatch):
    rows = NEW.assign(height=NEW.height.mask(NEW.index % 2 == 0), weight=np.nan)
    whole = posterior.assign(rows)
    monkeypatch.setattr(membership, "_SCORES", 40)
    torch.testing.assert_close(posterior.assign(rows), whole, atol=1e-5, rtol=0)


def test_a_model_with_only_an_outcome_gives_every_row_the_clusters_shares():
    alone = ts.fit(ts.Model(outcome=ts.outcomes.Normal("height")), study(), **QUICK)
    assert alone.assign(NEW, GROUPS > 0)[:, 1].tolist() == pytest.approx([2 / 3] * 30, abs=0.05)


def test_held_out_rows_of_a_benchmark_table_reach_their_true_cluster():
    frame = simulate("mixed", 4000)
    train, test = frame[:3000], frame[3000:]
    model = ts.Model(ts.Categorical("c*"), ts.Gaussian("g*"))
    fitted = ts.fit(model, train, chains=2, warmup=0, draws=4, initial_labels="truth")
    assert (fitted.assign(test, train.truth).argmax(1).numpy() == test.truth).mean() >= 0.99


@pytest.mark.parametrize("diagonal", [False, True])
def test_the_module_agrees_and_is_differentiable_through_a_logarithm(diagonal, monkeypatch):
    monkeypatch.setattr(membership, "_SCORES", 64)
    rng, group = np.random.default_rng(0), np.arange(60) % 2
    data = {"x": np.exp(rng.normal(2 * group[:, None], 1, (60, 2)))}
    model = ts.Model(ts.Gaussian("x", diagonal=diagonal, transform="log", prior="learned"))
    fitted = ts.fit(model, data, dtype="float64", initial_labels=group, chains=2, warmup=0, draws=6)
    module, x = fitted.to_module(group), torch.tensor([[2.0, 3.0], [1.5, 4.0]], dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(module.assign(data), fitted.assign(data, group))
    assert torch.autograd.gradcheck(lambda x: module.assign({"x": x}), x)
    holed = x.where(torch.tensor([[True, False], [True, True]]), torch.nan)
    module.assign({"x": holed})[:, 1].log().sum().backward()
    assert x.grad.isfinite().all() and x.grad[0, 0] != 0 and x.grad[0, 1] == 0


def test_a_sampler_assigns_to_its_first_chain_or_to_a_given_partition():
    sampler = ts.Sampler(study_model(), study(), chains=2, initial_labels=np.stack([(GROUPS + 1) % 3, GROUPS]))
    assert sampler.mixture().assign(study()).argmax(1).tolist() == sampler.state.labels[0].tolist()
    assert sampler.mixture(GROUPS).assign(study()).argmax(1).tolist() == GROUPS.tolist()


def test_a_state_dict_brings_its_partition_and_one_without_still_loads(posterior):
    module, other = posterior.to_module(GROUPS), posterior.to_module(GROUPS > 0)
    released = {name: value for name, value in module.state_dict().items() if name not in ("shares", "assigning_draws")}
    module.load_state_dict(released)
    assert module.assign(NEW).shape == (30, 3)
    module.load_state_dict(other.state_dict())
    assert torch.equal(module.assign(NEW), other.assign(NEW))
    module.load_state_dict(released | {"weights": released["weights"] / 2})
    with pytest.raises(ts.InputError, match="saved without a partition"):
        module.assign(NEW)


def test_the_objects_of_the_first_release():
    table = pd.read_csv(RELEASED / "table.csv", keep_default_na=False)
    stored = pickle.loads((RELEASED / "objects.pickle").read_bytes())["posterior"]
    assert (stored.assign(table).argmax(1) == stored.partition()).float().mean() > 0.9
    with pytest.raises(ts.InputError, match="Make it again"):
        torch.load(RELEASED / "module.pt", weights_only=False).assign(table)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A run with no outcome, whose first row was dropped."""
    folder, frame = tmp_path_factory.mktemp("membership"), study()
    frame.loc[0, "height"] = np.nan
    model = ts.Model(ts.Gaussian(["height", "weight"]))
    ts.fit(model, frame, initial_labels=GROUPS[1:], drop_missing="any", out=folder / "run", **QUICK)
    NEW.to_csv(folder / "new.csv", index=False)
    return folder


def test_the_command_numbers_the_clusters_as_the_run_folder_does(folder, tmp_path, capsys):
    def predicted():
        assert command("predict", run, folder / "new.csv") == 0
        printed = capsys.readouterr()
        return pd.read_csv(io.StringIO(printed.out)), printed.err

    run = shutil.copytree(folder / "run", tmp_path / "run")
    lines, (first, _) = pd.read_csv(run / "clusters.csv"), predicted()
    assert list(first) == ["cluster", "cluster_probability"] and first.cluster_probability.min() > 0.9
    assert first.cluster.tolist() == lines.cluster[3:33].tolist()
    lines.assign(cluster=9 - lines.cluster, group=lines.cluster // 2)[::-1].to_csv(run / "clusters.csv", index=False)
    renumbered, _ = predicted()
    assert renumbered.cluster.equals(9 - first.cluster) and renumbered.group.equals(first.cluster // 2)
    lines[:50].to_csv(run / "clusters.csv", index=False)
    again, said = predicted()
    assert again.equals(first) and "cannot be read" in said
    (run / "clusters.csv").unlink()
    assert predicted()[0].equals(first)


def test_new_rows_are_scored_on_the_device_of_the_run_if_it_is_present(posterior):
    if reason := cuda_standin.why_unavailable():
        pytest.skip(reason)
    rows = NEW[:6].assign(weight=[np.nan, 69, 60, 60, 69, 60])
    calls = {
        "assign": lambda fitted: fitted.assign(rows, GROUPS),
        "log_density": lambda fitted: fitted.log_density(rows),
        "predict": lambda fitted: fitted.predict(rows).mean,
        "impute": lambda fitted: torch.tensor(fitted.impute(rows).weight),
        "sample": lambda fitted: torch.tensor(fitted.sample(4).weight),
    }
    there = copy.deepcopy(posterior)
    there._analysis.options.device = "cuda:0"
    for name, call in calls.items():
        with cuda_standin.cuda() as log:
            log.ops.clear()
            here = call(posterior)
            assert not log.ops, name
            found = call(there)
            assert log.ops.total() > 30 and found.device.type == "cpu", name
        torch.testing.assert_close(found, here, atol=1e-4, rtol=1e-4)
        assert torch.equal(call(there), here), name  # on a machine with no GPU
    with cuda_standin.cuda():
        sampler = ts.Sampler(study_model(), study(), chains=2, initial_labels=GROUPS)
        for module in (posterior.to_module(GROUPS).to("cuda"), sampler.mixture(), sampler.mixture(GROUPS)):
            chances = module.assign(rows)
            assert chances.device.type == "cuda" and chances.argmax(1).tolist() == GROUPS[:6].tolist()
