"""No fold is scored on what its fit has seen, and every fit knows every class."""

import numpy as np
import pandas as pd
import pytest

import torchslice as ts
from torchslice.mcmc.problem import Problem
from torchslice.options import Options
from torchslice.posterior.held_out import folds
from torchslice.posterior.profiles.outcome_values import OutcomeValues


def folds_of(frame, family, **options):
    problem = Problem.of(ts.Model(ts.Gaussian(["a", "b"]), outcome=family), frame, Options(**options))
    outcomes = OutcomeValues.of(family, problem.schema["outcome"], problem.table)
    return folds.folds_of(problem.schema, problem.table, outcomes)


def people(rows):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"a": rng.normal(size=rows), "b": rng.normal(size=rows), "y": rng.integers(2, size=rows)})


def test_duplicates_lie_in_one_fold_and_are_scored_once():
    frame = people(200).sample(500, replace=True, random_state=0)
    with pytest.warns(ts.DataWarning, match="duplicates"):
        found = folds_of(frame, ts.outcomes.Bernoulli("y"))
    for training, held in found:
        assert set(frame.index[training]) == set(frame.index) - set(frame.index[held])
        assert training.sum() == (~frame.index.isin(frame.index[held])).sum()
    assert sorted(person for _, held in found for person in frame.index[held]) == sorted(set(frame.index))


def test_copies_under_frequencies_are_different_people():
    found = folds_of(people(100).assign(n=3), ts.outcomes.Bernoulli("y"), frequencies="n")
    assert sum(held.sum() for _, held in found) == 300


def test_a_fit_to_part_of_a_long_table_has_its_rare_classes(monkeypatch):
    monkeypatch.setattr(folds, "MAX_ROWS", 60)
    frame = people(600)
    frame.loc[:4, "y"] = range(-5, 0)
    for training, held in folds_of(frame, ts.outcomes.Categorical("y")):
        assert set(frame.y[training]) == set(frame.y) and held.any() and not (training & held).any()
