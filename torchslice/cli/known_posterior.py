"""A table of six rows whose posterior is known exactly, by listing all 203 of their partitions.

The listing uses NumPy alone and shares no code with the samplers, which `torchslice check` holds to it.
"""

import math
from collections.abc import Iterator

import numpy as np
import pyro.distributions as dist

from torchslice.covariates.categorical.block import Categorical
from torchslice.covariates.gaussian.block import Gaussian
from torchslice.covariates.gaussian.priors import NormalInverseWishart
from torchslice.model.model import Model
from torchslice.outcomes.bernoulli import Bernoulli
from torchslice.processes.dirichlet import DirichletProcess

TABLE = {
    "level": np.array([0, 0, 1, 2, 2, 1]),
    "x": np.array([[-1.3, -0.9], [-1.0, np.nan], [-0.4, 0.1], [0.2, 0.6], [1.1, 0.7], [1.4, 1.5]]),
    "y": np.array([0, 0, 1, 0, 1, 1]),
}
_KAPPA, _DF = 0.5, 4.0


def model() -> Model:
    return Model(
        Categorical("level", prior=1.0),
        Gaussian("x", prior=NormalInverseWishart(0.0, _KAPPA, _DF, 1.0)),
        outcome=Bernoulli("y", theta=dist.Normal(0.0, 1.0)),
        process=DirichletProcess(alpha=1.0),
    )


def _partitions(rows: int, labels: tuple[int, ...] = (0,)) -> Iterator[tuple[int, ...]]:
    if len(labels) == rows:
        yield labels
        return
    for label in range(max(labels) + 2):
        yield from _partitions(rows, (*labels, label))


def _log_gaussian(x: np.ndarray) -> float:
    """The marginal likelihood as a product of Student-t predictives. An incomplete row comes last."""
    kappa, df, mean, scale, total = _KAPPA, _DF, np.zeros(2), np.eye(2), 0.0
    for row in sorted(x, key=lambda row: bool(np.isnan(row).any())):
        seen, offset, freedom = ~np.isnan(row), row - mean, df - 1
        spread, half = (scale * (kappa + 1) / kappa)[seen][:, seen], (freedom + seen.sum()) / 2
        total += math.lgamma(half) - math.lgamma(freedom / 2) - np.linalg.slogdet(math.pi * spread)[1] / 2
        total -= half * math.log1p(offset[seen] @ np.linalg.solve(spread, offset[seen]))
        scale = scale + kappa / (kappa + 1) * np.outer(offset, offset)
        kappa, df, mean = kappa + 1, df + 1, mean + offset / (kappa + 1)
    return total


def _log_cluster(rows: np.ndarray) -> float:
    """A cluster's factor in the posterior: its prior weight, and the marginal likelihood of each block."""
    size, counts, events = rows.sum(), np.bincount(TABLE["level"][rows], minlength=3), TABLE["y"][rows].sum()
    categorical = sum(map(math.lgamma, counts + 1)) + math.lgamma(3) - math.lgamma(size + 3)
    theta, weights = np.polynomial.hermite_e.hermegauss(40)
    outcome = weights @ (np.exp(events * theta) / (1 + np.exp(theta)) ** size) / weights.sum()
    return math.lgamma(size) + categorical + _log_gaussian(TABLE["x"][rows]) + math.log(outcome)


def summaries(labels: np.ndarray) -> np.ndarray:
    """For labels `[..., rows]`: whether each pair of rows is together, how many are, and the number of clusters."""
    first, second = np.triu_indices(labels.shape[-1], 1)
    clusters = 1 + (np.diff(np.sort(labels)) > 0).sum(-1, keepdims=True)
    together = labels[..., first] == labels[..., second]
    return np.concatenate([together, together.sum(-1, keepdims=True), clusters], -1)


def exact_summaries() -> np.ndarray:
    """The posterior means of `summaries`."""
    partitions = np.array(list(_partitions(len(TABLE["y"]))))
    weights = np.exp([sum(_log_cluster(labels == k) for k in set(labels)) for labels in partitions])
    return weights @ summaries(partitions) / weights.sum()
