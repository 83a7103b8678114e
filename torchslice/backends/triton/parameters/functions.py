"""Special functions in float64. Those of `libdevice` do not run in the interpreter."""

import triton
import triton.language as tl


@triton.jit
def log1p(x: tl.tensor) -> tl.tensor:
    """log(1 + x). The quotient undoes the rounding of the sum."""
    rounded = 1 + x
    return tl.where(rounded == 1, x, tl.log(rounded) * (x / (rounded - 1)))


@triton.jit
def log_sigmoid(x: tl.tensor) -> tl.tensor:
    return tl.where(x > 0, 0.0, x) - log1p(tl.exp(-tl.abs(x)))


@triton.jit
def lgamma(x: tl.tensor) -> tl.tensor:
    """log Γ(x) for x > 0, by Stirling's series. A small x is first raised by 10."""
    small = x < 10
    low, z = tl.where(small, x, 1.0), tl.where(small, x + 10, x)
    # The ten factors of x (x + 1) ... (x + 9), paired from both ends.
    pair = low * (low + 9)
    rising = pair * (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20)
    r = 1 / (z * z)
    series = 1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r * (1 / 1188 - r * (691 / 360360)))))
    return (z - 0.5) * tl.log(z) - z + 0.9189385332046727 + series / z - tl.where(small, tl.log(rising), 0.0)


@triton.jit
def log_gamma_variate(shape: tl.tensor, raised: tl.tensor, uniform: tl.tensor) -> tl.tensor:
    """As `Rng.log_gamma`, from a draw of Gamma(shape + 1) and a uniform."""
    return tl.log(raised) + log1p(-uniform) / shape


@triton.jit
def store_acceptance(counts: tl.tensor, accepted: tl.tensor) -> None:
    """Fill in `acceptance_counts` `[2, programs]`, where each program made one try."""
    tl.store(counts + tl.program_id(0), accepted.to(tl.int64))
    tl.store(counts + tl.num_programs(0) + tl.program_id(0), 1)
