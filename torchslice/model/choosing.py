"""Choosing a model for a table: each column's role, learned priors, and transforms and resolutions where they help."""

from dataclasses import dataclass, field
from typing import Any

from torchslice import outcomes
from torchslice.covariates.gaussian import preparation
from torchslice.covariates.gaussian.inspection import Inspection
from torchslice.data.infer import infer_family, infer_roles
from torchslice.data.table import Table
from torchslice.data.values import Level
from torchslice.errors import InputError, some
from torchslice.outcomes.events import event_by_words
from torchslice.outcomes.family import Family

_MAX_FULL_COLUMNS, _MIN_ROWS_A_COLUMN = 64, 4
"""With more continuous columns a full covariance makes a sweep slow, and with fewer rows it cannot be estimated."""
_MAX_NAMED = 30


@dataclass
class Choices:
    """The covariates chosen for a table."""

    categorical: list[str]
    gaussian: list[str]
    left_out: dict[str, str]
    """Each column that is not used, and why."""
    diagonal: bool
    logs: dict[str, str] = field(default_factory=dict)
    """The skewed columns, each with its transform in words."""
    resolution: dict[str, float] = field(default_factory=dict)

    @property
    def transform(self) -> dict[str, str]:
        """Each is "auto" and not "log", so that a zero in a new row still has a density."""
        return dict.fromkeys(self.logs, "auto")

    def sentences(self) -> list[str]:
        """What was decided about the columns, beyond their roles."""
        lines = {
            "Left out": [f"{name} ({reason})" for name, reason in self.left_out.items()],
            "Skewed, and so modelled on the log scale": list(self.logs),
            "Rounded, and so spread over the rounding step": [
                f"{name} ({step:.3g})" for name, step in self.resolution.items()
            ],
        }
        return [f"{title}: {some(entries, _MAX_NAMED)}." for title, entries in lines.items() if entries]


def choose_covariates(table: Table, taken: set[str], has_outcome: bool, prepare: bool = True) -> Choices:
    """A role for every column that is not `taken`. With `prepare`, also how to treat the continuous ones."""
    roles = infer_roles(table, taken)
    gaussian, left_out = list(roles.gaussian), dict(roles.left_out)
    if not (roles.categorical or gaussian or has_outcome):
        reasons = some([f"{name} ({reason})" for name, reason in left_out.items()], _MAX_NAMED)
        raise InputError(
            f"No column of {table.source} can be clustered. Left out: {reasons or 'all that were excluded'}."
        )
    diagonal = len(gaussian) > min(_MAX_FULL_COLUMNS, max(table.rows // _MIN_ROWS_A_COLUMN, 4))
    if not (gaussian and prepare):
        return Choices(roles.categorical, gaussian, left_out, diagonal)
    values = table.numbers(gaussian).detach()
    inspections = {name: Inspection.of(cells) for name, cells in zip(gaussian, values.numpy().T, strict=True)}
    # A wild value would make the columns of its row look collinear, so those with one are not tested.
    tame = [index for index, name in enumerate(gaussian) if not inspections[name].wild]
    complete = values[:, tame][~values[:, tame].isnan().any(1)]
    if not diagonal and len(tame) > 1 and len(complete) > max(2 * len(tame), table.rows / 2):
        flags = preparation.collinear_columns(preparation.correlations(complete))
        left_out |= {
            gaussian[at]: "collinear with earlier columns" for at, flag in zip(tame, flags, strict=True) if flag
        }
    inspections = {name: column for name, column in inspections.items() if name not in left_out}
    automatic = dict.fromkeys(inspections, "auto")
    found = preparation.describe_transforms(inspections, automatic, automatic)
    logs, steps = found.get("transforms", {}), found.get("resolutions", {})
    return Choices(roles.categorical, list(inspections), left_out, diagonal, logs, steps)


def choose_family(table: Table, outcome: Any) -> Family:
    """The family that suits the column `outcome`."""
    if isinstance(outcome, bool) or not isinstance(outcome, str | int):
        raise InputError(
            f"outcome must be a column's name or a family such as ts.outcomes.Bernoulli('y'), not {outcome!r}."
        )
    column = table.require(str(outcome))
    if (name := infer_family(table, column)) == "bernoulli":
        return outcomes.Bernoulli(column, positive=choose_event(table, column))
    return getattr(outcomes, name.title())(column)


def choose_event(table: Table, column: str) -> Level | None:
    """The event of a binary outcome, where common words such as `Died` and `Survived` tell it."""
    levels = table.levels(column)
    return event_by_words(levels) if all(isinstance(level, str) for level in levels) else None
