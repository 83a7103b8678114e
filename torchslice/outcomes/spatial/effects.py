"""The steps of a spatial term: the areas' effects u and their precision τ (Liverani, Lavigne and Blangiardo 2016).

Every step keeps the sum of u at zero in each connected part:

1. τ given u.
2. The areas of each colour in turn (`colours.py`).
3. The scale of u together with τ. Where the data say little about single areas, u and τ hold each other in place, and
   only this non-centred step moves them (Yu and Meng 2011).
4. In each part, one colour against the others, since step 2 keeps the sum of every colour.
5. On a small table, u against the clusters' intercepts (`exchange.py`).
"""

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma

from torchslice.factor import acceptance_counts
from torchslice.numerics.differences import central_differences
from torchslice.numerics.groups import Tensors, sum_by
from torchslice.numerics.newton import Newton
from torchslice.numerics.priors import central_value, log_density, rebuild
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression.centering import Centering
from torchslice.outcomes.regression.likelihood import Regression
from torchslice.outcomes.regression.updates import OutcomeState
from torchslice.outcomes.spatial.area_likelihood import AreaLikelihood, likelihood_of_areas
from torchslice.outcomes.spatial.car import CAR
from torchslice.outcomes.spatial.colours import MIN_BLOCK, Colour
from torchslice.outcomes.spatial.exchange import exchange
from torchslice.outcomes.spatial.field import Field
from torchslice.outcomes.spatial.smoothing import Smoother, SmoothParts

_DEFAULT_PRIOR = (1.0, 0.01)
"""The shape and rate of τ's Gamma prior. It is flat from rough maps up to neighbours that differ by a few percent."""
_MAX_BLOCK = 32
_MAX_REACH = 1.9
"""At 2 a step would be a reflection, with no noise."""
_SHORT_SHARE = 0.1
"""How often the areas take a shortened step, which frees one whose likelihood is far from normal."""
_CLIMBING_STEPS = (12, 60)
"""Newton steps of all areas at the start, and at most of those that a new partition has left far from their mode."""
_FAR = 6.0
"""In posterior sds. An area lies so far from its mode by chance once in 500 million draws."""
_DIFFERENCE_STEP = 1e-3
_MAX_EXCHANGED = 4096
"""The most rows and areas for step 5. Its cost is their number times the square of the number of clusters."""
_WALK_SD = 2.4
"""The best step of a random walk in one dimension, in posterior sds."""


