"""An outcome with no feedback: the cut posterior p(partition | covariates) · p(θ, β | partition, outcome).

To every step that draws labels this factor is 1, so the partitions follow the covariates' posterior exactly.

One Metropolis step for each new partition would not give the second term: the parameters would lag behind the
partitions, and vary too little (Plummer 2015). So after every sweep an inner chain runs on the regression, in stages:

1. Each θ is drawn afresh given the shared parameters (`intercepts.py`).
2. Some rounds of Metropolis steps update all parameters. In them each θ follows β about its cluster's own pivot, and θ
   and β follow a Weibull shape, so that one accepted step forgets most of the past.
3. A chain has *arrived* once every θ has reached its mode, β has taken enough steps, and nothing drifted or
   climbed in the stage.

When all have arrived, half as many rounds follow unchecked, so that the rule for stopping does not choose the draw.
More follow under a quantile, a spatial term or extra variation, where noise hides the end of a drift. A draw that
never arrives is counted, and `distrust` turns those counts into words for the verdict.

The draw remains approximate, because the inner chain is finite:

- θ given the rest comes from a few independence steps, around the one mode that a climb from the pooled fit finds.
- The shared parameters start from the previous draw. Their memory of it shrinks geometrically, but is not zero.
- The checks see a drift, but not a slow random walk. Where the partition is uncertain, the areas' effects, their
  precision and `extra_scale` can therefore still lag, and their intervals be too narrow. So can β under a tail
  quantile that only a few rows exceed.
"""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchslice.factor import FactorState, FactorUpdate, Outcome, Scorer, acceptance_counts, add_counts
from torchslice.numerics.groups import Tensors, sum_by_label
from torchslice.numerics.linalg import cholesky, matmul, solve_vector
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression import updates
from torchslice.outcomes.regression.factor import OutcomeFactor
from torchslice.outcomes.regression.intercepts import Intercepts
from torchslice.outcomes.regression.local_centering import LocalCentering

_ROUNDS, _MAX_STAGES = 6, 32
"""The rounds of a stage, and the stages after which the inner chain gives up."""
_LATENT_ROUNDS = 24
"""With latent terms, twice as many unchecked rounds follow as were checked, up to this many."""
_LEAST_PROGRESS = 2.0
"""In whole Newton steps of β. Even if all were short, with the last rounds they leave about e⁻³ of its start."""
_STRAIGHT = 0.95
"""A quantity drifts, or is stuck, if its net change in a stage is at least this share of the length of its path."""
_MAX_RISE = 3.0
"""In sds of the change in the log posterior between two draws, whose variance is about the number of parameters."""
_ARRIVED = "outcome_given_partition"
"""The name under which the share of draws that arrived is listed among the acceptance rates."""
_MAX_LOST = 0.01
"""A greater share of stray draws could move the end of a 95% interval."""


def distrust(acceptance: Mapping[str, float]) -> list[str]:
    """A sentence if too many of a run's draws did not reach the posterior given their partition, and else none."""
    if (lost := 1 - acceptance.get(_ARRIVED, 1.0)) <= _MAX_LOST:
        return []
    return [
        f"In {lost:.0%} of the draws, the outcome's parameters did not reach their posterior given the partition, so "
        "risks, effects and predictions may be wrong. A longer run does not mend this. Fit again with fewer fixed "
        "effects, tighter priors or feedback=True."
    ]


def _drifts(path: list[Tensor]) -> Tensor:
    """`[chains]`, from the values `[chains, size]` that one quantity took in turn."""
    length = torch.stack(path).diff(dim=0).norm(dim=2).sum(0)
    return ~((path[-1] - path[0]).norm(dim=1) < _STRAIGHT * length)


