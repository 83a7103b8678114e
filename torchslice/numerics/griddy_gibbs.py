"""An exact update of one scalar per chain, at a fixed cost and with no host sync."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchslice.numerics.random import Rng

_POINTS = 24


def griddy_gibbs_step(
    value: Tensor, log_density: Callable[[Tensor], Tensor], rng: Rng, finest: float = 0.02, coarsest: float = 1.0
) -> Tensor:
    """Update `value` `[chains]` so that the target `log_density`, a function of `[chains, points]`, stays invariant.

    This is the griddy Gibbs sampler (Ritter and Tanner 1992), made exact by placing the grid at random:
    the current value is a uniformly chosen point of an evenly spaced grid. Every point of the grid
    would have led to it with the same probability, so choosing among them in proportion to the density
    is a Gibbs step. The spacing is log-uniform between `finest` and `coarsest`.
    """
    place, spread = rng.uniform(2, len(value), 1)
    spacing = spread.mul_(math.log(coarsest / finest)).exp_().mul_(finest)
    steps = torch.arange(_POINTS, device=value.device) - place.mul_(_POINTS).floor_()
    points = torch.addcmul(value[:, None], steps, spacing)
    chosen = rng.choose(log_density(points).nan_to_num(-math.inf, neginf=-math.inf))
    return points.gather(1, chosen[:, None])[:, 0]
