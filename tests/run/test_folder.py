"""The run folder: what it holds, and opening and lengthening it."""

import shutil
from pathlib import Path

import filelock
import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchslice as ts
from tests.exact.test_results import expected_losses
from tests.studies import QUICK, assert_same_draws, command, study, study_model
from torchslice.run import loop

OPTIONS = {"chains": 2, "warmup": 30, "keep": 10, "device": "cpu"}
FORMAT_1 = Path(__file__).with_name("format1")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    study().to_csv(folder / "study.csv", index=False)
    return folder, ts.fit(study_model(), folder / "study.csv", draws=15, out=folder / "run", **OPTIONS)


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished[0] / "run", tmp_path / "moved")


def board(folder, chain=0):
    return EventAccumulator(str(folder / "tensorboard" / f"chain-{chain}"), {"scalars": 0}).Reload()


def test_a_moved_folder_loads_whole(finished, run):
    loaded = ts.load(run)
    assert_same_draws(loaded, finished[1])
    assert torch.equal(loaded.predict(study(9, 1)).mean, finished[1].predict(study(9, 1)).mean)
    assert pd.read_csv(run / "clusters.csv").cluster.tolist() == loaded.partition().tolist()
    pd.testing.assert_frame_equal(pd.read_csv(run / "summary.csv", index_col=0), loaded.summary())


def test_tensorboard_has_every_sweep_of_every_chain(finished, run):
    events = board(run, 1)
    moves = {f"acceptance/{name}" for name in ("split", "merge", "theta", "beta")}
    assert {
        "clusters",
        "alpha",
        "log_likelihood",
        "log_partition_posterior",
        "sweeps_per_second",
        "beta/age",
        *moves,
    } <= set(events.Tags()["scalars"])
    assert [event.step for event in events.Scalars("alpha")] == list(range(45))
    assert [event.value for event in events.Scalars("clusters")][30:] == finished[1].trace["clusters"][1].tolist()
    assert events.Tags()["histograms"] == ["cluster_sizes"] and board(run).Tags()["images"] == ["profiles"]
    assert "_hparams_/session_start_info" in events.PluginTagToContent("hparams")


def test_a_lengthened_run_equals_an_unbroken_one_and_its_curves_do_not_fold(run):
    assert_same_draws(ts.resume(run, draws=45), ts.fit(study_model(), study(), draws=45, **OPTIONS))
    assert [event.step for event in board(run).Scalars("log_likelihood")] == list(range(75))
    assert "draws: 45" in (run / "config.yaml").read_text()


