"""A quick clustering of many columns that never sees the outcome: Ward's method on their leading components."""

import numpy as np
from scipy.cluster import hierarchy

from torchslice.model.screening.variables import Cells, Variable, tamed

_COMPONENTS, _POWER_STEPS = 32, 2
_COUNTS = (2, 3, 5, 8, 12, 20, 32, 50, 120)
_ROWS_A_CLUSTER = 8
_JOINED_ROWS, _FITTED_ROWS = 1200, 3000
"""The first rows, which come in a random order, give the tree and the components."""
_MAX_LEVELS = 12
_SEEN_COMPONENTS = 16


def standardised(values: np.ndarray) -> np.ndarray:
    """Numbers `[rows]` with mean 0 and variance 1, and 0 where they are missing."""
    values, seen = tamed(values), ~np.isnan(values)
    centred = np.where(seen, values - values[seen].sum() / max(seen.sum(), 1), 0)
    centred /= np.abs(centred).max() or 1
    return (centred / (centred.std() or 1)).astype(np.float32)


def _features(variable: Variable, rows: int) -> np.ndarray:
    """`[features, rows]`: standardised numbers, or an indicator of each of the commonest levels."""
    if variable.matrix is not None:
        return variable.matrix[:rows].T
    cells = variable.views[0]
    if cells.values is not None:
        return standardised(cells.values[:rows])[None]
    codes = cells.codes[:rows]
    if cells.size == 2:
        return (codes * np.float32(2**0.5))[None]
    return codes == np.argsort(-np.bincount(codes), kind="stable")[:_MAX_LEVELS, None]


def _components(features: np.ndarray) -> np.ndarray:
    """The leading principal components `[rows, components]` of `[features, rows]`, by subspace iteration."""
    features = features - features.mean(1, keepdims=True)
    fitted = features[:, :_FITTED_ROWS]
    basis = fitted[:, : _COMPONENTS + 8]
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(fitted @ (fitted.T @ basis))[0]
    axes = np.linalg.svd(fitted.T @ basis, full_matrices=False)[2][:_COMPONENTS]
    return features.T @ (basis @ axes.T)


def _clusterings(points: np.ndarray) -> list[Cells]:
    """Cuts of one tree, from coarse to fine. Every row then joins the nearest centre."""
    counts = [count for count in _COUNTS if count * _ROWS_A_CLUSTER <= len(points)]
    if not counts:
        return []
    first, found = points[:_JOINED_ROWS], []
    tree = hierarchy.linkage(first, "ward")
    for count in counts:
        labels = hierarchy.fcluster(tree, count, "maxclust")
        members = (np.unique(labels)[:, None] == labels).astype(np.float32)
        centres = members @ first / members.sum(1, keepdims=True)
        found.append(Cells.of_levels((points @ centres.T - (centres**2).sum(1) / 2).argmax(1)))
    return found


def cluster_all(variables: list[Variable], rows: int) -> list[Cells]:
    """Clusterings of the first `rows` by all the variables."""
    return _clusterings(_components(np.concatenate([_features(each, rows) for each in variables], dtype=np.float32)))


def embedding(values: list[np.ndarray], terms: int) -> Variable:
    """The columns as one variable."""
    features = np.stack([standardised(each) for each in values])
    points = _components(features)
    leading = [Cells.of_numbers(each.astype(np.float64)) for each in points.T[:_SEEN_COMPONENTS]]
    return Variable(leading + _clusterings(points), terms, features.T)
