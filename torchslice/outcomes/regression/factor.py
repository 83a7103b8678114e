"""The outcome as a factor of the likelihood. It has no statistics, and each cluster's intercept θ is nonconjugate."""

from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchslice.data.table import Table
from torchslice.factor import (
    FactorState,
    FactorUpdate,
    LaunchScorer,
    Outcome,
    Scorer,
    SplitSets,
    Splittable,
    acceptance_counts,
)
from torchslice.kernels.glm import CoefficientDesign, CoefficientSteps, GlmScorer, coefficient_steps
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors, count_labels, select, sum_by_label, take
from torchslice.numerics.random import Rng
from torchslice.outcomes.family import Family
from torchslice.outcomes.regression import updates
from torchslice.outcomes.regression.centering import Centering
from torchslice.outcomes.regression.credibility import measure_credibility
from torchslice.outcomes.regression.likelihood import Regression
from torchslice.outcomes.regression.local_centering import LocalCentering
from torchslice.outcomes.regression.main_effects import MainEffects, climb
from torchslice.outcomes.regression.row_noise import RowNoise
from torchslice.outcomes.regression.theta_scale import update_theta_scale
from torchslice.outcomes.regression.whole_steps import STEPS, design_of, take_steps
from torchslice.outcomes.spatial.effects import AreaEffects
from torchslice.schema import OutcomeSchema

_LAPLACE_STEPS = 4
"""Newton steps towards the mode of θ for a split's proposal. From the pooled fit, four come close enough."""
_SEARCH_LOG_SCALE = 0.9
"""The least log scale of a learned prior of θ during the search. It is about that of the fixed prior."""
_MAX_UNIQUE_SHARE = 1 / 3
"""With more unique rows than this share, scoring each once saves less than looking them up costs."""


