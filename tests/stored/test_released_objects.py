"""What users stored with a release opens in every later one. The stored files must never be written again."""

import json
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchslice as ts

OWN = Path(__file__).with_name("format1_objects")
SAMPLES = sorted((Path(__file__).parents[3] / "shared" / "released").glob("*/expected.json"))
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


@pytest.mark.parametrize("listed", SAMPLES, ids=lambda path: path.parent.name)
def test_the_samples_of_each_release_give_their_values(listed, tmp_path):
    folder, expected = listed.parent, json.loads(listed.read_text())
    table = pd.read_csv(folder / "table.csv")
    for name, values in expected.items():
        (tmp_path / name).mkdir()
        for path in (folder / name).iterdir():
            shutil.copyfile(path, tmp_path / name / path.name)
        stored = ts.load(tmp_path / name)
        assert sums(stored, table) == pytest.approx(values, abs=1e-3)
        draws = stored.trace["clusters"].shape[1]
        longer = ts.resume(tmp_path / name, draws=draws + 2, data=folder / "table.csv")
        assert torch.equal(longer.trace["log_likelihood"][:, :draws], stored.trace["log_likelihood"])
    assert sums(unpickled(folder / "posterior.pickle"), table) == pytest.approx(expected["default"], abs=1e-3)
    module = torch.load(folder / "module.pt", weights_only=False)
    assert module.log_prob(table[:8]).tolist() == pytest.approx(expected["default"][:8], abs=1e-3)
    training = torch.load(folder / "training.pt", weights_only=True)
    state = training.get("sampler", training)
    sampler = ts.Sampler(unpickled(folder / "model.pickle"), table, chains=state["outline"]["chains"])
    sampler.load_state_dict(state)
    assert sampler.step()["log_likelihood"].isfinite().all()
