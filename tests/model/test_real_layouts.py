"""Layouts of public tables that resemble dummies, copies or identifiers, and some that are so under other names."""

import numpy as np
import pandas as pd
import pytest

import torchslice as ts
from tests.model.test_table_shapes import covariates, doubts, joint


def test_questions_put_to_different_people_are_not_dummies():
    rng = np.random.default_rng(0)
    woman, yes = rng.random(600) < 0.5, (rng.random(600) < 0.4).astype(float)
    frame = pd.DataFrame({"had_smear": np.where(woman, yes, np.nan), "had_psa": np.where(woman, np.nan, yes)})
    assert joint(frame) == [] and doubts(frame, ts.Model(ts.Categorical("had_*"))) == ""
    never = rng.random(600) < 0.2
    assert joint(pd.DataFrame({"smoked_never": never, "smoked_daily": np.where(never, np.nan, yes)})) == []


def test_dummies_with_missing_cells_are_still_joined():
    rng = np.random.default_rng(0)
    frame = pd.get_dummies(pd.DataFrame({"job": rng.choice(list("abc"), 600)}), dtype=float)
    frame[:300] = np.nan
    assert joint(frame.mask(rng.random(frame.shape) < 0.03)) == [set(frame)]


@pytest.mark.parametrize("odd", ["207a", np.inf])
def test_an_odd_cell_in_an_unused_identifier_does_not_stop_a_fit(odd):
    frame = pd.DataFrame({"subject": [*range(100, 140), odd] * 3, "x": np.random.default_rng(0).normal(size=123)})
    found = doubts(frame, ts.Model(ts.Gaussian("x")))
    if odd == "207a":
        assert "41 values in 123 rows" in found and covariates(ts.Model.infer(frame)) == ["x"]


def panel(unit="Chick", occasion="Time"):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({unit: np.arange(300) // 6 + 1, occasion: np.arange(300) % 6, "mass": rng.normal(size=300)})
    return frame.sample(285, random_state=0)


def test_the_subjects_of_a_panel_are_found_under_any_name():
    assert "'Chick' repeats: it has 50 values in 285 rows" in doubts(panel())
    assert doubts(panel("week", "day")) == doubts(panel("row", "column")) == ""
    assert doubts(panel("percentile").assign(Time=np.random.default_rng(0).integers(6, size=285))) == ""


def test_times_that_tie_by_chance_are_no_identifier():
    seconds = np.random.default_rng(0).integers(1000, 3000, 800)
    frame = pd.DataFrame({"pace": [f"{each // 60}:{each % 60:02d}" for each in seconds], "minutes": seconds / 60})
    assert "repeats" not in doubts(frame)


def test_measurements_that_step_together_in_some_rows_are_no_copies():
    rng = np.random.default_rng(0)
    born, life = rng.integers(1840, 1960, 3000), rng.normal(70, 15, 3000).round()
    frame = pd.DataFrame({"born": born, "life": np.minimum(life, 1992 - born), "left": rng.random(3000) < 0.2})
    assert "duplicates" not in doubts(frame)


def test_sparse_numbers_with_no_tie_are_left_out_if_they_are_named_as_labels():
    rng = np.random.default_rng(0)
    names = ["account", "Policy No", "distcod", "district", "income"]
    frame = pd.DataFrame({name: rng.choice(10**6, 200, replace=False) for name in names})
    assert covariates(ts.Model.infer(frame.assign(copy_number=rng.poisson(30, 200)))) == ["income", "copy_number"]