class AreaEffects:
    def __init__(self, model: Regression, spatial: CAR, pooled: OutcomeState) -> None:
        assert model.areas is not None and pooled.derivatives is not None
        self.model, self.areas, compute = model, model.areas, model.compute
        self.field = field = Field(spatial.graph, compute)
        areas = self.areas.cpu().numpy()
        self.colours = [Colour(field, colour, areas) for colour in range(int(spatial.graph.colours.max()) + 1)]

        default = dist.Gamma(*compute.tensor(_DEFAULT_PRIOR))
        self.prior = default if spatial.precision is None else rebuild(spatial.precision, compute.device)
        self.unit = 1.0 if spatial.precision is None else model.predictor_scale**2
        """The standardised τ is this multiple of the one that the prior is on."""

        # What shapes the proposals comes from the pooled fit, and so from the data alone.
        self._weights, self._pooled = pooled.derivatives[0, model.width], pooled.shared
        self._balance = (self._weights.sum() / field.degrees.sum()).clamp_min(1e-6)
        self._differences = _DIFFERENCE_STEP * compute.tensor([-1.0, 0.0, 1.0])
        self._smoother: Smoother | None = None
        self._contrasts = self._colour_contrasts()
        self._rough_contrasts = field.laplacian(self._contrasts)
        information = sum_by(self._weights, self.areas, field.size)
        self._contrast_information = field.part_sums(information * self._contrasts.square())
        self._contrast_roughness = field.part_sums(self._rough_contrasts * self._contrasts)

    def _colour_contrasts(self) -> Tensor:
        """`[colours, areas]`: each colour's indicator, centred. A part with fewer colours repeats its own."""
        graph, counts = self.field.graph, np.ones(self.field.part_count, dtype=np.int64)
        np.maximum.at(counts, graph.parts, graph.colours + 1)
        indicators = np.arange(len(self.colours))[:, None] % counts[graph.parts] == graph.colours
        return self.field.centred(self.model.compute.tensor(indicators.astype(float)))

    def _prior_weight(self, shared: Tensors) -> Tensor:
        """`[chains]`: the precision that a typical area has from its neighbours, over that from its rows."""
        return shared["log_precision"].exp() / (self._balance * self.model.information_gain(shared, self._pooled))

    def smooth_parts(self, centering: Centering, shared: Tensors) -> SmoothParts:
        """How the effects follow a step of β."""
        if self._smoother is None:
            self._smoother = Smoother(self.field, self.areas, self._weights, centering.effects, self._balance)
        return self._smoother.at(self._prior_weight(shared))

    def _climb(
        self, likelihood: AreaLikelihood, effects: Tensor, precision: Tensor, steps: int, least: float
    ) -> Tensor:
        """Damped Newton steps of the areas that lie over `least` sds from their mode, until none does.

        This is not an exact move, and each step syncs with the host.
        """
        field = self.field
        for _ in range(steps):
            _, gradient, curvature = likelihood.terms(effects).unbind(1)
            variance = (curvature + precision * field.degrees.clamp_min(1)).reciprocal_()
            step = field.constrained_step(gradient - precision * field.laplacian(effects), variance).nan_to_num_()
            if not bool((far := step.square() > least**2 * variance).any()):
                break
            step = step.where(far, 0.0).clamp_(-1.0, 1.0)
            effects = effects + field.constrained_step(0.8 * step / variance, variance).nan_to_num_()
        return effects

    def start(self, point: OutcomeState, labels: Tensor) -> Tensors:
        """The first effects lie near their mode under a weak prior. From a flat map τ would come down only slowly."""
        compute, learned = self.model.compute, isinstance(self.prior, Distribution)
        value = central_value(self.prior, compute.device) if learned else compute.tensor(self.prior)
        precision = (value * self.unit).reshape(1, 1).repeat(len(labels), 1)
        likelihood, flat = (
            likelihood_of_areas(self.model, point.theta, point.shared, labels),
            compute.zeros(len(labels), self.field.size),
        )
        weak = precision.minimum(self._balance.clamp_min(1.0)) if learned else precision
        effects = self._climb(likelihood, flat, weak, _CLIMBING_STEPS[0], 0.0)
        return {"area_effects": effects, "log_precision": precision[:, 0].log()}

    def catch_up(self, theta: Tensor, shared: Tensors, labels: Tensor) -> Tensors:
        """Under the cut posterior, bring back the areas that a new partition has left far from their mode."""
        likelihood, precision = (
            likelihood_of_areas(self.model, theta, shared, labels),
            shared["log_precision"].exp()[:, None],
        )
        return shared | {
            "area_effects": self._climb(likelihood, shared["area_effects"], precision, _CLIMBING_STEPS[1], _FAR)
        }

    def update(
        self, theta: Tensor, shared: Tensors, labels: Tensor, occupied: Tensor, rng: Rng
    ) -> tuple[Tensor, Tensors, Tensors]:
        """θ and the shared parameters after all the steps, and the steps' acceptance counts."""
        likelihood, learned = (
            likelihood_of_areas(self.model, theta, shared, labels),
            isinstance(self.prior, Distribution),
        )
        if learned:
            shared = shared | {"log_precision": self._sample_precision(shared, rng)}
        effects, terms, counts = self._sample_colours(likelihood, shared, rng)
        log_precision, fit, moves = shared["log_precision"], terms[:, 0], {"areas": counts}
        if learned:
            effects, log_precision, fit, moves["spatial_scale"] = self._rescale(
                likelihood, effects, log_precision, terms, rng
            )
        shared = shared | {"log_precision": log_precision}
        effects = self._shift_a_colour(likelihood, effects, shared, fit, rng)
        # The sums are zero but for rounding error, which rescaling could otherwise build up.
        shared["area_effects"] = self.field.centred(effects)
        if max(len(self.areas), self.field.size) <= _MAX_EXCHANGED and self.model.moves_theta:
            theta, shared, accepted = exchange(self.model, self.field, theta, shared, labels, occupied, rng)
            moves["theta_with_areas"] = acceptance_counts(accepted)
        return theta, shared, moves

    def _log_prior(self, log_precision: Tensor) -> Tensor:
        """The log density of log τ, up to a constant."""
        if isinstance(self.prior, Gamma):
            return self.prior.concentration * log_precision - self.prior.rate / self.unit * log_precision.exp()
        return log_density(self.prior, log_precision.exp() / self.unit) + log_precision

    def _sample_precision(self, shared: Tensors, rng: Rng) -> Tensor:
        """log τ given u: a conjugate draw under a Gamma prior, and otherwise a proposal from the effects alone."""
        current, rate = shared["log_precision"], self.field.roughness(shared["area_effects"]) / 2
        shape = torch.full_like(rate, self.field.rank / 2)
        if isinstance(self.prior, Gamma):
            return rng.log_gamma(shape + self.prior.concentration) - (rate + self.prior.rate / self.unit).log()
        proposed = rng.log_gamma(shape) - rate.log()
        return proposed.where(rng.accept(self._log_prior(proposed) - self._log_prior(current)), current)

    def _sample_colours(self, likelihood: AreaLikelihood, shared: Tensors, rng: Rng) -> tuple[Tensor, Tensor, Tensor]:
        """The new effects, their terms, and the acceptance counts.

        The more the prior outweighs the data, the nearer to normal is an area's posterior and the slower are the smooth
        patterns. So the blocks are then larger, and the over-relaxation is that of successive over-relaxation.
        """
        effects, precision = shared["area_effects"].clone(), shared["log_precision"].exp()[:, None]
        weight = self._prior_weight(shared)[:, None]
        reach = (2 / (1 + (1 + 2 * weight).sqrt() / (1 + weight))).clamp_max_(_MAX_REACH)
        coin = rng.uniform(len(effects), 1) / _SHORT_SHARE
        reach, block_size = reach.where(coin > 1, (-5 * coin).exp()), (2 * weight + 2).clamp_(MIN_BLOCK, _MAX_BLOCK)
        terms = likelihood.terms(effects)
        moved = torch.stack(
            [colour.update(likelihood, effects, terms, precision, reach, block_size, rng) for colour in self.colours]
        ).sum(0)
        tried = sum(len(colour.subset.areas) for colour in self.colours)
        return effects, terms, torch.stack([moved, torch.full_like(moved, tried)])

    def _scale_newton(self, effects: Tensor, log_precision: Tensor, terms: Tensor) -> tuple[Newton, Tensor]:
        """The Newton step in s, for the effects eˢu and the precision e⁻²ˢτ, and the log prior of log τ."""
        below, at, above = self._log_prior(log_precision[:, None] - 2 * self._differences).split(1, 1)
        slope, weight = central_differences(below, at, above, _DIFFERENCE_STEP)
        gradient = (terms[:, 1] * effects).sum(1, keepdim=True) + slope
        curvature = (terms[:, 2] * effects).mul_(effects).sum(1, keepdim=True) + weight.clamp_min_(1.0)
        return Newton.at(torch.zeros_like(slope), gradient, curvature, lambda step: step.clamp(-0.5, 0.5)), at[:, 0]

    def _rescale(
        self, likelihood: AreaLikelihood, effects: Tensor, log_precision: Tensor, terms: Tensor, rng: Rng
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The effects, log τ, each area's log likelihood and the acceptance counts. √τ u stays as it is."""
        forward, prior = self._scale_newton(effects, log_precision, terms)
        step = forward.draw(rng)
        scaled, proposed = effects * step.exp(), log_precision - 2 * step[:, 0]
        new_terms = likelihood.terms(scaled)
        backward, new_prior = self._scale_newton(scaled, proposed, new_terms)
        gain = (new_terms[:, 0] - terms[:, 0]).sum(1) + new_prior - prior
        accepted = rng.accept(gain + backward.log_prob(-step) - forward.log_prob(step))
        step = step.where(accepted[:, None], 0.0)
        fit = new_terms[:, 0].where(accepted[:, None], terms[:, 0])
        return effects * step.exp(), log_precision - 2 * step[:, 0], fit, acceptance_counts(accepted)

    def _shift_a_colour(
        self, likelihood: AreaLikelihood, effects: Tensor, shared: Tensors, fit: Tensor, rng: Rng
    ) -> Tensor:
        """In each part, a random walk along the contrast of a random colour. `fit` is each area's log likelihood."""
        field, precision = self.field, shared["log_precision"].exp()[:, None]
        colour = (rng.uniform(len(effects)) * len(self.colours)).long()
        stiffness = precision * self._contrast_roughness.index_select(0, colour)
        information = (
            self._contrast_information.index_select(0, colour)
            * self.model.information_gain(shared, self._pooled)[:, None]
        )
        step = _WALK_SD * rng.normal(*stiffness.shape) * (stiffness + information).rsqrt_().nan_to_num_(0.0, 0.0)
        contrast = self._contrasts.index_select(0, colour)
        gain = likelihood.log_likelihood(torch.addcmul(effects, contrast, field.spread(step))).sub_(fit)
        slope = field.part_sums(self._rough_contrasts.index_select(0, colour).mul_(effects)).mul_(precision)
        accepted = rng.accept(field.part_sums(gain) - step * (slope + stiffness * step / 2))
        return torch.addcmul(effects, contrast, field.spread(step.where(accepted, 0.0)))
