import importlib.util
from pathlib import Path

import numpy as np
import pytest

from torchslice.data.simulate import DESIGNS, simulate

WORKLOADS = Path(__file__).parents[3] / "shared" / "bench" / "workloads.py"


@pytest.mark.skipif(not WORKLOADS.exists(), reason="the tables' definitions are not beside the checkout")
@pytest.mark.parametrize("name", DESIGNS)
def test_the_tables_are_those_of_the_definitions(name):
    spec = importlib.util.spec_from_file_location("workloads", WORKLOADS)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    theirs, ours = module.simulate(module.WORKLOADS[name], 300, 5), simulate(name, 300, 5)
    assert list(theirs) == list(ours) and module.WORKLOADS[name].rows == DESIGNS[name].rows
    assert all(np.allclose(values, ours[column], atol=1e-5) for column, values in theirs.items())


def test_shapes_and_seeds():
    frame = simulate("mixed", 500)
    assert frame.shape == (500, 77) and frame.truth.nunique() == 20 and set(frame.c0) == set(range(5))
    assert frame.equals(simulate("mixed", 500)) and not frame.equals(simulate("mixed", 500, seed=1))
