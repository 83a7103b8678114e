"""Whether a variable is all but a function of others: of the covariates beside it, or the outcome of one covariate."""

import numpy as np

from torchslice.model.screening.clustering import standardised
from torchslice.model.screening.variables import Cells, quantile_codes, ranks_of

_MAX_ROWS = 4000
_FINE_BINS, _ROWS_A_BIN = 200, 10


def _indicators(codes: np.ndarray) -> np.ndarray:
    return (codes[:, None] == np.unique(codes)).astype(float)


def _numbers(values: np.ndarray) -> np.ndarray:
    return standardised(values).astype(float)[:, None]


def _adjusted(left: float, total: float, rows: int, parameters: int) -> float:
    """The adjusted R², or 0 where the rows are too few to tell."""
    return 1 - left / total * (rows - 1) / (rows - parameters) if total > 1e-9 and rows >= 3 * parameters else 0.0


def share_explained(target: Cells, others: list[Cells]) -> float:
    """The share of the variance of `target` that a sum of steps and slopes in the `others` explains."""
    rows = slice(_MAX_ROWS)
    goal = _indicators(target.codes[rows]) if target.values is None else _numbers(target.values[rows])
    pieces = [_indicators(cells.codes[rows]) for cells in others]
    design = np.hstack(pieces + [_numbers(cells.values[rows]) for cells in others if cells.values is not None])
    goal, products = goal - goal.mean(0), design.T @ design
    slopes = np.linalg.solve(products + 1e-6 * np.eye(len(products)), design.T @ goal)
    parameters = len(products) - len(others) + 1
    return _adjusted(((goal - design @ slopes) ** 2).sum(), (goal**2).sum(), len(goal), parameters)


def share_determined(outcome: Cells, cells: Cells) -> float:
    """The share of the variance of an outcome's levels or ranks that lies between one variable's finest cells."""
    rows = len(cells.codes)
    codes = cells.codes.astype(np.int64)
    if cells.values is not None:
        codes = quantile_codes(ranks_of(cells.values), min(max(rows // _ROWS_A_BIN, 2), _FINE_BINS)) + 1
    goal = _indicators(outcome.codes) if outcome.values is None else _numbers(ranks_of(outcome.values).astype(float))
    goal, counts = goal - goal.mean(0), np.bincount(codes)
    between = sum((np.bincount(codes, column) ** 2 / counts.clip(1)).sum() for column in goal.T)
    total = (goal**2).sum()
    return _adjusted(total - between, total, rows, int((counts > 0).sum()))
