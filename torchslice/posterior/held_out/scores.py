"""Scoring predictions of any family.

A measure is a value for each row, whose mean is the figure and whose spread gives its standard error. So folds are
pooled by joining their rows, and two predictors are compared row by row.

Only the predicted value is scored, and never its density. A mixture fits a skewed or overdispersed outcome better than
one distribution does even where the covariates say nothing, and that is no finding.
"""

import numpy as np
from scipy.special import logit, xlogy

from torchslice.model.screening.variables import ranks_of
from torchslice.posterior.profiles.outcome_values import Kind, OutcomeValues

NAMES: dict[Kind, tuple[str, str | None]] = {
    "binary": ("AUC", "log loss"),
    "classes": ("accuracy", "log loss"),
    "share": ("deviance explained", "binomial deviance"),
    "count": ("deviance explained", "Poisson deviance"),
    "survival": ("C index", None),
    "quantile": ("loss explained", "pinball loss"),
    "number": ("R²", "squared error"),
}
"""For each kind of outcome, the measure that is higher for a better predictor, and the loss."""

_TINY = 1e-12
_TAIL = 0.01


def losses(outcomes: OutcomeValues, predicted: np.ndarray) -> np.ndarray:
    """From the predictions `[rows, features]`. For a survival time it is one minus the C index."""
    y, per, kind, value = outcomes.y, outcomes.per, outcomes.kind, predicted[:, 0]
    if kind == "survival":
        return 1 - concordance(-value, per, y > 0)
    if kind == "classes":
        return -np.log(predicted[np.arange(len(y)), y.astype(np.int64)].clip(_TINY))
    if kind in ("binary", "share"):
        expected = per * value.clip(_TINY, 1 - _TINY)
        half = xlogy(y, y / expected) + xlogy(per - y, (per - y) / (per - expected))
        return half if kind == "binary" else 2 * half
    if kind == "count":
        return 2 * (xlogy(y, y / value.clip(_TINY)) - y + value)
    return (y - value) * (outcomes.quantile - (y < value)) if outcomes.quantile else np.square(y - value)


def skill(outcomes: OutcomeValues, predicted: np.ndarray, loss: np.ndarray) -> np.ndarray | None:
    """The AUC, accuracy or C index. None where the measure is the share of a loss that is `explained`."""
    if outcomes.kind == "binary":
        return concordance(predicted[:, 0], 1 - outcomes.y, outcomes.y > 0)
    if outcomes.kind == "classes":
        return 1.0 * (predicted.argmax(1) == outcomes.y)
    return 1 - loss if outcomes.kind == "survival" else None


def explained(loss: np.ndarray, base: np.ndarray) -> np.ndarray:
    """One minus the ratio of two mean losses, by the delta method."""
    ratio = loss.mean() / base.mean()
    return 1 - ratio - (loss - ratio * base) / base.mean()


def concordance(risks: np.ndarray, times: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Harrell's C: how often the row that had its event first has the higher risk. The errors are DeLong's."""
    ranks, times = ranks_of(risks.astype(np.float32)).astype(np.int16), 2 * ranks_of(times).astype(np.int16) + ~events
    earlier = times[events, None] < times
    signs = np.sign(ranks[events, None] - ranks) * earlier
    agreement, pairs = signs.sum(0), earlier.sum(0)
    agreement[events] += signs.sum(1)
    pairs[events] += earlier.sum(1)
    if not pairs.any():
        return np.full(len(risks), 0.5)
    overall = agreement.sum() / pairs.sum()
    return (1 + overall) / 2 + (agreement - overall * pairs) / pairs.mean()


def on_link_scale(predicted: np.ndarray, link: str | None) -> np.ndarray:
    """`[rows, predictors]`, from `[rows, features]`."""
    if predicted.shape[1] > 1:
        return np.log(predicted[:, 1:].clip(_TINY) / predicted[:, :1].clip(_TINY))
    if link == "logit":
        return logit(predicted.clip(_TINY, 1 - _TINY))
    return np.log(predicted.clip(_TINY)) if link == "log" else predicted


def score_terms(shifts: np.ndarray, residuals: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Each row's term of a score test that the predictors' `shifts` follow the `residuals`, given the fixed `effects`.

    Both are `[rows, predictors]`. The terms have the mean 0 if the covariates say nothing of the outcome.
    """
    design = np.column_stack([np.ones(len(shifts)), effects])

    def adjusted(values: np.ndarray) -> np.ndarray:
        return values - design @ np.linalg.lstsq(design, values, rcond=None)[0]

    shifts = adjusted(shifts)
    return (adjusted(shifts.clip(*np.quantile(shifts, [_TAIL, 1 - _TAIL], axis=0))) * adjusted(residuals)).sum(1)


def estimate(values: np.ndarray) -> list[float]:
    """A measure's mean and standard error."""
    return [float(values.mean()), float(values.std() / np.sqrt(len(values)))]
