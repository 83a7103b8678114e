"""Choosing a model for a table: each column's role, learned priors, and transforms and resolutions where they help."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchslice import outcomes
from torchslice.covariates.gaussian import preparation
from torchslice.covariates.inspection import Inspection
from torchslice.data.infer import infer_family, infer_roles
from torchslice.data.redundancy import find_joint_columns
from torchslice.data.repeats import find_originals
from torchslice.data.table import Table
from torchslice.data.values import Level
from torchslice.errors import DataWarning, InputError, some
from torchslice.model import wide
from torchslice.outcomes.continuous import Continuous
from torchslice.outcomes.events import event_by_words
from torchslice.outcomes.family import Family

_MAX_FULL_COLUMNS, _MIN_ROWS_A_COLUMN = 64, 4
"""With more continuous columns a full covariance makes a sweep slow, and with fewer rows it cannot be estimated."""
_MAX_NAMED = 30
_MIN_SLOPE = 1e-6
"""In standardised units. A column with a smaller slope has no part in a linear relation."""
_PILE_SHARE = 0.15
"""With this share of an outcome on one value, the scale that all clusters share can shrink to fit that value."""
_PILE_HARM = "clusters would form on the outcome's values, and their intervals would be far too narrow"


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
    joint: list[list[str]] = field(default_factory=list)
    """The sets of categorical columns that are one variable."""
    codes: list[str] = field(default_factory=list)
    """The columns of numbers that are categorical because of their names."""
    projected: bool = False
    """Whether the clusters differ only in the leading principal components of `gaussian`."""
    matrices: list[list[str]] = field(default_factory=list)
    """Further continuous columns, of which each set is a projected block."""
    binned: dict[str, str] = field(default_factory=dict)
    """The continuous columns that are not Gaussian because of a spike, each with that spike in words."""

    @property
    def transform(self) -> dict[str, str]:
        """Each is "auto" and not "log", so that a zero in a new row still has a density."""
        return dict.fromkeys(self.logs, "auto")

    def unprepared(self, columns: Collection[str]) -> "Choices":
        """Without the transforms and resolutions of some columns, which are to be binned."""
        return replace(
            self,
            logs={name: log for name, log in self.logs.items() if name not in columns},
            resolution={name: step for name, step in self.resolution.items() if name not in columns},
        )

    def sentences(self) -> list[str]:
        """What was decided about the columns, beyond their roles."""
        lines = {
            "Left out": [f"{name} ({reason})" for name, reason in self.left_out.items()],
            "Named like codes, and so categorical": self.codes,
            "Never yes together, or recodings of one variable, and so modelled as one column": [
                f"({some(names)})" for names in self.joint
            ],
            "Many and correlated, and so modelled by their leading principal components": [
                f"({some(names, 3)})" for names in [self.gaussian] * self.projected + self.matrices
            ],
            "With a spike, and so binned (bin_spikes=False or --no-bin-spikes keeps them Gaussian)": [
                f"{name} ({spike})" for name, spike in self.binned.items()
            ],
            "Skewed, and so modelled on the log scale": list(self.logs),
            "Rounded, and so spread over the rounding step": [
                f"{name} ({step:.3g})" for name, step in self.resolution.items()
            ],
        }
        return [f"{title}: {some(entries, _MAX_NAMED)}." for title, entries in lines.items() if entries]


def needs_diagonal(columns: int, rows: int) -> bool:
    return columns > min(_MAX_FULL_COLUMNS, max(rows // _MIN_ROWS_A_COLUMN, 4))


def choose_covariates(
    table: Table, taken: set[str], has_outcome: bool, prepare: bool = True, project: bool = True
) -> Choices:
    """A role for every column that is not `taken`. With `prepare`, also how to treat the continuous ones."""
    roles = wide.of_one_kind(table, infer_roles(table, taken))
    gaussian, left_out = list(roles.gaussian), dict(roles.left_out)
    if not (roles.categorical or gaussian or has_outcome):
        reasons = some([f"{name} ({reason})" for name, reason in left_out.items()], _MAX_NAMED)
        raise InputError(
            f"No column of {table.source} can be clustered. Left out: {reasons or 'all that were excluded'}."
        )
    joint = find_joint_columns(table, roles.categorical, alone=not gaussian)
    matrices = wide.matrices_to_project(table, roles) if project and prepare else []
    in_matrices = {name for names in matrices for name in names}
    left_out = {name: reason for name, reason in left_out.items() if name not in in_matrices}
    if not (gaussian := [name for name in gaussian if name not in in_matrices]) and matrices:
        return Choices(
            roles.categorical,
            matrices[0],
            left_out,
            False,
            joint=joint,
            codes=roles.codes,
            projected=True,
            matrices=matrices[1:],
        )
    diagonal = needs_diagonal(len(gaussian), table.rows)
    choices = Choices(
        roles.categorical, gaussian, left_out, diagonal, joint=joint, codes=roles.codes, matrices=matrices
    )
    if diagonal and project and prepare and wide.are_correlated(table, gaussian):
        choices = replace(choices, diagonal=False, projected=True)
    if not (gaussian and prepare):
        return choices
    values = table.numbers(gaussian).detach()
    if (originals := find_originals(table, [*roles.categorical, *gaussian])) is not None:
        values = values[originals]  # the ties that copies make are no sign of rounding
    inspections = {name: Inspection.of(cells) for name, cells in zip(gaussian, values.numpy().T, strict=True)}
    # A wild value would make the columns of its row look collinear, so those with one are not tested.
    tame = [index for index, name in enumerate(gaussian) if not inspections[name].wild]
    if not diagonal:
        left_out |= {gaussian[tame[at]]: "collinear with other columns" for at in _collinear(values[:, tame])}
    inspections = {name: column for name, column in inspections.items() if name not in left_out}
    automatic = dict.fromkeys(inspections, "auto")
    found = preparation.describe_transforms(inspections, automatic, automatic)
    logs, steps = found.get("transforms", {}), found.get("resolutions", {})
    return replace(choices, gaussian=list(inspections), left_out=left_out, logs=logs, resolution=steps)


def _collinear(values: Tensor) -> list[int]:
    """The columns that others determine. Of a collinear set it is the one with most missing cells, or else the last.

    The complete rows suggest each relation. It must then hold in every row that has its columns, since after a
    skipped question a column can be constant, or equal to another, in the complete rows alone.
    """
    absent = values.isnan()
    complete = values[~absent.any(1)]
    if values.shape[1] < 2 or len(complete) <= max(2 * values.shape[1], len(values) / 2):
        return []
    varies = (complete != complete[0]).any(0)
    order = [column for column in absent.sum(0).argsort(stable=True).tolist() if varies[column]]
    if len(order) < 2:
        return []
    products = preparation.correlations(complete[:, order])
    flags, found = preparation.collinear_columns(products), []
    for place in (place for place, flag in enumerate(flags) if flag):
        earlier = [at for at in range(place) if not flags[at]]
        slopes = torch.linalg.solve(products[earlier][:, earlier], products[earlier, place]).tolist()
        related = [order[at] for at, slope in zip(earlier, slopes, strict=True) if abs(slope) > _MIN_SLOPE]
        rows = values[:, [*related, order[place]]]
        if preparation.collinear_columns(preparation.correlations(rows[~rows.isnan().any(1)]))[-1]:
            found.append(order[place])
    return sorted(found)


def describe_pile(table: Table, column: str) -> str | None:
    """In words, the one value on which much of a continuous outcome lies, such as 0 or a limit of detection."""
    outcome = Inspection.of(table.numbers([column])[:, 0].detach().numpy())
    if outcome.spike is None or (share := outcome.counts[outcome.spike] / outcome.rows) < _PILE_SHARE:
        return None
    return f"The outcome {column!r} is exactly {outcome.values[outcome.spike]:.10g} in {share:.0%} of the rows"


def explain_no_feedback(table: Table, column: str, switch: str) -> str:
    return f"{describe_pile(table, column)}, so it has no feedback: {_PILE_HARM} (change it with {switch})."


def warn_of_pile(family: Family, table: Table) -> None:
    learns_scale = isinstance(family, Continuous) and not isinstance(family.scale, int | float)
    if learns_scale and family.feedback and (pile := describe_pile(table, table.require(family.column))):
        warnings.warn(
            f"{pile}. With feedback, {_PILE_HARM}. Use feedback=False (--no-feedback).", DataWarning, stacklevel=2
        )


def choose_family(table: Table, outcome: Any) -> Family:
    """The family that suits the column `outcome`."""
    if isinstance(outcome, bool) or not isinstance(outcome, str | int):
        raise InputError(
            f"outcome must be a column's name or a family such as ts.outcomes.Bernoulli('y'), not {outcome!r}."
        )
    column = table.require(str(outcome))
    if (name := infer_family(table, column)) == "bernoulli":
        return outcomes.Bernoulli(column, positive=choose_event(table, column))
    if name == "normal" and describe_pile(table, column):
        return outcomes.Normal(column, feedback=False)
    return getattr(outcomes, name.title())(column)


def choose_event(table: Table, column: str) -> Level | None:
    """The event of a binary outcome, where common words such as `Died` and `Survived` tell it."""
    levels = table.levels(column)
    return event_by_words(levels) if all(isinstance(level, str) for level in levels) else None
