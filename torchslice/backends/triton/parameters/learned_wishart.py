"""The two steps of a learned Normal-inverse-Wishart prior. `learned` is a `LearnedInverseWishart`.

A program takes one chain, and goes through its clusters in batches. Its own matrices are a batch of one.
"""

import math
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchslice.backends.triton.launching import indices, items_a_program, kernel, launch, padded
from torchslice.backends.triton.matrices import (
    axes,
    cholesky,
    gram,
    load_matrices,
    load_vectors,
    log_determinant,
    outer,
    store_matrices,
    store_vectors,
    times,
    wishart_root,
)
from torchslice.backends.triton.parameters import wishart
from torchslice.backends.triton.parameters.functions import log_sigmoid, store_acceptance
from torchslice.backends.triton.parameters.wishart import load_moments, log_integral
from torchslice.factor import FactorState
from torchslice.numerics import griddy_gibbs
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng

MAX_DIMS = 16
"""In more columns a batch is a single cluster, and one program would take too long over them all."""

_POINTS, _FINEST = tl.constexpr(griddy_gibbs.POINTS), tl.constexpr(griddy_gibbs.FINEST)
_LOG_RANGE, _NARROW = tl.constexpr(-math.log(griddy_gibbs.FINEST)), tl.constexpr(griddy_gibbs.NARROW)
_FINE_SHARE, _FINE_DEPTH = tl.constexpr(griddy_gibbs.FINE_SHARE), tl.constexpr(griddy_gibbs.FINE_DEPTH)
_GRID = tl.constexpr(padded(griddy_gibbs.POINTS))


class Hyperparameters(NamedTuple):
    typical: Tensor
    excess_df: Tensor
    kappa: Tensor
    free: Tensor
    fixed_scale: Tensor
    floor: Tensor
    prior_rate: Tensor


@triton.jit
def _of_columns(values: tl.tensor, dims: int, DIMS: tl.constexpr) -> tl.tensor:
    column = tl.arange(0, DIMS)[None, :]
    return tl.load(values + column, column < dims, other=0).to(tl.float64)


@triton.jit
def _log_df_posterior(
    given: Hyperparameters,
    excess_df: tl.tensor,
    statistics: tl.tensor,
    width: int,
    dims: int,
    BATCH: tl.constexpr,
    DIMS: tl.constexpr,
    LOG_DF_SD: tl.constexpr,
) -> tl.tensor:
    chain, df = indices(tl.program_id(0), 1), excess_df + dims
    i, j = axes(DIMS)
    free, fixed = _of_columns(given.free, dims, DIMS), _of_columns(given.fixed_scale, dims, DIMS)
    typical = load_matrices(given.typical + chain * dims * dims, chain >= 0, dims, dims, DIMS)
    scale = df[:, None, None] * typical * outer(free, free) + tl.where(i == j, fixed[:, :, None], 0.0)
    kappa = tl.load(given.kappa + chain)
    before, total = log_integral(kappa, tl.zeros_like(free), scale, df, dims, DIMS), tl.zeros([BATCH], tl.float64)
    for first in range(0, width, BATCH):
        slot = first + tl.arange(0, BATCH)
        starts = statistics + (chain * width + slot) * (1 + dims) * (1 + dims)
        count, sums, squares = load_moments(starts, slot < width, dims, DIMS)
        after = log_integral(kappa + count, sums, scale + squares, df + count, dims, DIMS)
        total += tl.where(slot < width, after - before, 0.0)
    standard = tl.log(excess_df / (dims + 2)) / LOG_DF_SD
    return tl.sum(total, 0) - standard * standard / 2


