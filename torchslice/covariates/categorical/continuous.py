"""Continuous selection for categorical columns. `continuous_selection` gives the model.

A cluster's level probabilities are ζφ + (1 - ζ)p, where p is the table's frequencies and φ is
Dirichlet(a). So a cell comes from φ with probability ζ, and otherwise from p. Given how many did,
φ is Dirichlet again, which gives its Gibbs step.

φ can be integrated out for one row, but not for more. Moves that change ζ or whole clusters propose
it anew, from a *scaled Dirichlet*: independent Gammas, each with its own shape and rate, divided by
their sum. It is fitted to φ's posterior by Laplace's method, and is that posterior if ζ is 0 or 1.
All densities here are with respect to ∏ dφ/φ.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchslice.covariates.categorical.dirichlet import MIN_LOG, DirichletFactor, DirichletPrior
from torchslice.covariates.categorical.rows import CategoricalRows
from torchslice.covariates.continuous_selection import (
    SEARCHING,
    ContinuousSelection,
    after_search,
    log_uniform_between,
    sample_spike_or_slab,
    sample_weights,
    to_angle,
    to_weight,
)
from torchslice.factor import FactorState, FactorUpdate, SplitSets, acceptance_counts, add_counts
from torchslice.numerics.groups import Tensors, select
from torchslice.numerics.random import Rng

_OWN = "log_own"
"""The name of log φ, a cluster's own probabilities, among its parameters."""
_NEWTON_STEPS = 2
"""Steps towards the mode of φ. A poor mode lowers the acceptance, and does no other harm."""
_ANGLE_STEPS = (0.02, 0.3)
"""The range of the sd of a joint step. The posterior sd of an angle lies in it unless there are very many clusters."""
_CANDIDATES = 4
"""The values of φ that a split or merge chooses among, for each cluster and column (Andrieu et al. 2010)."""
_LEARNING_STEPS = (0, 1)
"""An even and an odd step of a learned prior, which are its two moves."""


@dataclass(frozen=True)
class _Proposal:
    """The scaled Dirichlet for some counts and weights. Each field is `[chains, clusters, levels]`."""

    counts: Tensor
    prior: DirichletPrior
    weight: Tensor
    """ζ, `[chains, 1, levels]`."""
    shape: Tensor
    mode: Tensor
    """Of φ. A Gamma's rate is its shape over this."""

    @property
    def log_rate(self) -> Tensor:
        return (self.shape / self.mode).log_()


@dataclass(frozen=True)
class _Tails:
    """The Gammas of a proposal, each mixed with one of the prior's shape a.

    The likelihood stays positive as a level's φ tends to 0. So where a < 1 the posterior has a second peak
    there. A split or merge could seldom leave that peak if it never proposed it.
    """

    shape: Tensor
    a: Tensor
    share: Tensor
    log_scale: Tensor

    @classmethod
    def of(cls, proposal: _Proposal, baseline: Tensor) -> "_Tails":
        """A level's share is roughly the mass of the peak at 0, from the height of the mode above it."""
        shape, a = proposal.shape, proposal.prior.concentration
        odds = proposal.weight * proposal.mode / ((1 - proposal.weight) * baseline)
        height = proposal.counts * (odds.log1p() - odds / (1 + odds))
        share = (a.lgamma() - height + (shape / (2 * math.pi)).log() / 2).sigmoid_() * (1 - a).clamp_min(0)
        return cls(shape, a, share, shape.log().clamp_min_(0))

    def sample(self, count: int, rng: Rng) -> Tensor:
        in_tail = rng.uniform(count, *self.shape.shape) < self.share
        return rng.log_gamma(self.a.where(in_tail, self.shape)).addcmul_(in_tail, self.log_scale)

    def log_ratio(self, log_gammas: Tensor) -> Tensor:
        """The log of the mixture's density over that of the plain Gamma."""
        scaled = log_gammas - self.log_scale
        tail = self.a * scaled - scaled.exp() - self.a.lgamma()
        plain = self.shape * log_gammas - log_gammas.exp() - self.shape.lgamma()
        return torch.logaddexp(self.share.neg().log1p_(), self.share.log() + tail - plain)


