"""Draws that will not fit are refused before any sampling."""

import numpy as np
import pytest

import torchslice as ts
from torchslice.run import loop

RNG = np.random.default_rng(0)
DATA = {"x": RNG.normal(size=40), "wide": RNG.normal(size=(40, 300))}


class SamplingBeganError(Exception):
    pass


@pytest.mark.parametrize(("inactive", "keep", "fits"), [(False, None, True), (True, None, False), (True, 3000, True)])
def test_inactive_blocks_count_in_the_draws_that_describe_them(inactive, keep, fits, monkeypatch):
    """A draw describes 20 clusters by 600 numbers of 4 bytes. That is 1.5 GB for two copies of 16,000 draws."""

    def sample(*_):
        raise SamplingBeganError

    monkeypatch.setattr(loop, "memory_of", lambda device: 0.5e9)
    monkeypatch.setattr(loop.Run, "sample", sample)
    model = ts.Model(ts.Gaussian("x"), *[ts.Gaussian("wide", active=False)] * inactive)
    refusal = pytest.raises(ts.InputError, match=r"about 1\.[456] GB.*Lower keep")
    with pytest.raises(SamplingBeganError) if fits else refusal:
        ts.fit(model, DATA, chains=4, draws=4000, keep=keep)
