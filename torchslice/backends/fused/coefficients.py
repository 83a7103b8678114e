"""The steps of β, of a learned prior of θ, and of θ, for one chain in one call.

They are those of `outcomes/regression/updates.py` and `theta_scale.py`, which give the reasons, for one predictor. On
the same noise both forms make the same draws. A prior is a tuple as in `CoefficientDesign.priors`.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchslice.backends.fused.building import aligned, arrays, inline, kernel, routine, subroutine
from torchslice.backends.fused.glm import TILE, add_tile
from torchslice.backends.fused.lanes import LANES, convert, load, load_some, store, store_some, zeros
from torchslice.kernels.glm import LOGISTIC, NORMAL, CoefficientDesign, Coefficients, CoefficientSteps, GlmRows
from torchslice.numerics.logs import LOG_2PI
from torchslice.numerics.newton import DF_PER_DIM, MIN_DF
from torchslice.numerics.threads import in_parallel

MAX_EFFECTS = 40
"""With more, the curvature in β is quicker as a matrix product."""


@routine
def _density(prior: tuple, value: float) -> tuple[float, float, float]:
    """The log density, its slope, and the stand-in for its curvature."""
    centre, spread, df, peak = prior
    offset = centre - value
    if df == math.inf:
        return peak - 0.5 * offset * offset / spread, offset / spread, 1 / spread
    weight = (df + 1) / (spread + offset * offset)
    return peak - (df + 1) / 2 * math.log1p(offset * offset / spread), offset * weight, weight


@inline
def _prior(priors: ndarray, entry: int) -> tuple:
    return priors[entry, 0], priors[entry, 1], priors[entry, 2], priors[entry, 3]


@routine
def _theta_prior(priors: ndarray, df: float, learned: ndarray) -> tuple:
    if not len(learned):
        return _prior(priors, 0)
    peak = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2 - learned[1]
    return learned[0], df * math.exp(2 * learned[1]), df, peak


@routine
def _height(priors: ndarray, df: float, sizes: ndarray, point: tuple) -> float:
    """The log likelihood, with the log prior of the occupied clusters' θ and of any learned parameters."""
    theta, learned, sums = point
    prior, total = _theta_prior(priors, df, learned), 0.0
    for k in range(len(sizes)):
        if sizes[k]:
            total += sums[k, 0] + _density(prior, theta[k])[0]
    if len(learned):
        total += _density(_prior(priors, 0), learned[0])[0] + learned[1] - math.exp(2 * learned[1]) / 2
    return total


@routine
def _fill_offset(effects: ndarray, beta: ndarray, rest: ndarray, offset: ndarray) -> None:
    rows = len(offset)
    for row in range(0, rows, LANES):
        total = zeros(offset)
        for effect in range(len(beta)):
            total += load_some(effects, (effect, row), rows - row) * beta[effect]
        store_some(offset, (row,), rows - row, total + load_some(rest, (row,), rows - row) if len(rest) else total)


@subroutine
def _evaluate(rows: tuple, offset: ndarray, theta: ndarray, sums: ndarray, expansion: ndarray) -> None:
    """Fill the clusters' `sums`, and the likelihood's `expansion` in β, unless that is empty. See `_newton`."""
    kind, fields, labels, effects, pivot, tile, centred = rows
    dims = len(expansion)
    partial = aligned(dims * (dims + 1) * LANES, sums)
    for place in range(len(partial)):
        partial[place] = 0.0
    for k in range(len(sums)):
        sums[k, 0] = sums[k, 1] = sums[k, 2] = 0.0
    for first in range(0, len(labels), TILE):
        add_tile(kind, fields, offset, theta, labels, first, tile, sums)
        count = min(TILE, len(labels) - first)
        for i in range(dims):
            at, slope = i * (dims + 1) * LANES, zeros(sums)
            for place in range(0, count, LANES):
                own = convert(sums, load_some(effects, (i, first + place), count - place)) - pivot[i]
                slope += own * convert(sums, load(tile, (TILE + place,)))
                store(centred, (i * TILE + place,), own)
                store(centred, (dims * TILE + place,), own * convert(sums, load(tile, (2 * TILE + place,))))
            store(partial, (at + dims * LANES,), load(partial, (at + dims * LANES,)) + slope)
            for j in range(i + 1):
                total = load(partial, (at + j * LANES,))
                for place in range(0, count, LANES):
                    total += load(centred, (dims * TILE + place,)) * load(centred, (j * TILE + place,))
                store(partial, (at + j * LANES,), total)
    for i in range(dims):
        for j in range(dims + 1):
            expansion[i, j] = 0.0
            for lane in range(LANES):
                expansion[i, j] += partial[(i * (dims + 1) + j) * LANES + lane]