MODELS = {
    "flat": study_model(
        process=ts.PitmanYor(alpha=dist.LogNormal(0.1, 0.3), discount=0.1),
        outcome=ts.outcomes.Weibull("age", event="ill", shape=2.0),
    ),
    "blocks": ts.Model(
        ts.Gaussian(
            ["height", "weight"],
            prior=ts.MeanPrecision(
                dist.MultivariateNormal(torch.tensor([1600.0, 60.0]), scale_tril=torch.eye(2) * 99.9),
                dist.Exponential(30.0),
            ),
        ),
        ts.Categorical(
            ["code", "sex"],
            prior={"sex": dist.Dirichlet(torch.tensor([0.1, 2.0]))},
            levels={"sex": ["m", "f"]},
            select=True,
        ),
        outcome=ts.outcomes.Bernoulli("ill", positive="No", theta=dist.Normal(0.1, 1.0)),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_written_config_gives_the_same_draws(finished, tmp_path, name, no_report):
    first = ts.fit(
        MODELS[name],
        finished[0] / "study.csv",
        initial_labels=np.arange(120) % 4,
        seed=7,
        device="cpu",
        out=tmp_path / "a",
        **QUICK,
    )
    assert command("fit", tmp_path / "a" / "config.yaml", "--out", tmp_path / "b") == 0
    assert_same_draws(first, ts.load(tmp_path / "b"))


def test_a_model_with_code_and_a_table_from_memory_must_be_passed_again(tmp_path, no_report):
    model = study_model(process=ts.PoissonKingman(0.3, lambda t: -t))
    ts.fit(model, study(), out=tmp_path, **QUICK)
    with pytest.raises(ts.InputError, match="model="):
        ts.load(tmp_path)
    with pytest.raises(ts.InputError, match="not the run's model"):
        ts.load(tmp_path, model=study_model())
    with pytest.raises(ts.InputError, match="data="):
        ts.resume(tmp_path, model=model)
    assert ts.resume(tmp_path, model=model, data=study(), draws=14).trace["total_mass"].shape == (2, 14)


def test_refusals_overwrite_nothing(run):
    def contents():
        return {path: path.read_bytes() for path in run.rglob("*") if path.is_file() and path.name != ".lock"}

    before = contents()
    with pytest.raises(ts.InputError, match=r"already holds a run.*torchslice resume"):
        ts.fit(study_model(), study(), out=run)
    with pytest.raises(ts.InputError, match="has changed"):
        ts.resume(run, draws=20, data=study().assign(age=lambda frame: frame.age[::-1].to_numpy()))
    with pytest.raises(ts.InputError, match="already has 15 draws"):
        ts.resume(run, draws=5)
    with filelock.FileLock(run / ".lock"), pytest.raises(ts.InputError, match="Another process"):
        ts.resume(run, draws=20)
    assert contents() == before


class Payload:
    def __reduce__(self):
        return print, ("code ran",)


@pytest.mark.parametrize("damage", ["truncated", "flipped", "newer", "code", "absent"])
def test_a_bad_checkpoint_gives_a_message(run, damage, capsys):
    path = run / "checkpoint.pt"
    message = {"newer": "format 2.*Upgrade", "absent": "not a run folder"}.get(damage, "truncated or damaged")
    content = path.read_bytes()
    if damage in ("newer", "code"):
        torch.save(torch.load(path) | ({"format": 2} if damage == "newer" else {"schema": Payload()}), path)
    elif damage == "absent":
        path.unlink()
    else:
        path.write_bytes(content[:-99] if damage == "truncated" else content.replace(b"chains", b"chainz", 1))
    with pytest.raises(ts.InputError, match=message):
        ts.load(run)
    assert "code ran" not in capsys.readouterr().out


@pytest.mark.parametrize("scheme", ["anchored", "blocked"])
def test_a_run_resumes_from_a_checkpoint_at_any_stage_of_the_search(tmp_path, monkeypatch, scheme, no_report):
    def save_a_copy(run):
        save(run)
        if run.done % 7 == 0:
            shutil.copytree(run.folder, tmp_path / f"at-{run.done}", dirs_exist_ok=True)

    save = loop.Run.save
    with monkeypatch.context() as patch:
        patch.setattr(loop.Run, "save", save_a_copy)
        for name, value in {"_BATCH_SECONDS": 0, "_CHECKPOINT_SECONDS": 0, "_CHECKPOINT_SHARE": 1e9}.items():
            patch.setattr(loop, name, value)
        whole = ts.fit(study_model(), study(), draws=8, scheme=scheme, out=tmp_path / "run", **OPTIONS | {"warmup": 45})
    copies = list(tmp_path.glob("at-*"))
    assert len(copies) == 8
    for copy in copies:
        assert_same_draws(ts.resume(copy, data=study()), whole)


def test_a_stored_run_of_format_1_opens_predicts_and_resumes(tmp_path):
    """The folder was written by the first release. It must never be written again."""
    run = shutil.copytree(FORMAT_1, tmp_path / "run")
    posterior, expected = ts.load(run), pd.read_csv(run / "predictions.csv")
    assert np.allclose(posterior.summary()["mean"], pd.read_csv(run / "summary.csv")["mean"])
    # Two partitions tie for the least expected loss here, so it is the loss that must stay.
    partitions = np.stack([posterior.partition(), pd.read_csv(run / "clusters.csv").cluster])
    found, stored = expected_losses(partitions, posterior.labels.flatten(0, 1).numpy(), "vi")
    assert found == pytest.approx(stored, abs=1e-12)
    # The chance of a new cluster is weighed with fresh random numbers, which may change.
    assert np.allclose(posterior.predict(run / "table.csv").mean, expected["mean"], atol=0.01)
    longer = ts.resume(run, draws=12, data=run / "table.csv")
    assert longer.labels.shape == (2, 3, 30) and torch.equal(longer.trace["beta"][:, :8], posterior.trace["beta"])
