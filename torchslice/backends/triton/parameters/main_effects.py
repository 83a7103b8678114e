"""The steps of the main effects and of their scale, for one predictor. `main` is a `MainEffects`.

The intercepts and β follow a step of the coordinates u so that η changes by `residuals` · step. So the rows' offsets
stay as they were at the start, and a position is only the step so far and each θ before it follows. A leap is then
one launch for the chains and one for the rows. A program of the former takes one chain.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchslice.backends.triton.launching import kernel, launch, padded
from torchslice.backends.triton.parameters.coefficients import blank
from torchslice.backends.triton.parameters.functions import log1p, store_acceptance
from torchslice.backends.triton.parameters.glm import add_main_totals
from torchslice.backends.triton.parameters.regression import (
    SLOTS,
    choose,
    density,
    height,
    load_learned,
    load_prior,
    store_learned,
    theta_prior,
)
from torchslice.kernels.glm import Coefficients
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng

_MAX_TERMS = 1024
"""A tile holds all the terms."""
_FOLLOWERS = tl.constexpr(64)
"""A tile holds all the clusters that follow under a `FollowingMetric`."""


class Posterior(NamedTuple):
    """What stays the same throughout."""

    priors: Tensor
    sizes: Tensor
    slopes: Tensor
    """`[terms, 1 + effects]`: how far the intercepts and β fall for a step along each axis."""
    log_sd: Tensor
    """Of γᵀx, for a scale of 1."""
    coordinates: Tensor
    log_scale: Tensor
    beta: Tensor
    learned: Tensor


class Metric(NamedTuple):
    """Those of a `FollowingMetric`. All but the first are empty for a diagonal one."""

    diagonal: Tensor
    slots: Tensor
    reach: Tensor
    means: Tensor
    columns: Tensor


class Position(NamedTuple):
    step: Tensor
    theta: Tensor


@triton.jit
def _load_terms(values: tl.tensor, line: tl.tensor, terms: int, TERMS: tl.constexpr) -> tl.tensor:
    term = tl.arange(0, TERMS)
    return tl.load(values + line.to(tl.int64) * terms + term, term < terms, other=0.0)


@triton.jit
def _store_terms(places: tl.tensor, values: tl.tensor, terms: int, TERMS: tl.constexpr) -> None:
    term = tl.arange(0, TERMS)
    tl.store(places + tl.program_id(0).to(tl.int64) * terms + term, values, term < terms)


@triton.jit
def _slopes(given: Posterior, follower: int, dims: int, terms: int, TERMS: tl.constexpr) -> tl.tensor:
    """Those of the intercepts, which are follower 0, or of one β."""
    term = tl.arange(0, TERMS)
    return tl.load(given.slopes + term * (1 + dims) + follower, term < terms, other=0.0)


@triton.jit
def _evaluate(
    given: Posterior,
    shape: tl.tuple,
    position: Position,
    totals: tl.tensor,
    log_scale: tl.tensor,
    DF: tl.constexpr,
    SCALE_DF: tl.constexpr,
    TERMS: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """The log posterior, its gradient in u, and how far the intercepts have fallen."""
    width, dims, terms = shape
    chain, term = tl.program_id(0), tl.arange(0, TERMS)
    own, step = totals + chain.to(tl.int64) * (3 * width + terms), _load_terms(position.step, chain, terms, TERMS)
    fall = tl.sum(step * _slopes(given, 0, dims, terms, TERMS), 0)
    total, pull = height(given.priors, given.sizes, width, position.theta, given.learned, own, fall, DF)
    coordinates, precision = _load_terms(given.coordinates, chain, terms, TERMS) + step, tl.exp(-2 * log_scale)
    total += (1 - terms) * log_scale - precision * tl.sum(coordinates * coordinates, 0) / 2
    total -= (SCALE_DF + 1) / 2 * log1p(tl.exp(2 * (log_scale + tl.load(given.log_sd))) / SCALE_DF)
    gradient = tl.load(own + 3 * width + term, term < terms, other=0.0) - precision * coordinates
    if DF == 0:  # a learned centre follows too, so the prior of θ stays as it is
        gradient -= pull * _slopes(given, 0, dims, terms, TERMS)
    for effect in range(dims):
        slopes = _slopes(given, 1 + effect, dims, terms, TERMS)
        beta = tl.load(given.beta + chain * dims + effect) - tl.sum(step * slopes, 0)
        of_prior = density(load_prior(given.priors, 1 + effect), beta)
        total += of_prior[0]
        gradient -= of_prior[1] * slopes
    return total, gradient, fall


@kernel
def leap_kernel(
    given: Posterior,
    width: int,
    dims: int,
    terms: int,
    position: Position,
    totals: tl.tensor,
    metric: Metric,
    followers: int,
    angles: tl.tensor,
    kicks: int,
    momenta: tl.tensor,
    moved: Position,
    new_momenta: tl.tensor,
    energies: tl.tensor,
    DF: tl.constexpr,
    SCALE_DF: tl.constexpr,
    TERMS: tl.constexpr,
) -> None:
    """So many half `kicks`, and a drift. `energies` `[chains, 3]` get the height, and |momentum|² before and after."""
    chain, term, lane = tl.program_id(0), tl.arange(0, TERMS), tl.arange(0, _FOLLOWERS)
    start, lanes, follows = chain.to(tl.int64) * width, chain * followers + lane, lane < followers
    log_scale = tl.load(given.log_scale + chain)
    top, gradient, fall = _evaluate(given, (width, dims, terms), position, totals, log_scale, DF, SCALE_DF, TERMS)
    slots, reach = tl.load(metric.slots + lanes, follows, other=-1), tl.load(metric.reach + lanes, follows, other=0.0)
    centre, theta_scale = load_learned(given.learned, DF)
    theta = tl.load(position.theta + start + slots, follows) - fall
    of_theta = density(theta_prior(given.priors, centre - fall, theta_scale, DF), theta)[1]
    of_theta += tl.load(totals + chain.to(tl.int64) * (3 * width + terms) + 3 * slots + 1, follows)
    for one in range(followers):
        pull = tl.sum(tl.where(lane == one, reach * of_theta, 0.0), 0)
        gradient -= pull * _load_terms(metric.means, chain * followers + one, terms, TERMS)

    angle, at = tl.load(angles + chain), chain.to(tl.int64) * (terms + followers)
    kick, diagonal = kicks * tl.sin(angle / 2) / tl.cos(angle / 2), _load_terms(metric.diagonal, chain, terms, TERMS)
    own = tl.load(momenta + at + term, term < terms, other=0.0)
    further = tl.load(momenta + at + terms + lane, follows, other=0.0)
    tl.store(energies + 3 * chain, top)
    tl.store(energies + 3 * chain + 1, tl.sum(own * own, 0) + tl.sum(further * further, 0))
    own += kick * gradient * diagonal
    velocity = own * diagonal
    for one in range(followers):
        column = _load_terms(metric.columns, chain * followers + one, terms, TERMS)
        further += tl.where(lane == one, kick * tl.sum(gradient * column, 0), 0.0)
        velocity += tl.sum(tl.where(lane == one, further, 0.0), 0) * column
    tl.store(new_momenta + at + term, own, term < terms)
    tl.store(new_momenta + at + terms + lane, further, follows)
    tl.store(energies + 3 * chain + 2, tl.sum(own * own, 0) + tl.sum(further * further, 0))

    drift, shifts = tl.sin(angle) * velocity, tl.zeros([_FOLLOWERS], tl.float64)
    _store_terms(moved.step, _load_terms(position.step, chain, terms, TERMS) + drift, terms, TERMS)
    for one in range(followers):
        along = tl.sum(drift * _load_terms(metric.means, chain * followers + one, terms, TERMS), 0)
        shifts += tl.where(lane == one, reach * along, 0.0)
    for first in range(0, width, SLOTS):
        slot = first + tl.arange(0, SLOTS)
        shift = tl.sum(tl.where(slot[:, None] == slots[None, :], shifts[None, :], 0.0), 1)
        tl.store(moved.theta + start + slot, tl.load(position.theta + start + slot, slot < width) - shift, slot < width)


@triton.jit
def _walk(curvature: tl.tensor, log_scale: tl.tensor, STEP: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The prior's share along each axis, and the sd of the walk from this scale."""
    share = 1 / (1 + curvature * tl.exp(2 * log_scale))
    return share, STEP / tl.sqrt(1 + tl.sum((1 - share) * (2 - share), 0))


