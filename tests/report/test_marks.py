"""A group can be marked by a missing column, and a joint variable is described once."""

import numpy as np
import pandas as pd
import pytest

import torchslice as ts
from torchslice.posterior.profiles.by_column import ranked_columns
from torchslice.report.marks import marks_of


@pytest.fixture(scope="module")
def fitted():
    rng, group = np.random.default_rng(0), np.arange(300) % 2
    often = 2 * group + rng.integers(2, size=300)
    frame = pd.DataFrame({"often": np.array(list("abcd"))[often], "regular": np.where(often > 1, "yes", "no")})
    frame["pay"] = np.where(rng.random(300) < 0.1 + 0.8 * group, np.nan, rng.normal(size=300))
    frame["age"] = np.where(rng.random(300) < 0.3, np.nan, 8 * group + rng.normal(size=300))
    frame["cost"] = often + rng.normal(size=300) / 2
    model = ts.Model.infer(frame, outcome="cost")
    return frame, group, ts.fit(model, frame, chains=2, warmup=6, draws=10, initial_labels=group)._analysis


def test_a_column_marks_the_group_that_lacks_it_and_no_other(fitted):
    frame, group, analysis = fitted
    marks = marks_of(analysis.described(group), analysis.schema, 4)
    assert f"pay missing ({frame.pay[group == 1].isna().mean():.0%})" in marks[1]
    assert "missing" not in marks[0] and "age missing" not in marks[1]


def test_a_joint_variable_has_one_mark_and_the_cells_that_differ_most(fitted):
    _, group, analysis = fitted
    assert all(
        ("often" in text) != ("regular" in text) for text in marks_of(analysis.described(group), analysis.schema, 4)
    )
    first = ranked_columns(analysis, search=True)[0]
    assert first["columns"] == ["often", "regular"] and [cell["level"] for cell in first["cells"]] == list("abcd")


def test_a_coarse_column_stands_for_a_finer_one_whose_telling_levels_are_too_rare_to_show():
    fine = np.concatenate([np.arange(12).repeat(40), np.arange(12, 22).repeat(6)])
    frame = pd.DataFrame(
        {"fine": [f"f{code}" for code in fine], "coarse": np.array(list("abc"))[(fine // 6).clip(max=2)]}
    )
    frame["x"], noise = np.random.default_rng(0).normal(size=(2, len(fine)))
    frame["cost"] = 5 * (fine >= 12) + noise
    analysis = ts.fit(ts.Model.infer(frame, outcome="cost"), frame, chains=2, warmup=2, draws=4)._analysis
    first = ranked_columns(analysis, search=True)[0]
    assert first["columns"] == ["fine", "coarse"] and first["cells"][-1]["level"] == "c"


def test_numbers_and_numbered_levels_stay_so_beside_words_where_pandas_infers_text():
    rng, group = np.random.default_rng(0), np.arange(120) % 2
    data = {"x": 20 * group + rng.normal(size=120), "job": np.array(["a", "b"])[group], "term": 12 + 12 * group}
    model = ts.Model(ts.Gaussian("x"), ts.Categorical("job"), ts.Categorical("term", active=False))
    analysis = ts.fit(model, data, chains=2, warmup=2, draws=10, initial_labels=group, search=False)._analysis
    with pd.option_context("future.infer_string", True):  # as pandas 3 always does
        profiles = analysis.described(group)
        marks = marks_of(profiles, analysis.schema, 3)[1]
    assert profiles.query("cluster == 1 and kind == 'covariate'").level.tolist() == [None, "a", "b", 12, 24]
    assert "x high (" in marks and "term = 24 (100%)" in marks
