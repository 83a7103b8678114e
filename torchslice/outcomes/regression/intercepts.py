"""Each cluster's θ given the shared parameters, drawn with no use of its earlier value.

Newton steps find the mode. The log posterior is then tabulated along a line through it, and the table serves as an
independence proposal. That needs no normal shape: under a tail quantile, or with no events, a posterior has a wall on
one side and a long slope on the other. A θ with several entries takes one such draw along each axis of its curvature.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchslice.factor import acceptance_counts
from torchslice.numerics.groups import select, sum_by_label
from torchslice.numerics.newton import Newton
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression.coefficients import VectorPrior
from torchslice.outcomes.regression.likelihood import Regression, Rows
from torchslice.outcomes.regression.updates import theta_newton

_TOLERANCE = 0.05
"""In nats. The climb ends when no step promises more, which is within about a fifth of a posterior sd of the mode."""
_MAX_STEPS = 200
_NEARLY_STRAIGHT = 0.75
"""A step that gains this share of what its first slope promised was too short. One to the mode gains half."""
_FIRST_KNOT = 0.7
"""In sds of the Laplace approximation. Each later knot is twice as far."""
_MAX_FIRST_FALL, _MAX_SHRINKINGS = 1.0, 6
"""The first knot moves closer while the log density falls by more than this before it."""
_NEGLIGIBLE, _MAX_KNOTS = 7.0, 60
"""The table ends where a segment has this many nats less mass than the greatest."""
_MAX_FALL = 2.0
"""In nats over one segment. A steeper fall may be a wall at its far end, and the proposal must cover the rest."""
_PROPOSALS = 4


class Intercepts:
    """The posterior of θ `[chains, clusters, width]` for these labels. Every loop syncs with the host."""

    def __init__(self, model: Regression, prior: VectorPrior, rows: Rows, labels: Tensor, occupied: Tensor) -> None:
        self.model, self.prior, self.rows, self.labels, self.occupied = model, prior, rows, labels, occupied

    def mode(self, theta: Tensor) -> tuple[Tensor, Newton, Tensor]:
        """The mode, the expansion there, and the chains in which every cluster reached it.

        A step that does not raise the posterior is shortened, and one that falls short is lengthened.
        """
        model, prior = self.model, self.prior
        sums, reach = self.rows.sums(theta, self.labels), torch.ones_like(theta[..., 0])
        height = sums[..., 0] + prior.log_prob(theta)
        for _ in range(_MAX_STEPS):
            newton = theta_newton(model, prior, theta, sums)
            promised = reach * newton.gain.sum(-1)
            climbing = self.occupied & (promised > _TOLERANCE)
            if not bool(climbing.any()):
                break
            moved = torch.lerp(theta, newton.centre, reach[..., None])
            there = self.rows.sums(moved, self.labels)
            reached = there[..., 0] + prior.log_prob(moved)
            better = climbing & (reached > height)
            longer = (2 * reach).where(reached - height > _NEARLY_STRAIGHT * promised, (2 * reach).clamp_max(1.0))
            reach = longer.where(better, (reach / 4).where(climbing, reach))
            theta, sums = select(better, moved, theta), select(better, there, sums)
            height = reached.where(better, height)
        return theta, newton, ~(climbing | (self.occupied & ~height.isfinite())).any(1)

    def draw(self, mode: Tensor, laplace: Newton, rng: Rng) -> tuple[Tensor, Tensor]:
        """θ, and the acceptance counts."""
        if self.model.width == 1:
            axes = laplace.factor.reciprocal()[..., None]
        else:
            identity = self.model.compute.zeros(self.model.width).add_(1).diag()
            axes = torch.linalg.solve_triangular(laplace.factor, identity, upper=False)
        theta, counts = mode, []
        for axis in axes.where(axes.isfinite(), 1.0).unbind(-2):
            distance, accepted = _draw_on_line(self._along(theta, axis), self.occupied, rng)
            theta = torch.addcmul(theta, distance[..., None], axis)
            counts.append(accepted)
        return theta, torch.stack(counts).sum(0)

    def _along(self, origin: Tensor, axis: Tensor) -> Callable[[Tensor], Tensor]:
        """The log posterior as a function of the distances `[chains, points, clusters]` along an axis."""
        rows, clusters = self.rows.stacked(), origin.shape[1]

        def heights(distances: Tensor) -> Tensor:
            theta = origin[:, None] + distances[..., None] * axis[:, None]
            index = self.labels[:, None, None].expand(-1, theta.shape[1], theta.shape[3], -1)
            eta = theta.mT.to(rows.offset.dtype).gather(3, index).add_(rows.offset)
            sums = sum_by_label(rows.log_likelihood(eta)[:, :, 0].double(), self.labels, clusters)
            return (sums + self.prior.log_prob(theta)).nan_to_num_(-math.inf, -math.inf, -math.inf)

        return heights


def _tabulate(heights: Callable[[Tensor], Tensor], occupied: Tensor) -> tuple[Tensor, Tensor]:
    """Knots outwards from 0 on both sides, and the log density at them, each `[chains, 2, clusters, knots]`."""
    zeros = torch.zeros_like(occupied, dtype=torch.float64)[:, None]
    centre, knot = heights(zeros), torch.cat([zeros - _FIRST_KNOT, zeros + _FIRST_KNOT], 1)
    height, needed = heights(knot), occupied[:, None]
    for _ in range(_MAX_SHRINKINGS):
        if not bool((steep := needed & (centre - height > _MAX_FIRST_FALL)).any()):
            break
        knot = (knot / 4).where(steep, knot)
        height = heights(knot)
    knots, table = [torch.zeros_like(knot), knot], [centre.expand_as(height), height]
    greatest = centre + knot.abs().amax(1, keepdim=True).log()
    for _ in range(_MAX_KNOTS):
        mass = table[-1] + knots[-1].abs().log()
        greatest = greatest.maximum(mass.amax(1, keepdim=True))
        if not bool((needed & (mass > greatest - _NEGLIGIBLE)).any()):
            break
        knots.append(2 * knots[-1])
        table.append(heights(knots[-1]))
    return torch.stack(knots, -1), torch.stack(table, -1)


def _draw_on_line(heights: Callable[[Tensor], Tensor], occupied: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
    """A distance for each cluster, and the acceptance counts. The proposal is exponential between the knots."""
    knots, table = _tabulate(heights, occupied)
    inner, outer = table[..., :-1], table[..., 1:]
    falls = inner >= outer
    top, start = inner.maximum(outer), knots[..., :-1].where(falls, knots[..., 1:])
    length = knots.diff().where(falls, -knots.diff())
    fall = (inner - outer).abs().nan_to_num_(0.0, 0.0).clamp_(1e-6, _MAX_FALL)  # flat up to the end of a support
    top, start, length, fall = (each.transpose(1, 2).flatten(2) for each in (top, start, length, fall))
    mass = top + (length.abs() * -(-fall).expm1() / fall).log()

    segment = rng.choose(mass[:, :, None].expand(-1, -1, _PROPOSALS, -1))
    top, start, length, fall = (each.gather(2, segment).mT for each in (top, start, length, fall))
    fallen = -(rng.uniform(*fall.shape) * (-fall).expm1()).log1p()
    proposals = start + length * fallen / fall
    weights = torch.cat([heights(pair) for pair in proposals.split(2, 1)], 1) - (top - fallen)

    distance, weight = torch.zeros_like(weights[:, 0]), torch.full_like(weights[:, 0], -math.inf)
    for proposal, proposed in zip(proposals.unbind(1), weights.unbind(1), strict=True):
        accepted = rng.accept(proposed - weight) & occupied
        distance, weight = proposal.where(accepted, distance), proposed.where(accepted, weight)
    return distance, acceptance_counts(accepted, occupied).sum(-1)
