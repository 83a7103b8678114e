"""The outcome under its fixed effects alone, which is where screening starts."""

import copy
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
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


def plain_factor(family: Family, table: Table) -> OutcomeFactor:
    """The family with only an intercept, its fixed effects and any dispersion, bound to the table on the CPU."""
    plain = copy.copy(on_device(family, _CPU))
    vars(plain).update({name: value for name, value in _PLAIN.items() if hasattr(plain, name)})
    schema = plain.family_traits().describe(table) | {"columns": outcome_columns(plain)}
    schema["effects"] = describe_effects(table, table.select(plain.fixed_effects))
    return OutcomeFactor(plain, schema, table, Compute(_CPU, torch.float64))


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
            values = torch.from_numpy(tamed(table.numbers([family.column]).detach().numpy().ravel()))
            table = replace(table, cells=table.cells | {table.require(family.column): Slot(values[:, None], 0)})
        with warnings.catch_warnings(), full_precision(_CPU), torch.no_grad():
            warnings.simplefilter("ignore")  # the fit will give them
            factor = plain_factor(family, table)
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
