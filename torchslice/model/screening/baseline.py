"""The outcome under its fixed effects alone, which is where screening starts."""

import copy
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from torchslice.covariates.user_tensors import on_device
from torchslice.data.table import Slot, Table
from torchslice.model.screening.variables import tamed
from torchslice.numerics.device import Compute, full_precision
from torchslice.outcomes.continuous import Continuous
from torchslice.outcomes.counts import Counts
from torchslice.outcomes.family import Family, outcome_columns
from torchslice.outcomes.regression.design import describe_effects
from torchslice.outcomes.regression.factor import OutcomeFactor
from torchslice.outcomes.regression.likelihood import Rows

_CPU = torch.device("cpu")
_PLAIN = {"theta": None, "main_effects": None, "spatial": None, "extra_variation": False, "shared_shape": True}
"""The options that add parameters, each at the value that leaves them out."""
_LOG_RANGE = 30.0
"""The log of the variance of the rows' own linear predictors is sought within this of 0."""


def plain_factor(family: Family, table: Table) -> OutcomeFactor:
    """The family with only an intercept, its fixed effects and any dispersion, bound to the table on the CPU."""
    plain = copy.copy(on_device(family, _CPU))
    vars(plain).update({name: value for name, value in _PLAIN.items() if hasattr(plain, name)})
    schema = plain.family_traits().describe(table) | {"columns": outcome_columns(plain)}
    schema["effects"] = describe_effects(table, table.select(plain.fixed_effects))
    return OutcomeFactor(plain, schema, table, Compute(_CPU, torch.float64))


def _tamed_outcome(family: Family, table: Table) -> np.ndarray:
    """A count is judged by its rate, since a large one may only have a large exposure."""
    values, exposure = table.numbers([family.column]).detach().numpy().ravel(), getattr(family, "exposure", None)
    if not isinstance(exposure, str):
        return tamed(values)
    exposures = table.numbers([exposure]).detach().numpy().ravel()
    rates = values / np.where(exposures > 0, exposures, np.nan)
    return np.where((bounded := tamed(rates)) < rates, np.ceil(bounded * exposures), values)


def _size_field(factor: OutcomeFactor) -> str | None:
    """The rows' trials or exposures, if multiplying them and the counts by a number weights the rows by it."""
    traits = factor.model.traits
    if not (traits.companions and traits.risk_is_inverse_link) or traits.dispersion:
        return None
    return next((name for name in ("trials", "exposure") if name in factor.model.fields), None)


def _weights_of_sizes(factor: OutcomeFactor) -> Tensor:
    """`[rows]`: the weights of Williams (1982), which are equal unless the counts are overdispersed.

    If the rows' risks vary, a county of millions says little more than one of thousands, and must not outvote them all.
    """
    assert factor.pooled.derivatives is not None
    gradient, curvature = factor.pooled.derivatives[0].numpy()
    counted = curvature > 0

    def excess(log_variance: float) -> float:
        variances = curvature[counted] * (1 + np.exp(log_variance) * curvature[counted])
        return float(np.square(gradient[counted]) @ (1 / variances) - counted.sum())

    if not excess(-_LOG_RANGE) > 0 > excess(_LOG_RANGE):
        return torch.ones_like(factor.pooled.derivatives[0, 0])
    inflation = 1 + np.exp(brentq(excess, -_LOG_RANGE, _LOG_RANGE)) * curvature
    return torch.from_numpy(inflation.min() / inflation)


@dataclass(frozen=True)
class Baseline:
    """Some rows' outcomes. A `shift` `[rows, predictors]` is added to their linear predictors."""

    outcomes: Rows
    """Their offset holds the intercept too."""
    has_dispersion: bool

    @classmethod
    def fit(cls, family: Family, table: Table) -> "Baseline":
        """For a table whose rows all have an outcome and their fixed effects."""
        if isinstance(family, Continuous | Counts):  # one wild outcome would hide every signal
            values = torch.from_numpy(_tamed_outcome(family, table))
            table = replace(table, cells=table.cells | {table.require(family.column): Slot(values[:, None], 0)})
        with warnings.catch_warnings(), full_precision(_CPU), torch.no_grad():
            warnings.simplefilter("ignore")  # the fit will give them
            factor = plain_factor(family, table)
            if size := _size_field(factor):
                weights, factor = _weights_of_sizes(factor), plain_factor(family, table)
                factor.model.fields |= {name: weights * factor.model.fields[name] for name in ("y", size)}
            outcomes = factor.model.rows(factor.pooled.shared)
            offset = outcomes.offset + factor.pooled.theta.mT
        return cls(replace(outcomes, offset=offset), factor.model.dispersion_prior is not None)

    def no_shift(self) -> np.ndarray:
        return np.zeros(self.outcomes.offset[0].T.shape)

    def take(self, rows: np.ndarray) -> "Baseline":
        return replace(self, outcomes=self.outcomes.take(torch.from_numpy(rows)))

    def _eta(self, shift: np.ndarray) -> Tensor:
        return self.outcomes.offset + torch.from_numpy(shift).T

    def log_likelihood(self, shift: np.ndarray) -> float:
        with torch.no_grad():
            return float(self.outcomes.log_likelihood(self._eta(shift)).sum())

    def derivatives(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the diagonal of the curvature, each `[rows, predictors]`."""
        outcomes = self.outcomes
        with torch.no_grad():
            gradient, curvature = map(outcomes.masked, outcomes.family.derivatives(self._eta(shift), outcomes.fields))
        return gradient[0].T.numpy(), curvature[0, :: shift.shape[1] + 1].T.numpy()


def rows_with_outcome(family: Family, table: Table) -> np.ndarray:
    """Which rows have the outcome, its further columns and the fixed effects."""
    columns = [*outcome_columns(family), *table.select(family.fixed_effects)]
    return ~np.any([table.absent(name) for name in columns], axis=0)
