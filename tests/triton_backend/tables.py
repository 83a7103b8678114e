"""Small tables of each kind of block, and states to start from."""

from functools import cache
from unittest import mock

import numpy as np
import pandas as pd

import torchslice as ts
from tests.triton_backend.harness import DEVICE
from torchslice.backends.triton.backend import TritonBackend

SURVEY = {"rows": 100, "levels": (5, 5, 6, 3, 3, 5, 2, 2, 2, 2), "full": (6,), "missing": 0.1}
"""The columns of NHANES, with missing cells."""


@cache
def engine_of(rows, levels=(), full=(), diagonal=0, binned=0, projected=0, missing=0.0, outcome="Bernoulli", **options):
    """A sampler's engine under the torch forms. There is a full block of each size in `full`."""
    rng = np.random.default_rng(0)
    group = rng.integers(4, size=rows)
    columns, blocks = {}, []

    def add(name, values, block):
        values[:, -3:][rng.random(values[:, -3:].shape) < missing] = np.nan
        values[0, : 6 * bool(missing)] = np.nan
        columns.update({f"{name}{at:03}": column for at, column in enumerate(values.T)})
        blocks.append(block)

    def numbers(dims):
        mixing = np.eye(dims) + rng.normal(size=(dims, dims)) / np.sqrt(dims)
        return rng.normal(size=(rows, dims)) @ mixing + 2 * rng.normal(size=(4, dims))[group] / np.sqrt(dims)

    for name, dims in zip("xyz", full, strict=False):
        add(name, numbers(dims), ts.Gaussian(f"{name}*", prior="learned"))
    if levels:
        codes = np.where(
            rng.random((rows, len(levels))) < 0.3, group[:, None], rng.integers(999, size=(rows, len(levels)))
        )
        declared = {f"c{at:03}": size for at, size in enumerate(levels)}
        add("c", (codes % levels).astype(float), ts.Categorical("c*", prior="learned", levels=declared))
    if diagonal:
        add("d", numbers(diagonal), ts.Gaussian("d*", diagonal=True, prior="learned"))
    if binned:
        add("b", numbers(binned).clip(0), ts.Binned("b*", prior="learned"))
    if projected:
        add("p", numbers(projected + 4), ts.Gaussian("p*", components=projected, prior="learned"))
    response = rng.poisson(0.5 + group / 2).clip(0, 1 if outcome == "Bernoulli" else 3).astype(float)
    if outcome == "Poisson":  # so large that float32 would lose a nat
        response = rng.poisson(1e6, rows).astype(float)
    response[1] = np.nan
    frame = pd.DataFrame(columns | {"w": rng.integers(3, size=rows), "ill": response})
    model = ts.Model(*blocks, outcome=getattr(ts.outcomes, outcome)("ill", fixed_effects="w") if outcome else None)
    sampler = ts.Sampler(model, frame, device=DEVICE, backend="torch", **{"chains": 2, "initial_clusters": 5} | options)
    sampler.step()
    return sampler._engine


def on_triton(likelihood):
    return mock.patch.multiple(likelihood, backend=TritonBackend(DEVICE), _whole_steps=None)


def steps_of(likelihood, state):
    with on_triton(likelihood):
        return likelihood.whole_steps("inner_sweeps", state), likelihood.terms(state)
