"""The log likelihood of a normal or negative binomial outcome at nearby dispersions. See `kernels/glm.py`."""

import math

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import kernel, routine
from torchslice.backends.fused.glm import row_terms
from torchslice.backends.fused.lanes import LANES, if_less, load_some, store, zeros
from torchslice.kernels.glm import NORMAL

_COMMON_COUNTS = 256
"""Counts below this are tallied, so that each takes one log gamma function in all."""


@routine
def _log_rising(count: float, size: float) -> float:
    """The part of a negative binomial's constant that depends on its `size`."""
    return math.lgamma(count + size) - math.lgamma(size) - count * math.log(size)


@kernel
def sum_at_dispersions(
    low: int, high: int, kind: int, fields: ndarray, eta: ndarray, values: ndarray, out: ndarray
) -> None:
    """For a range of chains, up to a constant. `values` are log dispersions, and `fields` are at the middle one."""
    rows, points, lanes = eta.shape[1], values.shape[1], np.empty(LANES)
    for chain in range(low, high):
        tally, present = np.zeros(_COMMON_COUNTS), 0
        for row in range(rows):
            present += fields[chain, 1, row] > 0
        for row in range(0 if kind == NORMAL else rows):
            count = fields[chain, 0, row]
            if count < _COMMON_COUNTS:
                tally[int(count)] += 1
            else:
                for point in range(points):
                    out[chain, point] += _log_rising(count, math.exp(-values[chain, point]))
        for point in range(points):
            step, total = values[chain, point] - values[chain, points // 2], zeros(eta)
            size, precision = math.exp(-values[chain, point]), math.exp(-2 * step)
            for row in range(0, rows, LANES):
                y, weight = (
                    load_some(fields, (chain, 0, row), rows - row),
                    load_some(fields, (chain, 1, row), rows - row),
                )
                shift = zeros(eta) if kind == NORMAL else load_some(fields, (chain, 3, row), rows - row) + step
                weight = weight * precision if kind == NORMAL else if_less(zeros(eta), weight, y + size, 0.0)
                total += row_terms(kind, load_some(eta, (chain, row), rows - row), y, weight, shift)[0]
            store(lanes, (0,), total)
            for lane in range(LANES):
                out[chain, point] += lanes[lane]
            if kind == NORMAL:
                out[chain, point] -= step * present
            for common in range(1, _COMMON_COUNTS):
                if tally[common]:
                    out[chain, point] += tally[common] * _log_rising(float(common), size)
