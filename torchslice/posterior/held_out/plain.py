"""What the model is compared with: plain regressions of the same family, which have no clusters."""

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchslice.data.table import Table
from torchslice.model.screening.baseline import plain_factor
from torchslice.model.screening.variables import tamed
from torchslice.outcomes.family import Family
from torchslice.outcomes.regression.expected import in_user_units
from torchslice.outcomes.regression.likelihood import Regression, Rows
from torchslice.schema import Schema

_PENALTIES = [4.0**power for power in range(2, -8, -1)]
"""As shares of the information that the rows hold on one standardised column. They are tried until the fit worsens."""
_VALIDATION = 4
"""One training row in so many chooses the penalty."""
_MAX_WORK = 10**8
"""Rows × terms × predictors, beyond which a ridge regression is no longer cheap."""
_MIN_DUMMY_SD, _MIN_LEVEL_ROWS = 0.25, 5
_MAX_SHIFT = 20.0
_ITERATIONS = 40


def design_of(schema: Schema, table: Table, rows: np.ndarray, training: np.ndarray, predictors: int) -> Tensor | None:
    """The covariates' terms `[terms, rows]` in the chosen `rows`, or None if they are too many.

    They are dummies, numbers and marks of a missing number, standardised over the `training` rows among those.
    """
    terms, room = [], _MAX_WORK // (len(training) * predictors)

    def add(values: np.ndarray, least_sd: float) -> None:
        seen = values[training & ~np.isnan(values)]
        if len(seen) and np.ptp(seen):
            scaled = (values.clip(seen.min(), seen.max()) - seen.mean()) / max(seen.std(), least_sd)
            terms.append(np.nan_to_num(scaled).astype(np.float32))

    for block in schema["blocks"]:
        for name, levels in zip(block["columns"], block.get("levels", [None] * len(block["columns"])), strict=True):
            if levels is None:
                values = table.numbers([name])[:, 0].detach().numpy()[rows]
                add(tamed(values), 0.0)
                add(1.0 * np.isnan(values), _MIN_DUMMY_SD)
            else:
                codes = table.codes(name, levels).numpy()[rows] + 1
                common = np.flatnonzero(np.bincount(codes[training]) >= _MIN_LEVEL_ROWS)
                for code in common[len(common) == 2 :]:
                    add(1.0 * (codes == code), _MIN_DUMMY_SD)
            if len(terms) > room:
                return None
    return torch.from_numpy(np.stack(terms)) if terms else None


def _maximise(outcomes: Rows, design: Tensor, penalties: Tensor, start: Tensor, information: float) -> Tensor:
    """The coefficients `[predictors, terms]` of highest penalised likelihood."""
    scale = information * design.shape[1]

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        coefficients = torch.from_numpy(flat).view(start.shape)
        eta = _predictor(outcomes, coefficients, design)
        slopes = (outcomes.family.derivatives(eta, outcomes.fields)[0][0].float() @ design.T).double()
        value = (penalties * coefficients.square()).sum() / 2 - outcomes.log_likelihood(eta).sum() / scale
        return float(value), (penalties * coefficients - slopes / scale).numpy().ravel()

    limits = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 1e-6, "gtol": 1e-4}
    found = minimize(loss, start.numpy().ravel(), jac=True, method="L-BFGS-B", options=limits)
    return torch.from_numpy(found.x).view(start.shape)


def _predictor(outcomes: Rows, coefficients: Tensor, design: Tensor) -> Tensor:
    return outcomes.offset + (coefficients.float() @ design).clamp_(-_MAX_SHIFT, _MAX_SHIFT)


class PlainFit:
    """The family with one intercept and its fixed effects. Predictions are `[held rows, features]`, as `predict`'s."""

    def __init__(self, family: Family, training: Table, held: Table) -> None:
        factor = plain_factor(family, training)
        self.model = Regression(factor.model.family, factor.model.schema, held, factor.compute)
        self._effects, (theta, shared) = factor.model.effects, (factor.pooled.theta, factor.pooled.shared)
        self._training, self._held = (
            model.rows(shared, offset=model.offset(shared) + theta.mT) for model in (factor.model, self.model)
        )
        curvature = self._training.family.derivatives(self._training.offset, self._training.fields)[1]
        self._information = float(curvature[0, :: self.model.predictors + 1].mean())

    def _expected(self, eta: Tensor) -> np.ndarray:
        return in_user_units(self.model, self.model.traits.risk(eta, self._held.fields))[0].T.numpy()

    def predicted(self, shift: float = 0.0) -> np.ndarray:
        return self._expected(self._held.offset + shift)

    def residuals(self) -> np.ndarray:
        """The slopes of the held rows' log likelihoods in their predictors, `[held rows, predictors]`."""
        return self._held.family.derivatives(self._held.offset, self._held.fields)[0][0].T.numpy()

    def with_terms(self, training: Tensor, held: Tensor, order: np.ndarray | None = None) -> np.ndarray:
        """The predictions of a ridge regression on further terms `[terms, rows]`.

        Given a shuffled `order` of the training rows, some of them choose the penalty. Otherwise it is that of one row.
        """
        free, rows = 1 + len(self._effects), training.shape[1]
        design, new = (
            torch.cat([terms.new_ones(1, terms.shape[1]), effects.float(), terms])
            for terms, effects in ((training, self._effects), (held, self.model.effects))
        )
        coefficients, penalty = self._effects.new_zeros(self.model.predictors, len(design)), 1 / rows

        def fitted(outcomes: Rows, terms: Tensor, penalty: float, start: Tensor) -> Tensor:
            penalties = start.new_full((len(design),), penalty)
            penalties[:free] = 0.1 / rows
            return _maximise(outcomes, terms, penalties, start, self._information)

        if order is not None:
            parts = torch.from_numpy(order).tensor_split([rows // _VALIDATION])
            (judges, judged), fitting = ((self._training.take(part), design[:, part]) for part in parts)
            best, trial = -np.inf, coefficients
            for tried in _PENALTIES:
                trial = fitted(*fitting, tried, trial)
                if not (fit := float(judges.log_likelihood(_predictor(judges, trial, judged)).sum())) >= best:
                    break
                best, penalty, coefficients = fit, tried, trial
        return self._expected(_predictor(self._held, fitted(self._training, design, penalty, coefficients), new))
