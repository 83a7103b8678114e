"""The first partitions of a profile regression on a few columns: the leaves of regression trees.

Random clusters are all alike, so they merge. Where the columns are nearly independent and act on the outcome together,
no single split of what is left gains anything, and the chain stays there. Leaves differ in profile and in risk from the
start. Each chain grows a tree of its own size on its own half of the rows, so the chains still start apart.
"""

from collections.abc import Mapping

import numpy as np

from torchslice.covariates.binned.block import Binned
from torchslice.covariates.categorical.block import Categorical
from torchslice.covariates.gaussian.block import Gaussian
from torchslice.covariates.priors import is_learned
from torchslice.data.table import Table
from torchslice.kernels.dispatch import torch_forms_only
from torchslice.model.binding import blocks_of
from torchslice.model.model import Model
from torchslice.model.screening.baseline import Baseline, rows_with_outcome
from torchslice.model.screening.variables import level_codes, ranks_of
from torchslice.schema import Schema

FEWEST_LEAVES = 8
"""A chain's default. Two columns that matter only together take four, and the first split is made blindly."""
_MAX_COLUMNS = 32
"""More columns form clusters by themselves."""
_MIN_OUTCOMES, _MIN_LEAF = 500, 15
"""With fewer outcomes, exact sweeps soon find such clusters."""


def starts_from_trees(model: Model, schema: Schema) -> bool:
    """Whether the outcome forms clusters under `theta="learned"`, with a few columns of the built-in blocks."""
    family, blocks = model.outcome, blocks_of(model, schema)
    if not (family and family.feedback and is_learned(family.theta)):
        return False
    outcomes = schema["rows"] - schema["missing"][schema["outcome"]["columns"][0]]
    are_plain = all(isinstance(block, Categorical | Gaussian | Binned) for block, _ in blocks)
    return are_plain and outcomes >= _MIN_OUTCOMES and 0 < sum(len(own["columns"]) for _, own in blocks) <= _MAX_COLUMNS


def _features(model: Model, schema: Schema, table: Table, residuals: np.ndarray) -> np.ndarray:
    """`[rows, columns]`: the ranks of the numbers, and the mean residual of each level."""
    features = []
    for block, described in blocks_of(model, schema):
        for name in described["columns"]:
            if isinstance(block, Categorical):
                codes = level_codes(table, [name]) + 1
                features.append((np.bincount(codes, residuals[:, 0]) / np.bincount(codes).clip(min=1))[codes])
            else:
                features.append(ranks_of(table.numbers([name])[:, 0].detach().numpy()))
    return np.stack(features, 1)


def leaves(model: Model, schema: Schema, table: Table, counts: Mapping[int, int], seed: int) -> np.ndarray:
    """Labels `[chains, rows]`. `counts` has the clusters of each chain, by its number in the run.

    Where a tree has fewer leaves than that, the largest are halved at random.
    """
    from sklearn.tree import DecisionTreeRegressor

    assert model.outcome
    seen, labels = rows_with_outcome(model.outcome, table), []
    with torch_forms_only():  # the baseline is on the CPU, wherever the run's back end works
        baseline = Baseline.fit(model.outcome, table.take(seen))
    residuals = np.zeros((table.rows, baseline.no_shift().shape[1]))
    residuals[seen] = np.nan_to_num(baseline.derivatives(baseline.no_shift())[0], posinf=0.0, neginf=0.0)
    residuals /= residuals.std() or 1.0
    features = _features(model, schema, table, residuals)
    for chain, count in counts.items():
        rng = np.random.default_rng([seed, chain])
        half = rng.permutation(np.flatnonzero(seen))[::2]
        found = np.zeros(table.rows, np.int64)
        if count > 1:
            tree = DecisionTreeRegressor(max_leaf_nodes=count, min_samples_leaf=_MIN_LEAF, random_state=0)
            found = np.unique(tree.fit(features[half], residuals[half]).apply(features), return_inverse=True)[1]
        for label in range(found.max() + 1, count):
            found[rng.permutation(np.flatnonzero(found == np.bincount(found).argmax()))[::2]] = label
        labels.append(found)
    return np.stack(labels)
