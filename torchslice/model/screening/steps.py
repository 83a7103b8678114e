"""The evidence for a step of the linear predictor, on each of many divisions of the rows at once.

A step has a normal prior, and the log likelihood is taken as quadratic, so its Bayes factor is in closed form. If the
outcome does not depend on the cells, that factor has a mean of about 1. So the best of n passes n/α with a chance
below α.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from torchslice.model.screening.baseline import Baseline
from torchslice.model.screening.variables import Cells

_PRIOR_ROWS = 16
"""A step's prior holds as much information as this many average rows, which suits any family and any unit."""
_MIN_DISPERSION = 0.01
"""Once this little of a measurement's variance is left, what remains is no longer weighed against itself."""
_TINY = 1e-100


@dataclass(frozen=True)
class Scores:
    """What the rows say of a change in their linear predictors."""

    by_row: np.ndarray
    """`[rows, 3, predictors]`: the centred gradient, the curvature, and the gradient's variance."""
    dispersion: float
    """How much more the gradient varies than the curvature says, as it does for overdispersed counts."""
    intercept: np.ndarray
    """The Newton step that all rows share, `[predictors]`."""

    @classmethod
    def at(cls, baseline: Baseline, shift: np.ndarray) -> "Scores":
        """The variance is halfway to the gradient's own square, so that one odd row in a cell is no evidence."""
        gradient, curvature = baseline.derivatives(shift)
        total = curvature.sum(0) + _TINY
        intercept = gradient.sum(0) / total
        gradient = gradient - curvature * intercept
        squares = gradient**2
        dispersion = max(squares.sum() / total.sum(), _MIN_DISPERSION if baseline.has_dispersion else 1.0)
        return cls(np.stack([gradient, curvature, (dispersion * curvature + squares) / 2], 1), dispersion, intercept)


@dataclass(frozen=True)
class Steps:
    """The steps that some `Candidates` offer: one for every cell, or a single one at a split of the cells in two."""

    evidence: np.ndarray
    """The log Bayes factor of each candidate's better step."""
    _starts: np.ndarray
    _ordered: np.ndarray
    _splits: np.ndarray
    _of_split: np.ndarray
    _by_cell: np.ndarray
    _by_split: np.ndarray
    _shares: np.ndarray

    def step(self, index: int) -> np.ndarray:
        """That step of one candidate, `[cells, predictors]`."""
        own = slice(*self._starts[index : index + 2])
        if not self._splits[index]:
            return self._by_cell[own]
        cells, best = np.arange(own.start, own.stop), own.start + self._of_split[own].argmax()
        inside = cells <= best if self._ordered[index] else cells == best
        return (inside[:, None] - self._shares[best]) * self._by_split[best]


class Candidates:
    """Divisions of the same rows, whose cells are laid end to end."""

    def __init__(self, divisions: Sequence[Cells]) -> None:
        self.sizes = np.array([cells.size for cells in divisions])
        self.ordered = np.array([cells.ordered for cells in divisions])
        self.starts = np.append(0, self.sizes.cumsum())
        places = np.stack([cells.codes for cells in divisions], 1) + self.starts[:-1].astype(np.int32)
        bounds = np.arange(0, places.size + 1, len(divisions), dtype=np.int32)
        self.members = sparse.csc_array((np.ones(places.size), places.ravel(), bounds), (self.starts[-1], len(places)))

    def steps(self, scores: Scores) -> Steps:
        """A split parts the cells up to one from those after it, or without an order one cell from the rest."""
        rows, first = len(scores.by_row), self.starts[:-1]
        sums = (self.members @ scores.by_row.reshape(rows, -1)).reshape(-1, *scores.by_row.shape[1:])
        total = sums[: self.sizes[0]].sum(0) + _TINY
        prior = _PRIOR_ROWS / rows * total[1] ** 2 / total[2] + _TINY
        of_cell, by_cell = _weigh(sums[:, 0], sums[:, 1], sums[:, 2], prior)

        running = sums.cumsum(0)
        running -= np.repeat(running[first] - sums[first], self.sizes, 0)
        inside = np.where(np.repeat(self.ordered, self.sizes)[:, None, None], running, sums)
        shares = (inside[:, 1] / total[1]).clip(0, 1)
        variance = inside[:, 2] * (1 - shares) ** 2 + (total[2] - inside[:, 2]).clip(0) * shares**2
        of_split, by_split = _weigh(inside[:, 0], total[1] * shares * (1 - shares), variance, prior)

        whole = np.add.reduceat(of_cell, first)
        split = np.maximum.reduceat(of_split, first) - np.log(self.sizes)
        return Steps(
            np.maximum(whole, split), self.starts, self.ordered, split > whole, of_split, by_cell, by_split, shares
        )


def _weigh(
    gradient: np.ndarray, curvature: np.ndarray, variance: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log Bayes factors `[steps]` and the posterior means `[steps, predictors]`. `prior` is a precision."""
    variance = variance + 1e-9 * prior + _TINY
    information = curvature**2 / variance
    mean = gradient * curvature / variance / (information + prior)
    evidence = mean**2 * (information + prior) - np.log1p(information / prior)
    return evidence.sum(1) / 2, mean