@kernel
def turn_kernel(
    given: Posterior,
    width: int,
    terms: int,
    start: Position,
    first_energies: tl.tensor,
    end: Position,
    last_energies: tl.tensor,
    uniforms: tl.tensor,
    counts: tl.tensor,
    kept: Position,
    curvatures: tl.tensor,
    normals: tl.tensor,
    stretched: tl.tensor,
    walks: tl.tensor,
    TERMS: tl.constexpr,
    STEP: tl.constexpr,
) -> None:
    """Decides on the trajectory, and proposes a new scale.

    `walks` `[chains, 2]` get that log scale, and the log of its acceptance ratio but for the height there.
    """
    chain, term = tl.program_id(0), tl.arange(0, TERMS)
    here, there = tl.load(first_energies + 3 * chain), tl.load(last_energies + 3 * chain)
    kinetic = (tl.load(first_energies + 3 * chain + 1) - tl.load(last_energies + 3 * chain + 2)) / 2
    accepted = tl.log(tl.load(uniforms + chain)) < there - here + kinetic
    store_acceptance(counts, accepted)
    choose(accepted, end.theta, start.theta, kept.theta, width)
    step = tl.where(accepted, _load_terms(end.step, chain, terms, TERMS), 0.0)
    _store_terms(kept.step, step, terms, TERMS)

    curvature, log_scale = _load_terms(curvatures, chain, terms, TERMS), tl.load(given.log_scale + chain)
    before, forward = _walk(curvature, log_scale, STEP)
    normal = tl.load(normals + chain)
    after, backward = _walk(curvature, log_scale + forward * normal, STEP)
    log_stretch = tl.where(term < terms, tl.log(after / before) / 2 + forward * normal, 0.0)
    coordinates = _load_terms(given.coordinates, chain, terms, TERMS) + step
    _store_terms(stretched, step + coordinates * (tl.exp(log_stretch) - 1), terms, TERMS)
    sds = forward / backward
    hastings = tl.log(sds) + normal * normal * (1 - sds * sds) / 2
    tl.store(walks + 2 * chain, log_scale + forward * normal)
    tl.store(walks + 2 * chain + 1, tl.sum(log_stretch, 0) + hastings - tl.where(accepted, there, here))


