"""The steps of the main effects γ and of their prior's scale σ. Each costs a few passes over the design matrix.

1. γ takes a short trajectory of Hamiltonian Monte Carlo, under the held curvature of `main_curvature.py`. Its leapfrog
   steps are exact for a normal posterior with that curvature, so only the difference from one limits their size.
2. log σ takes a random walk. Along each axis γ follows it by the share that the prior has there, as θ follows its
   scale in `theta_scale.py`. So σ moves as freely near 0 as where the data fix γ.

Warm-up tunes two shared parameters of each chain, which then stay as they are: the angle `leapfrog_step`, and
`main_information`, which is the rows' total curvature along each axis of the predictors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchslice.covariates.priors import RANDOM_WALK_STEP
from torchslice.factor import acceptance_counts
from torchslice.kernels.dispatch import kernel
from torchslice.kernels.glm import CoefficientDesign
from torchslice.numerics.groups import Tensors, select
from torchslice.numerics.last_result import LastResult
from torchslice.numerics.linalg import matmul
from torchslice.numerics.random import Rng
from torchslice.outcomes.regression.likelihood import Regression
from torchslice.outcomes.regression.main_curvature import Axes, ClusterMeans, FollowingMetric, Metric
from torchslice.outcomes.regression.updates import OutcomeState
from torchslice.outcomes.regression.whole_steps import design_of

_TRAJECTORY, _MAX_LEAPS = 0.9, 6
"""The angle that a trajectory should turn through, where π/2 gives an independent draw, and its most steps."""
_STEPS = (0.02, 0.6, 1.4)
"""The least, the first and the greatest angle of one step."""
_TARGET_ACCEPTANCE, _TUNING_RATE = 0.75, 0.25
_SHORT_SHARE = 0.1
"""How often the steps are shortened, by up to e⁻⁵. That frees a chain whose tuning no longer suits it."""
_FOLLOWING_SHARE = 0.3
"""How often the clusters' own θ follow a trajectory. Their means of the terms cost as much as the rest of it."""
_CLIMBING_ROUNDS = 12
_MIN_FIRST_SD = 0.1
"""The least sd of γᵀx under the prior at which chains start."""


@dataclass(frozen=True)
class _Point:
    theta: Tensor
    shared: Tensors
    coordinates: Tensor
    """u, which is γ along the axes."""
    height: Tensor
    """`[chains]`: the log posterior, less what γ and σ do not change."""
    cluster_slopes: Tensor
    row_slopes: Tensor
    """The derivatives of the log likelihood in θ `[chains, clusters, predictors]`, and in each row's η."""

    def keep(self, accepted: Tensor, other: "_Point") -> "_Point":
        """`other` in the chains that accepted it."""
        shared = {
            name: value if other.shared[name] is value else select(accepted, other.shared[name], value)
            for name, value in self.shared.items()
        }
        tensors = (name for name in vars(self) if name != "shared")
        return _Point(
            shared=shared, **{name: select(accepted, vars(other)[name], vars(self)[name]) for name in tensors}
        )


class _Posterior:
    """That of γ and σ, given one partition in each chain."""

    def __init__(self, model: Regression, axes: Axes, labels: Tensor, occupied: Tensor) -> None:
        self.model, self.axes, self.labels, self.occupied = model, axes, labels, occupied

    def at(self, theta: Tensor, shared: Tensors, coordinates: Tensor) -> _Point:
        model, size = self.model, self.model.predictors
        sums, row_slopes = model.rows(shared).slopes(theta, self.labels)
        height = (sums[..., 0] + model.theta_prior(shared).log_prob(theta)).where(self.occupied, 0.0).sum(1)
        log_scale = shared["log_main_scale"]
        height += (
            model.log_hyperprior(shared) + model.log_main_scale_prior(log_scale) - coordinates[0].numel() * log_scale
        )
        height.addcmul_(coordinates.square().sum((1, 2)), (-2 * log_scale).exp_(), value=-0.5)
        if model.beta_prior:
            height += model.beta_prior.log_prob(shared["beta"]).sum(1)
        return _Point(theta, shared, coordinates, height, sums[..., 1 : 1 + size], row_slopes[:, :size])

    def moved(self, point: _Point, step: Tensor, changes: Tensors, theta: Tensor | None = None) -> _Point:
        """After a `step` of u, which the intercepts and β follow, and further `changes` of the shared parameters."""
        model, axes, coordinates = self.model, self.axes, point.coordinates + step
        followers = matmul(matmul(axes.levels, step), axes.slopes)
        theta, shared = model.shifted(point.theta if theta is None else theta, point.shared, -followers[..., 0])
        if len(model.effects):
            shared = shared | {"beta": shared["beta"] - followers[..., 1:]}
        effects = matmul(axes.levels, matmul(coordinates, axes.terms.T))
        return self.at(theta, shared | changes | model.with_main_offset(effects), coordinates)

    def gradient(self, point: _Point) -> tuple[Tensor, Tensor]:
        """That of the height in u as `moved` changes it, and in each θ."""
        model, axes = self.model, self.axes
        gradient = matmul(point.row_slopes.to(axes.residuals.dtype), axes.residuals).double()
        of_theta = point.cluster_slopes
        if model.moves_theta:
            of_prior = model.theta_prior(point.shared).derivatives(point.theta)[0][..., : model.predictors]
            of_theta = of_theta + of_prior
            if "theta_centre" not in point.shared:  # a learned centre follows too, so the prior of θ stays as it is
                gradient -= of_prior.where(self.occupied[..., None], 0.0).sum(1)[..., None] * axes.slopes[:, 0]
        if model.beta_prior and not model.beta_prior.fixed:
            gradient -= matmul(model.beta_prior.derivatives(point.shared["beta"])[0], axes.slopes[:, 1:].T)
        precision = (-2 * point.shared["log_main_scale"]).exp_()[:, None, None]
        gradient = torch.addcmul(matmul(axes.levels.T, gradient), precision, point.coordinates, value=-1)
        return gradient, of_theta


