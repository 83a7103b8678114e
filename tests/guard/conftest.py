import pytest
import torch

from torchslice.backends import first_use
from torchslice.options import BACKENDS


@pytest.fixture(autouse=True)
def cache(monkeypatch, tmp_path):
    """Each test begins with no verdict, in the process or on the disk."""
    monkeypatch.setattr(first_use, "FAULTS", {})
    monkeypatch.setattr(first_use, "cache_folder", lambda: tmp_path / "cache")
    return tmp_path / "cache"


@pytest.fixture
def guarded(monkeypatch):
    """Names a class of `suspects.py` as the guarded back end `suspect`. By default it has passed its first use."""

    def name(backend_class, passed=True, packages=()):
        monkeypatch.setitem(BACKENDS, "suspect", f"tests.guard.suspects:{backend_class}")
        monkeypatch.setitem(first_use.GUARDED, "suspect", packages)
        for dtype in (torch.float32, torch.float64) if passed else ():
            first_use.FAULTS["suspect", torch.device("cpu"), dtype] = None

    return name