class OutcomeFactor(Outcome, Splittable):
    name = "the outcome"
    nonconjugate = ("theta",)

    def __init__(
        self,
        family: Family,
        schema: OutcomeSchema,
        table: Table,
        compute: Compute,
        training: bool = True,
        main_design: Tensor | None = None,
    ) -> None:
        super().__init__(compute, table.rows)
        self.model = Regression(family, schema, table, compute, main_design)
        levels = schema["levels"] if self.model.traits.per_level else schema.get("levels", [None])[-1:]
        self.features = [(schema["columns"][0], level) for level in levels]
        self.free_parameters, self.feedback = self.model.width, family.feedback
        self.log_jacobian, self.all_missing = self.model.log_jacobian, not bool(self.model.present.any())
        self.noise: RowNoise | None = None
        if self.model.traits.noise_expansion:
            self.noise = RowNoise(self.model, self._fit_one_cluster if training else None)
        self.spatial = AreaEffects(self.model, family.spatial, self.pooled) if family.spatial and training else None

    def _newton_ascent(
        self, theta: Tensor, shared: Tensors, labels: Tensor, centering: Centering, rounds: int, dispersion: bool = True
    ) -> updates.OutcomeState:
        """Newton steps towards the mode, each kept only where the priors allow it."""
        model, point = self.model, updates.OutcomeState.at(self.model, theta, shared, labels)

        def allowed(moved: updates.OutcomeState) -> updates.OutcomeState:
            total = moved.sums.sum((1, 2)) + model.theta_prior(moved.shared).log_prob(moved.theta).sum(1)
            if model.beta_prior:
                total += model.beta_prior.log_prob(moved.shared["beta"]).sum(1)
            if model.dispersion_prior:
                total += model.log_dispersion_prior(moved.shared["log_dispersion"])
            kept = point.keep(total.isfinite(), moved)
            return updates.OutcomeState.at(model, kept.theta, kept.shared, labels, kept.offset)

        for _ in range(rounds):
            if model.moves_theta:
                prior = model.theta_prior(point.shared)
                theta = updates.theta_newton(model, prior, point.theta, point.sums).centre
                theta = select(prior.log_prob(theta).isfinite(), theta, point.theta)
                point = allowed(updates.OutcomeState.at(model, theta, point.shared, labels, point.offset))
            if model.beta_prior and not model.beta_prior.fixed:
                beta = torch.lerp(
                    point.shared["beta"].flatten(1), updates.beta_newton(model, point, centering).centre, 0.5
                )
                point = allowed(updates.move_beta(model, point, labels, beta, centering))
            if model.dispersion_prior and dispersion:
                value = updates.dispersion_newton(model, point, labels).centre
                point = allowed(updates.move_dispersion(model, point, labels, value))
        return point

    @cached_property
    def pooled(self) -> updates.OutcomeState:
        """The fit with one cluster and no spatial term. It depends on the data alone, so proposals may use it."""
        return self._fit_one_cluster()

    def _fit_one_cluster(self) -> updates.OutcomeState:
        model, effects = self.model, len(self.model.effects)
        beta = model.beta_prior.centre if model.beta_prior else self.compute.zeros(0)
        shared = {"beta": beta.expand(1, model.predictors, effects).contiguous()}
        if model.first_dispersion is not None:
            shared["log_dispersion"] = model.first_dispersion
        labels = torch.zeros(1, self.rows, dtype=torch.int64, device=self.compute.device)
        uncentered = Centering(model.effects, self.compute.zeros(effects), self.compute)
        point = self._newton_ascent(model.first_theta[None, None], shared, labels, uncentered, 20)
        if model.main_design is None:
            return point
        # The dispersion stays as it is. With more terms than rows, its mode would be at a perfect fit.
        return climb(
            model, point, partial(self._newton_ascent, labels=labels, centering=uncentered, rounds=1, dispersion=False)
        )

    @cached_property
    def main(self) -> MainEffects | None:
        return None if self.model.main_design is None else MainEffects(self.model, self.pooled)

    @cached_property
    def _row_information(self) -> Tensor:
        """A row's mean curvature in one intercept, in the pooled fit."""
        model = self.model
        return self.pooled.sums[0, 0, 1 + model.width :: model.width + 1][: model.predictors].mean() / self.rows

    def _information(self, shared: Tensors) -> Tensor:
        """`[chains]`: the same at these parameters."""
        return self._row_information * self.model.information_gain(shared, self.pooled.shared)

    @cached_property
    def _design(self) -> CoefficientDesign | None:
        return design_of(self.model, self._centering.pivot)

    @cached_property
    def _centering(self) -> Centering:
        """The effects about their mean weighted by Fisher information, where β is uncorrelated with θ."""
        model = self.model
        assert self.pooled.derivatives is not None
        weights = self.pooled.derivatives[0, model.width :: model.width + 1][: model.predictors].mean(0)
        pivot = self.compute.zeros(len(model.effects))
        if model.moves_theta:  # under a tight prior θ cannot follow β, so the pivot shrinks towards 0
            resistance = updates.resistance_of_intercepts(model, self.pooled)
            pivot = (model.effects @ weights / (weights.sum() + resistance)).nan_to_num(0.0, 0.0, 0.0)
        return Centering(model.effects, pivot, self.compute)

    def start(self, chains: int) -> Tensors:
        shared = self.pooled.shared | (self.main.start() if self.main else {})
        if self.model.learns_theta:
            centre = self.pooled.theta[:, 0, : self.model.predictors]
            shared |= {"theta_centre": centre, "log_theta_scale": self.compute.zeros(1)}
        return {name: value.expand(chains, *value.shape[1:]).clone() for name, value in shared.items()}

    def tuned(self, part: FactorState, labels: Tensor, moves: Tensors) -> FactorState:
        if not self.main:
            return part
        point = updates.OutcomeState.at(self.model, part.clusters["theta"], part.shared, labels)
        return FactorState(part.statistics, part.clusters, part.shared | self.main.tuned(point, moves["main_effects"]))

    def init_at_mode(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorState:
        point = self._newton_ascent(self.pooled.theta.expand(*sizes.shape, -1), part.shared, labels, self._centering, 5)
        shared = point.shared | (self.spatial.start(point, labels) if self.spatial else {})
        return FactorState(part.statistics, {"theta": point.theta}, shared)

    def for_search(self, part: FactorState) -> FactorState:
        """Random clusters have equal risks, so θ's scale would fall to 0, where no split gains by the outcome."""
        if not self.model.learns_theta:
            return part
        wide = part.shared["log_theta_scale"].clamp_min(_SEARCH_LOG_SCALE)
        return FactorState(part.statistics, part.clusters, part.shared | {"log_theta_scale": wide})

    def sample_nonconjugate_prior(self, shared: Tensors, chains: int, count: int, rng: Rng) -> Tensors:
        return {"theta": self.model.theta_prior(shared).draw(chains, count, rng, self.compute.dtype)}

    def centering_at(self, shared: Tensors, labels: Tensor, pivots: Tensor | None = None) -> Centering:
        """What follows β in its step. `pivots` are each cluster's own, as `LocalCentering` takes them."""
        if pivots is None and not self.spatial:
            return self._centering
        smooth = self.spatial.smooth_parts(self._centering, shared) if self.spatial else None
        return LocalCentering(self.model, self._centering, smooth, labels, pivots)

    def update_shared(
        self,
        theta: Tensor,
        shared: Tensors,
        labels: Tensor,
        sizes: Tensor,
        rng: Rng,
        pivots: Tensor | None = None,
        tilt: updates.Tilt | None = None,
    ) -> tuple[updates.OutcomeState, Tensors, Tensor | float]:
        """One step of each parameter that the clusters share, which θ may follow.

        Also gives the acceptance counts, and how many whole Newton steps β took in each chain.
        """
        model, moves, occupied = self.model, {}, sizes > 0
        progress: Tensor | float = 0.0
        if self.noise:
            shared, moves["extra_variation"] = self.noise.update(theta, shared, labels, rng)
        if self.spatial:
            theta, shared, counts = self.spatial.update(theta, shared, labels, occupied, rng)
            moves |= counts
        if self.main:
            theta, shared, counts = self.main.update(theta, shared, labels, sizes, rng)
            moves |= counts
        point = updates.OutcomeState.at(model, theta, shared, labels)
        if model.beta_prior and not model.beta_prior.fixed:
            centering = self.centering_at(shared, labels, pivots)
            point, taken = updates.update_beta(model, point, labels, occupied, centering, rng)
            moves["beta"], progress = acceptance_counts(taken > 0), taken
            if not model.traits.smooth:  # with only a stand-in for the curvature, a step achieves about half as much
                point = updates.OutcomeState.at(model, point.theta, point.shared, labels, point.offset)
                point, taken = updates.update_beta(model, point, labels, occupied, centering, rng)
                moves["beta"], progress = moves["beta"] + acceptance_counts(taken > 0), (progress + taken) / 2
        if model.dispersion_prior:
            point, accepted = updates.update_dispersion(model, point, labels, occupied, rng, tilt)
            moves[str(model.traits.dispersion)] = acceptance_counts(accepted)
            if self.noise and model.moves_theta:
                point, moves["extra_scale_same_mean"] = self.noise.rescale(point, labels, occupied, rng)
        if model.learns_theta:
            information = sizes * self._information(point.shared)[:, None]
            point, accepted = update_theta_scale(model, point, labels, occupied, information, rng)
            moves["theta_scale"] = acceptance_counts(accepted)
        return point, moves, progress

    def with_mean_shape(self, theta: Tensor, shared: Tensors, sizes: Tensor) -> Tensors:
        """Where each cluster has its own shape, `shared` with their mean over the rows, which is traced."""
        if not self.model.traits.dispersion_by_cluster:
            return shared
        return shared | {"mean_shape": (theta[..., 1].exp() * sizes).where(sizes > 0, 0.0).sum(1) / self.rows}

    def _update_by(
        self,
        steps: CoefficientSteps,
        design: CoefficientDesign,
        part: FactorState,
        labels: Tensor,
        sizes: Tensor,
        rng: Rng,
    ) -> FactorUpdate:
        """As `update`, with a back end's whole `steps`. The main effects and the dispersion keep their own."""
        model, theta, shared = self.model, part.clusters["theta"], part.shared
        moves: Tensors = {}

        def take(names: tuple[str, ...]) -> tuple[Tensor, Tensors, Tensor, Tensors]:
            information = self._information(shared) if model.learns_theta else sizes[:, 0]
            return take_steps(steps, names, model, design, (theta, shared), labels, sizes, information, rng)

        if self.main:
            theta, shared, moves = self.main.update(theta, shared, labels, sizes, rng)
        if model.dispersion_prior:
            if model.beta_prior:
                theta, shared, _, counts = take(STEPS[:1])
                moves |= counts
            point = updates.OutcomeState.at(model, theta, shared, labels)
            point, accepted = updates.update_dispersion(model, point, labels, sizes > 0, rng)
            theta, shared, moves[str(model.traits.dispersion)] = point.theta, point.shared, acceptance_counts(accepted)
        theta, shared, marginal, counts = take(STEPS[1:] if model.dispersion_prior else STEPS)
        return FactorUpdate(FactorState(part.statistics, {"theta": theta}, shared), marginal, moves | counts)

    def update(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorUpdate:
        if self._design and (steps := coefficient_steps(self._design)):
            return self._update_by(steps, self._design, part, labels, sizes, rng)
        model, occupied = self.model, sizes > 0
        point, moves, _ = self.update_shared(part.clusters["theta"], part.shared, labels, sizes, rng)
        theta, accepted, marginal = updates.update_theta(model, point, labels, rng)
        if model.moves_theta:
            moves["theta"] = acceptance_counts(accepted, occupied).sum(-1)
        shared = self.with_mean_shape(theta, point.shared, sizes)
        return FactorUpdate(FactorState(part.statistics, {"theta": theta}, shared), marginal, moves)

    def scorer(self, clusters: Tensors, shared: Tensors) -> Scorer:
        theta = clusters["theta"].to(self.model.dtype)

        def add(rows: slice, out: Tensor) -> None:
            self.model.rows(shared, rows).add_outcome_scores(theta, out)

        return GlmScorer(add, theta[..., 0], lambda: self.model.rows(shared).glm()) if self.model.traits.glm else add

    @cached_property
    def _unique(self) -> tuple[Tensor, Tensor] | None:
        """The unique rows and each row's place among them, where many are equal. It syncs with the host, once."""
        model = self.model
        if self.noise or model.areas is not None or model.main_design is not None:
            return None
        columns = [model.present, *(value[0, 0] for value in model.fields.values()), *model.effects]
        unique_row_index = np.zeros(self.rows, dtype=np.int64)
        for column in columns:
            values, codes = np.unique(column.cpu().numpy(), return_inverse=True)
            _, examples, unique_row_index = np.unique(
                unique_row_index * len(values) + codes, return_index=True, return_inverse=True
            )
            if len(examples) > _MAX_UNIQUE_SHARE * self.rows:
                return None
        device = self.compute.device
        return torch.tensor(examples, device=device), torch.tensor(unique_row_index, device=device)

    @property
    def unique_rows(self) -> int:
        return self.rows if self._unique is None else len(self._unique[0])

    def unique_scores(self, clusters: Tensors, shared: Tensors) -> tuple[Tensor, Tensor]:
        if self._unique is None:
            return super().unique_scores(clusters, shared)
        (examples, unique_row_index), theta = self._unique, clusters["theta"].to(self.model.dtype)
        out = torch.zeros(*theta.shape[:2], len(examples), dtype=self.compute.dtype, device=self.compute.device)
        self.model.rows(shared).take(examples).add_outcome_scores(theta, out)
        return out.mT, unique_row_index

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        outcomes = self.model.rows(shared, rows)
        eta = nonconjugate["theta"].mT.to(self.model.dtype) + outcomes.offset
        return outcomes.log_likelihood(eta)[:, 0].to(self.compute.dtype)

    def launch_scorer(self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng, thorough: bool) -> LaunchScorer:
        model, prior = self.model, self.model.theta_prior(shared)
        outcomes = model.rows(shared).gather(rows).stacked()
        sample, theta = outcomes[:fitted], self.pooled.theta.expand(len(rows), 2, -1)

        def contrast(weights: Tensor, count: int, coarse: bool) -> Tensor:
            nonlocal theta
            if prior.fixed or (coarse and model.traits.float32_safe):
                return weights.new_zeros(1, 1)
            terms = sample.row_terms(theta.to(model.dtype)[..., None] + sample.offset)
            theta = updates.theta_newton(model, prior, theta, (terms * weights[:, :, None]).sum(-1)).centre
            some = outcomes if count > fitted else sample
            scores = some.log_likelihood(theta.to(model.dtype)[..., None] + some.offset)[:, :, 0]
            return (scores[:, 0] - scores[:, 1]).to(weights.dtype)

        return contrast

    def log_importance_weight(self, sets: SplitSets, part: FactorState, rng: Rng) -> tuple[Tensor, Tensors]:
        """θ comes from a Laplace fit. A row counts in its part and in the union; padding has its own slot."""
        model, padding = self.model, sets.side == 2
        labels = torch.cat([sets.side + padding, padding + 2], 1)
        rows = model.rows(part.shared).gather(sets.rows.repeat(1, 2))
        theta = torch.nn.functional.pad(part.clusters["theta"], (0, 0, 0, 1))
        correction: Tensor | float = 0.0
        if not (prior := model.theta_prior(part.shared)).fixed:
            proposal = updates.fit_theta(model, prior, rows, labels, self.pooled.theta.expand_as(theta), _LAPLACE_STEPS)
            theta = select(torch.nn.functional.pad(sets.current, (0, 1)), theta, proposal.draw(rng))
            correction = prior.log_prob(theta) - proposal.log_prob(theta)
        weights = rows.sums(theta, labels)[..., 0] + correction
        return weights[:, :3], {"theta": theta[:, :3]}

    @cached_property
    def _median_row(self) -> Tensors:
        return {name: value.double().median() for name, value in self.model.fields.items()}

    def log_merge_gain(self, part: FactorState, sizes: Tensor, slot: Tensor) -> Tensor:
        """A normal approximation, with the information of a cluster of median rows."""
        family, theta, fields = self.model.family, part.clusters["theta"], self._median_row
        if self.model.traits.dispersion:
            fields = fields | {self.model.traits.dispersion: part.shared["log_dispersion"].exp()[:, None, None, None]}
        curvature = family.derivatives(theta[..., None], fields)[1][:, :, :: theta.shape[2] + 1, 0]
        variance = (sizes[..., None] * curvature).clamp_min_(0.1).reciprocal_()
        return -0.5 * ((theta - take(theta, slot)).square() / (variance + take(variance, slot))).sum(2)

    def for_snapshot(self, part: FactorState, labels: Tensor) -> Tensors:
        return measure_credibility(self.model, part.clusters["theta"], part.shared, labels)

    def cluster_summaries(self, part: FactorState, labels: Tensor) -> Tensors:
        """Under main effects, `mean_offsets` `[chains, clusters, predictors]`: γᵀx over a cluster's rows.

        Under a log link, every cluster also holds the `largest_offset` of all the rows, which bounds a simulated one.
        """
        if "_main_offset" not in part.shared:
            return {}
        width = part.statistics.shape[1]
        sums = sum_by_label(part.shared["_main_offset"].double(), labels, width).mT
        means = (sums / count_labels(labels, width).clamp_min_(1)[..., None]).to(self.compute.dtype)
        if self.model.traits.link != "log":
            return {"mean_offsets": means}
        largest = part.shared["_main_offset"].amax(2)[:, None].to(means.dtype)
        return {"mean_offsets": means, "largest_offset": largest.expand_as(means).clone()}

    def trace(self, shared: Tensors) -> Tensors:
        model, traces = self.model, {}
        if model.beta_prior:
            beta = shared["beta"] * model.beta_units
            traces["beta"] = beta.mT if model.traits.per_level else beta[:, 0]
        if model.traits.dispersion:
            traces[model.traits.dispersion] = shared["log_dispersion"].exp() * model.predictor_scale
        for name, key in (("theta_scale", "log_theta_scale"), ("main_effect_scale", "log_main_scale")):
            if key in shared:
                traces[name] = shared[key].exp() * model.predictor_scale
        if "mean_shape" in shared:
            traces["mean_shape"] = shared["mean_shape"]
        if "log_precision" in shared:
            traces["spatial_precision"] = shared["log_precision"].exp() / model.predictor_scale**2
        return traces
