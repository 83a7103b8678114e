"""The description of a block of continuous columns."""

import warnings
from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from torchslice.covariates.base import Covariates
from torchslice.covariates.gaussian.inverse_gamma import InverseGammaFactor
from torchslice.covariates.gaussian.inverse_wishart import InverseWishartFactor
from torchslice.covariates.gaussian.mean_precision import DiagonalMeanPrecision, FullMeanPrecision
from torchslice.covariates.gaussian.priors import MeanPrecision, NormalInverseWishart, has_correlated_precision
from torchslice.covariates.gaussian.rows import GaussianRows
from torchslice.data import limits
from torchslice.data.scaling import centre_and_scale
from torchslice.data.table import Table
from torchslice.errors import DataWarning, InputError, listing, true_or_false
from torchslice.factor import Schema
from torchslice.numerics.device import Compute

_MANY_COLUMNS, _ROWS_A_COLUMN = 32, 5
"""Past so many columns the default prior leans on the table's own correlations, if the rows can tell them."""


@dataclass(frozen=True, eq=False)
class Gaussian(Covariates):
    """Columns that are jointly normal within a cluster, with a full or a `diagonal` covariance.

    The default `prior` is Normal-inverse-Wishart, scaled to the data so that units and offsets do
    not matter, and stronger past 32 columns. `select` switches on variable selection, in a diagonal
    block with such a prior.
    """

    _: KW_ONLY
    diagonal: bool = False
    prior: NormalInverseWishart | MeanPrecision | None = None
    select: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        true_or_false("diagonal", self.diagonal)
        if not isinstance(self.prior, NormalInverseWishart | MeanPrecision | None):
            raise InputError(
                f"The prior of a Gaussian block is a NormalInverseWishart or a MeanPrecision, not {self.prior!r}."
            )
        if true_or_false("select", self.select) and (not self.diagonal or isinstance(self.prior, MeanPrecision)):
            raise InputError(
                "select needs diagonal=True and a conjugate prior: the default, or a NormalInverseWishart."
            )
        if self.diagonal and isinstance(self.prior, MeanPrecision) and has_correlated_precision(self.prior):
            raise InputError(
                "A diagonal block takes a Gamma, an Exponential or known numbers as its precision, not a matrix."
            )

    def _describe(self, table: Table, columns: list[str]) -> Schema:
        if not self.diagonal and len(columns) > limits.FULL_COVARIANCE:
            raise InputError(f"A full covariance is limited to {limits.FULL_COVARIANCE:,} columns. Use diagonal=True.")
        values = table.numbers(columns)
        centre, scale, constant = centre_and_scale(values)
        if flat := [column for column, same in zip(columns, constant.tolist(), strict=True) if same]:
            table.note(f"Constant or wholly missing, and better left out of the Gaussian block: {listing(flat)}.")
        _warn_of_ties(values, columns, constant)
        schema: Schema = {"columns": columns, "centre": centre.tolist(), "scale": scale.tolist()}
        if not self.diagonal and 1 < len(columns) < table.rows:
            standard = ((values - centre) / scale).nan_to_num()
            products = standard.T @ standard / table.rows
            if not flat:
                _note_collinearity(table, products, columns)
            if self.prior is None and _MANY_COLUMNS < len(columns) <= table.rows / _ROWS_A_COLUMN:
                schema["covariance"] = _likely_covariance(products, table.rows).tolist()
        elif not self.diagonal and not flat and len(columns) > 1:
            table.note(f"The Gaussian block has {len(columns)} columns and {table.rows} rows: consider diagonal=True.")
        # The report draws these under the predictive density. Past a few dozen columns that is slow.
        drawn = columns if len(columns) <= 6 else columns[:2] if self.diagonal or len(columns) <= 32 else []
        histograms = {name: _histogram(values[:, index]) for index, name in enumerate(drawn) if not constant[index]}
        return schema | {"histograms": histograms}

    def _bind(self, schema: Schema, table: Table, compute: Compute, training: bool) -> GaussianRows:
        values = table.numbers(schema["columns"], compute.device)
        if isinstance(self.prior, MeanPrecision):
            full = has_correlated_precision(self.prior) or isinstance(self.prior.mean, MultivariateNormal)
            return (FullMeanPrecision if full else DiagonalMeanPrecision)(schema, values, self.prior, compute)
        if self.diagonal or values.shape[1] == 1:  # in one column the two models are the same
            return InverseGammaFactor(schema, values, self.prior, self.select, compute)
        return InverseWishartFactor(schema, values, self.prior, compute)


def _likely_covariance(products: Tensor, rows: int) -> Tensor:
    """A guess at one cluster's covariance, in standardised units: the table's, with no variance over 1.

    Clusters lie apart along the table's widest directions. A prior that is as wide there merges them.
    """
    variances, directions = torch.linalg.eigh(products.clone().fill_diagonal_(1.0))
    return directions * variances.clamp(1 / rows, 1.0) @ directions.T


def _histogram(column: Tensor) -> dict[str, list[float]]:
    values = column[~column.isnan()].detach().cpu().numpy()
    low, high = np.quantile(values, [0.001, 0.999], method="nearest")
    counts, edges = np.histogram(values, min(round(2 * len(values) ** 0.5), 40), (low, high) if low < high else None)
    return {"density": (counts / len(values) / np.diff(edges)).tolist(), "edges": edges.tolist()}


def _warn_of_ties(values: Tensor, columns: list[str], constant: Tensor) -> None:
    """A cluster can shrink onto one repeated value, and then describes that value and not a group."""
    ordered = values[:: max(len(values) // 20_000, 1)].sort(0).values
    observed = (~ordered.isnan()).sum(0)
    places = torch.arange(len(ordered), device=values.device)[:, None]
    run_starts = torch.where(ordered != ordered.roll(1, 0), places, 0).cummax(0).values
    longest = (places - run_starts).amax(0) + 1
    tied = (longest >= 0.2 * observed) & (longest >= 10) & ~constant
    if names := [column for column, heavy in zip(columns, tied.tolist(), strict=True) if heavy]:
        warnings.warn(
            f"Heavy ties in the Gaussian column {listing(names)}: one value fills a fifth of the rows or more, and "
            "clusters may form around it. Consider a Categorical block for it.",
            DataWarning,
            stacklevel=2,
        )


def _note_collinearity(table: Table, products: Tensor, columns: list[str]) -> None:
    ridge = 1e-11 * torch.eye(len(columns), dtype=products.dtype, device=products.device)
    left = torch.linalg.cholesky_ex(products + ridge).L.diagonal().square().tolist()
    if names := [column for column, variance in zip(columns, left, strict=True) if variance < 1e-8]:
        table.note(f"Collinear with earlier Gaussian columns, and better left out: {listing(names)}.")
