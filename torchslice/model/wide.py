"""Choices for wide tables: the columns of one matrix are of one kind, and many correlated columns are projected."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from torchslice.covariates.gaussian.principal_axes import Spectrum, most_components
from torchslice.data.infer import Roles
from torchslice.data.matrices import numbered_sets, shared_scale
from torchslice.data.scaling import centre_and_scale
from torchslice.data.table import Table

MANY_COLUMNS = 32
"""A matrix of more columns is projected. Fewer can have a full covariance."""
_MIN_MATRIX = 16
"""Fewer numbered columns are taken for a table, whose columns may be of any kind."""
_MIN_SHARE = 0.15
"""Columns are projected if their clear components hold this share of the variance, beyond what noise would give them.
With less they are nearly independent, and a diagonal covariance sees weak groups that a projection can lose."""
_WILD_DISTANCE = 4.0
"""A row this many times as far from the centre as the median row is passed over. It would pass for a correlation."""
_SPARSE, _MAX_STRANGERS = 0.9, 0.1
"""A column of few values fits into a matrix if one value fills this share of it, as in a corner of an image, or if
it has a third as many as a continuous column. So few of them may do neither."""
_PILE, _MIN_PILED = 0.25, 0.1
"""Towards such a corner, one value also fills the first share of some continuous columns. If it does so in fewer than
the second share of them, the sparse columns are dummies."""
_DEAD = 1e-3
"""A column of fractions with this share of the median sd fits too. It is an encoder's dead unit, in low precision."""
_MIN_CONTINUOUS = 0.25
_MAX_LEVELS, _MAX_LEVEL_RATIO = 60, 5
"""No column of a matrix of codes has more levels than this, or than so many times the median."""


def _standardised(values: Tensor) -> Tensor:
    centre, scale, _ = centre_and_scale(values)
    return (values - centre).div_(scale)


def correlated_share(values: Tensor) -> float:
    """The share of the standardised columns' variance that their clear components hold, beyond that of noise."""
    distances = _standardised(values).square_().nanmean(1).sqrt()
    values = values[distances <= _WILD_DISTANCE * distances.nanmedian()]
    spectrum = Spectrum.of(_standardised(values).nan_to_num_(), most_components(*values.shape))
    if not (count := spectrum.clear_count()):
        return 0.0
    noise = spectrum.rest(count) * (1 + values.shape[1] / len(values))
    return float((spectrum.variances[:count] - noise).sum()) / spectrum.total


def are_correlated(table: Table, columns: list[str]) -> bool:
    """Whether the columns are many, and so correlated that a diagonal covariance would spend its clusters on that."""
    return len(columns) > MANY_COLUMNS and correlated_share(table.numbers(columns).detach()) >= _MIN_SHARE


def _in_one_unit(values: Tensor) -> bool:
    _, sds, constant = centre_and_scale(values)
    return shared_scale(sds[~constant].tolist()) is not None


def matrices_to_project(table: Table, roles: Roles) -> list[list[str]]:
    """Each gets a block of its own, with its constant columns too, in which none is logged or taken for rounded."""
    continuous = set(roles.gaussian)
    constant = {name for name, why in roles.left_out.items() if why == "constant" and table.is_numeric(name)}
    sets = numbered_sets(table, [name for name in table.cells if name in continuous or name in constant])
    many = (names for names in sets if len(continuous.intersection(names)) > MANY_COLUMNS)
    return [names for names in many if _in_one_unit(table.numbers(names)) and are_correlated(table, names)]


def of_one_kind(table: Table, roles: Roles) -> Roles:
    """The roles, where a matrix whose columns fell on both sides of the line between codes and numbers takes one."""
    categorical, continuous = set(roles.categorical), set(roles.gaussian)
    used = [name for name in table.cells if name in categorical or name in continuous]
    for names in numbered_sets(table, used):
        if len(names) < _MIN_MATRIX or categorical.isdisjoint(names) or continuous.isdisjoint(names):
            continue
        if all(table.is_numeric(name) and not table.quantity(name) for name in names):
            kind = _kind(table.numbers(names).detach(), np.array([name in continuous for name in names]))
            if kind == "categorical":
                categorical, continuous = categorical.union(names), continuous.difference(names)
            elif kind == "gaussian":
                categorical, continuous = categorical.difference(names), continuous.union(names)
    return replace(
        roles,
        categorical=[name for name in used if name in categorical],
        gaussian=[name for name in used if name in continuous],
        codes=[name for name in roles.codes if name in categorical],
    )


def _kind(values: Tensor, continuous: np.ndarray) -> str | None:
    """None for an array that holds a table of unlike columns, such as dummies beside measurements.

    Pixels and allele codes are both small whole numbers. But pixels are correlated as numbers, and codes hardly are.
    """
    counts = [np.unique(cells[~np.isnan(cells)], return_counts=True)[1] for cells in values.numpy().T]
    levels, piles = np.array(list(map(len, counts))), np.array([each.max() / each.sum() for each in counts])
    sparse = (piles >= _SPARSE) & ((piles[continuous] >= _PILE).mean() >= _MIN_PILED)
    _, sds, _ = centre_and_scale(values)
    whole = ~values.nan_to_num().frac().any(0).numpy()
    dead = ~whole & (sds < _DEAD * sds[continuous].median()).numpy()
    strangers = ~(sparse | dead) & (3 * levels < np.median(levels[continuous]))
    if strangers[~continuous].mean() > _MAX_STRANGERS or not _in_one_unit(values):
        return None
    if continuous.mean() >= _MIN_CONTINUOUS and correlated_share(values) >= _MIN_SHARE:
        return "gaussian"
    if whole.all() and levels.max() <= min(_MAX_LEVELS, _MAX_LEVEL_RATIO * np.median(levels)):
        return "categorical"
    return "gaussian" if continuous.mean() >= 0.5 else None
