"""Guessing the role of a column that the user did not name."""

import re
from dataclasses import dataclass, field

import numpy as np

from torchslice.data.layout import ROW_NAMES
from torchslice.data.table import Table

_FEW_CODES = 10
_ID_NAME = re.compile(
    r"(?i:^(rownames?|index|unnamed: 0|seqn|case|subject)$|(^|[\W_]|case|subject|patient)id$)|[a-z]I[dD]$"
)


@dataclass
class Roles:
    categorical: list[str] = field(default_factory=list)
    gaussian: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    """Each column that is not used, and why."""


def looks_like_identifier(levels: int, observed: int) -> bool:
    """Whether a categorical column has a level for almost every row."""
    return observed >= 30 and levels >= 0.9 * observed


def infer_roles(table: Table, taken: set[str]) -> Roles:
    roles = Roles()
    for name in table.cells:
        if name not in taken:
            role = _role(table, name)
            if role in ("categorical", "gaussian"):
                getattr(roles, role).append(name)
            else:
                roles.left_out[name] = role
    return roles


def _role(table: Table, name: str) -> str:
    observed, numeric = int((~table.absent(name)).sum()), table.is_numeric(name)
    if name == ROW_NAMES:
        return "row names"
    if observed == 0:
        return "empty"
    values = _observed(table, name) if numeric else np.array([])
    distinct = len(np.unique(values)) if numeric else len(table.column(name).spellings())
    whole = bool((values == values.round()).all())
    if distinct == 1:
        return "constant"
    if whole and _ID_NAME.search(name) and (distinct > _FEW_CODES or distinct == observed):
        return "identifier"
    if not numeric:
        if looks_like_identifier(distinct, observed) or distinct == observed > _FEW_CODES:
            return "identifier"
        return "categorical" if distinct <= max(60, observed**0.5) else f"{distinct:,} levels"
    if whole and distinct == observed > _FEW_CODES and (np.ptp(values) == observed - 1 or (np.diff(values) > 0).all()):
        return "identifier"
    few = (
        distinct <= _FEW_CODES and (observed >= 3 * distinct or distinct == 2) and (whole or observed >= 10 * distinct)
    )
    return "categorical" if few else "gaussian"


def _observed(table: Table, name: str) -> np.ndarray:
    values = table.numbers([name])[:, 0].detach().numpy()
    return values[~np.isnan(values)]


def infer_family(table: Table, name: str) -> str:
    """The outcome family that suits a column: two values, words or a few codes, small counts, or measurements."""
    if not table.is_numeric(name):
        return "bernoulli" if len(table.levels(name)) <= 2 else "categorical"
    values = _observed(table, name)
    distinct = len(np.unique(values))
    if distinct == 2 or np.isin(values, (0, 1)).all():
        return "bernoulli"
    whole = (values == values.round()).all()
    if whole and 2 < distinct <= 5 and len(values) >= 30:
        return "categorical"
    counts = whole and 0 <= values.min() <= 1 and np.median(values) <= 20
    return "poisson" if counts else "normal"
