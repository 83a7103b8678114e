"""A full Gaussian under its conjugate prior: each cluster's marginal likelihood and draw, and rows that stand alone.

`prior` is an `InverseWishartPrior`, which is fixed or has one value for each chain. A program takes a batch of clusters
or rows. Moments Σ [1, x][1, x]ᵀ are held as their `corner`, `edge` and `square`: Σ 1, Σ x and Σ xxᵀ.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchslice.backends.triton.launching import indices, items_a_program, kernel, launch, padded, tiles
from torchslice.backends.triton.matrices import (
    axes,
    cholesky,
    load_matrices,
    load_vectors,
    log_determinant,
    outer,
    solve,
    solve_transposed,
    store_matrices,
    store_vectors,
    times,
    wishart_root,
)
from torchslice.backends.triton.parameters.functions import lgamma, log1p
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng

MAX_DIMS = 32
"""Past this, the work of a factorisation hides its launches."""
MAX_ROW_DIMS = 8
"""The prior predictive density factorises a matrix for each row, which costs little only in so few columns."""
_LOG_PI = tl.constexpr(1.1447298858494002)


class Priors(NamedTuple):
    moments: Tensor
    df: Tensor


@triton.jit
def load_moments(starts: tl.tensor, present: tl.tensor, dims: int, DIMS: tl.constexpr) -> tuple[tl.tensor, ...]:
    edge = load_vectors(starts + 1, present, dims, DIMS)
    return tl.load(starts, present, other=0.0), edge, load_matrices(starts + dims + 2, present, dims, dims + 1, DIMS)


@triton.jit
def _load_prior(priors: Priors, which: tl.tensor, dims: int, DIMS: tl.constexpr) -> tuple[tl.tensor, ...]:
    corner, edge, square = load_moments(priors.moments + which * (1 + dims) * (1 + dims), which >= 0, dims, DIMS)
    return corner, edge, square, tl.load(priors.df + which)


@triton.jit
def _scale(corner: tl.tensor, edge: tl.tensor, square: tl.tensor) -> tl.tensor:
    return square - outer(edge, edge / corner[:, None])


@triton.jit
def log_integral(
    corner: tl.tensor, edge: tl.tensor, square: tl.tensor, df: tl.tensor, dims: int, DIMS: tl.constexpr
) -> tl.tensor:
    """`[batch]`: the log of the integral over μ and Σ, up to a constant that is the same for prior and posterior."""
    column = tl.arange(0, DIMS)[None, :]
    gammas = tl.sum(tl.where(column < dims, lgamma((df[:, None] - column) / 2), 0.0), 1)
    factor = cholesky(_scale(corner, edge, square), dims, DIMS)
    return gammas - dims * (df * _LOG_PI + tl.log(corner)) / 2 - df * log_determinant(factor, dims, DIMS)


@kernel
def marginals_kernel(
    priors: Priors,
    per_prior: int,
    slots: int,
    dims: int,
    statistics: tl.tensor,
    marginals: tl.tensor,
    BATCH: tl.constexpr,
    DIMS: tl.constexpr,
) -> None:
    slot = indices(tl.program_id(0), BATCH)
    inside = slot < slots
    kappa, edge, square, df = _load_prior(priors, tl.minimum(slot, slots - 1) // per_prior, dims, DIMS)
    count, sums, squares = load_moments(statistics + slot * (1 + dims) * (1 + dims), inside, dims, DIMS)
    after = log_integral(kappa + count, edge + sums, square + squares, df + count, dims, DIMS)
    tl.store(marginals + slot, after - log_integral(kappa, edge, square, df, dims, DIMS), inside)


@kernel
def shapes_kernel(
    priors: Priors,
    per_prior: int,
    slots: int,
    dims: int,
    statistics: tl.tensor,
    shapes: tl.tensor,
    BATCH: tl.constexpr,
    DIMS: tl.constexpr,
) -> None:
    """Of the Gamma draws on the diagonal of Bartlett's triangle."""
    slot = indices(tl.program_id(0), BATCH)
    inside = slot < slots
    df = tl.load(priors.df + slot // per_prior, inside) + tl.load(statistics + slot * (1 + dims) * (1 + dims), inside)
    store_vectors(
        shapes + slot * dims, (df[:, None] + (1 - dims + tl.arange(0, DIMS))[None, :]) / 2, inside, dims, DIMS
    )


@kernel
def draw_kernel(
    priors: Priors,
    per_prior: int,
    slots: int,
    dims: int,
    statistics: tl.tensor,
    gammas: tl.tensor,
    triangles: tl.tensor,
    normals: tl.tensor,
    means: tl.tensor,
    roots: tl.tensor,
    BATCH: tl.constexpr,
    DIMS: tl.constexpr,
) -> None:
    slot = indices(tl.program_id(0), BATCH)
    inside = slot < slots
    kappa, edge, square, _ = _load_prior(priors, tl.minimum(slot, slots - 1) // per_prior, dims, DIMS)
    count, sums, squares = load_moments(statistics + slot * (1 + dims) * (1 + dims), inside, dims, DIMS)
    kappa, edge = kappa + count, edge + sums
    factor = cholesky(_scale(kappa, edge, square + squares), dims, DIMS)
    triangle = load_matrices(triangles + slot * dims * dims, inside, dims, dims, DIMS)
    root = wishart_root(factor, load_vectors(gammas + slot * dims, inside, dims, DIMS), triangle, dims, DIMS)
    noise = solve(root, load_vectors(normals + slot * dims, inside, dims, DIMS), dims, DIMS)
    store_vectors(means + slot * dims, edge / kappa[:, None] + noise / tl.sqrt(kappa)[:, None], inside, dims, DIMS)
    store_matrices(roots + slot * dims * dims, root, inside, dims, DIMS)


@triton.jit
def _lone_rows(
    priors: Priors,
    which: tl.tensor,
    values: tl.tensor,
    observed: tl.tensor,
    row: tl.tensor,
    dims: int,
    DIMS: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """The mean, scale matrix and df of each row's t. Then the row's residual, its observed cells and their factor."""
    kappa, edge, square, df = _load_prior(priors, which, dims, DIMS)
    mean, scale = edge / kappa[:, None], _scale(kappa, edge, square) * (1 + 1 / kappa)[:, None, None]
    seen = load_vectors(observed + row * dims, row >= 0, dims, DIMS).to(tl.float64)
    residual = load_vectors(values + row * (1 + dims) + 1, row >= 0, dims, DIMS).to(tl.float64) - mean
    i, j = axes(DIMS)
    factor = cholesky(tl.where(outer(seen, seen) > 0, scale, (i == j).to(tl.float64)), dims, DIMS)
    return mean, scale, df - dims + 1, residual, seen, factor


@kernel
def predictive_kernel(
    priors: Priors,
    rows: int,
    entries: int,
    dims: int,
    values: tl.tensor,
    observed: tl.tensor,
    densities: tl.tensor,
    BATCH: tl.constexpr,
    DIMS: tl.constexpr,
) -> None:
    entry = indices(tl.program_id(0), BATCH)
    own = tl.minimum(entry, entries - 1)
    _, _scales, df, residual, seen, factor = _lone_rows(priors, own // rows, values, observed, own % rows, dims, DIMS)
    whitened, cells = solve(factor, residual * seen, dims, DIMS), tl.sum(seen, 1)
    constant = lgamma((df + cells) / 2) - lgamma(df / 2) - cells / 2 * _LOG_PI - log_determinant(factor, dims, DIMS)
    tl.store(densities + entry, constant - (df + cells) / 2 * log1p(tl.sum(whitened * whitened, 1)), entry < entries)


@kernel
def complete_kernel(
    priors: Priors,
    per_prior: int,
    entries: int,
    dims: int,
    values: tl.tensor,
    observed: tl.tensor,
    rows: tl.tensor,
    gammas: tl.tensor,
    normals: tl.tensor,
    statistics: tl.tensor,
    BATCH: tl.constexpr,
    DIMS: tl.constexpr,
) -> None:
    """The moments of rows alone, with their missing cells drawn as in `numerics.linalg.condition`."""
    entry = indices(tl.program_id(0), BATCH)
    inside, own = entry < entries, tl.minimum(entry, entries - 1)
    row = tl.load(rows + own)
    mean, scale, _, residual, seen, factor = _lone_rows(priors, own // per_prior, values, observed, row, dims, DIMS)
    whitened = solve(factor, residual * seen, dims, DIMS)
    spread = tl.sqrt((1 + tl.sum(whitened * whitened, 1)) / (2 * tl.load(gammas + own)))
    free = times(cholesky(scale, dims, DIMS), load_vectors(normals + own * dims, inside, dims, DIMS)) * spread[:, None]
    weights = solve_transposed(factor, solve(factor, (residual - free) * seen, dims, DIMS), dims, DIMS)
    cells = mean + free + times(scale, weights)

    start, column = statistics + own * (1 + dims) * (1 + dims), tl.arange(0, DIMS)[None, :]
    i, j = axes(DIMS)
    tl.store(start, 1.0, inside)
    store_vectors(start + 1, cells, inside, dims, DIMS)
    tl.store(start[:, None] + (1 + column) * (1 + dims), cells, inside[:, None] & (column < dims))
    in_square = inside[:, None, None] & (i < dims) & (j < dims)
    tl.store(start[:, None, None] + (1 + i) * (1 + dims) + 1 + j, outer(cells, cells), in_square)


def _launch(step: Any, prior: Any, shape: torch.Size, *arguments: Any) -> None:
    """For each of `shape` `[chains, count, ...]`."""
    priors, entries, dims = Priors(prior.moments.contiguous(), prior.df.contiguous()), shape[0] * shape[1], prior.dims
    per_prior, batch = entries // priors.df.numel(), items_a_program(entries, padded(dims) ** 2)
    launch(step, tiles(entries, batch), priors, per_prior, entries, dims, *arguments, BATCH=batch, DIMS=padded(dims))


def log_marginal(prior: Any, statistics: Tensor) -> Tensor:
    marginals = statistics.new_empty(statistics.shape[:2])
    _launch(marginals_kernel, prior, statistics.shape, statistics.contiguous(), marginals)
    return marginals


def bartlett_variates(shapes: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
    """What `Rng.wishart_root` draws for the diagonal, and for the entries below it if there are any."""
    gammas, dims = rng.gamma(shapes), shapes.shape[-1]
    return gammas, rng.normal(*shapes.shape, dims) if dims > 1 else gammas


def draw(prior: Any, statistics: Tensor, rng: Rng) -> Tensors:
    shape, statistics = (*statistics.shape[:2], prior.dims), statistics.contiguous()
    shapes, mean, root = (statistics.new_empty(each) for each in (shape, shape, (*shape, prior.dims)))
    _launch(shapes_kernel, prior, statistics.shape, statistics, shapes)
    variates = *bartlett_variates(shapes, rng), rng.normal(*shape)
    _launch(draw_kernel, prior, statistics.shape, statistics, *variates, mean, root)
    return {"mean": mean, "root": root}


def log_prior_predictive(prior: Any, values: Tensor, observed: Tensor) -> Tensor:
    densities = values.new_empty(prior.df.numel(), len(values))
    _launch(predictive_kernel, prior, densities.shape, values.contiguous(), observed.contiguous(), densities)
    return densities


def singleton_statistics(prior: Any, values: Tensor, observed: Tensor, rows: Tensor, rng: Rng) -> Tensor:
    shapes = (observed[rows].sum(-1) + prior.df).sub_(prior.dims - 1).div_(2)
    variates = rng.gamma(shapes), rng.normal(*rows.shape, prior.dims)
    statistics = shapes.new_empty(*rows.shape, (1 + prior.dims) ** 2)
    given = values.contiguous(), observed.contiguous(), rows.contiguous()
    _launch(complete_kernel, prior, rows.shape, *given, *variates, statistics)
    return statistics
