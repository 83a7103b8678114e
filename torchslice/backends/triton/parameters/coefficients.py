"""The steps of β, of a learned prior of θ, and of θ. Each proposes, passes over the rows, and decides.

They are those of `outcomes/regression/updates.py` and `theta_scale.py`, for one predictor.
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchslice.backends.triton.launching import kernel, launch, padded
from torchslice.backends.triton.matrices import axes, solve_transposed
from torchslice.backends.triton.parameters.functions import log1p, log_sigmoid, store_acceptance
from torchslice.backends.triton.parameters.glm import LOGISTIC, NORMAL, add_totals
from torchslice.backends.triton.parameters.regression import (
    SLOTS,
    beta_density,
    choose,
    density,
    height,
    load_learned,
    load_prior,
    log_proposal,
    log_tails,
    newton,
    store_learned,
    theta_prior,
)
from torchslice.kernels.glm import CoefficientDesign, Coefficients, CoefficientSteps, GlmRows
from torchslice.numerics.logs import LOG_2PI

MAX_EFFECTS = 32
"""A tile holds the whole curvature in β."""
_LOG_2PI = tl.constexpr(LOG_2PI)


@triton.jit
def _own_totals(totals: tl.tensor, width: int, dims: int) -> tl.tensor:
    return totals + tl.program_id(0).to(tl.int64) * (3 * width + dims * (1 + dims))


@triton.jit
def _beta_proposal(
    priors: tl.tensor, width: int, dims: int, betas: tl.tensor, totals: tl.tensor, reach: tl.tensor, DIMS: tl.constexpr
) -> tl.tuple:
    """β, its log prior, and the proposal from there."""
    effect, expansion = tl.arange(0, DIMS)[None, :], _own_totals(totals, width, dims) + 3 * width
    i, j = axes(DIMS)
    beta = tl.load(betas + tl.program_id(0) * dims + effect, effect < dims, other=0.0)
    log_prior, slope, weight = beta_density(priors, beta, effect, dims)
    gradient = tl.load(expansion + effect, effect < dims, other=0.0) + slope
    curvature = tl.load(expansion + (1 + i) * dims + j, (i < dims) & (j < dims), other=0.0)
    curvature += tl.where(i == j, weight[:, :, None], 0.0)
    return beta, tl.sum(log_prior), newton(beta, gradient, curvature, reach, dims, DIMS)


@kernel
def propose_beta_kernel(
    priors: tl.tensor,
    width: int,
    dims: int,
    noises: tl.tensor,
    point: Coefficients,
    totals: tl.tensor,
    moved: Coefficients,
    pivots: tl.tensor,
    DF: tl.constexpr,
    DIMS: tl.constexpr,
) -> None:
    chain, effect = tl.program_id(0).to(tl.int64), tl.arange(0, DIMS)[None, :]
    noise = noises + chain * (dims + 2)
    beta, _, proposal = _beta_proposal(priors, width, dims, point.beta, totals, tl.load(noise), DIMS)
    standard = tl.load(noise + 1 + effect, effect < dims, other=0.0)
    drawn = proposal[0] + solve_transposed(proposal[1], standard, dims, DIMS)
    tl.store(moved.beta + chain * dims + effect, drawn, effect < dims)
    fall = tl.sum((drawn - beta) * tl.load(pivots + effect, effect < dims, other=0.0))
    centre, log_scale = load_learned(point.learned, DF)
    store_learned(moved.learned, centre - fall, log_scale, DF)
    for first in range(0, width, SLOTS):
        slot = first + tl.arange(0, SLOTS)
        at = chain * width + slot
        tl.store(moved.theta + at, tl.load(point.theta + at, slot < width) - fall, slot < width)


@triton.jit
def _gain(
    priors: tl.tensor, sizes: tl.tensor, width: int, dims: int, before: tl.tuple, after: tl.tuple, DF: tl.constexpr
) -> tl.tensor:
    """In `height`. `before` and `after` are each a point and its totals."""
    there = height(priors, sizes, width, after[0].theta, after[0].learned, _own_totals(after[1], width, dims), 0, DF)
    here = height(priors, sizes, width, before[0].theta, before[0].learned, _own_totals(before[1], width, dims), 0, DF)
    return there[0] - here[0]


@triton.jit
def _keep(
    accepted: tl.tensor, width: int, dims: int, before: tl.tuple, after: tl.tuple, kept: tl.tuple, DF: tl.constexpr
) -> None:
    """All but β."""
    choose(accepted, after[0].theta, before[0].theta, kept[0].theta, width)
    choose(accepted, after[1], before[1], kept[1], 3 * width + dims * (1 + dims))
    if DF > 0:
        choose(accepted, after[0].learned, before[0].learned, kept[0].learned, 2)


@kernel
def decide_beta_kernel(
    priors: tl.tensor,
    width: int,
    dims: int,
    noises: tl.tensor,
    point: Coefficients,
    totals: tl.tensor,
    moved: Coefficients,
    moved_totals: tl.tensor,
    kept: Coefficients,
    kept_totals: tl.tensor,
    sizes: tl.tensor,
    counts: tl.tensor,
    DF: tl.constexpr,
    DIMS: tl.constexpr,
) -> None:
    noise, effect = noises + tl.program_id(0) * (dims + 2), tl.arange(0, DIMS)[None, :]
    beta, log_prior, forward = _beta_proposal(priors, width, dims, point.beta, totals, tl.load(noise), DIMS)
    drawn, new_log_prior, backward = _beta_proposal(priors, width, dims, moved.beta, moved_totals, tl.load(noise), DIMS)
    ratio = _gain(priors, sizes, width, dims, (point, totals), (moved, moved_totals), DF) + new_log_prior - log_prior
    ratio += log_proposal(backward, beta, dims, DIMS) - log_proposal(forward, drawn, dims, DIMS)
    accepted = tl.log(tl.load(noise + dims + 1)) < ratio
    _keep(accepted, width, dims, (point, totals), (moved, moved_totals), (kept, kept_totals), DF)
    # Where the curvature has no factor the draw is NaN. It is kept, so that the run stops.
    beta = tl.where(accepted, drawn, tl.where(drawn != drawn, drawn, beta))
    tl.store(kept.beta + tl.program_id(0) * dims + effect, beta, effect < dims)
    store_acceptance(counts, accepted)


@triton.jit
def _log_share(information: tl.tensor, log_scale: tl.tensor) -> tl.tensor:
    """The prior's in a θ about which the rows have this `information`."""
    return log_sigmoid(-tl.log(information) - 2 * log_scale)


