"""Small tables and runs that several test files use."""

import numpy as np
import pandas as pd
import torch

import torchslice as ts
from torchslice.cli.main import main

QUICK = {"chains": 2, "warmup": 10, "draws": 12}


def study(rows=120, seed=0):
    """Three plain groups, with text, continuous columns, an outcome and two fixed effects."""
    rng = np.random.default_rng(seed)
    group = np.arange(rows) % 3
    return pd.DataFrame(
        {
            "colour": np.array(["red", "grün", "None"])[
                np.where(rng.random(rows) < 0.9, group, rng.integers(3, size=rows))
            ],
            "code": np.where(rng.random(rows) < 0.9, 10 * group - 5, 5),
            "height": (1500 + 150 * group + 12 * rng.normal(size=rows)).round(2),
            "weight": (60 + 9 * (group == 1) + rng.normal(size=rows)).round(2),
            "age": rng.integers(20, 80, size=rows),
            "sex": rng.choice(["f", "m"], rows),
            "ill": np.where(rng.random(rows) < np.array([0.1, 0.5, 0.9])[group], "Yes", "No"),
        }
    )


def study_model(**options):
    outcome = ts.outcomes.Bernoulli("ill", fixed_effects=["age", "sex"])
    return ts.Model(
        ts.Categorical(["colour", "code"]), ts.Gaussian(["height", "weight"]), **({"outcome": outcome} | options)
    )


FLAGS = [
    "--categorical",
    "colour",
    "code",
    "--gaussian",
    "height",
    "weight",
    "--outcome",
    "ill",
    "--fixed-effects",
    "age",
    "sex",
]


def command(*words):
    return main([str(word) for word in words])


def assert_same_draws(first, second):
    assert first.trace.keys() == second.trace.keys()
    for name, values in first.trace.items():
        assert torch.equal(values, second.trace[name]), name
    assert torch.equal(first.labels, second.labels)
    assert first.acceptance == second.acceptance


def same_partition(first, second):
    first, second = np.asarray(first), np.asarray(second)
    return bool(((first == first[:, None]) == (second == second[:, None])).all())
