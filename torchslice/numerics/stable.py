"""The positive σ-stable law, through Kanter's integral.

With a = σ/(1-σ), its density is f(s) = ∫₀¹ a s^(-a-1) K(z) exp(-K(z) s^(-a)) dz. Everything here
takes z as its logit, since z comes within rounding of 1 when s is large.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchslice.errors import InputError
from torchslice.numerics.random import Rng


def log_kanter(logit: Tensor, sigma: float) -> Tensor:
    """log K(z) = log[(sin πσz / sin πz)^(1/(1-σ)) · sin π(1-σ)z / sin πσz], which rises with z."""
    angle = logit.sigmoid().mul_(math.pi)
    whole = logit.abs().neg_().sigmoid_().mul_(math.pi).sin_().log_()
    low, high = (angle * sigma).sin_().log_(), (angle * (1 - sigma)).sin_().log_()
    return high.add_(low, alpha=sigma / (1 - sigma)).sub_(whole, alpha=1 / (1 - sigma))


def log_stable_joint(log_s: Tensor, logit: Tensor, sigma: float) -> Tensor:
    """The joint log density of (log s, logit z), up to a constant."""
    exponent = torch.sub(log_kanter(logit, sigma), log_s, alpha=sigma / (1 - sigma))
    return exponent - exponent.exp() + logsigmoid(logit) + logsigmoid(-logit)


def _until_accepted(propose: Callable[[Tensor], tuple[Tensor, Tensor]], given: Tensor) -> Tensor:
    """Rejection sampling for a batch: `propose` maps the entries still to do to (draws, accepted)."""
    result = torch.empty_like(given)
    pending = torch.arange(len(given), device=given.device)
    for _ in range(100_000):
        if not len(pending):
            return result
        draws, accepted = propose(given[pending])
        result[pending] = draws
        pending = pending[~accepted]
    raise InputError("The total mass is too extreme for scheme 'geometric' to draw a stick. Use scheme 'anchored'.")


def _propose_kanter(log_c: Tensor, sigma: float, terms: dict[float, float], rng: Rng) -> tuple[Tensor, Tensor]:
    """One rejection round for z ∝ Σ weight · x^power e^(-x), x = K(z) c, under a staircase envelope.

    `terms` maps each power to the log of its weight.
    """

    def log_sum(log_x: Callable[[float], Tensor]) -> Tensor:
        points = {power: log_x(power) for power in terms}
        return torch.stack([terms[power] + power * x - x.exp() for power, x in points.items()]).logsumexp(0)

    edges = torch.linspace(-11.0, 35.0, 70, dtype=torch.float64, device=log_c.device)
    edges[0], edges[-1] = -40.0, 700.0  # the end cells reach to z = 0 and z = 1
    below = edges.neg().sigmoid()  # 1 - z
    at_edges = log_kanter(edges, sigma) + log_c[:, None]
    # A term rises up to x = power and then falls, which places its peak within each cell.
    envelope = log_sum(lambda power: at_edges[:, 1:].clamp_max(math.log(power or 1e-300)).maximum(at_edges[:, :-1]))
    cell = rng.choose(envelope + (below[:-1] - below[1:]).log())
    logit = -torch.lerp(below[cell], below[cell + 1], rng.uniform(len(cell))).logit().clamp_max(40.0)
    drawn = log_kanter(logit, sigma) + log_c
    return logit, rng.accept(log_sum(lambda _: drawn) - envelope.gather(1, cell[:, None])[:, 0])


def draw_kanter(log_s: Tensor, sigma: float, rng: Rng) -> Tensor:
    """logit z given s, exactly."""
    return _until_accepted(lambda log_c: _propose_kanter(log_c, sigma, {1.0: 0.0}, rng), log_s * (-sigma / (1 - sigma)))


def draw_stick(log_s: Tensor, sigma: float, rng: Rng) -> Tensor:
    """log(1 - V) of the next size-biased stick, given the mass s that is left.

    This is equation 10 of Favaro and Walker (2013). With c = s^(-a) and w = (1-V)^(-a) - 1, the
    density of (z, w) is ∝ K(z) exp(-K(z) c (1+w)) V^(-σ), and V^(-σ) ≤ max(1, a)^σ (1 + w^(-σ)).
    Given z, that envelope is a mixture of two Gammas in w.
    """
    a, log_gamma = sigma / (1 - sigma), math.lgamma(1 - sigma)
    if sigma == 0.5:  # 1/s' = 1/s + 4 Gamma(1/2)
        return logsigmoid(-rng.log_gamma(torch.full_like(log_s, 0.5)) - log_s - math.log(4))

    def propose(log_c: Tensor) -> tuple[Tensor, Tensor]:
        logit, accepted = _propose_kanter(log_c, sigma, {0.0: 0.0, sigma: log_gamma}, rng)
        log_x = log_kanter(logit, sigma) + log_c
        singular = rng.uniform(len(log_c)) < (sigma * log_x + log_gamma).sigmoid()
        log_w = rng.log_gamma(1 - sigma * singular.double()) - log_x
        log_rest = logsigmoid(-log_w) / a
        bound = sigma * math.log(max(1.0, a)) - logsigmoid(sigma * log_w)
        return log_rest, accepted & rng.accept(-sigma * log_rest.expm1().neg().log() - bound)

    return _until_accepted(propose, log_s * -a)
