"""A Gaussian block whose clusters differ only in its leading principal components."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchslice.covariates.gaussian import preparation, principal_axes, priors
from torchslice.covariates.gaussian.full_rows import FullRows
from torchslice.covariates.gaussian.projection import Projection
from torchslice.covariates.gaussian.schema import GaussianSchema
from torchslice.covariates.inspection import Inspection
from torchslice.covariates.regressors import Regressor
from torchslice.data.table import Table
from torchslice.errors import InputError, some
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors
from torchslice.numerics.linalg import invert, solve_vector
from torchslice.numerics.random import Rng

_CPU = Compute(torch.device("cpu"), torch.float64)


def describe_projection(
    schema: GaussianSchema,
    table: Table,
    values: Tensor,
    inspections: Mapping[str, Inspection],
    components: principal_axes.Components,
    learned: bool,
) -> None:
    """Add the scales, the `projection`, and as `modelled` the schema of a plain block of the components."""
    columns, named = schema["columns"], some(schema["columns"], 3)
    if components != "auto" and components > len(columns):
        raise InputError(f"components is {components:,}, but the Gaussian block has only {len(columns):,} columns.")
    tame = principal_axes.without_wild_values(values, inspections)
    principal_axes.describe_scales(schema, table, tame)
    principal_axes.describe_limits(schema, tame, inspections)
    standard = preparation.modelled_values(schema, tame)
    schema["projection"] = principal_axes.fit_projection(standard, components)
    if not (count := len(schema["projection"]["axes"])):
        raise InputError(f"The Gaussian columns {named} do not vary, so they have no components. Leave them out.")
    for name, column in inspections.items():  # a constant column is then simulated as it is
        if len(column.values) and (name in schema.get("logs", {}) or len(column.values) == 1 or column.wild):
            schema.setdefault("ranges", {})[name] = list(column.extremes)

    scores = component_scores(schema, values)
    inspected = {f"component {at}": Inspection.of(cells) for at, cells in enumerate(scores.numpy().T, 1)}
    modelled: GaussianSchema = {"columns": list(inspected)}
    preparation.describe_scaling(modelled, scores, inspected, robust=learned, select=False)
    if learned:
        preparation.describe_learning(modelled, scores, inspected, True)
    schema["modelled"] = modelled

    share = min(sum(schema["projection"]["variances"]) / float(standard.square().nanmean(0).nansum()), 1.0)
    fewer = f" They vary in no more directions, so {components} cannot be had." * (components not in ("auto", count))
    table.note(
        f"The clusters differ in {count:,} principal component{'s' * (count > 1)} of {named}, with {share:.0%} of "
        f"those columns' variance.{fewer}"
        + " Unlike other missing cells, theirs are filled once, from the rest of the row."
        * bool(values.isnan().any())
    )


def component_scores(schema: GaussianSchema, values: Tensor) -> Tensor:
    """`[rows, components]` from the block's `values` on the CPU, with NaN where a row tells too little of one."""
    return Projection(schema, _CPU).project(values).scores


def component_regressors(schema: GaussianSchema, values: Tensor) -> list[Regressor]:
    """The components in their own sds. Under the prior an effect is as large along any axis, as in ridge regression."""
    variances, columns = _CPU.tensor(schema["projection"]["variances"]), schema["columns"]
    names = (f"{name} of {columns[0]} to {columns[-1]}" for name in schema["modelled"]["columns"])
    units = (variances.mean() / variances).sqrt().tolist()
    scores = (component_scores(schema, values) / variances.sqrt()).unbind(1)
    return [Regressor(name, score, unit=unit) for name, score, unit in zip(names, scores, units, strict=True)]


def projected_prior(prior: priors.NormalInverseWishart, schema: GaussianSchema) -> priors.NormalInverseWishart:
    """The prior of the components, from one whose mean and scale are in the user's columns."""
    dims, axes = len(schema["columns"]), _CPU.tensor(schema["projection"]["axes"]) / _CPU.tensor(schema["scale"])
    mean = axes @ (priors.fit_vector("mean", prior.mean, dims) - _CPU.tensor(schema["centre"]))
    if prior.scale.dim() < 2:
        return replace(prior, mean=mean, scale=axes * priors.fit_vector("scale", prior.scale, dims) @ axes.T)
    return replace(prior, mean=mean, scale=axes @ priors.fit_matrix("scale", prior.scale, dims) @ axes.T)


class ProjectedRows(FullRows):
    """The sampler sees a full Gaussian in the components. `columns`, `features` and all results are the user's."""

    def __init__(self, schema: GaussianSchema, values: Tensor, compute: Compute) -> None:
        self.projection = Projection(schema, compute)
        projected = self.projection.project(values)
        super().__init__(modelled_schema(schema), projected.scores, compute)
        self.columns, self.features = schema["columns"], [(column, None) for column in schema["columns"]]
        self.logged_features = self.projection.transform.log_columns
        self.log_jacobian, self.offsets = self.log_jacobian + projected.log_rest, projected.offsets

    def profile(self, clusters: Tensors) -> Tensor:
        spread = self.scale[:, None] * invert(clusters["root"]) if self.logged_features else None
        return self.projection.means(super().profile(clusters), spread)

    def simulate(self, clusters: Tensors, rng: Rng) -> dict[str, Any]:
        mean, root = clusters["mean"][:, 0], clusters["root"][:, 0]
        scores = self.transform.restore(mean + solve_vector(root, rng.normal(*mean.shape)))
        return self.best_values(self.projection.cells(scores, rng.normal(len(mean), len(self.columns))))

    def expect(self, clusters: Tensors, weights: Tensor, rows: slice) -> Tensor:
        total = weights.sum((0, 1))[:, None]
        if self.missing_cells is None:
            standard = self.cells(rows).double()
        else:
            filled = self.missing_cells.expect(clusters["mean"], clusters["root"], weights, rows)
            standard = (filled / total).nan_to_num(0.0, 0.0, 0.0)
        return total * self.projection.means(self.transform.restore(standard) + self.offsets[rows])


def modelled_schema(schema: GaussianSchema) -> GaussianSchema:
    """The schema of a plain block of the components."""
    return {"trace_suffix": schema.get("trace_suffix", ""), **schema["modelled"]}
