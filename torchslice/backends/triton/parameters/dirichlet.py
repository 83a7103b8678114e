"""Categorical columns: their marginal likelihood, and the two steps of a learned Dirichlet prior.

A program takes one column of one chain. Its tiles are `[SLOTS, LEVELS]`.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchslice.backends.triton.launching import items_a_program, kernel, launch, padded
from torchslice.backends.triton.parameters.functions import lgamma, log_gamma_variate, log_sigmoid, store_acceptance
from torchslice.numerics.random import Rng

MAX_LEVELS = 256
"""Of one column. Every program's tile is as wide as the widest column."""


@triton.jit
def _own_levels(starts: tl.tensor, columns: int, LEVELS: tl.constexpr) -> tuple[tl.tensor, ...]:
    """This program's chain and column, the column's levels, and which of those exist."""
    chain, column = tl.program_id(0).to(tl.int64) // columns, tl.program_id(0) % columns
    level = tl.load(starts + column) + tl.arange(0, LEVELS)
    return chain, column, level, level < tl.load(starts + column + 1)


@triton.jit
def _load_counts(counts: tl.tensor, exists: tl.tensor, slot: tl.tensor, width: int, levels: int) -> tl.tensor:
    """`counts` points to the column's levels in the chain's first slot."""
    return tl.load(counts[None, :] + slot[:, None] * levels, exists[None, :] & (slot < width)[:, None], other=0.0)


@triton.jit
def _log_rising(concentration: tl.tensor, counts: tl.tensor) -> tl.tensor:
    """log Γ(a + n)/Γ(a). It is 0 for padding, which has no counts."""
    return tl.where(counts > 0, lgamma(concentration + counts) - lgamma(concentration), 0.0)


@triton.jit
def _log_marginals(concentration: tl.tensor, counts: tl.tensor) -> tl.tensor:
    of_levels = tl.sum(_log_rising(concentration[None, :], counts), 1)
    return of_levels - _log_rising(tl.sum(concentration[None, :], 1), tl.sum(counts, 1))


@triton.jit
def _log_hyperprior_gain(proposed: tl.tensor, current: tl.tensor, RATE: tl.constexpr, LEAST: tl.constexpr) -> tl.tensor:
    return tl.where(proposed - LEAST < 0, -float("inf"), tl.log(proposed / current) - RATE * (proposed - current))


@kernel
def marginals_kernel(
    counts: tl.tensor,
    starts: tl.tensor,
    width: int,
    columns: int,
    levels: int,
    concentrations: tl.tensor,
    chain_stride: int,
    marginals: tl.tensor,
    SLOTS: tl.constexpr,
    LEVELS: tl.constexpr,
) -> None:
    chain, column, level, exists = _own_levels(starts, columns, LEVELS)
    concentration = tl.load(concentrations + chain * chain_stride + level, exists, other=0.0)
    for first in range(0, width, SLOTS):
        slot = first + tl.arange(0, SLOTS)
        own = _load_counts(counts + chain * width * levels + level, exists, slot, width, levels)
        tl.store(
            marginals + (chain * width + slot) * columns + column, _log_marginals(concentration, own), slot < width
        )


@kernel
def beta_shapes_kernel(
    counts: tl.tensor,
    starts: tl.tensor,
    width: int,
    columns: int,
    levels: int,
    concentrations: tl.tensor,
    shapes: tl.tensor,
    SLOTS: tl.constexpr,
    LEVELS: tl.constexpr,
) -> None:
    """The shapes of the two Gamma draws behind each auxiliary w, raised by 1."""
    chain, column, level, exists = _own_levels(starts, columns, LEVELS)
    total = tl.sum(tl.load(concentrations + chain * levels + level, exists, other=0.0), 0)
    for first in range(0, width, SLOTS):
        slot = first + tl.arange(0, SLOTS)
        cells = tl.sum(_load_counts(counts + chain * width * levels + level, exists, slot, width, levels), 1)
        pair = 2 * ((chain * width + slot) * columns + column)
        tl.store(shapes + pair, total + 1, slot < width)
        tl.store(shapes + pair + 1, tl.maximum(cells, 1.0) + 1, slot < width)


