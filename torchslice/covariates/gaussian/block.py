"""The description of a block of continuous columns."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
from torch import Tensor
from torch.distributions import MultivariateNormal

from torchslice.covariates.base import CovariateFactor, Covariates, Traits, by_column, check_by_column, is_active
from torchslice.covariates.gaussian import notices, preparation
from torchslice.covariates.gaussian.continuous import ContinuousInverseGamma
from torchslice.covariates.gaussian.diagonal_rows import DiagonalRows
from torchslice.covariates.gaussian.full_rows import FullRows
from torchslice.covariates.gaussian.hyperprior import LearnedInverseGamma, LearnedInverseWishart
from torchslice.covariates.gaussian.inverse_gamma import InverseGammaFactor, InverseGammaPrior
from torchslice.covariates.gaussian.inverse_wishart import InverseWishartFactor, InverseWishartPrior
from torchslice.covariates.gaussian.mean_precision import MeanPrecisionFactor
from torchslice.covariates.gaussian.principal_axes import Components, judged_together
from torchslice.covariates.gaussian.priors import MeanPrecision, NormalInverseWishart, has_correlated_precision
from torchslice.covariates.gaussian.projected_rows import (
    ProjectedRows,
    component_regressors,
    describe_projection,
    modelled_schema,
    projected_prior,
)
from torchslice.covariates.gaussian.schema import GaussianSchema
from torchslice.covariates.gaussian.transform import spread_over_resolution
from torchslice.covariates.inspection import Inspection
from torchslice.covariates.priors import is_learned
from torchslice.covariates.regressors import Regressor
from torchslice.covariates.selection import Select, Selection, check_select
from torchslice.covariates.support import describe_supports
from torchslice.data import limits
from torchslice.data.scaling import centre_and_scale
from torchslice.data.table import Table
from torchslice.errors import InputError, listing, true_or_false, whole_number
from torchslice.numerics.device import Compute
from torchslice.numerics.priors import check_number

_MANY_COLUMNS, _ROWS_A_COLUMN = 32, 5
"""With more columns, and so many rows for each, the default prior's scale comes from the sample correlations."""


def _check_transform(transform: object) -> str | None:
    if not (transform is None or (isinstance(transform, str) and transform in ("log", "auto"))):
        raise InputError(f"transform must be 'log', 'auto', or a mapping of column to either, not {transform!r}.")
    return transform


def _check_resolution(step: object) -> float | str | None:
    if step is None or (isinstance(step, str) and step == "auto"):
        return step
    if isinstance(step, str):
        raise InputError(f"resolution must be a number, 'auto', or a mapping of column to either, not {step!r}.")
    return check_number("resolution", step, low=0)


def check_components(components: object) -> Components | None:
    if not isinstance(components, str):
        return None if components is None else whole_number("components", components, 1)
    if components != "auto":
        raise InputError(f"components must be a whole number, 'auto' or None, not {components!r}.")
    return "auto"


