"""An exact update of one scalar per chain, at a fixed cost and with no host sync."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchslice.numerics.random import Rng

POINTS, FINEST = 24, 0.02
NARROW = 4.0
"""A target is narrow if its log density's second difference at the finest spacing exceeds this. For a normal,
that means an sd under half the spacing."""
FINE_SHARE = 0.75
"""How often the fine grid is taken where the target is narrow. The coarse grid still brings a distant value near."""
FINE_DEPTH = 4.0
"""The fine spacing is `finest` times a uniform to this power. It is usually near `finest`, and has no lower limit."""


def griddy_gibbs_step(
    value: Tensor, log_density: Callable[[Tensor], Tensor], rng: Rng, finest: float = FINEST, coarsest: float = 1.0
) -> Tensor:
    """Update `value` `[chains]` so that the target `log_density`, a function of `[chains, points]`, stays invariant.

    This is the griddy Gibbs sampler (Ritter and Tanner 1992), made exact by placing the grid at random:
    the current value is a uniformly chosen point of an evenly spaced grid. Every point of the grid
    would have led to it with the same probability, so choosing among them in proportion to the density
    is a Gibbs step. The spacing is log-uniform between `finest` and `coarsest`.

    Where the target is too narrow for that, a finer grid is usually taken. The choice of grid depends
    on the value, so each point's density is multiplied by its own chance of making the same choice.
    """
    place, spread = rng.uniform(2, len(value), 1)
    own = (place * POINTS).floor_()
    coin = place * POINTS - own  # the fraction is a further uniform, independent of the whole part
    spacings = torch.stack([(spread * math.log(coarsest / finest)).exp_(), (1 - spread) ** FINE_DEPTH], 1) * finest
    steps = torch.arange(POINTS, device=value.device) - own
    points = torch.addcmul(value[:, None, None], steps[:, None], spacings)  # [chains, coarse and fine, points]
    around = torch.stack([points - finest, points, points + finest], 1)
    below, at, above = log_density(around.flatten(1)).view_as(around).unbind(1)

    chance_of_fine = (~(2 * at - below - above < NARROW)).to(at.dtype) * FINE_SHARE
    fine = coin < chance_of_fine[:, 0].gather(1, own.long())
    logits = torch.where(fine, at[:, 1] + chance_of_fine[:, 1].log(), at[:, 0] + (1 - chance_of_fine[:, 0]).log())
    chosen = rng.choose(logits.nan_to_num(-math.inf, neginf=-math.inf))
    return torch.where(fine, points[:, 1], points[:, 0]).gather(1, chosen[:, None])[:, 0]
