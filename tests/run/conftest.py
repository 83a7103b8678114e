import numpy as np
import pytest

from torchslice.run import driver


@pytest.fixture
def no_report(monkeypatch):
    """Drawing the report takes longer than a small fit."""
    monkeypatch.setattr(driver, "write_results", lambda *_: np.zeros((2, 2, 3), dtype=np.uint8))
