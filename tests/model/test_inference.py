"""`Model.infer` chooses a model, says what it chose, and agrees with the command."""

import pickle

import numpy as np
import pytest

import torchslice as ts
from tests.studies import assert_same_draws, command, study


def table():
    frame, rng = study(), np.random.default_rng(1)
    return frame.assign(id=range(120), income=rng.lognormal(size=120), inches=frame.height / 2.54, same=1)


def test_the_choices_are_made_and_printed():
    model = ts.Model.infer(table(), outcome="ill", fixed_effects="sex", exclude=["co?e"])
    categorical, gaussian = model.blocks
    assert (categorical.columns, categorical.prior) == (("colour",), "learned")
    assert (gaussian.columns, gaussian.prior) == (("height", "weight", "age", "income"), "learned")
    assert (gaussian.transform, gaussian.resolution["age"], gaussian.diagonal) == ({"income": "auto"}, 1, False)
    assert type(model.outcome) is ts.outcomes.Bernoulli and model.outcome.fixed_effects == ("sex",)
    text = str(pickle.loads(pickle.dumps(model)))
    words = ["learned prior", "log scale: income", "age (1)", "id (identifier)", "inches (collinear", "same (constant)"]
    assert [word for word in words if word not in text] == []


def test_a_family_keeps_its_own_columns_out_of_the_covariates():
    family = ts.outcomes.Weibull("age", event="ill", fixed_effects="sex")
    model = ts.Model.infer(study(), outcome=family, fixed_effects=["code"])
    assert [block.columns for block in model.blocks] == [("colour",), ("height", "weight")]
    assert (model.outcome.event, model.outcome.fixed_effects) == ("ill", ("sex", "code"))


def test_missing_codes_are_left_out_of_the_choices():
    frame = table().assign(ill=lambda frame: np.where(frame.index < 9, -9, frame.ill == "Yes"))
    frame["income"] = frame.income.astype(object).mask(frame.index > 85, "?")
    model = ts.Model.infer(frame, outcome="ill", missing=[-9, "?"])
    assert type(model.outcome) is ts.outcomes.Bernoulli and model.blocks[1].transform == {"income": "auto"}


def test_many_columns_for_the_rows_get_a_diagonal_covariance():
    assert ts.Model.infer({"x": np.random.default_rng(0).normal(size=(40, 30))}).blocks[0].diagonal


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed_effects": "age"}, "adjust an outcome"),
        ({"outcome": "il"}, "Did you mean 'ill'"),
        ({"outcome": ["ill"]}, "a column's name or a family"),
        ({"exclude": "*"}, "No column"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.Model.infer(study(), **options)


def test_the_command_fits_the_inferred_model_and_its_config_repeats_it(tmp_path, capsys):
    table().to_csv(path := tmp_path / "table.csv", index=False)
    flags = ["--chains", 2, "--warmup", 10, "--draws", 12]
    assert command("fit", "--data", path, "--outcome", "ill", "--out", tmp_path / "a", *flags) == 0
    assert "log scale, and reported in their own units: income" in capsys.readouterr().out
    fitted = ts.fit(ts.Model.infer(path, outcome="ill"), path, chains=2, warmup=10, draws=12)
    assert_same_draws(ts.load(tmp_path / "a"), fitted)
    assert command("fit", tmp_path / "a" / "config.yaml", "--out", tmp_path / "b") == 0
    assert_same_draws(ts.load(tmp_path / "b"), fitted)
    changes = ["--priors", "fixed", "--exclude", "income"]
    assert command("fit", tmp_path / "a" / "config.yaml", "--out", tmp_path / "c", *changes) == 0
    assert [(block.prior, "income" in block.columns) for block in ts.load(tmp_path / "c").model.blocks] == [
        (1.0, False),
        (None, False),
    ]