@routine
def _newton(expansion: ndarray, point: ndarray, reach: float) -> None:
    """Turn an `expansion` `[dims, dims + 1]` at `point` into its proposal, as `Newton.at` and `shortened` do.

    The lower triangle holds the curvature and then its factor. The last column holds the gradient and then the centre.
    """
    dims, longest = len(point), 2.0
    for i in range(dims):
        for j in range(i + 1):
            rest = expansion[i, j]
            for k in range(j):
                rest -= expansion[i, k] * expansion[j, k]
            expansion[i, j] = math.sqrt(rest) if i == j else rest / expansion[j, j]
        for k in range(i):
            expansion[i, dims] -= expansion[i, k] * expansion[k, dims]
        expansion[i, dims] /= expansion[i, i]
    for i in range(dims - 1, -1, -1):
        for k in range(i + 1, dims):
            expansion[i, dims] -= expansion[k, i] * expansion[k, dims]
        expansion[i, dims] /= expansion[i, i]
        longest = max(longest, abs(expansion[i, dims]))
    for i in range(dims):
        expansion[i, dims] = point[i] + reach * 2 / longest * expansion[i, dims]
        for j in range(i + 1):
            expansion[i, j] /= math.sqrt(reach * (2 - reach))


@routine
def _draw(proposal: ndarray, noise: ndarray, value: ndarray) -> None:
    """`noise` begins with the reach."""
    dims = len(value)
    for i in range(dims - 1, -1, -1):
        value[i] = noise[1 + i]
        for k in range(i + 1, dims):
            value[i] -= proposal[k, i] * value[k]
        value[i] /= proposal[i, i]
    for i in range(dims):
        value[i] += proposal[i, dims]


@inline
def _log_kernel(squares: float, dims: int) -> float:
    df = MIN_DF + DF_PER_DIM * dims
    return -(df + dims) / 2 * math.log1p(squares / df)


@routine
def _log_proposal(proposal: ndarray, value: ndarray) -> float:
    """Up to a constant."""
    dims, squares, total = len(value), 0.0, 0.0
    for j in range(dims):
        whitened = 0.0
        for i in range(j, dims):
            whitened += (value[i] - proposal[i, dims]) * proposal[i, j]
        squares, total = squares + whitened * whitened, total + math.log(proposal[j, j])
    return total + _log_kernel(squares, dims)


@routine
def _copy(source: ndarray, target: ndarray) -> None:
    for place in range(len(source)):
        target[place] = source[place]


@routine
def _adopt(moved: tuple, point: tuple) -> None:
    _copy(moved[0], point[0])
    _copy(moved[1], point[1])
    for k in range(len(point[2])):
        _copy(moved[2][k], point[2][k])


@routine
def _add_beta_prior(priors: ndarray, beta: ndarray, expansion: ndarray) -> float:
    """Also gives the log density."""
    total = 0.0
    for i in range(len(beta)):
        log_density, slope, weight = _density(_prior(priors, 1 + i), beta[i])
        total += log_density
        expansion[i, i] += weight
        expansion[i, len(beta)] += slope
    return total


@inline
def _share(information: float, log_scale: float) -> float:
    return 1 / (1 + information * math.exp(2 * log_scale))


