"""Random numbers in float64 inside a kernel, for draws by rejection, which cannot be given their noise in advance.

Philox maps a `key` and four counters to random bits, and keeps no state. Two counters say which number of a tile is
meant: its `slot`, and its `lane` within that slot. The others are the attempt, and what the bits are for.
"""

import math

import triton
import triton.language as tl

_TWO_PI = tl.constexpr(2 * math.pi)
_MAX_ATTEMPTS = tl.constexpr(64)
"""Each succeeds with a chance above 0.95. The bound only keeps a shape that is not finite from hanging the device."""
_FOR_NORMAL, _FOR_PROPOSAL, _FOR_DECISION = map(tl.constexpr, range(3))


@triton.jit
def _uniform_from(high: tl.tensor, low: tl.tensor) -> tl.tensor:
    bits = (high.to(tl.uint64) << 20) | (low.to(tl.uint64) >> 12)
    return (bits.to(tl.float64) + 0.5) * 2.0**-52


@triton.jit
def _two_uniforms(key: tl.tensor, slot: tl.tensor, lane: tl.tensor, attempt: int, purpose: tl.constexpr) -> tuple:
    """On (0, 1), of 52 bits each. Triton's own `rand` has only those of float32."""
    slot, lane = tl.broadcast(slot.to(tl.int32), lane.to(tl.int32))
    a, b, c, d = tl.philox(key, slot, lane, tl.zeros_like(lane) + attempt, tl.zeros_like(lane) + purpose)
    return _uniform_from(a, b), _uniform_from(c, d)


@triton.jit
def _box_muller(key: tl.tensor, slot: tl.tensor, lane: tl.tensor, attempt: int, purpose: tl.constexpr) -> tl.tensor:
    radius, angle = _two_uniforms(key, slot, lane, attempt, purpose)
    return tl.sqrt(-2 * tl.log(radius)) * tl.cos(angle * _TWO_PI)


@triton.jit
def normal(key: tl.tensor, slot: tl.tensor, lane: tl.tensor) -> tl.tensor:
    """It is independent of the `log_gamma` of the same slot and lane."""
    return _box_muller(key, slot, lane, 0, _FOR_NORMAL)


@triton.jit
def log_gamma(key: tl.tensor, slot: tl.tensor, lane: tl.tensor, shape: tl.tensor) -> tl.tensor:
    """The log of a Gamma(shape, 1), which is finite for any shape above 0, and NaN for any other.

    It is Marsaglia and Tsang's (2000) draw of a Gamma(shape + 1), times a uniform to the power 1/shape.
    """
    d = shape + 2 / 3
    c = 1 / tl.sqrt(9 * d)
    drawn, waiting, attempt = tl.full(shape.shape, float("nan"), tl.float64), shape > 0, 0
    while (tl.max(waiting.to(tl.int32)) > 0) & (attempt < _MAX_ATTEMPTS):
        z = _box_muller(key, slot, lane, attempt, _FOR_PROPOSAL)
        decider, boost = _two_uniforms(key, slot, lane, attempt, _FOR_DECISION)
        root = 1 + c * z
        cube = tl.where(root > 0, root * root * root, 1.0)
        accepted = waiting & (root > 0) & (tl.log(decider) < z * z / 2 + d * (1 - cube + tl.log(cube)))
        drawn = tl.where(accepted, tl.log(d * cube) + tl.log(boost) / shape, drawn)
        waiting &= ~accepted
        attempt += 1
    return drawn
