"""Guessing the role of a column that the user did not name."""

import re
from dataclasses import dataclass, field

import numpy as np

from torchslice.data.layout import ROW_NAMES
from torchslice.data.table import Table

_FEW_CODES = 10
"""Numbers with at most this many distinct values are taken for codes, as on a rating scale."""
_ROWS_A_CODE = 3
"""Codes recur. With fewer rows than this for each value, the table is just short."""
_ROWS_A_FRACTIONAL_CODE = 10
"""Fractions are rarely codes, so they must recur more often."""
_MAX_INFERRED_LEVELS = 60
"""Enough for the states of the USA. Text with more levels is left out, unless the square root of the rows is more."""
_MIN_ROWS_TO_JUDGE = 30
"""In a shorter table, the number of distinct values says little about a column."""
_IDENTIFIER_SHARE = 0.9
"""A column with this many levels for each row is an identifier, even if a few entries repeat."""
_MAX_OUTCOME_CODES = 5
"""A whole-numbered outcome with at most this many values is taken for categories, not for a count."""
_MAX_MEDIAN_COUNT = 20
"""Past this median, counts are close to normal and usually more spread out than a Poisson allows."""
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
    return observed >= _MIN_ROWS_TO_JUDGE and levels >= _IDENTIFIER_SHARE * observed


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


def identifier_columns(table: Table, taken: set[str]) -> list[str]:
    """The columns, other than those `taken`, that name the rows or the people in them. Their values may repeat."""
    return [name for name in table.cells if name not in taken and _role(table, name) in ("identifier", "row names")]


def _role(table: Table, name: str) -> str:
    observed, numeric = int((~table.absent(name)).sum()), table.is_numeric(name)
    if name == ROW_NAMES:
        return "row names"
    if observed == 0:
        return "empty"
    quantity = table.quantity(name)
    if quantity and quantity.problem:
        numeric = False
    values = _observed(table, name) if numeric else np.array([])
    distinct = len(np.unique(values)) if numeric else len(table.column(name).spellings())
    whole = bool((values == values.round()).all())
    if distinct == 1:
        return "constant"
    if quantity and numeric:  # a date or a measurement is never an identifier
        return "categorical" if are_codes(values) else "gaussian"
    if quantity and not quantity.mixed and quantity.problem and distinct > _FEW_CODES:
        return f"it {quantity.problem.rstrip('.')}"
    if whole and _ID_NAME.search(name) and (distinct > _FEW_CODES or distinct == observed):
        return "identifier"
    if not numeric:
        if looks_like_identifier(distinct, observed) or distinct == observed > _FEW_CODES:
            return "identifier"
        return "categorical" if distinct <= max(_MAX_INFERRED_LEVELS, observed**0.5) else f"{distinct:,} levels"
    if whole and distinct == observed > _FEW_CODES and (np.ptp(values) == observed - 1 or (np.diff(values) > 0).all()):
        return "identifier"
    return "categorical" if are_codes(values) else "gaussian"


def are_codes(values: np.ndarray) -> bool:
    """Whether these observed numbers take so few values, so often, that they stand for categories."""
    distinct, whole = len(np.unique(values)), bool((values == values.round()).all())
    recur = len(values) >= _ROWS_A_CODE * distinct or distinct == 2
    return distinct <= _FEW_CODES and recur and (whole or len(values) >= _ROWS_A_FRACTIONAL_CODE * distinct)


def _observed(table: Table, name: str) -> np.ndarray:
    quantity = table.quantity(name)  # `Table.numbers` would add a note on a column that may not be used as numbers
    values = quantity.values if quantity and not quantity.problem else table.numbers([name])[:, 0].detach().numpy()
    return values[~np.isnan(values)]


def infer_family(table: Table, name: str) -> str:
    """The outcome family that suits a column: two values, words or a few codes, small counts, or measurements."""
    quantity = table.quantity(name)
    if not table.is_numeric(name) or (quantity and quantity.problem and len(table.column(name).values) <= _FEW_CODES):
        return "bernoulli" if len(table.levels(name)) <= 2 else "categorical"
    values = _observed(table, name)
    distinct = len(np.unique(values))
    if distinct == 2 or np.isin(values, (0, 1)).all():
        return "bernoulli"
    if quantity and quantity.is_time:
        return "normal"
    whole = (values == values.round()).all()
    if whole and 2 < distinct <= _MAX_OUTCOME_CODES and len(values) >= _MIN_ROWS_TO_JUDGE:
        return "categorical"
    counts = whole and 0 <= values.min() <= 1 and np.median(values) <= _MAX_MEDIAN_COUNT
    return "poisson" if counts else "normal"
