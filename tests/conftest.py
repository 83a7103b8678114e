import gc
import os

import pytest
import torch

from tests.backends import using

# Workers of pytest-xdist share the cores, and threads that wait for one another waste them.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

gc.set_threshold(50_000)  # a collection may walk through all the objects of torch, Numba and matplotlib


@pytest.fixture(params=["numba", "torch"])
def form(request):
    """Runs a test under each back end."""
    with using(request.param):
        yield request.param