class CutOutcome(Outcome):
    name = "the outcome"
    feedback = False

    def __init__(self, outcome: OutcomeFactor) -> None:
        super().__init__(outcome.compute, outcome.rows)
        self.outcome, self.model, self.features = outcome, outcome.model, outcome.features
        self._moves_beta = bool(self.model.beta_prior and not self.model.beta_prior.fixed)
        self._has_latent_terms = bool(outcome.noise or outcome.spatial)
        has_scales = self.model.dispersion_prior or self.model.learns_theta or self.model.main_design is not None
        self._needs_rounds = bool(self._moves_beta or has_scales or self._has_latent_terms or self.model.width > 1)

    def sample_prior(self, shared: Tensors, chains: int, count: int, rng: Rng) -> Tensors:
        """No step reads θ before `update` draws it, so a new cluster's is only a placeholder."""
        return {"theta": self.outcome.pooled.theta.expand(chains, count, -1)}

    def sample_singleton(self, rows: Tensor, nonconjugate: Tensors, shared: Tensors, rng: Rng) -> Tensors:
        return self.sample_prior(shared, len(rows), rows.shape[1], rng)

    def scorer(self, clusters: Tensors, shared: Tensors) -> Scorer:
        return lambda rows, out: None

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        return self.log_jacobian[None, rows].to(self.compute.dtype)  # zeros

    def start(self, chains: int) -> Tensors:
        return self.outcome.start(chains)

    def init_at_mode(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorState:
        return self.outcome.init_at_mode(part, labels, sizes, rng)

    def trace(self, shared: Tensors) -> Tensors:
        return self.outcome.trace(shared)

    def tuned(self, part: FactorState, labels: Tensor, moves: Tensors) -> FactorState:
        return self.outcome.tuned(part, labels, moves)

    def cluster_summaries(self, part: FactorState, labels: Tensor) -> Tensors:
        return self.outcome.cluster_summaries(part, labels)

    def update(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorUpdate:
        """The inner chain, which syncs with the host. It has its own generator, so that its length changes no label."""
        rng = Rng(int(rng.uniform(1).mul_(2**53)), rng.device)
        chain = _InnerChain(self.outcome, part.shared, labels, sizes, rng)
        arrived, rounds = torch.zeros_like(sizes[:, 0], dtype=torch.bool), 0
        for _ in range(_MAX_STAGES):
            passes = chain.restart()
            if not self._needs_rounds:
                arrived = passes
                break
            before = chain.height()
            paths = zip(self._watched(chain.point), *(self._watched(chain.step()) for _ in range(_ROUNDS)), strict=True)
            for path in paths:
                passes &= ~_drifts(list(path))
            if self._moves_beta:
                passes &= chain.progress >= _LEAST_PROGRESS
            arrived, rounds = arrived | passes, rounds + _ROUNDS
            if not self._has_latent_terms:  # a climb can zigzag, or pause for a stage
                arrived &= chain.height() - before < _MAX_RISE * chain.parameters.sqrt()
            if bool(arrived.all()):
                break
        least = min(2 * rounds, _LATENT_ROUNDS) if self._has_latent_terms else 0
        if self._moves_beta and not self.model.traits.smooth:  # β creeps under a tail quantile, and then arrives late
            least = max(least, min(2 * (rounds - _ROUNDS), _ROUNDS * _MAX_STAGES // 2))
        for _ in range(max(rounds // 2, least)):
            chain.step()
        theta, shared = chain.point.theta, chain.point.shared
        drawn = FactorState(part.statistics, {"theta": theta}, self.outcome.with_mean_shape(theta, shared, sizes))
        return FactorUpdate(drawn, torch.zeros_like(sizes), chain.moves | {_ARRIVED: acceptance_counts(arrived)})

    def _watched(self, point: updates.OutcomeState) -> list[Tensor]:
        """The quantities `[chains, size]` that must not drift. The log likelihood stands for the latent terms."""
        spatial, watched = self.outcome.spatial, []
        if self._moves_beta:
            watched.append(point.shared["beta"].flatten(1))
        if "main_effects" in point.shared:
            watched.append(point.shared["main_effects"].flatten(1))
        if self.model.dispersion_prior:
            watched.append(point.shared["log_dispersion"][:, None])
        if spatial and isinstance(spatial.prior, Distribution):
            watched.append(point.shared["log_precision"][:, None])
        if self._has_latent_terms and not self.outcome.all_missing:
            watched.append(point.sums[..., 0].sum(1, keepdim=True))
        return watched


class _InnerChain:
    """The outcome's parameters under one partition in each chain."""

    def __init__(self, outcome: OutcomeFactor, shared: Tensors, labels: Tensor, sizes: Tensor, rng: Rng) -> None:
        self.outcome, self.model, self.labels, self.sizes, self.rng = outcome, outcome.model, labels, sizes, rng
        self.occupied = occupied = sizes > 0
        self.point = self._at(outcome.pooled.theta.expand(*occupied.shape, -1), shared)
        self.moves: Tensors = {}
        self.progress = outcome.compute.zeros(len(labels))
        """The whole Newton steps that β has taken."""
        self.parameters = occupied.sum(1) * self.model.width + shared["beta"][0].numel() + 1.0
        self.parameters += shared["main_effects"][0].numel() if "main_effects" in shared else 0
        self._pivots: Tensor | None = None
        self._tilt: updates.Tilt | None = None

    def _at(self, theta: Tensor, shared: Tensors, offset: Tensor | None = None) -> updates.OutcomeState:
        return updates.OutcomeState.at(self.model, theta, shared, self.labels, offset)

    def height(self) -> Tensor:
        """`[chains]`: the log posterior, but for the priors of any latent terms.

        Under a learned scale it is that of the standardised coefficients, as their own density rises and falls with it.
        """
        model, point, shared = self.model, self.point, self.point.shared
        height = (point.sums[..., 0] + model.theta_prior(shared).log_prob(point.theta)).where(self.occupied, 0.0).sum(1)
        if model.learns_theta:
            height += self.occupied.sum(1) * model.predictors * shared["log_theta_scale"]
        if main := self.outcome.main:
            height -= main.axes.coordinates(shared).square().sum((1, 2)) * (-2 * shared["log_main_scale"]).exp() / 2
        if model.beta_prior:
            height += model.beta_prior.log_prob(point.shared["beta"]).sum(1)
        if model.dispersion_prior:
            height += model.log_dispersion_prior(point.shared["log_dispersion"])
        return height

    def restart(self) -> Tensor:
        """Draw θ afresh, and bring back any area that is far from its mode. Gives the chains that found every mode."""
        model, theta, shared, offset = self.model, self.point.theta, self.point.shared, self.point.offset
        found = torch.ones_like(self.occupied[:, 0])
        if model.moves_theta:
            rows = model.rows(shared, offset=offset)
            intercepts = Intercepts(model, model.theta_prior(shared), rows, self.labels, self.occupied)
            mode, laplace, found = intercepts.mode(theta)
            self._choose_directions(self._at(mode, shared, offset))
            theta, counts = intercepts.draw(mode, laplace, self.rng)
            self.moves = add_counts(self.moves, {"theta": counts})
        if self.outcome.spatial:
            self.point = self._at(theta, self.outcome.spatial.catch_up(theta, shared, self.labels))
        else:
            self.point = self._at(theta, shared, offset)
        return found

    def step(self) -> updates.OutcomeState:
        """One round of Metropolis steps."""
        point, counts, progress = self.outcome.update_shared(
            self.point.theta, self.point.shared, self.labels, self.sizes, self.rng, self._pivots, self._tilt
        )
        if self.model.moves_theta:
            point, accepted = updates.step_theta(self.model, point, self.labels, self.rng)
            counts["theta"] = acceptance_counts(accepted, self.occupied).sum(-1)
        self.point, self.moves, self.progress = point, add_counts(self.moves, counts), self.progress + progress
        return point

    def _choose_directions(self, mode: updates.OutcomeState) -> None:
        """A cluster's pivot is its mean of the effects, weighted by information and shrunk by the prior of its θ."""
        model, size = self.model, self.model.predictors
        assert mode.derivatives is not None
        weights = mode.derivatives[:, model.width :: model.width + 1][:, :size].mean(1)
        of_prior = model.theta_prior(mode.shared).derivatives(mode.theta)[1]
        information = mode.sums[..., 1 + model.width :: model.width + 1] + of_prior
        information = information[..., :size].mean(2, keepdim=True)
        if model.beta_prior and not model.beta_prior.fixed:
            zeros = model.compute.zeros(*self.occupied.shape, len(model.effects))
            centering = self.outcome.centering_at(mode.shared, self.labels, zeros)
            assert isinstance(centering, LocalCentering)
            self._pivots = (centering.sums(weights, self.occupied.shape[1]) / information).nan_to_num_(0.0, 0.0, 0.0)
        if model.traits.proportional_hazards and model.dispersion_prior:
            self._tilt = self._hazard_tilt(mode, weights[:, None], information)

    def _hazard_tilt(self, mode: updates.OutcomeState, weights: Tensor, information: Tensor) -> updates.Tilt:
        """The data fix η + shape · log time. So the tilt is minus a weighted regression of the log time."""
        model, pull = self.model, -weights * self.model.fields["y"]
        theta = sum_by_label(pull, self.labels, self.occupied.shape[1]).mT / information
        beta = torch.zeros_like(mode.shared["beta"])
        if self._pivots is not None:
            assert model.beta_prior is not None
            between = matmul(self._pivots.mT, self._pivots * information)
            prior = model.beta_prior.derivatives(mode.shared["beta"])[1][:, 0].diag_embed()
            factor = cholesky((weights * model.effects) @ model.effects.T - between + prior)
            target = (pull @ model.effects.T - matmul((theta * information).mT, self._pivots))[:, 0]
            beta = solve_vector(factor, solve_vector(factor, target), transposed=True)[:, None]
            theta = theta - matmul(self._pivots, beta.mT)
        theta, beta = theta.nan_to_num(0.0, 0.0, 0.0), beta.nan_to_num(0.0, 0.0, 0.0)
        return updates.Tilt(theta, beta, theta.mT.gather(2, self.labels[:, None]) + beta @ model.effects)
