"""An outcome with no feedback: the cut posterior p(partition | covariates) · p(θ, β | partition, outcome).

To every step that draws labels this factor is 1, so the partitions follow the covariates' posterior exactly.

One Metropolis step for each new partition would not give the second term: the parameters would lag behind the
partitions, and vary too little (Plummer 2015). So after every sweep the regression is sampled anew:

1. Each θ forgets its past. It restarts at its mode, and takes independence steps, some with wide proposals that reach
   the long tail of a cluster with no events.
2. Several rounds then update all parameters. In them β moves about each cluster's own pivot, which makes it nearly
   independent of θ, so that one accepted step forgets its past too.

What is left of the previous draw shrinks geometrically with the number of steps.
"""

import torch
from torch import Tensor

from torchslice.factor import Factor, FactorState, FactorUpdate, LaunchScorer, Scorer, acceptance_counts, add_counts
from torchslice.numerics.groups import Members, Tensors, select
from torchslice.numerics.newton import Newton
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression import updates
from torchslice.outcomes.regression.factor import OutcomeFactor
from torchslice.outcomes.regression.local_centering import LocalCentering

_NEWTON_STEPS = 6
"""Each moves θ by up to 2, so these reach a mode 10 away from the pooled fit."""
_WIDTHS = (1.0, 2.0, 4.0, 1.0, 2.0, 1.0, 3.0, 1.0)
"""The widths of the independence proposals, as multiples of that of the Laplace approximation."""
_ROUNDS = (8, 24)
"""The fewest rounds and the most. Over half of β's steps are full and accepted, so under 1% of draws have none in 8."""
_COEFFICIENTS_PER_ROUND = 4
"""Acceptance falls with the number of coefficients, so a round is added for every so many."""


class CutOutcome(Factor):
    name = "the outcome"
    is_outcome = True
    feedback = False
    width = 0
    free_parameters = 0

    def __init__(self, outcome: OutcomeFactor) -> None:
        super().__init__(outcome.compute, outcome.rows)
        self.outcome, self.model, self.features = outcome, outcome.model, outcome.features
        self._kinds = torch.zeros_like(self.compute.arange(self.rows))
        coefficients = (len(self.model.effects) + 1) * self.model.width
        self._rounds = min(_ROUNDS[0] + coefficients // _COEFFICIENTS_PER_ROUND, _ROUNDS[1])

    def sufficient_statistics(self, members: Members, shared: Tensors) -> Tensor:
        return self.compute.zeros(members.count, 0)

    def log_marginal(self, statistics: Tensor, shared: Tensors) -> Tensor:
        return statistics.sum(-1)

    def draw(self, part: FactorState, rng: Rng) -> Tensors:
        """No step reads θ before `update` draws it, so a new cluster's is only a placeholder."""
        return part.clusters or {"theta": self.outcome.pooled.theta.expand(*part.statistics.shape[:2], -1)}

    def scorer(self, clusters: Tensors, shared: Tensors) -> Scorer:
        return lambda rows, out: None

    def distinct_scores(self, clusters: Tensors, shared: Tensors) -> tuple[Tensor, Tensor]:
        return self.score(clusters, shared, slice(0, 1)).mT, self._kinds

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        return self.log_jacobian[None, rows].to(self.compute.dtype)  # zeros

    def launch_scorer(self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng) -> LaunchScorer:
        return lambda weights, count, coarse: weights.new_zeros(1, 1)

    def start(self, chains: int, rng: Rng) -> Tensors:
        return self.outcome.start(chains, rng)

    def init_at_mode(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorState:
        return self.outcome.init_at_mode(part, labels, sizes, rng)

    def trace(self, shared: Tensors) -> Tensors:
        return self.outcome.trace(shared)

    def update(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorUpdate:
        model, outcome, occupied, shared = self.model, self.outcome, sizes > 0, part.shared
        theta, pivots = outcome.pooled.theta.expand(*sizes.shape, -1), None
        if not model.theta_prior.fixed:
            mode = self._mode(theta, shared, labels)
            theta, pivots = self._restart(mode, labels, rng), self._pivots(mode, labels, occupied)
        if outcome.spatial:
            shared = outcome.spatial.catch_up(theta, shared, labels)
        moves: Tensors = {}
        for _ in range(self._rounds):
            point, counts = outcome.update_shared(theta, shared, labels, occupied, rng, pivots)
            if not model.theta_prior.fixed:
                point, accepted = updates.step_theta(model, point, labels, rng)
                counts["theta"] = acceptance_counts(accepted, occupied).sum(-1)
            theta, shared = point.theta, point.shared
            moves = add_counts(moves, counts)
        drawn = FactorState(part.statistics, {"theta": theta}, outcome.with_mean_shape(theta, shared, sizes))
        return FactorUpdate(drawn, torch.zeros_like(sizes), moves)

    def _mode(self, theta: Tensor, shared: Tensors, labels: Tensor) -> updates.OutcomeState:
        """Newton steps for each cluster's θ. One that does not raise its posterior is halved, and tried again."""
        model, rows = self.model, self.model.rows(shared)
        sums, reach = rows.sums(theta, labels), torch.ones_like(theta[..., :1])
        height = sums[..., 0] + model.theta_prior.log_prob(theta)
        for _ in range(_NEWTON_STEPS):
            moved = torch.lerp(theta, updates.theta_newton(model, theta, sums).centre, reach)
            there = rows.sums(moved, labels)
            reached = there[..., 0] + model.theta_prior.log_prob(moved)
            better = reached > height
            theta, sums, height = (
                select(better, moved, theta),
                select(better, there, sums),
                reached.where(better, height),
            )
            reach = (reach / 2).masked_fill_(better[..., None], 1.0)
        return updates.OutcomeState.at(model, theta, shared, labels, rows.offset)

    def _restart(self, mode: updates.OutcomeState, labels: Tensor, rng: Rng) -> Tensor:
        """θ given the shared parameters, by an independence sampler that starts at the `mode`."""
        model, rows = self.model, self.model.rows(mode.shared, offset=mode.offset)
        laplace = updates.theta_newton(model, mode.theta, mode.sums)
        theta, height = mode.theta, mode.sums[..., 0] + model.theta_prior.log_prob(mode.theta)
        for width in _WIDTHS:
            proposal = Newton(mode.theta, laplace.factor / width ** (1 / model.width), laplace.gain)
            drawn = proposal.draw(rng)
            reached = rows.sums(drawn, labels)[..., 0] + model.theta_prior.log_prob(drawn)
            accepted = rng.accept(reached - height + proposal.log_prob(theta) - proposal.log_prob(drawn))
            theta, height = select(accepted, drawn, theta), reached.where(accepted, height)
        return theta

    def _pivots(self, mode: updates.OutcomeState, labels: Tensor, occupied: Tensor) -> Tensor | None:
        """Each cluster's mean of the effects, weighted by information and shrunk by the prior of its θ."""
        model, size = self.model, self.model.predictors
        if not model.beta_prior or model.beta_prior.fixed:
            return None
        assert mode.derivatives is not None
        zeros = self.compute.zeros(*occupied.shape, len(model.effects))
        centering = self.outcome.centering_at(mode.shared, labels, zeros)
        assert isinstance(centering, LocalCentering)
        weights = mode.derivatives[:, model.width :: model.width + 1][:, :size].mean(1)
        information = mode.sums[..., 1 + model.width :: model.width + 1] + model.theta_prior.derivatives(mode.theta)[1]
        pivots = centering.sums(weights, occupied.shape[1]) / information[..., :size].mean(2, keepdim=True)
        return pivots.nan_to_num_(0.0, 0.0, 0.0)
