import gc
import os
from pathlib import Path

import pytest
import torch

from tests.backends import using
from torchslice.backends import choice, first_use

# Workers of pytest-xdist share the cores, and threads that wait for one another waste them.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

if not torch.cuda.is_available():  # Triton reads this when it is first imported
    os.environ["TRITON_INTERPRET"] = "1"

gc.set_threshold(50_000)  # a collection may walk through all the objects of torch, Numba and matplotlib


SLOW_FILES = {
    "cli/test_commands",
    "cli/test_lines",
    "covariates/test_awkward_columns",
    "data/test_times",
    "kernels/test_compiling",
    "kernels/test_forms",
    "mcmc/test_schedule",
    "mcmc/test_search",
    "mcmc/test_wide_search",
    "model/test_inference",
    "model/test_table_shapes",
    "outcomes/test_cut_posterior",
    "outcomes/test_on_a_device",
    "outcomes/test_quantile_prediction",
    "outcomes/test_regression",
    "posterior/test_estimates",
    "posterior/test_predicted_risk",
    "posterior/test_sampled_values",
    "posterior/test_settled",
    "posterior/test_survey_weights",
    "report/test_report",
    "report/test_what_is_shown",
    "run/test_folder",
    "run/test_frequencies",
    "run/test_processes",
    "run/test_until_converged",
    "stored/test_released_objects",
    "test_cuda_standin",
    "test_docs",
    "test_sampler",
    "test_sklearn",
}
"""`scripts/test --quick` leaves out these, any test that is marked slow, and the exact tests but for the mutations."""


def pytest_collection_modifyitems(items):
    for item in items:
        name = item.path.with_suffix("").relative_to(Path(__file__).parent).as_posix()
        if name in SLOW_FILES or (name.startswith("exact/") and name != "exact/test_mutations"):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(params=["numba", "torch"])
def form(request):
    """Runs a test under each back end."""
    with using(request.param):
        yield request.param


@pytest.fixture(autouse=True, scope="session")
def _no_triton_on_the_stand_in(tmp_path_factory):
    """The stand-in for CUDA runs torch's operations only. And no test leaves a verdict in the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        cache = tmp_path_factory.mktemp("cache")
        patch.setattr(first_use, "cache_folder", lambda: cache)
        if not torch.cuda.is_available():
            patch.setitem(choice.DEFAULT_BACKENDS, "cuda", "torch")
        yield