@kernel
def move_levels_kernel(
    counts: tl.tensor,
    starts: tl.tensor,
    width: int,
    columns: int,
    levels: int,
    concentrations: tl.tensor,
    gammas: tl.tensor,
    boosts: tl.tensor,
    normals: tl.tensor,
    uniforms: tl.tensor,
    drawn: tl.tensor,
    tallies: tl.tensor,
    SLOTS: tl.constexpr,
    LEVELS: tl.constexpr,
    RATE: tl.constexpr,
    LEAST: tl.constexpr,
    STEP: tl.constexpr,
) -> None:
    chain, column, level, exists = _own_levels(starts, columns, LEVELS)
    at, of_chain = chain * levels + level, counts + chain * width * levels + level
    current = tl.load(concentrations + at, exists, other=0.0)
    log_w, clusters = tl.zeros([SLOTS], tl.float64), tl.zeros([LEVELS], tl.float64)
    for first in range(0, width, SLOTS):
        slot = first + tl.arange(0, SLOTS)
        own = _load_counts(of_chain, exists, slot, width, levels)
        cells, pair = tl.sum(own, 1), 2 * ((chain * width + slot) * columns + column)
        used = cells > 0
        left = log_gamma_variate(tl.sum(current, 0), tl.load(gammas + pair, used), tl.load(boosts + pair, used))
        right = log_gamma_variate(cells, tl.load(gammas + pair + 1, used), tl.load(boosts + pair + 1, used))
        log_w += tl.where(used, log_sigmoid(left - right), 0.0)
        clusters += tl.sum((own > 0).to(tl.float64), 0)

    forward, normal = STEP / tl.sqrt(1 + clusters * (1 + current)), tl.load(normals + at, exists, other=0.0)
    proposed = current * tl.exp(forward * normal)
    sds = forward * tl.sqrt(1 + clusters * (1 + proposed)) / STEP  # of the step taken, over that of the step back
    ratio = _log_hyperprior_gain(proposed, current, RATE, LEAST) + (proposed - current) * tl.sum(log_w, 0)
    ratio += tl.log(sds) + normal * normal * (1 - sds * sds) / 2
    for first in range(0, width, SLOTS):
        own = _load_counts(of_chain, exists, first + tl.arange(0, SLOTS), width, levels)
        ratio += tl.sum(_log_rising(proposed[None, :], own) - _log_rising(current[None, :], own), 0)
    accepted = exists & (tl.log(tl.load(uniforms + at, exists, other=1.0)) < ratio)
    tl.store(drawn + at, tl.where(accepted, proposed, current), exists)
    tl.store(tallies + tl.program_id(0), tl.sum(accepted.to(tl.int64), 0))
    tl.store(tallies + tl.num_programs(0) + tl.program_id(0), tl.sum(exists.to(tl.int64), 0))


@kernel
def rescale_columns_kernel(
    counts: tl.tensor,
    starts: tl.tensor,
    width: int,
    columns: int,
    levels: int,
    concentrations: tl.tensor,
    normals: tl.tensor,
    uniforms: tl.tensor,
    drawn: tl.tensor,
    tallies: tl.tensor,
    SLOTS: tl.constexpr,
    LEVELS: tl.constexpr,
    RATE: tl.constexpr,
    LEAST: tl.constexpr,
    STEP: tl.constexpr,
) -> None:
    chain, _, level, exists = _own_levels(starts, columns, LEVELS)
    at, of_chain = chain * levels + level, counts + chain * width * levels + level
    current, clusters = tl.load(concentrations + at, exists, other=0.0), tl.zeros([SLOTS], tl.float64)
    for first in range(0, width, SLOTS):
        own = _load_counts(of_chain, exists, first + tl.arange(0, SLOTS), width, levels)
        clusters += (tl.sum(own, 1) > 0).to(tl.float64)
    information = 1 + (tl.sum(exists.to(tl.float64), 0) - 1) * (1 + tl.sum(clusters, 0) / 2)
    proposed = current * tl.exp(tl.load(normals + tl.program_id(0)) * STEP / tl.sqrt(information))

    ratio = tl.sum(tl.where(exists, _log_hyperprior_gain(proposed, current, RATE, LEAST), 0.0), 0)
    for first in range(0, width, SLOTS):
        own = _load_counts(of_chain, exists, first + tl.arange(0, SLOTS), width, levels)
        ratio += tl.sum(_log_marginals(proposed, own) - _log_marginals(current, own), 0)
    accepted = tl.log(tl.load(uniforms + tl.program_id(0))) < ratio
    tl.store(drawn + at, tl.where(accepted, proposed, current), exists)
    store_acceptance(tallies, accepted)


def _launch(step: Any, data: Any, counts: Tensor, *arguments: Any, **constants: Any) -> None:
    """`data` is a `CategoricalRows`, and `counts` are `[chains, clusters, levels]`."""
    (chains, width, levels), columns, widest = counts.shape, len(data.sizes), padded(max(data.sizes))
    given = counts.contiguous(), data.starts, width, columns, levels, *arguments
    launch(step, chains * columns, *given, SLOTS=items_a_program(width, widest, 256), LEVELS=widest, **constants)


def column_marginals(data: Any, concentration: Tensor, counts: Tensor) -> Tensor:
    marginals, chain_stride = (
        counts.new_empty(*counts.shape[:2], len(data.sizes)),
        data.width * (concentration.dim() > 1),
    )
    _launch(marginals_kernel, data, counts, concentration.contiguous(), chain_stride, marginals)
    return marginals


def sample_concentrations(
    learned: Any, counts: Tensor, current: Tensor, rng: Rng, rescale: bool
) -> tuple[Tensor, Tensor]:
    """`learned` is a `LearnedDirichlet`."""
    data, current = learned.data, current.contiguous()
    chains, columns = len(counts), len(data.sizes)
    drawn, tallies = torch.empty_like(current), current.new_empty(2, chains, columns, dtype=torch.int64)
    if rescale:
        step, variates = rescale_columns_kernel, [rng.normal(chains, columns), rng.uniform(chains, columns)]
    else:
        shapes = counts.new_empty(*counts.shape[:2], columns, 2)
        _launch(beta_shapes_kernel, data, counts, current, shapes)
        step, variates = move_levels_kernel, [rng.gamma(shapes), rng.uniform(*shapes.shape)]
        variates += rng.normal(*current.shape), rng.uniform(*current.shape)
    _launch(step, data, counts, current, *variates, drawn, tallies, **learned.constants)
    return drawn, tallies.sum(2)