@kernel
def df_kernel(
    given: Hyperparameters,
    sizes: tl.tensor,
    width: int,
    dims: int,
    statistics: tl.tensor,
    normals: tl.tensor,
    coins: tl.tensor,
    uniforms: tl.tensor,
    drawn: tl.tensor,
    counts: tl.tensor,
    BATCH: tl.constexpr,
    DIMS: tl.constexpr,
    LOG_DF_SD: tl.constexpr,
    MOST: tl.constexpr,
    STEP: tl.constexpr,
    LONG_SHARE: tl.constexpr,
    LONG_STEP: tl.constexpr,
) -> None:
    chain, clusters = indices(tl.program_id(0), 1), tl.zeros([BATCH], tl.float64)
    for first in range(0, width, BATCH):
        slot = first + tl.arange(0, BATCH)
        size = tl.load(sizes + chain * width + slot, slot < width, other=0.0)
        share = size / (size + 4 * dims + 8)
        clusters += share * share
    information = tl.sum(clusters, 0) * dims * (dims + 1) / 4 + 1 / (LOG_DF_SD * LOG_DF_SD)
    jump = tl.load(normals + chain) * STEP / tl.sqrt(information)
    current = tl.load(given.excess_df + chain)
    proposed = current * tl.exp(tl.where(tl.load(coins + chain) > LONG_SHARE, jump, jump * LONG_STEP))
    ratio = _log_df_posterior(given, proposed, statistics, width, dims, BATCH, DIMS, LOG_DF_SD)
    ratio -= _log_df_posterior(given, current, statistics, width, dims, BATCH, DIMS, LOG_DF_SD)
    accepted = (tl.log(tl.load(uniforms + chain)) < ratio) & (proposed <= MOST)
    tl.store(drawn + chain, tl.where(accepted, proposed, current))
    store_acceptance(counts, tl.sum(accepted.to(tl.int32), 0))


@triton.jit
def _log_kappa_density(logit: tl.tensor, means: tl.tensor, distances: tl.tensor) -> tl.tensor:
    share = log_sigmoid(logit)
    return (means + 1) / 2 * share + log_sigmoid(-logit) - distances / 2 * tl.exp(share)


