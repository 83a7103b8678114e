"""The five benchmark tables.

Columns are `y` (a binary outcome), `c*` (categorical codes), `g*` (continuous), `w*` (fixed
effects) and `truth`, the cluster that made each row, which is never an input to a model.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchslice.data import limits
from torchslice.errors import InputError, suggest, whole_number


@dataclass(frozen=True)
class Design:
    rows: int
    clusters: int
    categorical: int
    continuous: int
    levels: int = 5
    fixed_effects: int = 5
    flatness: float = 1.0
    """The Dirichlet concentration of each cluster's level probabilities."""


DESIGNS = {
    "categorical": Design(50_000, 20, 100, 0),
    "gaussian": Design(50_000, 20, 0, 30),
    "mixed": Design(30_000, 20, 50, 20),
    "wide": Design(20_000, 10, 1_000, 0, levels=3),
    "cohort": Design(2_639, 12, 6, 0, fixed_effects=13, flatness=0.4),
}


def simulate(name: str, rows: int | None = None, seed: int = 0) -> pd.DataFrame:
    """Weights are Dirichlet(5), intercepts N(0, 1.5²), slopes N(0, 0.3²) and cluster means N(0, I).

    A cluster's covariance is Wishart with 2d degrees of freedom and mean I.
    """
    if name not in DESIGNS:
        raise InputError(f"There is no simulated table {name!r}. {suggest(name, DESIGNS)}")
    design = DESIGNS[name]
    rows = design.rows if rows is None else whole_number("rows", rows, 1)
    if rows > limits.ROWS:
        raise InputError(f"rows is past the limit of {limits.ROWS:,}.")
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    truth = rng.choice(design.clusters, size=rows, p=rng.dirichlet([5.0] * design.clusters))
    effects = rng.standard_normal((rows, design.fixed_effects))
    intercepts, slopes = 1.5 * rng.standard_normal(design.clusters), 0.3 * rng.standard_normal(design.fixed_effects)
    risk = 1 / (1 + np.exp(-intercepts[truth] - effects @ slopes))
    columns = {"y": (rng.random(rows) < risk).astype(np.int8)}
    for index in range(design.categorical):
        edges = rng.dirichlet([design.flatness] * design.levels, size=design.clusters).cumsum(axis=1)[:, :-1]
        columns[f"c{index}"] = (edges[truth] < rng.random((rows, 1))).sum(axis=1, dtype=np.int8)
    if design.continuous:
        columns |= {f"g{index}": values for index, values in enumerate(_continuous(design, truth, rng).T)}
    columns |= {f"w{index}": values for index, values in enumerate(effects.T)}
    return pd.DataFrame(columns | {"truth": truth}).round(5)


def _continuous(design: Design, truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    dims = design.continuous
    values = rng.standard_normal((len(truth), dims))
    for cluster in range(design.clusters):
        spread = rng.standard_normal((2 * dims, dims))
        factor = np.linalg.cholesky(spread.T @ spread / (2 * dims))
        members = truth == cluster
        values[members] = rng.standard_normal(dims) + values[members] @ factor.T
    return values
