"""New rows that lack a fixed effect."""

import pytest

import torchslice as ts
from tests.studies import study


@pytest.fixture(scope="module")
def posterior():
    model = ts.Model(ts.Categorical("colour"), outcome=ts.outcomes.Bernoulli("ill", fixed_effects=["age", "sex"]))
    return ts.fit(model, study(40), chains=1, warmup=2, draws=2, inner_sweeps=0)


@pytest.mark.parametrize("method", ["predict", "log_density", "impute"])
def test_the_message_names_what_is_lacking_and_why_it_is_needed(posterior, method):
    rows = study(4).assign(colour=["red", "red", None, "red"])
    with pytest.raises(ts.InputError, match=r"no column 'age', 'sex' in the data\. The outcome 'ill' depends on"):
        getattr(posterior, method)(rows.drop(columns=["age", "sex"]))
    with pytest.raises(ts.InputError, match="'age' is missing in row 4 of") as caught:
        getattr(posterior, method)(rows.assign(age=[30, 40, 50, None]))
    assert "drop_missing" not in str(caught.value)


def test_answers_about_the_covariates_need_no_fixed_effects(posterior):
    rows = study(4).drop(columns="ill").assign(colour=["red", "red", None, "red"])
    bare = rows[["colour"]]
    assert posterior.assign(bare).equal(posterior.assign(rows))
    assert posterior.log_density(bare).equal(posterior.log_density(rows))
    assert posterior.impute(bare).colour.equals(posterior.impute(rows).colour)