def climb(model: Regression, point: OutcomeState, ascend: Callable[[Tensor, Tensors], OutcomeState]) -> OutcomeState:
    """The fit with one cluster, from the `point` that has no main effects. `ascend` takes Newton steps of θ and β.

    γ climbs to its mode, while σ takes the updates of MacKay (1992) towards the mode of its own marginal posterior.
    """
    assert model.main_design is not None
    axes, least = Axes(model, point), _MIN_FIRST_SD / model.main_sd
    labels = model.compute.zeros(1, model.main_design.shape[1]).long()
    posterior, reach = _Posterior(model, axes, labels, labels[:, :1] == 0), model.compute.zeros(1).add_(1)
    coordinates = model.compute.zeros(1, model.predictors, len(model.main_design))
    theta, shared, scale = (
        point.theta,
        point.shared | model.with_main_offset(coordinates),
        reach * least / _MIN_FIRST_SD,
    )
    for _ in range(_CLIMBING_ROUNDS):
        here = posterior.at(theta, shared | {"log_main_scale": scale.log()}, coordinates)
        curvature = axes.information[:, None] * axes.variances
        step = reach * posterior.gradient(here)[0] / (curvature + scale**-2)
        there = posterior.moved(here, step, {})
        better = there.height > here.height
        here, reach = here.keep(better, there), (1.5 * reach).clamp_max(1.0).where(better, reach / 4)
        point = ascend(here.theta, here.shared)
        theta, shared, coordinates = point.theta, point.shared, here.coordinates
        informed = (curvature / (curvature + scale**-2)).sum()
        scale = ((coordinates.square().sum() + scale.square()) / (informed + 1)).sqrt().clamp_min(least)
    return point


