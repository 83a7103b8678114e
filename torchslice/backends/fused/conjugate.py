"""One cluster of a conjugate block: its statistics, and the draw of its parameters. All are float64.

The torch forms, with the formulas, are `DirichletFactor` and `InverseWishartPrior` in `covariates/`.
"""

import math

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import inline
from torchslice.backends.fused.variates import log_gamma, normal

_MIN_LOG = -1e4
"""The log of a probability of 0 for any purpose, which still sums safely in float32."""


@inline
def add_moments(moments: ndarray, slot: int, values: ndarray, row: int, sign: float) -> None:
    """Add sign · vvᵀ to the lower triangle of `moments[slot]`, where v is `values[row]`."""
    at, own = np.uintp(slot), np.uintp(row)
    for i in range(values.shape[1]):
        signed = sign * values[own, np.uintp(i)]
        for j in range(i + 1):
            moments[at, np.uintp(i), np.uintp(j)] += signed * values[own, np.uintp(j)]


@inline
def factorise(prior: ndarray, moments: ndarray, slot: int, factor: ndarray) -> None:
    """The lower triangle of `factor` becomes the Cholesky factor of `prior + moments[slot]`."""
    for i in range(len(prior)):
        for j in range(i + 1):
            rest = prior[i, j] + moments[slot, i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = math.sqrt(rest) if i == j else rest / factor[j, j]


@inline
def draw_probabilities(
    stream: ndarray, counts: ndarray, concentration: ndarray, starts: ndarray, slot: int, logs: ndarray
) -> None:
    """Draw `logs[slot]`, the log probabilities of all levels. `starts` says where each column's levels begin."""
    for column in range(len(starts) - 1):
        top, total = -math.inf, 0.0
        for level in range(starts[column], starts[column + 1]):
            logs[slot, level] = log_gamma(stream, counts[slot, level] + concentration[level])
            top = max(top, logs[slot, level])
        for level in range(starts[column], starts[column + 1]):
            total += math.exp(logs[slot, level] - top)
        top += math.log(total)
        for level in range(starts[column], starts[column + 1]):
            logs[slot, level] = max(logs[slot, level] - top, _MIN_LOG)


@inline
def draw_gaussian(stream: ndarray, factor: ndarray, df: float, slot: int, mean: ndarray, root: ndarray) -> None:
    """Draw `mean[slot]` and `root[slot]` from the posterior whose moments have the Cholesky `factor`."""
    dims = mean.shape[1]
    for i in range(dims):  # a line of the Bartlett factor, divided by the factor of the scale
        for j in range(i, -1, -1):
            rest = math.sqrt(2 * math.exp(log_gamma(stream, (df + i + 1 - dims) / 2))) if i == j else normal(stream)
            for k in range(j + 1, i + 1):
                rest -= root[slot, i, k] * factor[k + 1, j + 1]
            root[slot, i, j] = rest / factor[j + 1, j + 1]
        rest = normal(stream)
        for j in range(i):
            rest -= root[slot, i, j] * mean[slot, j]
        mean[slot, i] = rest / root[slot, i, i]
    for i in range(dims):
        mean[slot, i] = (factor[i + 1, 0] + mean[slot, i]) / factor[0, 0]


@inline
def marginalise(mean: ndarray, root: ndarray, slot: int, absent: ndarray, whitening: ndarray, spare: ndarray) -> float:
    """Whiten the cells that are not `absent`, and give the log of their density's constant.

    `whitening` `[dims, 1 + dims]` takes a row [1, x] to a standard normal. Givens rotations move each absent
    cell's column into one line, `spare[slot, cell]`, which is that cell's conditional distribution given
    the observed cells and the later absent ones. Nothing cancels, so the result may be used in float32.
    """
    dims, determinant, constant = len(absent), 1.0, 0.0
    for i in range(dims):
        whitening[i, 0] = 0.0
        for j in range(dims):
            whitening[i, j + 1] = root[slot, i, j] if j <= i else 0.0
            whitening[i, 0] -= whitening[i, j + 1] * mean[slot, j]
    for cell in range(dims):
        if absent[cell]:
            for j in range(dims + 1):
                spare[slot, cell, j], whitening[cell, j] = whitening[cell, j], 0.0
            for i in range(cell + 1, dims):
                upper, lower = spare[slot, cell, cell + 1], whitening[i, cell + 1]
                length = math.sqrt(upper * upper + lower * lower)
                cosine, sine = upper / length, lower / length
                for j in range(i + 2):
                    upper, lower = spare[slot, cell, j], whitening[i, j]
                    spare[slot, cell, j], whitening[i, j] = cosine * upper + sine * lower, cosine * lower - sine * upper
                whitening[i, cell + 1] = 0.0
        else:
            determinant *= whitening[cell, cell + 1] / math.sqrt(2 * math.pi)
        if cell % 8 == 7:  # one logarithm serves several pivots
            constant, determinant = constant + math.log(determinant), 1.0
    return constant + math.log(determinant)


@inline
def draw_absent(stream: ndarray, spare: ndarray, slot: int, absent: ndarray, values: ndarray, row: int) -> None:
    """Draw the `absent` cells of `values[row]`, from the `spare` rows of `marginalise`."""
    for cell in range(len(absent) - 1, -1, -1):
        if absent[cell]:
            values[row, cell + 1], rest = 0.0, normal(stream)
            for j in range(values.shape[1]):
                rest -= spare[slot, cell, j] * values[row, j]
            values[row, cell + 1] = rest / spare[slot, cell, cell + 1]
