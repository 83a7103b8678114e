"""What users stored with a release opens in every later one. The stored files must never be written again."""

import json
import os
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchslice as ts

OWN = Path(__file__).with_name("format1_objects")
SHARED = Path(os.environ.get("TORCHSLICE_RELEASED", Path(__file__).parents[3] / "shared" / "released"))
SAMPLES = {path.parent: json.loads(path.read_text()) for path in sorted(SHARED.glob("*/expected.json"))}
RUNS = [folder / name for folder, expected in SAMPLES.items() for name in expected if (folder / name).is_dir()]
EXPECTED = json.loads((OWN / "expected.json").read_text())
TABLE = pd.read_csv(OWN / "table.csv", keep_default_na=False)
COVARIATES = TABLE.drop(columns="ill")[:4]


def unpickled(path):
    return pickle.loads(path.read_bytes())


def test_a_pickled_posterior_with_its_cached_answers_opens_and_pickles_again():
    stored = unpickled(OWN / "objects.pickle")
    for posterior in (stored["posterior"], pickle.loads(pickle.dumps(stored["posterior"]))):
        assert posterior.log_density(COVARIATES).tolist() == pytest.approx(EXPECTED["log_density"], abs=1e-4)
        assert posterior.partition().tolist() == EXPECTED["partition"] and not posterior.converged
        assert torch.allclose(posterior.predict(TABLE).mean, stored["prediction"].mean, atol=0.01)
        errors = posterior.diagnostics().error  # three kept draws a chain are too few to judge the predictions
        assert errors["alpha"] > 0 and errors.isna()["predictions"]
        assert set(posterior.profiles().kind) >= {"share", "risk", "covariate"}


def test_a_saved_module_opens():
    module = torch.load(OWN / "module.pt", weights_only=False)
    assert module.log_prob(COVARIATES).tolist() == pytest.approx(EXPECTED["log_density"], abs=1e-4)


def test_a_state_dict_continues_under_a_pickled_model():
    sampler = ts.Sampler(unpickled(OWN / "objects.pickle")["model"], TABLE, chains=2)
    sampler.load_state_dict(torch.load(OWN / "sampler.pt", weights_only=True))
    assert sampler.state.labels.tolist() == EXPECTED["sampler_labels"]
    assert sampler.step()["log_likelihood"].isfinite().all()


def sums(posterior, table):
    totals = [posterior.trace["log_likelihood"].sum(), posterior.labels.sum()]
    return posterior.log_density(table[:8]).tolist() + [float(total) for total in totals]


@pytest.mark.parametrize("run", RUNS, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_released_run_loads_reports_predicts_and_resumes(run, tmp_path):
    data = run.parent / "table.csv"
    table = pd.read_csv(data)
    for path in run.iterdir():
        shutil.copyfile(path, tmp_path / path.name)
    stored = ts.load(tmp_path)
    assert sums(stored, table) == pytest.approx(SAMPLES[run.parent][run.name], abs=1e-3)
    assert "<svg" in (page := stored.report(tmp_path / "report.html").read_text()) or "<img" in page
    assert stored.model.outcome is None or stored.predict(table[:8]).mean.isfinite().all()
    draws = stored.trace["clusters"].shape[1]
    longer = ts.resume(tmp_path, draws=draws + 2, data=data)
    assert torch.equal(longer.trace["log_likelihood"][:, :draws], stored.trace["log_likelihood"])


@pytest.mark.parametrize("folder", SAMPLES, ids=lambda path: path.name)
def test_the_released_objects_give_their_values(folder):
    table, expected = pd.read_csv(folder / "table.csv"), SAMPLES[folder]["default"]
    assert sums(unpickled(folder / "posterior.pickle"), table) == pytest.approx(expected, abs=1e-3)
    module = torch.load(folder / "module.pt", weights_only=False)
    assert module.log_prob(table[:8]).tolist() == pytest.approx(expected[:8], abs=1e-3)
    if (folder / "estimator.pickle").exists():
        estimator, chances = unpickled(folder / "estimator.pickle")
        assert estimator.predict_proba(table[["job", "g0", "g1", "age"]][:8]) == pytest.approx(chances, abs=0.01)


@pytest.mark.parametrize("folder", SAMPLES, ids=lambda path: path.name)
def test_a_released_sampler_and_its_state_dict_go_on_alike(folder):
    training = torch.load(folder / "training.pt", weights_only=True)
    state, table = training.get("sampler", training), pd.read_csv(folder / "table.csv")
    restored = ts.Sampler(unpickled(folder / "model.pickle"), table, chains=state["outline"]["chains"])
    restored.load_state_dict(state)
    whole = torch.load(folder / "sampler.pt", weights_only=False)
    for _ in range(3):
        # The states in the first release's two files differ by float32 rounding.
        torch.testing.assert_close(whole.step(), restored.step(), rtol=1e-5, atol=1e-7)