@triton.jit
def _on_grid(points: tl.tensor, means: tl.tensor, distances: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Each point's log density, and its chance of taking the fine grid."""
    at = _log_kappa_density(points, means, distances)
    sides = _log_kappa_density(points - _FINEST, means, distances) + _log_kappa_density(
        points + _FINEST, means, distances
    )
    return at, tl.where(2 * at - sides < _NARROW, 0.0, _FINE_SHARE).to(tl.float64)


@triton.jit
def _griddy_gibbs(
    logit: tl.tensor, means: tl.tensor, distances: tl.tensor, placings: tl.tensor, choices: tl.tensor
) -> tl.tensor:
    """`numerics.griddy_gibbs` for the logit of κ, from its two tensors of uniforms."""
    chain, point = tl.program_id(0), tl.arange(0, _GRID)
    place, spread = tl.load(placings + chain) * _POINTS, tl.load(placings + tl.num_programs(0) + chain)
    own = tl.floor(place)
    coarse = logit + (point - own) * tl.exp(spread * _LOG_RANGE) * _FINEST
    fine = logit + (point - own) * tl.exp(tl.log(1 - spread) * _FINE_DEPTH) * _FINEST
    is_fine = place - own < _on_grid(logit, means, distances)[1]
    points = tl.where(is_fine, fine, coarse)
    density, chance = _on_grid(points, means, distances)
    uniform = tl.load(choices + chain * _POINTS + point, point < _POINTS, other=0.5)
    keys = density + tl.log(tl.where(is_fine, chance, 1 - chance)) - tl.log(-tl.log(uniform))
    chosen = tl.argmax(tl.where((point < _POINTS) & (keys == keys), keys, -float("inf")), 0)
    return tl.sum(tl.where(point == chosen, points, 0.0), 0)


@kernel
def kappa_kernel(
    given: Hyperparameters,
    sizes: tl.tensor,
    width: int,
    dims: int,
    means: tl.tensor,
    roots: tl.tensor,
    placings: tl.tensor,
    choices: tl.tensor,
    kappas: tl.tensor,
    rates: tl.tensor,
    shapes: tl.tensor,
    BATCH: tl.constexpr,
    DIMS: tl.constexpr,
    MAX_KAPPA: tl.constexpr,
) -> None:
    """Draws κ given the clusters' parameters. Also gives the rate and the Gamma shapes of the conditional of W."""
    chain = indices(tl.program_id(0), 1)
    occupied, distances = tl.zeros([BATCH], tl.float64), tl.zeros([BATCH], tl.float64)
    precisions = tl.zeros([BATCH, DIMS, DIMS], tl.float64)
    for first in range(0, width, BATCH):
        slot = first + tl.arange(0, BATCH)
        at = chain * width + slot
        used = tl.load(sizes + at, slot < width, other=0.0) > 0
        root = load_matrices(roots + at * dims * dims, used, dims, dims, DIMS)
        whitened = times(root, load_vectors(means + at * dims, used, dims, DIMS))
        occupied += used.to(tl.float64)
        distances += tl.sum(whitened * whitened, 1)
        precisions += gram(root, dims, DIMS)
    clusters, share = tl.sum(occupied, 0), tl.load(given.kappa + tl.program_id(0)) / MAX_KAPPA
    logit = tl.log(share / (1 - share))
    logit = _griddy_gibbs(logit, clusters * dims, tl.sum(distances, 0) * MAX_KAPPA, placings, choices)
    tl.store(kappas + tl.program_id(0), MAX_KAPPA / (1 + tl.exp(-logit)))

    df, free = tl.load(given.excess_df + tl.program_id(0)) + dims, _of_columns(given.free, dims, DIMS)
    rate = load_matrices(given.prior_rate + 0 * chain, chain >= 0, dims, dims, DIMS)
    rate += df * tl.sum(precisions, 0)[None, :, :] * outer(free, free)
    store_matrices(rates + chain * dims * dims, rate, chain >= 0, dims, DIMS)
    store_vectors(shapes + chain * dims, (clusters * df + 1 + tl.arange(0, DIMS)[None, :]) / 2, chain >= 0, dims, DIMS)


@kernel
def typical_kernel(
    given: Hyperparameters,
    dims: int,
    rates: tl.tensor,
    gammas: tl.tensor,
    triangles: tl.tensor,
    drawn: tl.tensor,
    counts: tl.tensor,
    DIMS: tl.constexpr,
) -> None:
    chain = indices(tl.program_id(0), 1)
    i, j = axes(DIMS)
    at, present, free = chain * dims * dims, chain >= 0, _of_columns(given.free, dims, DIMS)
    factor = cholesky(load_matrices(rates + at, present, dims, dims, DIMS), dims, DIMS)
    triangle = load_matrices(triangles + at, present, dims, dims, DIMS)
    root = wishart_root(factor, load_vectors(gammas + chain * dims, present, dims, DIMS), triangle, dims, DIMS)
    typical = tl.where(outer(free, free) > 0, gram(root, dims, DIMS), (i == j).to(tl.float64))
    excess = typical - tl.where(i == j, (_of_columns(given.floor, dims, DIMS) * free)[:, :, None], 0.0)
    accepted = tl.sum(log_determinant(cholesky(excess, dims, DIMS), dims, DIMS), 0) > -float("inf")
    current = load_matrices(given.typical + at, present, dims, dims, DIMS)
    store_matrices(drawn + at, tl.where(accepted, typical, current), present, dims, DIMS)
    store_acceptance(counts, accepted)


def sample(learned: Any, part: FactorState, sizes: Tensor, rng: Rng, step: int) -> tuple[Tensors, Tensors]:
    shared, dims, (chains, width) = part.shared, learned.size, sizes.shape
    current = shared["typical"], shared["excess_df"], shared["kappa"]
    fixed = learned.free, learned.fixed_scale, learned.floor, learned.prior_rate
    given = Hyperparameters(*(own.contiguous() for own in (*current, *fixed)))
    common, counts = (given, sizes.contiguous(), width, dims), sizes.new_empty(2, chains, dtype=torch.int64)
    tile: dict[str, Any] = {"BATCH": items_a_program(width, padded(dims) ** 2), "DIMS": padded(dims)}
    if step % 2:
        variates, drawn = (rng.normal(chains), rng.uniform(chains), rng.uniform(chains)), sizes.new_empty(chains)
        statistics = part.statistics.contiguous()
        launch(df_kernel, chains, *common, statistics, *variates, drawn, counts, **tile, **learned.df_constants)
        return shared | {"excess_df": drawn}, {"gaussian_df" + learned.suffix: counts}

    clusters = wishart.draw(learned.given(shared), part.statistics, rng)
    grid = rng.uniform(2, chains), rng.uniform(chains, griddy_gibbs.POINTS)
    kappa, shapes = sizes.new_empty(chains), sizes.new_empty(chains, dims)
    rates, typical = torch.empty_like(given.typical), torch.empty_like(given.typical)
    results = kappa, rates, shapes
    launch(kappa_kernel, chains, *common, *clusters.values(), *grid, *results, **tile, MAX_KAPPA=learned.max_kappa)
    variates_of_w = wishart.bartlett_variates(shapes, rng)
    launch(typical_kernel, chains, given, dims, rates, *variates_of_w, typical, counts, DIMS=padded(dims))
    return shared | {"typical": typical, "kappa": kappa}, {"gaussian_width" + learned.suffix: counts}
