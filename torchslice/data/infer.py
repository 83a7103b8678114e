"""Guessing the role of a column that the user did not name."""

import re
from dataclasses import dataclass, field

import numpy as np

from torchslice.data.frequencies import Expanded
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
"""Past this median of those above 0, counts are close to normal and usually more spread out than a Poisson allows."""
_MIN_RUN = 20
"""Among measurements, ties are half as common as gaps of 1. So many such gaps and no tie have the chance (2/3)²⁰."""
_RUN_SHARE = 0.15
"""An identifier's values have at least this share of gaps of 1, even after most of its rows were filtered out."""
_PERSON = "subj|subject|patient|person|participant|respondent|individual"
_PERSON_NAME = re.compile(
    rf"(id|pid|nr|mrn|seqn|{_PERSON})|(id|pat|case|record|serial|{_PERSON})_?(id|no|nr|num|number|code)|id_({_PERSON})"
)
_ID_NAME = re.compile(r"rownames?|index|unnamed_0|case|.*(_|case|subject|patient)id|id_.*")
_PLACE_CODE_NAME = re.compile(r"(.*_)?(zip|zipcode|postcode|postal|plz|fips)\d*(_code)?")
_CODE_NAME = re.compile(
    r"(.*_)?(code|icd|naics|sic|nace|isco|drg)\d*|code_.*"
    r"|industry|occupation|diagnosis|region|county|country|district|site|cent(er|re)"
)
_SERIAL_NAME = re.compile(r"(.*_)?(no|nr|num|number|key|account|accession|serial)|.*code?")
_OCCASION_NAME = re.compile(
    r"(.*_)?(year|yr|quarter|month|week|day|hour|minute|period|wave|visit|occasion|age|dose)s?(_.*)?|.*(time|date).*|t"
)
"""These six match a whole name, as `_words` spells it."""


@dataclass
class Roles:
    categorical: list[str] = field(default_factory=list)
    gaussian: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    """Each column that is not used, and why."""
    codes: list[str] = field(default_factory=list)
    """The categorical columns that would be measurements but for their names."""


def looks_like_identifier(levels: int, observed: int) -> bool:
    """Whether a categorical column has a level for almost every row."""
    return observed >= _MIN_ROWS_TO_JUDGE and levels >= _IDENTIFIER_SHARE * observed


def as_given(table: Expanded) -> Table:
    """One copy of each row."""
    return table.take(np.diff(table.origins, prepend=-1) > 0)


def infer_roles(table: Table, taken: set[str]) -> Roles:
    roles = Roles()
    # Copies hide an identifier. A lone column with frequencies is none, though: it lists a variable's values.
    listed = isinstance(table, Expanded) and len(table.cells.keys() - taken) > 1
    identifiers = identifier_columns(as_given(table), taken) if isinstance(table, Expanded) and listed else []
    for name in table.cells:
        if name not in taken:
            role = "identifier" if name in identifiers else _role(table, name)
            if role == "code":
                roles.categorical.append(name)
                roles.codes.append(name)
            elif role in ("categorical", "gaussian"):
                getattr(roles, role).append(name)
            else:
                roles.left_out[name] = role
    return roles


def identifier_columns(table: Table, taken: set[str]) -> list[str]:
    """The columns, other than those `taken`, that name the rows or the people in them. Their values may repeat."""
    return [name for name in table.cells if name not in taken and _role(table, name) in ("identifier", "row names")]


def _words(name: str) -> str:
    """`patientID` and `Patient ID` are both `patient_id`."""
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", "_", name).strip("_").casefold()


def names_a_person(name: str) -> bool:
    """Whether a column is named as the identifier of a person or a record is, and not that of a school or a site."""
    return bool(_PERSON_NAME.fullmatch(_words(name)))


def names_an_identifier(name: str) -> bool:
    return names_a_person(name) or bool(_ID_NAME.fullmatch(_words(name)))


def names_an_occasion(name: str) -> bool:
    """Whether a column is named as a time, an age or a dose is, which a design repeats as it does its subjects."""
    return bool(_OCCASION_NAME.fullmatch(_words(name)))


def _numbers_the_rows(name: str, values: np.ndarray) -> bool:
    """Whether whole numbers with no tie are named as labels are, or lie so close that measurements would have ties."""
    words, gaps = _words(name), np.diff(np.sort(values))
    if len(values) >= _MIN_ROWS_TO_JUDGE and (_SERIAL_NAME.fullmatch(words) or _CODE_NAME.fullmatch(words)):
        return True
    runs = int((gaps == 1).sum())
    return runs == len(gaps) or runs >= max(_MIN_RUN, _RUN_SHARE * len(values))


def _role(table: Table, name: str) -> str:
    if table.holds_lists(name):
        return "lists"
    observed, numeric = int((~table.absent(name)).sum()), table.is_numeric(name)
    if name == ROW_NAMES:
        return "row names"
    if observed == 0:
        return "empty"
    quantity = table.quantity(name)
    if quantity and quantity.problem:
        numeric = False
    if numeric and not quantity and names_an_identifier(name):  # 207a is no mistake among such numbers
        numeric = not any(isinstance(value, str) for value in table.column(name).values)
    values = _observed(table, name) if numeric else np.array([])
    distinct = len(np.unique(values)) if numeric else len(table.column(name).spellings())
    whole = bool((values == values.round()).all())
    if distinct == 1:
        return "constant"
    if quantity and numeric:  # a date or a measurement is never an identifier
        return "categorical" if are_codes(values) else "gaussian"
    if quantity and not quantity.mixed and quantity.problem and distinct > _FEW_CODES:
        return f"it {quantity.problem.rstrip('.')}"
    if whole and names_an_identifier(name) and (distinct > _FEW_CODES or distinct == observed):
        return "identifier"
    too_many = f"{distinct:,} levels" * (distinct > max(_MAX_INFERRED_LEVELS, observed**0.5))
    if not numeric:
        if looks_like_identifier(distinct, observed) or distinct == observed > _FEW_CODES:
            return "identifier"
        return too_many or "categorical"
    if whole and distinct == observed > _FEW_CODES and _numbers_the_rows(name, values):
        return "identifier"
    if whole and distinct > _FEW_CODES:
        recur, words = observed >= _ROWS_A_CODE * distinct, _words(name)
        if _PLACE_CODE_NAME.fullmatch(words) or (recur and _CODE_NAME.fullmatch(words)):
            return "code" if recur and not too_many else f"a code with {distinct:,} levels"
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
    counts = whole and 0 <= values.min() <= 1 and np.median(values[values > 0]) <= _MAX_MEDIAN_COUNT
    return "poisson" if counts else "normal"
