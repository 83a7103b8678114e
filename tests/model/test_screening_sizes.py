"""Screening counts whose exposures or trials are very unequal."""

import numpy as np
import pandas as pd
import pytest

import torchslice as ts
from torchslice.model.model import screening_of

FAMILIES = [ts.outcomes.Poisson("y", exposure="people"), ts.outcomes.Binomial("y", trials="people")]


def counties(seed, effect, spread, base):
    """Three cities hold most of the people, and each county's log odds vary by `spread`."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(400, 8))).add_prefix("m")
    people = np.exp(rng.normal(9, 1, 400)).astype(int) * np.where(np.arange(400) < 3, 300, 1)
    eta = base + effect * frame.m2 + spread * rng.normal(size=400)
    return frame.assign(people=people, y=rng.binomial(people, 1 / (1 + np.exp(-eta))))


def ranked(frame, family):
    return [entry["columns"][0] for entry in screening_of(ts.Model.infer(frame, outcome=family))["ranked"]]


@pytest.mark.parametrize("family", FAMILIES, ids=["exposure", "trials"])
@pytest.mark.parametrize(("spread", "base"), [(0.4, -2), (0.0, -9)], ids=["overdispersed", "rare"])
def test_a_few_large_rows_neither_hide_an_effect_nor_make_one(family, spread, base):
    for seed in range(3):
        assert ranked(counties(seed, 0.4, spread, base), family)[:1] == ["m2"]
        assert ranked(counties(seed, 0.0, spread, base), family) == []
