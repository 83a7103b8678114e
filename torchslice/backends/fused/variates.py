"""Random numbers inside a kernel. A stream is one 64-bit word in an array, seeded from the sampler's generator.

A stream belongs to a piece of work, so the draws do not depend on the threads. Numba's own generators would not do:
its global one belongs to the user, and handing it a numpy generator for each chain costs more than a small sweep.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from torchslice.backends.fused.building import inline, routine

_STEP = 0x9E3779B97F4A7C15


@inline
def branch(key: int, index: int) -> Any:
    """The word at `index` of SplitMix64 (Steele, Lea and Flood 2014) from `key`. It can key more words in turn."""
    bits = np.uint64(key) + np.uint64(index + 1) * np.uint64(_STEP)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def uniform_at(key: int, index: int) -> float:
    """That word as a uniform on (0, 1)."""
    return (float(np.int64(branch(key, index) >> np.uint64(12))) + 0.5) * 2.0**-52


@inline
def uniform(stream: ndarray) -> float:
    key = stream[0]
    stream[0] = key + np.uint64(_STEP)
    return uniform_at(key, 0)


@inline
def normal(stream: ndarray) -> float:
    """By the ratio of uniforms, with the quadratic bounds of Leva (1992), which nearly always spare the logarithm."""
    while True:
        u, v = uniform(stream), 1.7156 * (uniform(stream) - 0.5)
        x, y = u - 0.449871, abs(v) + 0.386595
        bound = x * x + y * (0.196 * y - 0.25472 * x)
        if bound < 0.27597 or (bound <= 0.27846 and v * v <= -4 * u * u * math.log(u)):
            return v / u


@routine
def log_gamma(stream: ndarray, shape: float) -> float:
    """The log of a Gamma(shape, 1), by Marsaglia and Tsang (2000). It is finite for any shape above 0."""
    boost = math.log(uniform(stream)) / shape if shape < 1 else 0.0
    d = shape + (2 / 3 if shape < 1 else -1 / 3)
    if not d < math.inf:
        return math.nan
    c = 1 / math.sqrt(9 * d)
    while True:
        x, u = normal(stream), uniform(stream)
        root = 1 + c * x
        v, square = root * root * root, x * x
        if v > 0 and (u < 1 - 0.0331 * square * square or math.log(u) < square / 2 + d * (1 - v + math.log(v))):
            return math.log(d * v) + boost
