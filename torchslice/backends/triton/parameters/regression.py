"""What the steps of a regression with one predictor share: its priors, its log posterior and Newton proposals.

A program takes one chain. `priors` are those of `CoefficientDesign`, and `DF` is its `learned_df`, or 0 where the prior
of θ is not learned. `totals` points to the chain's own, as `glm.py` lays them out.
"""

import triton
import triton.language as tl

from torchslice.backends.triton.matrices import cholesky, log_determinant, solve, solve_transposed
from torchslice.backends.triton.parameters.functions import lgamma, log1p
from torchslice.numerics.newton import DF_PER_DIM, MIN_DF

SLOTS = tl.constexpr(64)
"""How many clusters a program takes at a time."""
_MIN_DF, _DF_PER_DIM = tl.constexpr(int(MIN_DF)), tl.constexpr(DF_PER_DIM)


@triton.jit
def load_prior(priors: tl.tensor, entry: tl.tensor) -> tuple[tl.tensor, ...]:
    """The centre, spread, df and peak of a t. A normal distribution is, to rounding, one with a huge df."""
    own = priors + 4 * entry
    spread, df = tl.load(own + 1), tl.load(own + 2)
    normal, huge = df == float("inf"), tl.zeros_like(df) + 1e30
    return tl.load(own), tl.where(normal, spread * huge, spread), tl.where(normal, huge, df), tl.load(own + 3)


@triton.jit
def density(prior: tl.tuple, value: tl.tensor) -> tuple[tl.tensor, ...]:
    """The log density, its slope, and the stand-in for its curvature."""
    centre, spread, df, peak = prior
    offset = centre - value
    weight = (df + 1) / (spread + offset * offset)
    return peak - (df + 1) / 2 * log1p(offset * offset / spread), offset * weight, weight


@triton.jit
def beta_density(priors: tl.tensor, beta: tl.tensor, effect: tl.tensor, dims: int) -> tuple[tl.tensor, ...]:
    """`density` for a tile of the coefficients numbered `effect`. It is 0 for those outside the `dims`."""
    exists = (effect >= 0) & (effect < dims)
    log_density, slope, weight = density(load_prior(priors, tl.where(exists, 1 + effect, 0)), beta)
    return tl.where(exists, log_density, 0.0), tl.where(exists, slope, 0.0), tl.where(exists, weight, 0.0)


@triton.jit
def load_learned(learned: tl.tensor, DF: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """This chain's centre and log scale of θ's prior, or zeros."""
    if DF > 0:
        return tl.load(learned + 2 * tl.program_id(0)), tl.load(learned + 2 * tl.program_id(0) + 1)
    else:  # noqa: RET505 (Triton compiles what follows a return)
        return tl.zeros([], tl.float64), tl.zeros([], tl.float64)


@triton.jit
def store_learned(learned: tl.tensor, centre: tl.tensor, log_scale: tl.tensor, DF: tl.constexpr) -> None:
    if DF > 0:
        tl.store(learned + 2 * tl.program_id(0), centre)
        tl.store(learned + 2 * tl.program_id(0) + 1, log_scale)


@triton.jit
def theta_prior(priors: tl.tensor, centre: tl.tensor, log_scale: tl.tensor, DF: tl.constexpr) -> tuple[tl.tensor, ...]:
    prior = load_prior(priors, 0)
    if DF > 0:
        df = tl.zeros_like(centre) + DF
        peak = lgamma((df + 1) / 2) - lgamma(df / 2) - tl.log(df * 3.141592653589793) / 2 - log_scale
        prior = centre, df * tl.exp(2 * log_scale), df, peak
    return prior


@triton.jit
def height(
    priors: tl.tensor,
    sizes: tl.tensor,
    width: int,
    theta: tl.tensor,
    learned: tl.tensor,
    totals: tl.tensor,
    fall: tl.tensor,
    DF: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The log likelihood, with the log prior of the occupied clusters' θ and of any learned parameters.

    Every θ and a learned centre are first lowered by `fall`. Also gives the summed slopes of the prior of θ.
    """
    start, centre_and_scale = tl.program_id(0).to(tl.int64) * width, load_learned(learned, DF)
    centre, log_scale = centre_and_scale[0] - fall, centre_and_scale[1]
    prior = theta_prior(priors, centre, log_scale, DF)
    heights, slopes = tl.zeros([SLOTS], tl.float64), tl.zeros([SLOTS], tl.float64)
    for first in range(0, width, SLOTS):
        slot = first + tl.arange(0, SLOTS)
        used = tl.load(sizes + start + slot, slot < width, other=0.0) > 0
        of_prior = density(prior, tl.load(theta + start + slot, used) - fall)
        heights += tl.where(used, tl.load(totals + 3 * slot, used) + of_prior[0], 0.0)
        slopes += tl.where(used, of_prior[1], 0.0)
    total = tl.sum(heights, 0)
    if DF > 0:
        total += density(load_prior(priors, 0), centre)[0] + log_scale - tl.exp(2 * log_scale) / 2
    return total, tl.sum(slopes, 0)


@triton.jit
def choose(accepted: tl.tensor, new: tl.tensor, old: tl.tensor, kept: tl.tensor, size: int) -> None:
    """Copy this chain's line of `new` or of `old`, which are `[chains, size]`."""
    for first in range(0, size, SLOTS):
        entry = first + tl.arange(0, SLOTS)
        at, inside = tl.program_id(0).to(tl.int64) * size + entry, entry < size
        tl.store(kept + at, tl.where(accepted, tl.load(new + at, inside), tl.load(old + at, inside)), inside)


@triton.jit
def newton(
    point: tl.tensor, gradient: tl.tensor, curvature: tl.tensor, reach: tl.tensor, dims: int, DIMS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The centre and the factor of `Newton.at(...).shortened(...)`, as a batch of one."""
    factor = cholesky(curvature, dims, DIMS)
    step = solve_transposed(factor, solve(factor, gradient, dims, DIMS), dims, DIMS)
    return point + reach * step / tl.maximum(tl.max(tl.abs(step)) / 2, 1.0), factor / tl.sqrt(reach * (2 - reach))


@triton.jit
def log_tails(squares: tl.tensor, dims: int) -> tl.tensor:
    """The log density of a proposal's standard noise, up to a constant, from its squared length."""
    df = _MIN_DF + _DF_PER_DIM * dims
    return log1p(squares / df) * (df + dims) * -0.5


@triton.jit
def log_proposal(proposal: tl.tuple, value: tl.tensor, dims: int, DIMS: tl.constexpr) -> tl.tensor:
    centre, factor = proposal
    whitened = tl.sum((value - centre)[:, :, None] * factor, 1)
    return tl.sum(log_determinant(factor, dims, DIMS), 0) + log_tails(tl.sum(whitened * whitened), dims)
