"""An outcome bound to a table: its data, its priors, and its likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchslice.data.table import Table
from torchslice.factor import Schema
from torchslice.kernels.dispatch import runs_fused
from torchslice.kernels.logistic import fused_terms
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors, sum_by_label
from torchslice.numerics.priors import central_value, log_density, rebuild
from torchslice.outcomes.bernoulli import Bernoulli
from torchslice.outcomes.family import Family, FamilyHooks
from torchslice.outcomes.regression.coefficients import CoefficientPrior
from torchslice.outcomes.regression.design import encode_effects


@dataclass(frozen=True)
class Rows:
    """Some rows' outcomes at given β and dispersion. Tensors are `[chains or 1, predictors or 1, rows]`."""

    family: Family
    offset: Tensor
    fields: Tensors
    observed: Tensor | None

    @property
    def against(self) -> Tensor | None:
        """For a Bernoulli outcome, which has kernels of its own, 1 - 2y, and 0 where y is missing."""
        return self.fields["against"] if type(self.family) is Bernoulli else None  # a subclass may have another link

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Rows":
        dispersion = FamilyHooks(self.family).dispersion
        fields = {name: value if name == dispersion else change(value) for name, value in self.fields.items()}
        return Rows(self.family, change(self.offset), fields, None if self.observed is None else change(self.observed))

    def __getitem__(self, rows: slice) -> "Rows":
        return self._map(lambda value: value[..., rows])

    def gather(self, rows: Tensor) -> "Rows":
        """Each chain's own `rows` `[chains, size]`."""
        return self._map(
            lambda value: value.expand(len(rows), -1, -1).gather(2, rows[:, None].expand(-1, value.shape[1], -1))
        )

    def stacked(self) -> "Rows":
        """With an axis after the chains', for several values of θ at once."""
        fields = {name: value[:, None] for name, value in self.fields.items()}
        return Rows(
            self.family, self.offset[:, None], fields, None if self.observed is None else self.observed[:, None]
        )

    def _masked(self, values: Tensor) -> Tensor:
        return values if self.observed is None else torch.where(self.observed, values, 0.0)

    def log_likelihood(self, eta: Tensor) -> Tensor:
        return self._masked(self.family.log_likelihood(eta, self.fields))

    def row_terms(self, eta: Tensor) -> Tensor:
        """The log likelihood, gradient and flattened curvature, joined on the predictors' axis, in float64."""
        joined = torch.cat(
            [self.family.log_likelihood(eta, self.fields), *self.family.derivatives(eta, self.fields)], -2
        )
        return self._masked(joined).double()

    def predictor(self, theta: Tensor, labels: Tensor) -> Tensor:
        """η of each row in its own cluster, from θ `[chains, clusters, predictors]`."""
        own = theta.mT.to(self.offset.dtype).gather(2, labels[:, None].expand(-1, theta.shape[2], -1))
        return own.add_(self.offset)

    def terms(self, theta: Tensor, labels: Tensor, by_row: bool = True) -> tuple[Tensor, Tensor]:
        """Each cluster's summed `row_terms`, `[chains, clusters, terms]`, and with `by_row` the rows' derivatives."""
        if self.against is not None and runs_fused(theta, self.offset):
            return fused_terms(theta[..., 0], self.offset[:, 0], self.against[:, 0], labels, by_row)
        terms = self.row_terms(self.predictor(theta, labels))
        return sum_by_label(terms, labels, theta.shape[1]).mT, terms[:, 1:]

    def sums(self, theta: Tensor, labels: Tensor) -> Tensor:
        return self.terms(theta, labels, by_row=False)[0]


class Regression:
    """Shared parameters are `beta` `[chains, predictors, effects]` and `log_dispersion`, both standardised."""

    def __init__(self, family: Family, schema: Schema, table: Table, compute: Compute) -> None:
        self.family, self.hooks, self.schema, self.compute = family, FamilyHooks(family), schema, compute
        self.dtype = compute.dtype if self.hooks.float32_safe else torch.float64
        self.predictors = len(schema.get("predictors", [None]))
        self.centre, self.unit = schema.get("centre", 0.0), schema.get("unit", 1.0)
        self.effects = encode_effects(schema["effects"], table).detach().to(compute.device)
        self._effects = self.effects.to(self.dtype)
        self.raw = {name: value.detach().to(compute.device) for name, value in self.hooks.encode(schema, table).items()}
        self.present = ~self.raw["y"].isnan()
        self.observed = None if bool(self.present.all()) else self.present[None, None]
        filler = schema.get("filler", 1.0)
        self.fields = {name: value.nan_to_num(filler).to(self.dtype)[None, None] for name, value in self.raw.items()}
        if type(family) is Bernoulli:
            self.fields["against"] = self.fields["against"] * self.present
        self.log_jacobian = (
            self.present * compute.tensor(self.raw.get("event", 1.0)).nan_to_num() * -math.log(self.unit)
        )

        self.stretch: float = self.unit if schema.get("linear") else 1.0
        self.beta_units = self.stretch / compute.tensor(schema["effects"]["scale"])
        self.theta_prior = CoefficientPrior(
            "theta", family.theta, self.centre, compute.zeros(self.predictors) + self.stretch, compute
        )
        self.beta_prior = (
            CoefficientPrior("beta", family.beta, 0.0, self.beta_units, compute) if len(self.effects) else None
        )
        self.dispersion_prior: Distribution | None = None
        self.first_dispersion: Tensor | None = None
        if self.hooks.dispersion:
            given = getattr(family, self.hooks.dispersion)
            self.log_dispersion_unit = 0.0 if given is None else math.log(self.stretch)
            prior = rebuild(
                self.hooks.default_dispersion(compute.tensor(1.0)) if given is None else given, compute.device
            )
            self.dispersion_prior = prior if isinstance(prior, Distribution) else None
            value = central_value(prior, compute.device) if isinstance(prior, Distribution) else compute.tensor(prior)
            self.first_dispersion = value.reshape(1).log() - self.log_dispersion_unit

    def log_dispersion_prior(self, log_dispersion: Tensor) -> Tensor:
        assert self.dispersion_prior is not None
        in_prior_units = log_dispersion + self.log_dispersion_unit
        return log_density(self.dispersion_prior, in_prior_units.exp()) + in_prior_units

    def rows(self, shared: Tensors, rows: slice = slice(None), offset: Tensor | None = None) -> Rows:
        """The outcomes at the `shared` parameters. Give the `offset` βᵀw if it is at hand."""
        fields = {name: value[..., rows] for name, value in self.fields.items()} if rows.stop else self.fields
        if self.hooks.dispersion:
            fields = fields | {self.hooks.dispersion: shared["log_dispersion"].exp()[:, None, None]}
        if offset is None:
            offset = shared["beta"].to(self.dtype) @ self._effects[:, rows]
        return Rows(self.family, offset, fields, None if self.observed is None else self.observed[..., rows])
