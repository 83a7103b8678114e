"""No cluster forms on an inactive column, so no warning says that one will."""

import warnings

import numpy as np
import pytest

import torchslice as ts

RNG = np.random.default_rng(0)
X = RNG.normal(size=400)
COLUMNS = {"ties": RNG.integers(0, 5, 400) * 1.0, "skew": np.exp(1.5 * RNG.normal(size=400))}


def said(column, active):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ts.Sampler(ts.Model(ts.Gaussian("x"), ts.Gaussian("z", active=active)), {"x": X, "z": column}, chains=1)
    return " ".join(str(each.message) for each in caught if each.category is ts.DataWarning)


@pytest.mark.parametrize("name", COLUMNS)
def test_ties_and_skew_matter_only_in_an_active_column(name):
    assert "'z'" in said(COLUMNS[name], active=True) and not said(COLUMNS[name], active=False)


def test_a_wild_value_still_distorts_a_profile():
    column = np.append(X[:0:-1], 9999.0)
    assert "distorts its cluster's profile" in said(column, active=False)
    assert "hide the clusters" in said(column, active=True)
