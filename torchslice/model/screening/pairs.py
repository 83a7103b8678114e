"""Nominating the pairs of variables that may interact, even where neither bears on the outcome alone."""

import numpy as np

from torchslice.model.screening.steps import Scores
from torchslice.model.screening.variables import Cells

_MAX_ROWS, _MAX_WORK = 8000, 2e9
"""The search takes rows × contrasts² products. On a wider table, it leaves out the contrasts that come last."""
_MAX_PREDICTORS = 2
_NOMINATED = 12


def cross(first: Cells, second: Cells) -> Cells:
    codes = second.coarse().astype(np.int64)
    return Cells.of_levels(first.coarse().astype(np.int64) * (codes.max() + 1) + codes)


def nominate(views: list[Cells], chosen: list[int], scores: Scores) -> list[tuple[int, int]]:
    """The pairs of `views` with the largest score statistics for a product of their contrasts.

    The `chosen` views come first, and then every view's first contrast before any second one.
    """
    by_row = scores.by_row[:_MAX_ROWS].astype(np.float32)
    rows = len(by_row)
    room = int((_MAX_WORK / rows) ** 0.5)
    balance = [np.bincount(view.codes).max() for view in views]  # a rare level has too few rows to be crossed
    listed = sorted(range(len(views)), key=lambda at: (at not in chosen, balance[at]))[:room]
    coarse = {at: views[at].coarse()[:rows] for at in listed}
    contrasts = [
        (degree * (at not in chosen), at, values)
        for at in listed
        for degree, values in enumerate(_contrasts(coarse[at]))
    ]
    contrasts = sorted(contrasts, key=lambda entry: entry[0])[:room]
    if len(owners := np.unique([at for _, at, _ in contrasts])) < 2:
        return []
    design = np.stack([values[coarse[at]] for _, at, values in contrasts])
    squares, evidence = design**2, np.zeros((len(design), len(design)), dtype=np.float32)
    for predictor in np.argsort(-by_row[:, 1].sum(0))[:_MAX_PREDICTORS]:
        gradient, _, variance = by_row[:, :, predictor].T / (by_row[:, 2, predictor].mean() ** 0.5 + 1e-30)
        spread = squares * np.sqrt(variance / (variance.mean() + 1e-30))
        evidence += ((design * gradient) @ design.T) ** 2 / (spread @ spread.T + 1) - 2
    member = (owners[:, None] == [at for _, at, _ in contrasts]).astype(np.float32)
    first, second = np.triu_indices(len(owners), 1)
    best = np.argsort(-(member @ evidence @ member.T)[first, second], kind="stable")[:_NOMINATED]
    return list(zip(owners[first[best]].tolist(), owners[second[best]].tolist(), strict=True))


def _contrasts(codes: np.ndarray) -> np.ndarray:
    """Polynomials in the codes, `[degrees, cells]`, that have mean 0 and variance 1 and are uncorrelated."""
    shares = np.bincount(codes) / len(codes)
    powers = np.vander(np.arange(len(shares)) / len(shares), (shares > 0).sum(), increasing=True)
    roots = np.sqrt(shares)[:, None]
    return (np.linalg.qr(powers * roots)[0] / np.where(roots > 0, roots, 1))[:, 1:].T.astype(np.float32)