@subroutine
def _expand_learned(priors: ndarray, df: float, sizes: ndarray, information: float, point: tuple) -> ndarray:
    """The expansion in the centre and the log scale, while each θ follows by its share."""
    theta, learned, sums = point
    prior, expansion, variance = _theta_prior(priors, df, learned), np.empty((2, 3)), math.exp(2 * learned[1])
    _, expansion[0, 2], expansion[0, 0] = _density(_prior(priors, 0), learned[0])
    expansion[1, 0], expansion[1, 1], expansion[1, 2] = 0.0, 2 * variance + 1, 1 - variance
    for k in range(len(sizes)):
        if sizes[k]:
            share, offset = _share(sizes[k] * information, learned[1]), theta[k] - learned[0]
            (_, slope, weight), held = _density(prior, theta[k]), 1 - share
            pull, curvature = share * sums[k, 1] - held * slope, sums[k, 2] * share * share
            expansion[0, 0] += curvature + held * held * weight
            expansion[0, 2] += pull
            expansion[1, 0] += curvature * offset
            expansion[1, 1] += curvature * offset * offset + held * held * 2 * df / (df + 3)
            expansion[1, 2] += pull * offset - held
    return expansion


@routine
def _theta_newton(kind: int, prior: tuple, theta: float, sums: ndarray) -> tuple[float, float, float, float]:
    """The log posterior of one cluster's θ, and the centre, factor and foreseen gain of its Newton step."""
    log_density, slope, weight = _density(prior, theta)
    gradient, curvature = sums[1] + slope, sums[2] + weight
    step = gradient / curvature
    if kind == LOGISTIC:
        step = min(max(step, -2.0), 2.0)
    elif kind != NORMAL:  # `damp_under_log_link`
        step = math.log1p(min(max(step, -0.99), 1e4))
    return sums[0] + log_density, theta + step, math.sqrt(curvature), gradient * step