@triton.jit
def _scale_proposal(
    priors: tl.tensor,
    sizes: tl.tensor,
    information: tl.tensor,
    width: int,
    point: Coefficients,
    sums: tl.tensor,
    reach: tl.tensor,
    DF: tl.constexpr,
) -> tl.tuple:
    """The centre and the log scale as one vector, the proposal from there, and the occupied clusters' Σ log share."""
    start, entry = tl.program_id(0).to(tl.int64) * width, tl.arange(0, 2)[None, :]
    i, j = axes(2)
    centre, log_scale = load_learned(point.learned, DF)
    prior, variance = theta_prior(priors, centre, log_scale, DF), tl.exp(2 * log_scale)
    _, of_centre, square = density(load_prior(priors, 0), centre)
    of_scale, mixed, corner = 1 - variance, tl.zeros_like(variance), 2 * variance + 1
    log_shares = tl.zeros_like(variance)
    for first in range(0, width, SLOTS):
        slot = first + tl.arange(0, SLOTS)
        size = tl.load(sizes + start + slot, slot < width, other=0.0)
        used = size > 0  # any other slot has a share of 1 and no sums, and so adds nothing
        log_share = _log_share(size * information, log_scale)
        share, theta = tl.exp(log_share), tl.load(point.theta + start + slot, used, other=0.0)
        held, offset, of_prior = 1 - share, theta - centre, density(prior, theta)
        pull = share * tl.load(sums + 3 * slot + 1, used, other=0.0) - held * of_prior[1]
        bend = tl.load(sums + 3 * slot + 2, used, other=0.0) * share * share
        of_centre += tl.sum(pull, 0)
        of_scale += tl.sum(pull * offset - held, 0)
        square += tl.sum(bend + held * held * of_prior[2], 0)
        mixed += tl.sum(bend * offset, 0)
        corner += tl.sum(bend * offset * offset + held * held * 2 * DF / (DF + 3), 0)
        log_shares += tl.sum(log_share, 0)
    value, gradient = tl.where(entry == 0, centre, log_scale), tl.where(entry == 0, of_centre, of_scale)
    curvature = tl.where(i != j, mixed, tl.where(i == 0, square, corner))
    return value, newton(value, gradient, curvature, reach, 2, 2), log_shares


