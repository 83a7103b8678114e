"""An outcome bound to a table: its data, its priors, and its likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchslice.covariates.priors import is_learned
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.kernels.dispatch import kernel
from torchslice.kernels.glm import BERNOULLI, GlmRows
from torchslice.kernels.logistic import add_logistic_scores, sum_logistic_terms
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors, sum_by_label
from torchslice.numerics.last_result import LastResult
from torchslice.numerics.linalg import matmul
from torchslice.numerics.priors import central_value, log_density, rebuild
from torchslice.numerics.threads import threads_for
from torchslice.outcomes.family import Family
from torchslice.outcomes.regression.coefficients import CoefficientPrior, InterceptAndShapePrior, VectorPrior
from torchslice.outcomes.regression.design import encode_effects
from torchslice.outcomes.regression.main_design import MainDesign
from torchslice.outcomes.regression.shrinkage import LearnedIntercepts, log_half_t, log_theta_scale_prior
from torchslice.outcomes.spatial.car import CAR
from torchslice.outcomes.traits import Traits
from torchslice.schema import OutcomeSchema


def _glm_fields(traits: Traits, fields: Tensors, observed: Tensor | None) -> Tensor:
    assert traits.glm is not None
    joined = torch.cat(torch.broadcast_tensors(*traits.glm.fields(fields)), 1)
    return joined if observed is None else joined.where(observed, 0.0)


@dataclass(frozen=True)
class Rows:
    """Some rows' outcomes at given β and dispersion. Tensors are `[chains or 1, predictors or 1, rows]`."""

    family: Family
    traits: Traits
    offset: Tensor
    fields: Tensors
    observed: Tensor | None
    compute: Compute
    known_glm_fields: Callable[[], Tensor] | None = None
    """For all rows of the table, which the model keeps."""

    @cached_property
    def _glm_fields(self) -> Tensor:
        return (
            self.known_glm_fields() if self.known_glm_fields else _glm_fields(self.traits, self.fields, self.observed)
        )

    def glm(self) -> GlmRows | None:
        return GlmRows(self.traits.glm.kind, self._glm_fields, self.offset[:, 0]) if self.traits.glm else None

    @property
    def negated_sign(self) -> Tensor | None:
        """For a logistic likelihood, which has kernels of its own, 1 - 2y, and 0 where y is missing."""
        return self.fields["negated_sign"] if self.traits.closed_form == "logistic" else None

    def _map(self, change: Callable[[Tensor], Tensor], constant: str | None) -> "Rows":
        """With `change` applied to every tensor but the field `constant`."""
        fields = {name: value if name == constant else change(value) for name, value in self.fields.items()}
        observed = None if self.observed is None else change(self.observed)
        return Rows(self.family, self.traits, change(self.offset), fields, observed, self.compute)

    def __getitem__(self, rows: slice) -> "Rows":
        return self._map(lambda value: value[..., rows], self.traits.dispersion)

    def gather(self, rows: Tensor) -> "Rows":
        """Each chain's own `rows` `[chains, size]`."""
        chains, index, fixed = len(rows), rows[:, None], self.traits.dispersion
        return self._map(lambda each: each.expand(chains, -1, -1).gather(2, index.expand(-1, each.shape[1], -1)), fixed)

    def take(self, rows: Tensor) -> "Rows":
        """The same `rows` `[size]` of every chain."""
        return self._map(lambda value: value.gather(2, rows.expand(*value.shape[:2], -1)), self.traits.dispersion)

    def stacked(self) -> "Rows":
        """With an axis after the chains', for several values of θ at once."""
        return self._map(lambda value: value[:, None], None)

    def masked(self, values: Tensor) -> Tensor:
        return values if self.observed is None else torch.where(self.observed, values, 0.0)

    def log_likelihood(self, eta: Tensor) -> Tensor:
        return self.masked(self.family.log_likelihood(eta, self.fields))

    def row_terms(self, eta: Tensor) -> Tensor:
        """The log likelihood, gradient and flattened curvature, joined on the predictors' axis, in float64."""
        terms = [self.family.log_likelihood(eta, self.fields), *self.family.derivatives(eta, self.fields)]
        return self.masked(torch.cat(terms, -2)).double()

    def predictor(self, theta: Tensor, labels: Tensor) -> Tensor:
        """η of each row in its own cluster, from θ `[chains, clusters, predictors]`."""
        own = theta.mT.to(self.offset.dtype).gather(2, labels[:, None].expand(-1, theta.shape[2], -1))
        return own.add_(self.offset)

    @kernel
    def add_outcome_scores(self, theta: Tensor, out: Tensor) -> None:
        """Add the log likelihood of every row in every cluster to `out` `[chains, clusters, rows]`."""
        if self.negated_sign is not None:
            add_logistic_scores(theta[..., 0], self.offset[:, 0], self.negated_sign[0, 0], out)
            return
        outcomes = self.stacked()
        with threads_for(4 * theta.numel() * out.shape[2]):
            # One thread is quickest on chunks that stay in its cache, and several need large ones.
            elements = 2**16 if torch.get_num_threads() == 1 else 2**21
            for chunk in self.compute.chunks(out.shape[2], theta.numel(), elements):
                some = outcomes[chunk]
                out[..., chunk].add_(some.log_likelihood(theta[..., None] + some.offset)[:, :, 0].to(out.dtype))

    @kernel
    def sum_outcome_terms(self, theta: Tensor, labels: Tensor, by_row: bool, curvatures: bool) -> tuple[Tensor, Tensor]:
        """As `terms`. Without `curvatures`, those may be left out."""
        if self.negated_sign is not None:
            return sum_logistic_terms(theta[..., 0], self.offset[:, 0], self.negated_sign[:, 0], labels, by_row)
        eta, own = self.predictor(theta, labels), self.traits.gradient
        if curvatures:
            terms = self.row_terms(eta)
        else:
            gradient = own(eta, self.fields) if own else self.family.derivatives(eta, self.fields)[0]
            terms = self.masked(torch.cat([self.family.log_likelihood(eta, self.fields), gradient], -2))
        return sum_by_label(terms.double(), labels, theta.shape[1]).mT, terms[:, 1:]

    @kernel
    def sum_at_dispersions(self, eta: Tensor, values: Tensor) -> Tensor:
        """The log likelihood at log dispersions `values` `[chains, points]`, up to a constant for each chain.

        The middle one is that of these rows. `eta` is `[chains, points or 1, predictors, rows]`.
        """
        rows, eta = self.stacked(), eta.double().expand(*values.shape, -1, -1)
        rows = replace(rows, fields=rows.fields | {str(self.traits.dispersion): values.exp()[..., None, None]})
        return rows.log_likelihood(eta).sum((2, 3))

    def terms(self, theta: Tensor, labels: Tensor, by_row: bool = True) -> tuple[Tensor, Tensor]:
        """Each cluster's summed `row_terms`, `[chains, clusters, terms]`, and with `by_row` the rows' derivatives."""
        return self.sum_outcome_terms(theta, labels, by_row, True)

    def sums(self, theta: Tensor, labels: Tensor) -> Tensor:
        return self.terms(theta, labels, by_row=False)[0]

    def slopes(self, theta: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """As `terms`, where the curvatures may be left out."""
        return self.sum_outcome_terms(theta, labels, True, False)


class Regression:
    """A cluster's θ has `width` entries: an intercept for each predictor, and then any log shape of its own.

    The shared parameters, all standardised, are `beta` `[chains, predictors, effects]` and, where the model has them,
    `log_dispersion`, `area_effects` `[chains, areas]` with their `log_precision`, and the rows' `_noise`.
    A learned prior of θ adds `theta_centre` `[chains, predictors]` and `log_theta_scale`. Main effects add
    `main_effects` `[chains, predictors, terms]` and `log_main_scale`, and the sampler keeps each row's γᵀx as
    `_main_offset`.
    """

    def __init__(
        self, family: Family, schema: OutcomeSchema, table: Table, compute: Compute, main_design: Tensor | None = None
    ) -> None:
        """`main_design` is `[terms, rows]`, for a schema that has main effects."""
        given = family.family_traits()
        self.family: Family = given.variant(schema) if given.variant else family
        self.traits, self.schema, self.compute = self.family.family_traits(), schema, compute
        self.dtype = compute.dtype if self.traits.float32_safe else torch.float64
        self.predictors = len(schema["levels"]) - 1 if given.per_level else 1
        self.centre, self.unit = schema.get("centre", 0.0), schema.get("unit", 1.0)
        self.effects = encode_effects(schema["effects"], table).detach().to(compute.device)
        self.rounded_effects = self.effects.to(self.dtype)
        self.main_design = None if main_design is None else main_design.to(compute.device)
        self._last_main_offset: tuple[Tensor, slice, Tensor] | None = None
        self._last_glm_fields: LastResult[Tensor] = LastResult()
        self.raw = {name: value.detach().to(compute.device) for name, value in given.encode(schema, table).items()}
        self.present = ~self.raw["y"].isnan()
        self.observed = None if bool(self.present.all()) else self.present[None, None]
        filler = schema.get("filler", 1.0)
        self.fields = {name: value.nan_to_num(filler).to(self.dtype)[None, None] for name, value in self.raw.items()}
        if self.traits.closed_form == "logistic":
            self.traits = replace(self.traits, glm=BERNOULLI)
            self.fields["negated_sign"] = (1 - 2 * self.fields["y"]).where(self.present, 0.0)
        self.log_jacobian = (
            self.present * compute.tensor(self.raw.get("event", 1.0)).nan_to_num() * -math.log(self.unit)
        )

        self.areas: Tensor | None = None
        """`[rows]`: each row's area under a spatial term, and 0 where it has none."""
        self._lacks_area: str | None = None
        if family.spatial:
            self.areas = self._locate(family.spatial, table)

        self.predictor_scale: float = self.unit if schema.get("linear") else 1.0
        self.beta_units = self.predictor_scale / compute.tensor(schema["effects"]["scale"])
        self.learns_theta, units = is_learned(family.theta), compute.zeros(self.predictors) + self.predictor_scale
        given_prior = None if isinstance(family.theta, str) else family.theta
        self.centre_prior = CoefficientPrior("theta", given_prior, self.centre, units, compute)
        """Of each cluster's intercepts or, if their prior is learned, of its centre."""
        self.moves_theta, self.first_theta = not self.centre_prior.fixed, self.centre_prior.centre
        self._shape_prior = self._prior_of_dispersion(family) if self.traits.dispersion_by_cluster else None
        if self._shape_prior is not None:
            log_shape = central_value(self._shape_prior, compute.device).reshape(1).log()
            self.first_theta = torch.cat([self.first_theta, log_shape])
        self.width = len(self.first_theta)
        self.beta_prior = (
            CoefficientPrior("beta", family.beta, 0.0, self.beta_units, compute) if len(self.effects) else None
        )
        self.dispersion_prior: Distribution | None = None
        self.first_dispersion: Tensor | None = None
        if self.traits.dispersion:
            is_default = getattr(self.family, self.traits.dispersion, None) is None
            self.log_dispersion_unit = 0.0 if is_default else math.log(self.predictor_scale)
            prior = self._prior_of_dispersion(self.family)
            self.dispersion_prior = prior if isinstance(prior, Distribution) else None
            value = central_value(prior, compute.device) if isinstance(prior, Distribution) else compute.tensor(prior)
            self.first_dispersion = value.reshape(1).log() - self.log_dispersion_unit

    def _prior_of_dispersion(self, family: Family) -> Any:
        traits = family.family_traits()
        given = getattr(family, str(traits.dispersion), None)
        prior = traits.default_dispersion(self.compute.tensor(1.0)) if given is None else given
        return rebuild(prior, self.compute.device)

    def theta_prior(self, shared: Tensors) -> VectorPrior:
        """That of θ `[chains, ..., width]`. The fit with one cluster has no learned centre: its θ is the centre."""
        prior = LearnedIntercepts(shared, self.compute) if "theta_centre" in shared else self.centre_prior
        return prior if self._shape_prior is None else InterceptAndShapePrior(prior, self._shape_prior, self.compute)

    def log_hyperprior(self, shared: Tensors) -> Tensor | float:
        """`[chains]`: the log prior of the intercepts' centre and log scale, if they are learned."""
        if "theta_centre" not in shared:
            return 0.0
        return self.centre_prior.log_prob(shared["theta_centre"]) + log_theta_scale_prior(shared["log_theta_scale"])

    def shifted(self, theta: Tensor, shared: Tensors, shift: Tensor) -> tuple[Tensor, Tensors]:
        """With `shift` `[chains, predictors]` added to the intercepts of all clusters, and to any learned centre."""
        centre = {"theta_centre": shared["theta_centre"] + shift} if "theta_centre" in shared else {}
        return theta + self.widened(shift[:, None]), shared | centre

    @cached_property
    def main_sd(self) -> float:
        """The root of the sum of the terms' variances: a typical γᵀx has this many times the prior's scale."""
        return math.sqrt(MainDesign(self.schema["main_effects"]).variance)

    def log_main_scale_prior(self, log_scale: Tensor) -> Tensor:
        """It is on the size of γᵀx, so that many terms do not together make the prior of η wide."""
        return log_half_t(log_scale + math.log(self.main_sd))

    def main_offset(self, effects: Tensor, rows: slice = slice(None)) -> Tensor:
        """γᵀx `[..., rows]`, from `effects` `[..., terms]`. The last result is kept, as new rows ask for it often."""
        assert self.main_design is not None
        if not (last := self._last_main_offset) or last[0] is not effects or last[1] != rows:
            offset = matmul(effects.to(self.main_design.dtype), self.main_design[:, rows])
            last = self._last_main_offset = effects, rows, offset
        return last[2]

    def with_main_offset(self, effects: Tensor) -> Tensors:
        """The shared parameters that the sampler holds for these main effects."""
        return {"main_effects": effects, "_main_offset": self.main_offset(effects)}

    def information_gain(self, shared: Tensors, pooled: Tensors) -> Tensor:
        """`[chains]`: how much more a row tells than in the pooled fit, whose residuals of a continuous y are wider."""
        if not (self.schema.get("linear") and self.traits.dispersion):
            return self.compute.zeros(len(shared["beta"])).add_(1)
        return (2 * (pooled["log_dispersion"] - shared["log_dispersion"])).exp()

    def _locate(self, spatial: CAR, table: Table) -> Tensor:
        areas = spatial.graph.locate(table, spatial.column)
        if (absent := areas < 0).any():
            self._lacks_area = (
                f"The outcome depends on the area {spatial.column!r}, which {table.place(int(absent.argmax()))} lacks."
            )
            if bool((self.present.cpu() & torch.from_numpy(absent)).any()):
                self.require_areas()
        return torch.tensor(areas.clip(0), device=self.compute.device)

    def require_areas(self) -> None:
        """Refuse rows with no area. Work that leaves the outcome out does not need one."""
        if self._lacks_area:
            raise InputError(self._lacks_area)

    def widened(self, values: Tensor, axis: int = -1) -> Tensor:
        """Values for each predictor along a negative `axis`, with zeros for the other entries of θ."""
        more = self.width - self.predictors
        return torch.nn.functional.pad(values, (0, 0) * (-axis - 1) + (0, more)) if more else values

    def offset(self, shared: Tensors, rows: slice = slice(None), dtype: torch.dtype | None = None) -> Tensor:
        """βᵀw plus any γᵀx and area's effect, `[chains, width, rows]`, by default in the model's dtype."""
        effects = self.rounded_effects if dtype is None else self.effects.to(dtype)
        offset = shared["beta"].to(effects.dtype) @ effects[:, rows]
        if "_main_offset" in shared:
            offset += shared["_main_offset"][..., rows]
        elif "main_effects" in shared:
            offset += self.main_offset(shared["main_effects"], rows)
        if self.areas is not None and "area_effects" in shared:
            offset += shared["area_effects"].gather(1, self.areas[rows].expand(len(offset), -1))[:, None]
        return self.widened(offset, -2)

    def log_dispersion_prior(self, log_dispersion: Tensor) -> Tensor:
        assert self.dispersion_prior is not None
        in_prior_units = log_dispersion + self.log_dispersion_unit
        return log_density(self.dispersion_prior, in_prior_units.exp()) + in_prior_units

    def glm_fields(self, shared: Tensors) -> Tensor:
        """The `GlmRows.fields` of all rows, which change only with the dispersion."""
        depends = [shared["log_dispersion"]] if self.traits.dispersion else []
        return self._last_glm_fields.of(lambda: _glm_fields(self.traits, self._fields(shared), self.observed), *depends)

    def _fields(self, shared: Tensors, rows: slice = slice(None)) -> Tensors:
        fields = {name: value[..., rows] for name, value in self.fields.items()} if rows.stop else self.fields
        if self.traits.dispersion:
            fields = fields | {self.traits.dispersion: shared["log_dispersion"].exp()[:, None, None]}
        if "_noise" in shared:
            fields = fields | {"noise": shared["_noise"][:, None, rows]}
        return fields

    def rows(self, shared: Tensors, rows: slice = slice(None), offset: Tensor | None = None) -> Rows:
        """The outcomes at the `shared` parameters. Give the `offset` if it is at hand."""
        if offset is None:
            offset = self.offset(shared, rows)
        observed = None if self.observed is None else self.observed[..., rows]
        known = None if rows.stop else partial(self.glm_fields, shared)
        return Rows(self.family, self.traits, offset, self._fields(shared, rows), observed, self.compute, known)
