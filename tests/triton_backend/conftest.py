"""Kernels run in Triton's interpreter, which `tests/conftest.py` switches on where there is no GPU."""

import importlib.util

import pytest

if importlib.util.find_spec("triton") is None:
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture(autouse=True)
def quick_interpreter():
    from tests.triton_backend import harness

    with harness.patching_once():
        yield