@kernel
def propose_scale_kernel(
    priors: tl.tensor,
    width: int,
    dims: int,
    noises: tl.tensor,
    point: Coefficients,
    totals: tl.tensor,
    moved: Coefficients,
    sizes: tl.tensor,
    informations: tl.tensor,
    DF: tl.constexpr,
) -> None:
    chain, entry = tl.program_id(0).to(tl.int64), tl.arange(0, 2)[None, :]
    noise, information, sums = noises + 4 * chain, tl.load(informations + chain), _own_totals(totals, width, dims)
    proposal = _scale_proposal(priors, sizes, information, width, point, sums, tl.load(noise), DF)[1]
    drawn = proposal[0] + solve_transposed(proposal[1], tl.load(noise + 1 + entry), 2, 2)
    new_centre, new_log_scale = tl.sum(tl.where(entry == 0, drawn, 0.0)), tl.sum(tl.where(entry == 1, drawn, 0.0))
    store_learned(moved.learned, new_centre, new_log_scale, DF)
    centre, log_scale = load_learned(point.learned, DF)
    for first in range(0, width, SLOTS):
        slot = first + tl.arange(0, SLOTS)
        at = chain * width + slot
        of_rows = tl.load(sizes + at, slot < width, other=0.0) * information
        before, after = _log_share(of_rows, log_scale), _log_share(of_rows, new_log_scale)
        half = tl.exp((new_log_scale - log_scale + (after - before) / 2) / 2)
        shift = (1 - (tl.exp(before) + tl.exp(after)) / 2) * (new_centre - centre)
        offset = tl.load(point.theta + at, slot < width) - centre
        tl.store(moved.theta + at, new_centre + half * (half * offset - shift), slot < width)


@kernel
def decide_scale_kernel(
    priors: tl.tensor,
    width: int,
    dims: int,
    noises: tl.tensor,
    point: Coefficients,
    totals: tl.tensor,
    moved: Coefficients,
    moved_totals: tl.tensor,
    kept: Coefficients,
    kept_totals: tl.tensor,
    sizes: tl.tensor,
    informations: tl.tensor,
    counts: tl.tensor,
    DF: tl.constexpr,
) -> None:
    chain = tl.program_id(0).to(tl.int64)
    reach, information = tl.load(noises + 4 * chain), tl.load(informations + chain)
    sums, moved_sums = _own_totals(totals, width, dims), _own_totals(moved_totals, width, dims)
    value, forward, before = _scale_proposal(priors, sizes, information, width, point, sums, reach, DF)
    drawn, backward, after = _scale_proposal(priors, sizes, information, width, moved, moved_sums, reach, DF)
    clusters = tl.zeros([SLOTS], tl.float64)
    for first in range(0, width, SLOTS):
        slot = first + tl.arange(0, SLOTS)
        clusters += (tl.load(sizes + chain * width + slot, slot < width, other=0.0) > 0).to(tl.float64)
    growth = load_learned(moved.learned, DF)[1] - load_learned(point.learned, DF)[1]
    ratio = tl.sum(clusters, 0) * growth + (after - before) / 2  # the Jacobian
    ratio += _gain(priors, sizes, width, dims, (point, totals), (moved, moved_totals), DF)
    ratio += log_proposal(backward, value, 2, 2) - log_proposal(forward, drawn, 2, 2)
    accepted = tl.log(tl.load(noises + 4 * chain + 3)) < ratio
    _keep(accepted, width, dims, (point, totals), (moved, moved_totals), (kept, kept_totals), DF)
    store_acceptance(counts, accepted)


