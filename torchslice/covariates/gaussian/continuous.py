"""Continuous selection for a diagonal Gaussian. `continuous_selection` gives the model.

In standardised units the table's mean is 0, so a cluster's mean is ζμ. That is normal with mean ζm
and variance ζ²σ²/κ, so given ζ the block is conjugate. The variance σ² stays the cluster's own.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchslice.covariates.continuous_selection import ContinuousSelection, after_search, sample_weights
from torchslice.covariates.gaussian.diagonal_rows import DiagonalRows
from torchslice.covariates.gaussian.hyperprior import MAX_KAPPA, LearnedInverseGamma
from torchslice.covariates.gaussian.inverse_gamma import InverseGammaPrior, Moments
from torchslice.covariates.priors import RANDOM_WALK_STEP
from torchslice.factor import FactorState, FactorUpdate, acceptance_counts
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng

_LONG_STEP_SHARE, _LONG_STEP = 0.2, 5.0
"""Some steps of a learned prior are longer, for a start far from its mode."""
_USUAL_KAPPA = 0.1
"""It sets the length of κ's step, which must not depend on κ itself."""


class ContinuousInverseGamma(ContinuousSelection[DiagonalRows, InverseGammaPrior]):
    def slot_bytes(self) -> int:
        return 3 * super().slot_bytes()  # for the grids of weights

    def _weighted_posterior(
        self, moments: Moments, prior: InverseGammaPrior, weight: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The mean and the variance over σ² of ζμ, the scale of σ², and the prior variance's share of the former."""
        count, sums, squares = moments
        centre, spread = (weight * prior.mean)[..., None, :], weight.square()[..., None, :] / prior.kappa
        left = (count * spread).add_(1).reciprocal_()
        variance, deviation = spread * left, torch.addcmul(sums, count, centre, value=-1)
        shift = deviation * variance
        scatter = torch.addcmul(squares, centre, sums + deviation, value=-1) - deviation * shift
        return centre + shift, variance, scatter.clamp_min_(0) + prior.scale, left

    def _varying_terms(self, moments: Moments, prior: InverseGammaPrior, weight: Tensor) -> Tensor:
        """The terms of the log marginal likelihood that depend on the weight."""
        _, _, scale, left = self._weighted_posterior(moments, prior, weight)
        return torch.addcmul(left.log_(), moments[0] + prior.df, scale.log_(), value=-1).div_(2)

    def _weighted_marginals(self, moments: Moments, prior: InverseGammaPrior, weight: Tensor) -> Tensor:
        count, half = moments[0], prior.df / 2
        of_count = (half + count / 2).lgamma() - half.lgamma() - count * (math.log(math.pi) / 2)
        return self._varying_terms(moments, prior, weight) + of_count + half * prior.scale.log()

    def weighted_marginals(self, statistics: Tensor, shared: Tensors, weight: Tensor) -> Tensor:
        return self._weighted_marginals(self.data.moments(statistics), self.prior_given(shared), weight)

    def draw(self, part: FactorState, rng: Rng) -> Tensors:
        moments, prior = self.data.moments(part.statistics), self.prior_given(part.shared)
        mean, variance, scale, _ = self._weighted_posterior(moments, prior, part.shared["relevance"])
        root = rng.gamma(((moments[0] + prior.df) / 2).expand_as(scale)).mul_(2).div_(scale).sqrt_()
        return {"mean": mean.addcmul_(rng.normal(*mean.shape), variance.sqrt_().div_(root)), "root": root}

    def update(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorUpdate:
        """Draw the weights with the means and variances integrated out, and then those."""
        moments, prior = self.data.moments(part.statistics), self.prior_given(part.shared)
        weight = part.shared["relevance"]
        weight = sample_weights(weight, lambda points: self._varying_terms(moments, prior, points).sum(-2), rng)
        part = FactorState(part.statistics, {}, after_search(part.shared) | {"relevance": weight})
        drawn = FactorState(part.statistics, self.draw(part, rng), part.shared)
        return FactorUpdate(drawn, self.log_marginal(part.statistics, part.shared))

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        """Each cell is a t about ζm."""
        weight = shared["relevance"][:, None]
        return self.prior_given(shared).log_predictive(self.data, rows, self.compute.dtype, weight=weight)

    def sample_hyperparameters(self, part: FactorState, sizes: Tensor, rng: Rng, step: int) -> tuple[Tensors, Tensors]:
        """Random walks on ν, each W and κ, with every mean and variance integrated out."""
        if not (isinstance(self.hyperprior, LearnedInverseGamma) and self.hyperprior.is_due(step)):
            return part.shared, {}
        moments, hyperprior, weight = self.data.moments(part.statistics), self.hyperprior, part.shared["relevance"]

        def under(prior: InverseGammaPrior) -> Tensor:
            return self._weighted_marginals(moments, prior, weight).sum(-2)

        def of_columns(typical: Tensor, kappa: Tensor) -> Tensor:
            return under(hyperprior.prior_of(typical, shared["excess_df"], kappa))

        def of_typical(typical: Tensor) -> Tensor:
            density = of_columns(typical, shared["kappa"]) + (typical.log() - hyperprior.rate * typical) / 2
            return density.where((typical > hyperprior.floor) & hyperprior.free, -torch.inf)

        def of_kappa(kappa: Tensor) -> Tensor:
            return (of_columns(shared["typical"], kappa).sum(-1) + kappa.log() / 2).where(kappa < MAX_KAPPA, -torch.inf)

        shared, moves = hyperprior.sample_df(part.shared, sizes, lambda prior: under(prior).sum(-1), rng)
        count, df = moments[0], shared["excess_df"][:, None, None] + 1
        typical, accepted = _random_walk(shared["typical"], of_typical, (count * df / (count + df)).sum(1), rng)
        shared = shared | {"typical": typical}
        tried = hyperprior.free.expand_as(accepted)
        moves["gaussian_width" + hyperprior.suffix] = acceptance_counts(accepted, tried).sum(-1)
        seen = count * weight.square()[:, None]
        kappa, _ = _random_walk(shared["kappa"], of_kappa, (seen / (seen + _USUAL_KAPPA)).square().sum((1, 2)), rng)
        return shared | _rescale(kappa, weight, rng), moves


def _random_walk(
    value: Tensor, log_density: Callable[[Tensor], Tensor], terms: Tensor, rng: Rng
) -> tuple[Tensor, Tensor]:
    """A Metropolis step on the log of a variance or a precision that is estimated from about so many `terms`."""
    jump = rng.normal(*value.shape).mul_(RANDOM_WALK_STEP).mul_((2 / (terms + 1)).sqrt_())
    proposed = value * jump.where(rng.uniform(*value.shape) > _LONG_STEP_SHARE, _LONG_STEP * jump).exp_()
    accepted = rng.accept(log_density(proposed) - log_density(value))
    return proposed.where(accepted, value), accepted


def _rescale(kappa: Tensor, weight: Tensor, rng: Rng) -> Tensors:
    """A Metropolis step to s²κ and sζ. The likelihood has only ζ²/κ, so the priors alone decide."""
    in_slab = weight > 0
    log_factor = rng.normal(len(kappa)).mul_(RANDOM_WALK_STEP).div_(in_slab.sum(1) + 1)
    new_kappa, new_weight = kappa * (2 * log_factor).exp(), weight * log_factor.exp()[:, None]
    of_weights = (log_factor[:, None] + (-weight).log1p() - (-new_weight).log1p()).mul_(in_slab).sum(1) / 2
    accepted = rng.accept(log_factor + of_weights) & (new_kappa < MAX_KAPPA) & (new_weight < 1).all(1)
    return {"kappa": new_kappa.where(accepted, kappa), "relevance": new_weight.where(accepted[:, None], weight)}