class MainEffects:
    walk_step = RANDOM_WALK_STEP
    """For a back end's form of `update_main_effects`, as are `design` and `log_sd`."""

    def __init__(self, model: Regression, pooled: OutcomeState) -> None:
        self.model, self.pooled, self.axes = model, pooled, Axes(model, pooled)
        self._cluster_means: LastResult[ClusterMeans] = LastResult()
        self._leaps: LastResult[int] = LastResult()

    @cached_property
    def design(self) -> CoefficientDesign | None:
        """The priors as plain tensors, where the family has one predictor and a back end may know it."""
        return design_of(self.model, self.model.compute.zeros(len(self.model.effects)))

    @cached_property
    def log_sd(self) -> Tensor:
        return self.model.compute.tensor(math.log(self.model.main_sd))

    def start(self) -> Tensors:
        """For one chain."""
        first = self.model.compute.tensor([_STEPS[1]])
        return {"leapfrog_step": first, "main_information": self.axes.information[None]}

    def tuned(self, point: OutcomeState, counts: Tensor) -> Tensors:
        """The tuned parameters after a sweep of warm-up, in which the trajectories had these acceptance `counts`."""
        model, shared, levels = self.model, point.shared, self.axes.levels
        step = shared["leapfrog_step"] * (_TUNING_RATE * (counts[0] / counts[1] - _TARGET_ACCEPTANCE)).exp()
        curvature = point.sums[..., 1 + model.width :].sum(1).view(-1, model.width, model.width)
        along_axes = (matmul(curvature[:, : len(levels), : len(levels)], levels) * levels).sum(1)
        found = along_axes / model.information_gain(shared, self.pooled.shared)[:, None]
        information = torch.lerp(shared["main_information"], found, _TUNING_RATE).where(found.isfinite(), 1.0)
        return {"leapfrog_step": step.clamp(_STEPS[0], _STEPS[2]), "main_information": information}

    def update(
        self, theta: Tensor, shared: Tensors, labels: Tensor, sizes: Tensor, rng: Rng
    ) -> tuple[Tensor, Tensors, Tensors]:
        """θ and the shared parameters after both steps, and their acceptance counts."""
        information = shared["main_information"] * self.model.information_gain(shared, self.pooled.shared)[:, None]
        metric = self._metric(shared, labels, sizes, information, rng)
        if "_main_offset" not in shared:  # the table has new values
            shared = shared | self.model.with_main_offset(shared["main_effects"])
        return self.update_main_effects(theta, shared, labels, sizes, metric, rng)

    @kernel
    def update_main_effects(
        self, theta: Tensor, shared: Tensors, labels: Tensor, sizes: Tensor, metric: Metric, rng: Rng
    ) -> tuple[Tensor, Tensors, Tensors]:
        posterior = _Posterior(self.model, self.axes, labels, sizes > 0)
        point = posterior.at(theta, shared, self.axes.coordinates(shared))
        point, moved = self._trajectory(posterior, point, metric, rng)
        point, rescaled = self._rescale(posterior, point, metric.curvature, rng)
        moves = {"main_effects": acceptance_counts(moved), "main_effect_scale": acceptance_counts(rescaled)}
        return point.theta, point.shared, moves

    def _metric(self, shared: Tensors, labels: Tensor, sizes: Tensor, information: Tensor, rng: Rng) -> Metric:
        model, precision = self.model, (-2 * shared["log_main_scale"]).exp_()
        if not model.moves_theta or rng.coin() > _FOLLOWING_SHARE:
            return Metric(self.axes, information, precision)
        if model.learns_theta:
            resistance = (-2 * shared["log_theta_scale"]).exp_()
        else:
            resistance = model.centre_prior.derivatives(self.pooled.theta[..., : model.predictors])[1].mean((1, 2))
        clusters = self._cluster_means.of(lambda: ClusterMeans(self.axes, labels, sizes), labels, sizes)
        return FollowingMetric(self.axes, information, precision, clusters, resistance)

    def leaps(self, shared: Tensors) -> int:
        """The steps of a trajectory. One host sync whenever their angle has changed, as it does in warm-up."""
        angle = shared["leapfrog_step"]
        return self._leaps.of(lambda: min(math.ceil(_TRAJECTORY / float(angle.mean())), _MAX_LEAPS), angle)

    def angles(self, shared: Tensors, rng: Rng) -> Tensor:
        """`[chains]`: that of each step of the next trajectory."""
        coin = rng.uniform(len(shared["leapfrog_step"]))
        return coin.mul(-5 / _SHORT_SHARE).exp_().masked_fill_(coin >= _SHORT_SHARE, 1.0).mul_(shared["leapfrog_step"])

    def _trajectory(self, posterior: _Posterior, start: _Point, metric: Metric, rng: Rng) -> tuple[_Point, Tensor]:
        leaps, angle = self.leaps(start.shared), self.angles(start.shared, rng)[:, None, None]
        drift, kick = angle.sin(), (angle / 2).tan_()  # three shears by these make a rotation
        point, pushed = start, metric.force(*posterior.gradient(start))
        first = momentum = rng.normal(*pushed.shape)
        for leap in range(leaps):
            momentum = torch.addcmul(momentum, kick, pushed, value=2 if leap else 1)
            step = drift * metric.velocity(momentum)
            point = posterior.moved(point, step, {}, metric.follow(point.theta, step))
            pushed = metric.force(*posterior.gradient(point))
        momentum = torch.addcmul(momentum, kick, pushed)
        accepted = rng.accept(point.height - start.height + (first.square() - momentum.square()).sum((1, 2)) / 2)
        return start.keep(accepted, point), accepted

    def _rescale(self, posterior: _Posterior, point: _Point, curvature: Tensor, rng: Rng) -> tuple[_Point, Tensor]:
        current = point.shared["log_main_scale"]

        def expand(log_scale: Tensor) -> tuple[Tensor, Tensor]:
            """The prior's share along each axis, and the sd of the walk from this scale."""
            share = (curvature * (2 * log_scale).exp_()[:, None, None]).add_(1).reciprocal_()
            return share, ((1 - share) * (2 - share)).sum((1, 2)).add_(1).rsqrt_().mul_(RANDOM_WALK_STEP)

        (before, forward), noise = expand(current), rng.normal(len(current))
        change = forward * noise
        after, backward = expand(current + change)
        log_stretch = (after / before).log_().div_(2).add_(change[:, None, None])
        proposed = posterior.moved(point, point.coordinates * log_stretch.expm1(), {"log_main_scale": current + change})
        hastings = (forward / backward).log_() + (noise.square() - (change / backward).square_()) / 2
        accepted = rng.accept(proposed.height - point.height + log_stretch.sum((1, 2)) + hastings)
        return point.keep(accepted, proposed), accepted