@triton.jit
def theta_newton(prior: tl.tuple, theta: tl.tensor, sums: tl.tensor, inside: tl.tensor, KIND: tl.constexpr) -> tl.tuple:
    """Each θ's log posterior, and the centre, factor and foreseen gain of its Newton step. `sums` points to its own."""
    log_density, slope, weight = density(prior, theta)
    gradient, curvature = tl.load(sums + 1, inside) + slope, tl.load(sums + 2, inside) + weight
    step = gradient / curvature
    if KIND == LOGISTIC:
        step = tl.where(step < -2, -2.0, tl.where(step > 2, 2.0, step))
    elif KIND != NORMAL:  # `damp_under_log_link`
        step = log1p(tl.where(step + 0.99 < 0, -0.99, tl.where(step > 1e4, 1e4, step)))
    return tl.load(sums, inside) + log_density, theta + step, tl.sqrt(curvature), gradient * step


@kernel
def propose_theta_kernel(
    priors: tl.tensor,
    width: int,
    dims: int,
    noises: tl.tensor,
    point: Coefficients,
    totals: tl.tensor,
    drawn: tl.tensor,
    centres: tl.tensor,
    DF: tl.constexpr,
    KIND: tl.constexpr,
) -> None:
    centre, log_scale = load_learned(point.learned, DF)
    prior, sums = theta_prior(priors, centre, log_scale, DF), _own_totals(totals, width, dims)
    for first in range(0, width, SLOTS):
        slot = first + tl.arange(0, SLOTS)
        at, inside = tl.program_id(0).to(tl.int64) * width + slot, slot < width
        forward = theta_newton(prior, tl.load(point.theta + at, inside), sums + 3 * slot, inside, KIND)
        tl.store(centres + at, forward[1], inside)
        tl.store(drawn + at, forward[1] + tl.load(noises + 2 * at, inside) / forward[2], inside)


@kernel
def decide_theta_kernel(
    priors: tl.tensor,
    width: int,
    dims: int,
    noises: tl.tensor,
    point: Coefficients,
    totals: tl.tensor,
    drawn: tl.tensor,
    drawn_totals: tl.tensor,
    central_totals: tl.tensor,
    sizes: tl.tensor,
    kept: tl.tensor,
    marginals: tl.tensor,
    counts: tl.tensor,
    DF: tl.constexpr,
    KIND: tl.constexpr,
) -> None:
    centre, log_scale = load_learned(point.learned, DF)
    prior, start = theta_prior(priors, centre, log_scale, DF), _own_totals(0, width, dims)
    accepts, tries = tl.zeros([SLOTS], tl.int64), tl.zeros([SLOTS], tl.int64)
    for first in range(0, width, SLOTS):
        slot = first + tl.arange(0, SLOTS)
        at, sums, inside = tl.program_id(0).to(tl.int64) * width + slot, start + 3 * slot, slot < width
        theta, proposed = tl.load(point.theta + at, inside), tl.load(drawn + at, inside)
        here, middle, factor, _ = theta_newton(prior, theta, totals + sums, inside, KIND)
        there, back_middle, back_factor, _ = theta_newton(prior, proposed, drawn_totals + sums, inside, KIND)
        ahead, back = tl.load(noises + 2 * at, inside), (theta - back_middle) * back_factor
        hastings = tl.log(back_factor / factor) + log_tails(back * back, 1) - log_tails(ahead * ahead, 1)
        accepted = tl.log(tl.load(noises + 2 * at + 1, inside)) < there - here + hastings
        tl.store(kept + at, tl.where(accepted | (factor != factor), proposed, theta), inside)
        used = tl.load(sizes + at, inside, other=0.0) > 0
        accepts += (accepted & used).to(tl.int64)
        tries += used.to(tl.int64)
        central, _, central_factor, gain = theta_newton(prior, middle, central_totals + sums, inside, KIND)
        marginal = central + gain / 2 - tl.log(central_factor) + _LOG_2PI / 2
        tl.store(marginals + at, tl.where(tl.abs(marginal) < float("inf"), marginal, here), inside)
    tl.store(counts + tl.program_id(0), tl.sum(accepts, 0))
    tl.store(counts + tl.num_programs(0) + tl.program_id(0), tl.sum(tries, 0))


