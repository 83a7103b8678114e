"""One cluster of a conjugate block: its statistics, and the draw of its parameters. All are float64.

The torch forms, with the formulas, are `DirichletFactor`, `InverseWishartPrior` and `InverseGammaPrior` in
`covariates/`. `layout.py` describes the arrays.
"""

import math

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import inline
from torchslice.backends.fused.lanes import SPAN, add_scaled
from torchslice.backends.fused.variates import log_gamma, normal

_MIN_LOG = -1e4
"""The log of a probability of 0 for any purpose, which still sums safely in float32."""


@inline
def add_moments(statistics: ndarray, slot: int, start: int, size: int, values: ndarray, row: int, sign: float) -> None:
    """Add sign · vvᵀ to the moments at `statistics[slot, start]`, where v is the first `size` of `values[row]`."""
    for first in range(0, size, SPAN):
        for line in range(first, size):
            signed = sign * values[np.uintp(row), np.uintp(line)]
            add_scaled(statistics, (slot, start + line * values.shape[1] + first), values, (row, first), signed)


@inline
def factorise(prior: ndarray, moments: ndarray, size: int, stride: int, factor: ndarray) -> None:
    """The lower triangle of `factor` becomes the Cholesky factor of `prior + moments`."""
    for i in range(size):
        for j in range(i + 1):
            rest = prior[i, j] + moments[i * stride + j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(rest) if i == j else rest / factor[j, j]


@inline
def draw_probabilities(
    stream: ndarray, counts: ndarray, concentration: ndarray, starts: ndarray, logs: ndarray
) -> None:
    """Draw the log probabilities of all levels. `starts` says where each column's levels begin."""
    for column in range(len(starts) - 1):
        top, total = -math.inf, 0.0
        for level in range(starts[column], starts[column + 1]):
            logs[level] = log_gamma(stream, counts[level] + concentration[level])
            top = max(top, logs[level])
        for level in range(starts[column], starts[column + 1]):
            total += math.exp(logs[level] - top)
        top += math.log(total)
        for level in range(starts[column], starts[column + 1]):
            logs[level] = max(logs[level] - top, _MIN_LOG)


@inline
def draw_gaussian(stream: ndarray, factor: ndarray, dims: int, df: float, mean: ndarray, root: ndarray) -> None:
    """Draw `mean` and `root` from the posterior whose moments have the Cholesky `factor`."""
    for i in range(dims):
        for j in range(i):
            root[i, j] = normal(stream)
        root[i, i] = math.sqrt(2 * math.exp(log_gamma(stream, (df + i + 1 - dims) / 2)))
        for k in range(i, -1, -1):  # that line of the Bartlett factor, divided by the factor of the scale
            root[i, k] = entry = root[i, k] / factor[k + 1, k + 1]
            for j in range(k):
                root[i, j] -= entry * factor[k + 1, j + 1]
        rest = normal(stream)
        for j in range(i):
            rest -= root[i, j] * mean[j]
        mean[i] = rest / root[i, i]
    for i in range(dims):
        mean[i] = (factor[i + 1, 0] + mean[i]) / factor[0, 0]


@inline
def diagonal_posterior(terms: ndarray, prior: ndarray, cell: int) -> tuple[float, float, float, float]:
    """A column's count, and its posterior's κ, mean and scale, from the sums of a cluster's `terms`."""
    count, kappa = terms[min(2 * len(prior) + cell, len(terms) - 1)], prior[cell, 1]
    total = terms[cell] + kappa * prior[cell, 0]
    mean = total / (count + kappa)
    scatter = terms[len(prior) + cell] + kappa * prior[cell, 0] * prior[cell, 0] - total * mean
    return count, count + kappa, mean, max(scatter, 0.0) + prior[cell, 3]


@inline
def draw_diagonal(stream: ndarray, terms: ndarray, prior: ndarray, parameters: ndarray) -> None:
    for cell in range(len(prior)):
        count, kappa, mean, scale = diagonal_posterior(terms, prior, cell)
        root = math.sqrt(2 * math.exp(log_gamma(stream, (count + prior[cell, 2]) / 2)) / scale)
        parameters[cell, 0], parameters[cell, 1] = mean + normal(stream) / (root * math.sqrt(kappa)), root