@kernel
def finish_kernel(
    given: Posterior,
    width: int,
    dims: int,
    terms: int,
    stretched: Position,
    totals: tl.tensor,
    kept_steps: tl.tensor,
    walks: tl.tensor,
    uniforms: tl.tensor,
    counts: tl.tensor,
    steps: tl.tensor,
    log_scales: tl.tensor,
    end: Coefficients,
    DF: tl.constexpr,
    SCALE_DF: tl.constexpr,
    TERMS: tl.constexpr,
) -> None:
    """Decides on the scale, and lets the intercepts and β follow the whole step."""
    chain, log_scale = tl.program_id(0), tl.load(walks + 2 * tl.program_id(0))
    there = _evaluate(given, (width, dims, terms), stretched, totals, log_scale, DF, SCALE_DF, TERMS)[0]
    accepted = tl.log(tl.load(uniforms + chain)) < there + tl.load(walks + 2 * chain + 1)
    store_acceptance(counts, accepted)
    tl.store(log_scales + chain, tl.where(accepted, log_scale, tl.load(given.log_scale + chain)))
    step = _load_terms(kept_steps, chain, terms, TERMS)
    step = tl.where(accepted, _load_terms(stretched.step, chain, terms, TERMS), step)
    _store_terms(steps, step, terms, TERMS)

    fall = tl.sum(step * _slopes(given, 0, dims, terms, TERMS), 0)
    centre, theta_scale = load_learned(given.learned, DF)
    store_learned(end.learned, centre - fall, theta_scale, DF)
    for first in range(0, width, SLOTS):
        slot = first + tl.arange(0, SLOTS)
        at = chain.to(tl.int64) * width + slot
        tl.store(end.theta + at, tl.load(stretched.theta + at, slot < width) - fall, slot < width)
    for effect in range(dims):
        change = tl.sum(step * _slopes(given, 1 + effect, dims, terms, TERMS), 0)
        tl.store(end.beta + chain * dims + effect, tl.load(given.beta + chain * dims + effect) - change)