def blank(point: Coefficients) -> Coefficients:
    return Coefficients(*map(torch.empty_like, point))


class TritonCoefficients(CoefficientSteps):
    def step(
        self,
        design: CoefficientDesign,
        rows: GlmRows,
        start: Coefficients,
        labels: Tensor,
        sizes: Tensor,
        information: Tensor,
        noise: Sequence[Tensor | None],
    ) -> tuple[Coefficients, Tensor, Tensor]:
        point, sizes = Coefficients(*(values.contiguous() for values in start)), sizes.contiguous()
        (chains, width), dims, (of_beta, of_scale, of_theta) = sizes.shape, len(design.pivot), noise
        cleared = iter(sizes.new_zeros(5, chains, 3 * width + dims * (1 + dims)))  # for each pass over the rows
        counts, marginals = labels.new_zeros(3, 2, chains), torch.zeros_like(sizes)

        def totals_at(theta: Tensor, beta: Tensor, expanded: bool = False) -> Tensor:
            add_totals(rows, design, theta, beta, labels, totals := next(cleared), expanded)
            return totals

        def run(step: Any, noise: Tensor, *arguments: Any, **constants: Any) -> None:
            df = design.learned_df if point.learned.shape[1] else 0.0
            launch(step, chains, design.priors, width, dims, noise, point, totals, *arguments, DF=df, **constants)

        totals = totals_at(point.theta, point.beta, of_beta is not None)
        if of_beta is not None:
            moved, kept = blank(point), (blank(point), torch.empty_like(totals))
            run(propose_beta_kernel, of_beta, moved, design.pivot.contiguous(), DIMS=padded(dims))
            after = totals_at(moved.theta, moved.beta, True)
            run(decide_beta_kernel, of_beta, moved, after, *kept, sizes, counts[0], DIMS=padded(dims))
            point, totals = kept
        if of_scale is not None:
            moved, kept = blank(point), (blank(point), torch.empty_like(totals))
            run(propose_scale_kernel, of_scale, moved, sizes, information := information.contiguous())
            after = totals_at(moved.theta, point.beta)
            run(decide_scale_kernel, of_scale, moved, after, *kept, sizes, information, counts[1])
            point, totals = Coefficients(kept[0].theta, point.beta, kept[0].learned), kept[1]
        if of_theta is not None:
            drawn, centres, theta = (torch.empty_like(sizes) for _ in range(3))
            run(propose_theta_kernel, of_theta, drawn, centres, KIND=rows.kind)
            both = totals_at(drawn, point.beta), totals_at(centres, point.beta)
            run(decide_theta_kernel, of_theta, drawn, *both, sizes, theta, marginals, counts[2], KIND=rows.kind)
            point = Coefficients(theta, point.beta, point.learned)
        return point, marginals, counts