@kernel
def step_chains(
    low: int, high: int, design: tuple, outcome: tuple, partition: tuple, noise: tuple, state: tuple, results: tuple
) -> None:
    """For a range of chains. The `state` is changed in place, and `FusedCoefficients` prepares the arguments."""
    (effects, pivot, priors, df), (kind, fields, rest), (labels, all_sizes, information) = design, outcome, partition
    (marginals, counts), width, dims = results, all_sizes.shape[1], len(pivot)
    tile, centred = aligned(3 * TILE, fields), aligned((dims + 1) * TILE, pivot)
    offset, other_offset = aligned(labels.shape[1], fields), aligned(labels.shape[1], fields)
    sums, moved_sums, central_sums = np.empty((width, 3)), np.empty((width, 3)), np.empty((width, 3))
    moved_theta, centres, moved_beta = np.empty(width), np.empty(width), np.empty(dims)
    moved_learned, none = np.empty(state[2].shape[1]), np.empty((0, 1))
    moved = moved_theta, moved_learned, moved_sums
    for chain in range(low, high):
        theta, beta, learned, sizes = state[0][chain], state[1][chain], state[2][chain], all_sizes[chain]
        rows = kind, fields[chain % len(fields)], labels[chain], effects, pivot, tile, centred
        point, forward = (theta, learned, sums), np.empty((dims, dims + 1)) if len(noise[0]) else none
        _fill_offset(effects, beta, rest[chain], offset)
        _evaluate(rows, offset, theta, sums, forward)

        if len(noise[0]):
            own, backward, fall = noise[0][chain], np.empty((dims, dims + 1)), 0.0
            before = _height(priors, df, sizes, point) + _add_beta_prior(priors, beta, forward)
            _newton(forward, beta, own[0])
            _draw(forward, own, moved_beta)
            for i in range(dims):
                fall += (moved_beta[i] - beta[i]) * pivot[i]
            for k in range(width):
                moved_theta[k] = theta[k] - fall
            if len(learned):
                moved_learned[0], moved_learned[1] = learned[0] - fall, learned[1]
            _fill_offset(effects, moved_beta, rest[chain], other_offset)
            _evaluate(rows, other_offset, moved_theta, moved_sums, backward)
            after = _height(priors, df, sizes, moved) + _add_beta_prior(priors, moved_beta, backward)
            _newton(backward, moved_beta, own[0])
            hastings = _log_proposal(backward, beta) - _log_proposal(forward, moved_beta)
            counts[0, 0, chain], counts[0, 1, chain] = math.log(own[dims + 1]) < after - before + hastings, 1
            if counts[0, 0, chain]:
                _adopt(moved, point)
                offset, other_offset = other_offset, offset
            if counts[0, 0, chain] or not forward[dims - 1, dims - 1] > 0:  # no factor: the NaN stops the run
                _copy(moved_beta, beta)

        if len(noise[1]):
            own, jacobian = noise[1][chain], 0.0
            forward = _expand_learned(priors, df, sizes, information[chain], point)
            _newton(forward, learned, own[0])
            _draw(forward, own, moved_learned)
            for k in range(width):
                first = _share(sizes[k] * information[chain], learned[1])
                second = _share(sizes[k] * information[chain], moved_learned[1])
                log_stretch = moved_learned[1] - learned[1] + math.log(second / first) / 2
                half, shift = math.exp(log_stretch / 2), (1 - (first + second) / 2) * (moved_learned[0] - learned[0])
                moved_theta[k] = moved_learned[0] + half * (half * (theta[k] - learned[0]) - shift)
                jacobian += log_stretch if sizes[k] else 0.0
            _evaluate(rows, offset, moved_theta, moved_sums, none)
            backward = _expand_learned(priors, df, sizes, information[chain], moved)
            _newton(backward, moved_learned, own[0])
            gain = _height(priors, df, sizes, moved) - _height(priors, df, sizes, point)
            hastings = _log_proposal(backward, learned) - _log_proposal(forward, moved_learned)
            counts[1, 0, chain], counts[1, 1, chain] = math.log(own[3]) < gain + jacobian + hastings, 1
            if counts[1, 0, chain]:
                _adopt(moved, point)

        if len(noise[2]):
            prior = _theta_prior(priors, df, learned)
            for k in range(width):
                _, centres[k], factor, _ = _theta_newton(kind, prior, theta[k], sums[k])
                moved_theta[k] = centres[k] + noise[2][chain, k, 0] / factor
            _evaluate(rows, offset, moved_theta, moved_sums, none)
            _evaluate(rows, offset, centres, central_sums, none)
            for k in range(width):
                here, _, factor, _ = _theta_newton(kind, prior, theta[k], sums[k])
                there, centre, back_factor, _ = _theta_newton(kind, prior, moved_theta[k], moved_sums[k])
                ahead, back = noise[2][chain, k, 0], (theta[k] - centre) * back_factor
                hastings = math.log(back_factor / factor) + _log_kernel(back * back, 1) - _log_kernel(ahead * ahead, 1)
                accepted = math.log(noise[2][chain, k, 1]) < there - here + hastings
                if accepted or math.isnan(factor):
                    theta[k] = moved_theta[k]
                counts[2, 0, chain] += accepted and sizes[k] > 0
                counts[2, 1, chain] += sizes[k] > 0
                central, _, factor, gain = _theta_newton(kind, prior, centres[k], central_sums[k])
                marginal = central + gain / 2 - math.log(factor) + LOG_2PI / 2
                marginals[chain, k] = marginal if math.isfinite(marginal) else here


class FusedCoefficients(CoefficientSteps):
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
        state = tuple(values.copy() for values in arrays(*start))
        marginals, counts = np.zeros(sizes.shape), np.zeros((3, 2, len(sizes)), np.int64)
        of_steps = tuple(
            np.empty((0,) * axes) if values is None else arrays(values)[0]
            for values, axes in zip(noise, (2, 2, 3), strict=True)
        )
        given = (*arrays(*design[:3]), design.learned_df), (rows.kind, *arrays(*rows[1:]))
        partition, work = tuple(arrays(labels, sizes, information)), labels.shape[1] * (16 + len(design.pivot) ** 2 / 8)
        in_parallel(step_chains, len(sizes), work, *given, partition, of_steps, state, (marginals, counts), alignment=1)
        return Coefficients(*map(torch.from_numpy, state)), torch.from_numpy(marginals), torch.from_numpy(counts)