def serves(main: Any, metric: Any) -> bool:
    followers = metric.slots.shape[1] if metric.follows else 0
    return main.design is not None and len(main.axes.variances) <= _MAX_TERMS and followers <= _FOLLOWERS.value


def _plain(metric: Any, labels: Tensor) -> Metric:
    if not metric.follows:
        return Metric(metric.diagonal, labels[:, :0], *[metric.diagonal[..., :0]] * 3)
    return Metric(
        *(own.contiguous() for own in (metric.diagonal, metric.slots, metric.reach, metric.means, metric.columns))
    )


def update(
    main: Any, theta: Tensor, shared: Tensors, labels: Tensor, sizes: Tensor, metric: Any, rng: Rng
) -> tuple[Tensor, Tensors, Tensors]:
    model, axes, plain = main.model, main.axes, _plain(metric, labels)
    (chains, width), (terms, dims), followers = (
        sizes.shape,
        (len(axes.variances), len(model.effects)),
        plain.slots.shape[1],
    )
    point = Coefficients(*(own.contiguous() for own in Coefficients.of(theta, shared)))
    fixed = main.design.priors, sizes, axes.slopes, main.log_sd, axes.coordinates(shared), shared["log_main_scale"]
    given = Posterior(*(own.contiguous() for own in (*fixed, point.beta, point.learned)))
    df = main.design.learned_df
    constants = {"DF": df if model.learns_theta else 0.0, "SCALE_DF": df, "TERMS": padded(terms)}
    leaps, angles, rows = main.leaps(shared), main.angles(shared, rng).contiguous(), model.rows(shared).glm()
    cleared = iter(sizes.new_zeros(leaps + 2, chains, 3 * width + terms))  # for each pass over the rows

    def at(position: Position) -> tuple[Any, ...]:
        add_main_totals(rows, axes.residuals, position.theta, position.step, labels, totals := next(cleared))
        return given, width, dims, terms, position, totals

    path, energies = [Position(sizes.new_zeros(chains, terms), point.theta)], sizes.new_empty(leaps + 1, chains, 3)
    momentum = rng.normal(chains, terms + followers)
    for leap in range(leaps + 1):  # the last drift is not used
        moved, pushed = Position(*map(torch.empty_like, path[0])), torch.empty_like(momentum)
        kicks = angles, 1 + (0 < leap < leaps), momentum
        launch(leap_kernel, chains, *at(path[-1]), plain, followers, *kicks, moved, pushed, energies[leap], **constants)
        path, momentum = [*path, moved], pushed

    kept, counts = Position(*map(torch.empty_like, path[0])), labels.new_empty(2, 2, chains)
    stretched, walks = Position(torch.empty_like(kept.step), kept.theta), sizes.new_empty(chains, 2)
    trajectory = path[0], energies[0], path[leaps], energies[leaps], rng.uniform(chains), counts[0], kept
    walk = metric.curvature.contiguous(), rng.normal(chains), stretched.step, walks
    launch(turn_kernel, chains, given, width, terms, *trajectory, *walk, TERMS=padded(terms), STEP=main.walk_step)
    step, log_scale, end = torch.empty_like(kept.step), sizes.new_empty(chains), blank(point)
    results = counts[1], step, log_scale, end
    launch(finish_kernel, chains, *at(stretched), kept.step, walks, rng.uniform(chains), *results, **constants)

    theta, shared = end.among(shared)
    effects = torch.addmm(shared["main_effects"][:, 0], step, axes.terms.T)[:, None]
    moves = {"main_effects": counts[0], "main_effect_scale": counts[1]}
    return theta, shared | model.with_main_offset(effects) | {"log_main_scale": log_scale}, moves
