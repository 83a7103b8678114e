"""The three label-switching moves of Hastie, Liverani and Richardson (2015), with exact ratios.

They run with the slices integrated out. A cluster keeps its slot and changes its stick, so no
label or parameter is touched. Each ratio includes the sticks' priors, and so holds for any Betas.
"""

import torch
from torch import Tensor

from torchslice.factor import acceptance_counts
from torchslice.mcmc.stick_state import Shapes, Sticks
from torchslice.numerics.random import Rng


def swap_clusters(sticks: Sticks, shapes: Shapes, rng: Rng) -> tuple[Sticks, Tensor]:
    """Move 1: two occupied clusters trade sticks, with ratio (ψ_a/ψ_b)^(n_b - n_a)."""
    keys, pair = rng.uniform(*sticks.counts.shape).add_(sticks.counts > 0).topk(2, 1)
    possible = keys[:, 1] >= 1
    ratio = -sticks.log_weights().gather(1, pair).diff()[:, 0] * sticks.counts.gather(1, pair).diff()[:, 0]
    accepted = rng.accept(ratio) & possible
    return sticks.swapped(pair, accepted, *sticks.at(pair)), acceptance_counts(accepted, possible)


def _neighbours(sticks: Sticks, rng: Rng) -> tuple[Tensor, Tensor]:
    """Sticks c and c + 1, for c uniform below the last occupied one, and whether there is such a c."""
    last = sticks.active().sum(1) - 1
    lower = (rng.uniform(len(last)) * last).long()
    return torch.stack([lower, lower + 1], 1), last > 0


def _decide(
    sticks: Sticks,
    shapes: Shapes,
    pair: Tensor,
    possible: Tensor,
    new: tuple[Tensor, Tensor],
    log_jacobian: Tensor | float,
    rng: Rng,
) -> tuple[Sticks, Tensor]:
    """Accept the trade of two neighbours with `new` sticks, whose product of (1 - V) is unchanged."""
    a, b = (shape.gather(1, pair) - 1 for shape in shapes)
    counts = sticks.counts.gather(1, pair)

    def log_density(log_stick: Tensor, log_rest: Tensor, sizes: Tensor) -> Tensor:
        return ((a + sizes) * log_stick + b * log_rest).sum(1) + sizes[:, 1] * log_rest[:, 0]

    ratio = log_density(*new, counts.flip(1)) - log_density(*sticks.at(pair), counts) + log_jacobian
    # Emptying the last occupied stick would shorten the range of c, and could not be undone.
    reversible = (counts[:, 0] > 0) | (sticks.beyond().gather(1, pair[:, 1:])[:, 0] > 0)
    accepted = rng.accept(ratio) & possible & reversible
    return sticks.swapped(pair, accepted, *new), acceptance_counts(accepted, possible)


def swap_with_sticks(sticks: Sticks, shapes: Shapes, rng: Rng) -> tuple[Sticks, Tensor]:
    """Move 2: neighbours trade places and take their sticks along."""
    pair, possible = _neighbours(sticks, rng)
    return _decide(sticks, shapes, pair, possible, sticks.at(pair.flip(1)), 0.0, rng)


def swap_with_weights(sticks: Sticks, shapes: Shapes, rng: Rng) -> tuple[Sticks, Tensor]:
    """Move 3: neighbours trade places, and their weights are rescaled towards their new expectations.

    With ψ⁺ = ψ_c + ψ_{c+1} and Ψ = R₁ψ_{c+1} + R₂ψ_c, the weights become ψ⁺/Ψ · (R₁ψ_{c+1}, R₂ψ_c).
    The paper's equation 8 omits the Jacobian R₁R₂ (ψ⁺/Ψ)² (1-V_c)/(1-V'_c).
    """
    pair, possible = _neighbours(sticks, rng)
    counts, (log_stick, log_rest) = sticks.counts.gather(1, pair), sticks.at(pair)
    later = shapes[1].gather(1, pair[:, :1]) + sticks.beyond().gather(1, pair[:, 1:]) + counts
    gains = later.reciprocal().log1p()
    scales = torch.stack([-gains[:, 0], gains[:, 1]], 1)  # log R₂ and log R₁
    weights = torch.stack([log_stick[:, 0], log_stick[:, 1] + log_rest[:, 0]], 1)
    shrink = weights.logsumexp(1) - (weights + scales).logsumexp(1)
    weights, tail = (weights + scales + shrink[:, None]).flip(1), log_rest.sum(1)
    first_rest = torch.logaddexp(weights[:, 1], tail)
    new = torch.stack([weights[:, 0], weights[:, 1] - first_rest], 1), torch.stack([first_rest, tail - first_rest], 1)
    return _decide(sticks, shapes, pair, possible, new, _log_jacobian(scales, shrink, log_rest[:, 0] - first_rest), rng)


def _log_jacobian(scales: Tensor, shrink: Tensor, rest_change: Tensor) -> Tensor:
    return scales.sum(1) + 2 * shrink + rest_change


LABEL_MOVES = {1: swap_clusters, 2: swap_with_sticks, 3: swap_with_weights}