class ContinuousDirichlet(ContinuousSelection[CategoricalRows, DirichletPrior]):
    nonconjugate = (_OWN,)

    def __init__(self, plain: DirichletFactor) -> None:
        super().__init__(plain)
        self.baseline = plain.log_baseline.exp()

    def slot_bytes(self) -> int:
        return 4 * super().slot_bytes()  # for the grids of weights, and the proposals

    def _for_clusters(self, weight: Tensor) -> Tensor:
        """Each column's value for its levels, with an axis for the clusters."""
        return self.data.by_level(weight)[..., None, :]

    def _log_mixed(self, own: Tensor, weight: Tensor) -> Tensor:
        return torch.addcmul((1 - weight) * self.baseline, weight, own).log_().clamp_min_(MIN_LOG)

    def _log_totals(self, logs: Tensor) -> Tensor:
        """The logsumexp of each column."""
        top = self.data.column_maxima(logs)
        return self.data.by_column((logs - self.data.by_level(top)).exp_()).log_().add_(top)

    def prior_mean_parameters(self, shared: Tensors, count: int) -> Tensors:
        own = self.data.normalise(self.prior_given(shared).concentration).log().expand(count, 1, -1)
        return super().prior_mean_parameters(shared, count) | {_OWN: own}

    # The proposal of φ.

    def _fit(self, counts: Tensor, shared: Tensors, weight: Tensor) -> _Proposal:
        """Laplace's method, level by level.

        With r = ζφ / (ζφ + (1 - ζ)p), the mode has a + nr = λφ for one λ in each column, and a level's
        curvature in log φ is a + nr². Each φ solves a quadratic, and Newton's method on 1/Σφ finds λ.
        """
        prior, by_level = self.prior_given(shared), self._for_clusters(weight)
        a, rest = prior.concentration, (1 - by_level) * self.baseline
        least, cells = self.data.by_column(a), self.data.by_column(counts)
        multiplier, most = torch.addcmul(least, weight[..., None, :], cells), least + cells
        top, constant = by_level * (a + counts), 2 * a * rest
        for step in range(_NEWTON_STEPS + 1):
            each = self.data.by_level(multiplier)
            linear, leading = torch.addcmul(top, each, rest, value=-1), 2 * each * by_level
            larger = torch.addcmul(linear.square(), leading, constant).sqrt_().add_(linear.abs())
            mode = torch.where(linear > 0, larger / leading, constant / larger)
            own = by_level * mode
            shape = torch.addcmul(a, counts, own.div_(own + rest).square_())
            total, slope = self.data.by_column(mode), self.data.by_column(mode.square().div_(shape))
            if step < _NEWTON_STEPS:
                multiplier = torch.addcdiv(multiplier, total * (total - 1), slope).clamp_(least, most)
        return _Proposal(counts, prior, by_level, shape, mode / self.data.by_level(total))

    def _log_weights(self, proposal: _Proposal, log_own: Tensor) -> Tensor:
        """log p(counts, φ | ζ) - log q(φ), for each cluster and column."""
        shape, log_rate = proposal.shape, proposal.log_rate
        total = self.data.by_column(shape)
        constant = self.data.by_column(shape.lgamma() - shape * log_rate) - total.lgamma()
        constant = constant - proposal.prior.log_normaliser
        levels = self._log_mixed(log_own.exp(), proposal.weight).mul_(proposal.counts)
        levels.addcmul_(proposal.prior.concentration - shape, log_own)
        return torch.addcmul(self.data.by_column(levels), total, self._log_totals(log_own + log_rate)).add_(constant)

    def _from_gammas(self, proposal: _Proposal, log_gammas: Tensor) -> Tensor:
        return self.data.log_normalise(log_gammas - proposal.log_rate)

    def _to_gammas(self, proposal: _Proposal, log_own: Tensor, rng: Rng) -> Tensor:
        """The logs of Gammas of rate 1 that give this φ. Their sum is independent of φ, and so is drawn."""
        log_sum = rng.log_gamma(self.data.by_column(proposal.shape))
        return self.data.log_normalise(log_own + proposal.log_rate) + self.data.by_level(log_sum)

    def weighted_marginals(self, statistics: Tensor, shared: Tensors, weight: Tensor) -> Tensor:
        """By Laplace's method. The last term corrects for the one direction in which the proposal is too wide."""
        proposal = self._fit(statistics, shared, weight)
        widening = self.data.by_column(proposal.shape) * self.data.by_column(proposal.mode.square() / proposal.shape)
        return self._log_weights(proposal, proposal.mode.log()).sub_(widening.log_(), alpha=0.5)

    def log_importance_weight(self, sets: SplitSets, part: FactorState, rng: Rng) -> tuple[Tensor, Tensors]:
        """Each column's weight is the mean over several values of φ, one of which is any current one."""
        proposal = self._fit(part.statistics, part.shared, part.shared["relevance"])
        tails = _Tails.of(proposal, self.baseline)
        gammas = tails.sample(_CANDIDATES, rng)
        gammas[0] = select(sets.current, self._to_gammas(proposal, part.clusters[_OWN], rng), gammas[0])
        candidates = self._from_gammas(proposal, gammas)
        weights = self._log_weights(proposal, candidates) - self.data.by_column(tails.log_ratio(gammas))
        chosen = candidates.gather(0, self.data.by_level(rng.choose(weights.movedim(0, -1)))[None])[0]
        if SEARCHING in part.shared:
            return self.log_marginal(part.statistics, part.shared), {_OWN: chosen}
        return (weights.logsumexp(0) - math.log(_CANDIDATES)).sum(-1), {_OWN: chosen}

    # The steps of a sweep.

    def _own_counts(self, part: FactorState, rng: Rng) -> Tensor:
        """How many of each level's cells came from φ. Without φ, this is exact for clusters of one row or none."""
        if _OWN in part.clusters:
            own = part.clusters[_OWN].exp()
        else:
            own = self.data.normalise(self.prior_given(part.shared).concentration)
        weight = self._for_clusters(part.shared["relevance"])
        own = weight * own
        chance = own.div_(torch.addcmul(own, 1 - weight, self.baseline)).expand_as(part.statistics)
        return torch.binomial(part.statistics, chance, rng.generator)

    def _draw_given(self, own_counts: Tensor, shared: Tensors, rng: Rng) -> Tensors:
        log_own = self.data.log_normalise(rng.log_gamma(own_counts + self.prior_given(shared).concentration))
        log_mixed = self._log_mixed(log_own.exp(), self._for_clusters(shared["relevance"]))
        return {_OWN: log_own, "log_probabilities": log_mixed}

    def draw(self, part: FactorState, rng: Rng) -> Tensors:
        return self._draw_given(self._own_counts(part, rng), part.shared, rng)

    def _sample_weights_given_own(self, part: FactorState, rng: Rng) -> Tensor:
        """This is what takes a weight into and out of the spike, near which φ is all but a draw from its prior."""
        own, weight = part.clusters[_OWN].exp(), part.shared["relevance"]

        def log_likelihood(points: Tensor) -> Tensor:
            return self.data.by_column(self._log_mixed(own, self._for_clusters(points)).mul_(part.statistics).sum(-2))

        return sample_weights(weight, log_likelihood, rng)

    def _move_weights_with_own(self, part: FactorState, rng: Rng) -> tuple[FactorState, Tensor]:
        """A Metropolis step on each weight in the slab that carries φ along, as if φ were integrated out.

        φ is turned back into the Gammas of its proposal, by drawing their sum. Each Gamma is then brought
        to its new shape by adding a Gamma or multiplying by a Beta. These two steps undo each other, so
        the acceptance ratio is that of the importance weights, and it tends to 1 for a short step.
        """
        counts, weight, log_own = part.statistics, part.shared["relevance"], part.clusters[_OWN]
        step = log_uniform_between(*_ANGLE_STEPS, weight, rng) * rng.normal(*weight.shape)
        new_weight = to_weight(to_angle(weight) + step)
        old, new = (self._fit(counts, part.shared, each) for each in (weight, new_weight))
        gammas, change = self._to_gammas(old, log_own, rng), new.shape - old.shape
        difference, kept = rng.log_gamma(torch.stack([change.abs().clamp_min_(1e-100), new.shape]))
        gammas = torch.where(change > 0, gammas.logaddexp(difference), gammas + kept - kept.logaddexp(difference))
        proposed = self._from_gammas(new, gammas)
        log_ratio = (self._log_weights(new, proposed) - self._log_weights(old, log_own)).sum(1)
        accepted = rng.accept(log_ratio) & (weight > 0)
        clusters = {_OWN: proposed.where(self._for_clusters(accepted), log_own)}
        moved = FactorState(counts, clusters, part.shared | {"relevance": new_weight.where(accepted, weight)})
        return moved, acceptance_counts(accepted, weight > 0).sum(-1)

    def sample_hyperparameters(self, part: FactorState, sizes: Tensor, rng: Rng, step: int) -> tuple[Tensors, Tensors]:
        """The concentrations are drawn in `update`, between the counts that came from φ and φ itself."""
        return part.shared, {}

    def _sample_concentration(self, part: FactorState, sizes: Tensor, rng: Rng) -> tuple[Tensors, Tensors]:
        """The steps of any learned prior, given the counts that came from φ."""
        moves: Tensors = {}
        if self.hyperprior:
            for step in _LEARNING_STEPS:
                shared, counts = self.hyperprior.sample(part, sizes, rng, step)
                part, moves = replace(part, shared=shared), add_counts(moves, counts)
        return part.shared, moves

    def init_at_mode(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorState:
        proposal = self._fit(part.statistics, part.shared, part.shared["relevance"])
        return replace(part, clusters={_OWN: self._from_gammas(proposal, rng.log_gamma(proposal.shape))})

    def _restart(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorState:
        """After the search has changed whole clusters, draw the weights by Laplace's method. This is not exact."""

        def log_likelihood(points: Tensor) -> Tensor:
            return torch.stack([self.weighted_marginals(part.statistics, part.shared, each).sum(1) for each in points])

        weight = sample_spike_or_slab(part.shared["relevance"], log_likelihood, rng)
        shared = after_search(part.shared) | {"relevance": weight}
        return self.init_at_mode(replace(part, shared=shared), labels, sizes, rng)

    def update(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorUpdate:
        if SEARCHING in part.shared:
            part = self._restart(part, labels, sizes, rng)
        part = replace(part, shared=part.shared | {"relevance": self._sample_weights_given_own(part, rng)})
        part, joint = self._move_weights_with_own(part, rng)
        own_counts = self._own_counts(part, rng)
        shared, moves = self._sample_concentration(FactorState(own_counts, {}, part.shared), sizes, rng)
        drawn = FactorState(part.statistics, self._draw_given(own_counts, shared, rng), shared)
        return FactorUpdate(drawn, self.log_marginal(part.statistics, shared), moves | {"relevance": joint})