@dataclass(frozen=True, eq=False)
class Gaussian(Covariates):
    """Continuous columns that are jointly normal within a cluster.

    **The default prior** has kappa 0.1, df d + 2 (3 if diagonal), and a quarter of the columns' variances as its scale.
    Past 32 columns, with at least five rows a column, so weak a prior would merge distinct groups. It then has df 2d +
    2 and scale (d + 1)C in standardised units, where C is the correlation matrix with its eigenvalues clipped to
    [1/rows, 1]. `fit` warns if a short pilot under the learned prior predicts held-out rows much better.

    **The learned prior** standardises each column by its median, and by the distance between its 10% and 90% quantiles,
    with any wild values left out. A column that is constant, collinear or heavily tied has a fixed scale, since it
    would shrink that of all clusters. A standardised value past ±1,000 is compressed logarithmically.

    **An automatic logarithm** is considered for a skewed column with no negative value. Small mixtures of normals are
    fitted to x and to log(x + c), and the logarithm must have a clearly better BIC, so a skew that is a second group is
    left alone. Densities include the Jacobian, and a profile or an imputed value is the mean of the column itself.

    **A resolution** approximates interval censoring, and adds a twelfth of the squared step to each variance. The noise
    is the same for every `seed`, and `diagnostics()` does not count it. New rows are scored as they are.

    **Continuous selection** selects only the means, so give it the learned prior. Under a fixed one each cluster still
    pays for a variance in every column of noise, and true clusters are merged.

    **Under `components`,** `"auto"` takes at least 2, and at most √rows/2 kept within 12 to 32. That limit falls to 20
    between 8,000 and 20,000 rows, and is never over rows/8 or columns/2. Wild values take no part in fitting the axes.
    The density of a row with missing cells is approximate. Main effects are on the components, unless only some of the
    columns are named. `MeanPrecision`, `diagonal` and `select` are refused. The default `keep` is lowered, to no less
    than 50, until the stored parameters take at most 400 MB.

    **An inactive block** learns and selects nothing, and ignores `components`. Under `MeanPrecision`, or with missing
    cells under a full covariance, it takes 25 Gibbs steps for each kept draw, which is not quite exact.

    Args:
        columns: A column's name, a glob such as `"dose_*"`, the name of a 2-D entry, or a list of them.
        diagonal: Whether the columns are independent within a cluster. Use it where they are many for the rows.
        prior: `"learned"` learns from the table how wide and how far apart the clusters are, and is the
            best choice for most real tables. A fixed prior is a `NormalInverseWishart` or a `MeanPrecision`.
            The default is a Normal-inverse-Wishart that is scaled to the columns' means and variances.
        select: Whether to select variables, so that a column may be the same in all clusters. With `True`, a
            cluster has either its own mean and variance for a column or the table's. With `"continuous"` its
            mean is a mixture of the two, under one weight for each column. Either needs `diagonal`, and a prior
            other than `MeanPrecision`.
        transform: `"log"` models the columns' logarithms. `"auto"` does so where that makes the clusters
            more nearly normal. A mapping of column to either applies to those columns alone. Every result
            stays in the columns' own units.
        resolution: The step to which the values were rounded: a number, `"auto"`, or a mapping of column
            to either. Each value is spread at random over its rounding interval, so that ties form no clusters.
        active: With `False`, the columns are described for each cluster, but help neither to form the clusters nor
            to place a row in one. The covariance is then diagonal, unless you give a prior of your own.
        components: For many correlated columns, such as an embedding: the number of leading principal components
            in which the clusters differ, or `"auto"` for those that stand out of the noise, up to 32. The clusters
            share the rest, and every result stays in the block's own columns. The training table fixes the
            components. The columns of one matrix share a scale, and others are standardised. A missing cell is
            filled once, from the row's other cells. A `NormalInverseWishart` has its mean and scale in the
            columns, and the `df` of the components.

    Example:
        >>> import torchslice as ts
        >>> block = ts.Gaussian(["bmi", "income"], prior="learned", transform={"income": "log"}, resolution="auto")
    """

    _: KW_ONLY
    diagonal: bool = False
    prior: NormalInverseWishart | MeanPrecision | Literal["learned"] | None = None
    select: Select = False
    transform: str | Mapping[str, str | None] | None = None
    resolution: float | str | Mapping[str, float | str | None] | None = None
    components: Components | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        true_or_false("diagonal", self.diagonal)
        object.__setattr__(self, "components", check_components(self.components))
        if self.components and (self.diagonal or self.select or isinstance(self.prior, MeanPrecision)):
            raise InputError(
                "components cannot be used with diagonal, select or a MeanPrecision prior: the components have a "
                "full covariance under a conjugate prior, and each of them mixes all the columns."
            )
        if not (isinstance(self.prior, NormalInverseWishart | MeanPrecision | None) or is_learned(self.prior)):
            raise InputError(
                "The prior of a Gaussian block is 'learned', a NormalInverseWishart or a MeanPrecision, "
                f"not {self.prior!r}."
            )
        if check_select(self.select) and (not self.diagonal or isinstance(self.prior, MeanPrecision)):
            raise InputError(
                "select needs diagonal=True and a conjugate prior: the default, 'learned' or a NormalInverseWishart."
            )
        if self.diagonal and isinstance(self.prior, MeanPrecision) and has_correlated_precision(self.prior):
            raise InputError(
                "A diagonal block takes a Gamma, an Exponential or known numbers as its precision, not a matrix."
            )
        object.__setattr__(self, "transform", check_by_column(self.transform, _check_transform))
        object.__setattr__(self, "resolution", check_by_column(self.resolution, _check_resolution))
        automatic = "auto" in (self.transform.values() if isinstance(self.transform, Mapping) else [self.transform])
        if automatic and isinstance(self.prior, NormalInverseWishart | MeanPrecision):
            raise InputError(
                "transform='auto' would leave open which units your prior is in. Use transform='log' with a "
                "prior on the logarithms, or prior='learned'."
            )

    def _when_inactive(self) -> dict[str, object]:
        diagonal = self.diagonal or self.prior is None or is_learned(self.prior)
        return {"select": False, "diagonal": diagonal, "components": None}

    def _traits(self) -> Traits:
        words = ["diagonal covariance" if self.diagonal else "full covariance"]
        if self.components:
            count = "the leading" if self.components == "auto" else f"{self.components:,}"
            words = [f"full covariance of {count} principal component{'s' * (self.components != 1)}"]
        options = {"transform": self.transform, "resolution": self.resolution}
        return Traits(words, options, Gaussian if is_learned(self.prior) else None, self.select)

    def _describe(self, table: Table, columns: list[str]) -> GaussianSchema:
        if (
            not self.diagonal
            and self.components != "auto"
            and (self.components or len(columns)) > limits.FULL_COVARIANCE
        ):
            raise InputError(
                f"A full covariance is limited to {limits.FULL_COVARIANCE:,} columns. Use diagonal=True, or "
                "components='auto'."
            )
        values, learned = table.numbers(columns).detach(), is_learned(self.prior)
        transforms, resolutions = by_column(self.transform, table, columns), by_column(self.resolution, table, columns)
        inspections = {name: Inspection.of(cells) for name, cells in zip(columns, values.numpy().T, strict=True)}
        schema = preparation.describe_transforms(inspections, transforms, resolutions)
        _check_logged_columns(schema, table, values)
        if self.components:  # one column's ties, skew or constancy do not show in the components
            describe_supports(schema, inspections, learned)
            inspections = judged_together(table, values, inspections)
            notices.warn_of_wild_values(inspections, learned)
            describe_projection(schema, table, values, inspections, self.components, learned)
            return schema
        constant = centre_and_scale(values)[2].tolist()
        if flat := [column for column, same in zip(columns, constant, strict=True) if same]:
            table.note(f"Constant or wholly missing, and better left out of the Gaussian block: {listing(flat)}.")
        effect = "" if is_active(self) else "As it stands, it distorts its cluster's profile."
        notices.warn_of_wild_values(inspections, learned, effect)
        if is_active(self):  # no cluster forms on an inactive column's ties or skew
            notices.warn_of_ties(inspections, schema)
            notices.warn_of_skew(inspections, transforms)

        preparation.describe_scaling(schema, values, inspections, robust=learned, select=bool(self.select))
        describe_supports(schema, inspections, learned)
        if learned:
            # In one column the two forms are the same model, and the full one has the faster sweeps.
            preparation.describe_learning(schema, values, inspections, not self.diagonal)
        if not self.diagonal and len(columns) > 1:
            self._describe_correlations(schema, table, values, bool(flat))
        # The report draws these under the predictive density. Past a few dozen columns that is slow.
        drawn = columns if len(columns) <= 6 else columns[:2] if self.diagonal or len(columns) <= 32 else []
        histograms = {name: _histogram(values[:, index]) for index, name in enumerate(drawn) if not constant[index]}
        return schema | {"histograms": histograms}

    def _describe_correlations(self, schema: GaussianSchema, table: Table, values: Tensor, has_constant: bool) -> None:
        """Note what a full covariance cannot cope with, and give the default prior of many columns its scale."""
        columns = schema["columns"]
        if len(columns) >= table.rows:
            if not has_constant:
                table.note(
                    f"The Gaussian block has {len(columns)} columns and {table.rows} rows: consider diagonal=True."
                )
            return
        products = preparation.correlations(preparation.modelled_values(schema, values) if "logs" in schema else values)
        flags = zip(columns, preparation.collinear_columns(products), strict=True)
        if (names := [column for column, collinear in flags if collinear]) and not has_constant:
            table.note(f"Collinear with earlier Gaussian columns, and better left out: {listing(names)}.")
        if self.prior is None and _MANY_COLUMNS < len(columns) <= table.rows / _ROWS_A_COLUMN:
            schema["covariance"] = preparation.likely_covariance(products, table.rows).tolist()

    def _regressors(self, schema: GaussianSchema, table: Table, columns: list[str]) -> list[Regressor]:
        """A projected block's main effects are on its components, unless only some of its columns are to have them."""
        if "projection" in schema and len(columns) == len(schema["columns"]):
            return component_regressors(schema, table.numbers(schema["columns"]))
        return super()._regressors(schema, table, columns)

    def _bind(self, schema: GaussianSchema, table: Table, compute: Compute, training: bool) -> CovariateFactor:
        values = table.numbers(schema["columns"], compute.device)
        _check_logged_columns(schema, table, values)
        if training:
            values = spread_over_resolution(schema, values)
        prior, dims = self.prior, values.shape[1]
        if "projection" in schema:
            rows, modelled = ProjectedRows(schema, values, compute), modelled_schema(schema)
            if is_learned(prior):
                return InverseWishartFactor(rows, LearnedInverseWishart(rows.dims, modelled, compute))
            prior = projected_prior(prior, schema) if isinstance(prior, NormalInverseWishart) else None
            return InverseWishartFactor(rows, InverseWishartPrior.fixed(rows, modelled, prior))
        if isinstance(prior, MeanPrecision):
            full = has_correlated_precision(prior) or isinstance(prior.mean, MultivariateNormal)
            return MeanPrecisionFactor((FullRows if full else DiagonalRows)(schema, values, compute), prior)
        if "correlation" in schema:
            return InverseWishartFactor(FullRows(schema, values, compute), LearnedInverseWishart(dims, schema, compute))
        if not (isinstance(prior, str) or self.diagonal or dims == 1):  # in one column the two models are the same
            full_rows = FullRows(schema, values, compute)
            return InverseWishartFactor(full_rows, InverseWishartPrior.fixed(full_rows, schema, prior))
        data = DiagonalRows(schema, values, compute)
        plain = InverseGammaFactor(
            data, LearnedInverseGamma(data, schema) if isinstance(prior, str) else InverseGammaPrior.fixed(data, prior)
        )
        if self.select == "continuous":
            return ContinuousInverseGamma(plain)
        return Selection(plain) if self.select else plain


def _check_logged_columns(schema: GaussianSchema, table: Table, values: Tensor) -> None:
    for name, log in schema.get("logs", {}).items():
        if not log["linear_below"]:
            preparation.require_positive(table, name, values[:, schema["columns"].index(name)].detach())


def _histogram(column: Tensor) -> dict[str, list[float]]:
    values = column[~column.isnan()].detach().cpu().numpy()
    low, high = np.quantile(values, [0.001, 0.999], method="nearest")
    counts, edges = np.histogram(values, min(round(2 * len(values) ** 0.5), 40), (low, high) if low < high else None)
    return {"density": (counts / len(values) / np.diff(edges)).tolist(), "edges": edges.tolist()}
