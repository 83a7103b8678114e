"""The description of a block of categorical columns."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, cast

from torch.distributions import Dirichlet

from torchslice.covariates.base import CovariateFactor, Covariates, Traits, by_column, check_by_column, column_names
from torchslice.covariates.categorical.continuous import ContinuousDirichlet
from torchslice.covariates.categorical.dirichlet import DirichletFactor
from torchslice.covariates.categorical.joint import JointRows, describe_joint
from torchslice.covariates.categorical.learned import LearnedDirichlet
from torchslice.covariates.categorical.rows import CategoricalRows, CategoricalSchema
from torchslice.covariates.priors import is_learned
from torchslice.covariates.selection import Select, Selection, check_select
from torchslice.data import limits
from torchslice.data.infer import looks_like_identifier
from torchslice.data.redundancy import find_dummies
from torchslice.data.table import Table, count_levels
from torchslice.data.values import Level, as_level
from torchslice.errors import DataWarning, InputError, listing, whole_number
from torchslice.numerics.device import Compute
from torchslice.numerics.priors import check_number, rebuild

Concentration = float | Dirichlet


def _check_prior(prior: object) -> Concentration:
    if isinstance(prior, Dirichlet) and not prior.batch_shape:
        return rebuild(prior)
    if not isinstance(prior, int | float) and not hasattr(prior, "item"):
        raise InputError(
            "The prior of a Categorical block is 'learned', a concentration, one Dirichlet, or a mapping of "
            f"column to a concentration or a Dirichlet, not {prior!r}."
        )
    return check_number("A categorical prior's concentration", prior, low=0)


def _check_levels(levels: object) -> int | tuple[Level, ...]:
    checked: int | tuple[Level, ...]
    if isinstance(levels, Iterable) and not isinstance(levels, str):
        checked = tuple(as_level(level) for level in levels)
        if not checked or len(set(checked)) < len(checked):
            raise InputError(f"levels must name each level once, not {listing(checked) or 'none'}.")
    else:
        checked = whole_number("levels", levels, 1)
    if (checked if isinstance(checked, int) else len(checked)) > limits.LEVELS:
        raise InputError(f"levels is past the limit of {limits.LEVELS:,} for a column.")
    return checked


@dataclass(frozen=True, eq=False)
class Categorical(Covariates):
    """Categorical columns that are independent within a cluster, each with Dirichlet level probabilities.

    On many columns, each family of nearly equal rows gets a cluster of its own. That is the posterior, and a floor
    under the concentrations does not cure it. Read such a table by its `groups()`.

    A row whose observed cells fit several combinations of a `joint` set, or none, counts as missing the whole set.
    Dummies that are not joined give a `DataWarning`, which `joint=[]` silences.

    Args:
        columns: A column's name, a glob such as `"job_*"`, or a list of them.
        prior: `"learned"` learns each column's Dirichlet prior from the table, and is the best choice for
            most real tables. A fixed prior is a concentration, a `Dirichlet`, or a mapping of column to either.
        levels: A count (for the codes 0 to L - 1), or a mapping of column to its levels. By default they are
            a pandas categorical's categories, or else the values seen.
        select: Whether to select variables, so that a column may be the same in all clusters. With `True`, a
            cluster has either its own probabilities for a column or the table's. With `"continuous"` it has a
            mixture of the two, under one weight for each column.
        joint: Sets of the block's columns that are one variable, such as `[["north", "south", "east"]]` or
            `["region_*"]` for its dummies. Each set is modelled as one column, whose levels are the combinations
            seen in training. Every result still has the columns themselves.
        active: With `False`, the columns are described for each cluster, but help neither to form the clusters nor
            to place a row in one. `"learned"` is then a weak, fixed prior at each column's own frequencies.

    Example:
        >>> import torchslice as ts
        >>> model = ts.Model(ts.Categorical(["smoker", "job_*"], prior="learned"))
    """

    _: KW_ONLY
    prior: Concentration | Mapping[str, Concentration] | Literal["learned"] = 1.0
    levels: int | Mapping[str, int | Sequence[Level]] | None = None
    select: Select = False
    joint: Sequence[str | Sequence[str]] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_select(self.select)
        if self.joint is not None:
            if isinstance(self.joint, str) or not isinstance(self.joint, Sequence):
                raise InputError(f"joint must be a list of sets of columns, such as [['a', 'b']], not {self.joint!r}.")
            object.__setattr__(self, "joint", tuple(column_names("A set in joint", names) for names in self.joint))
        if not is_learned(self.prior):
            object.__setattr__(self, "prior", check_by_column(self.prior, _check_prior))
        if self.levels is not None:
            object.__setattr__(self, "levels", check_by_column(self.levels, _check_levels))

    def _when_inactive(self) -> dict[str, object]:
        return {"select": False, "joint": self.joint or (), "prior": 1.0 if is_learned(self.prior) else self.prior}

    def _traits(self) -> Traits:
        return Traits((), {"joint": self.joint}, Categorical if is_learned(self.prior) else None, self.select)

    def _describe(self, table: Table, columns: list[str]) -> CategoricalSchema:
        priors = {} if is_learned(self.prior) else by_column(self.prior, table, columns)
        declared = by_column(self.levels, table, columns)
        schema: CategoricalSchema = {"columns": columns, "levels": [], "concentration": [], "counts": []}
        for column in columns:
            levels = _levels(table, column, declared.get(column))
            codes = table.codes(column, levels)
            prior = priors.get(column, 1.0)
            concentration = prior.concentration.tolist() if isinstance(prior, Dirichlet) else [prior] * len(levels)
            if len(concentration) != len(levels):
                raise InputError(
                    f"The Dirichlet prior of column {column!r} has {len(concentration)} entries, "
                    f"but the column has {len(levels)} levels: {listing(levels)}."
                )
            schema["levels"].append(levels)
            schema["concentration"] += concentration
            schema["counts"] += count_levels(codes, len(levels))
        if self.joint is None:
            _warn_of_dummies(table, columns)
        elif self.joint:
            describe_joint(schema, table, [table.select(names) for names in self.joint])
        return schema

    def _bind(self, schema: CategoricalSchema, table: Table, compute: Compute, training: bool) -> CovariateFactor:
        pairs = zip(schema["columns"], schema["levels"], strict=True)
        codes = [table.codes(column, levels, strict=training).short() for column, levels in pairs]
        joint = "modelled" in schema
        data = JointRows(schema, codes, table, compute) if joint else CategoricalRows(schema, codes, compute)
        schema = cast(CategoricalSchema, {**schema, **schema.get("modelled", {})})
        plain = DirichletFactor(data, schema, LearnedDirichlet(data, schema) if is_learned(self.prior) else None)
        return ContinuousDirichlet(plain) if self.select == "continuous" else Selection(plain) if self.select else plain


def _warn_of_dummies(table: Table, columns: list[str]) -> None:
    if sets := find_dummies(table, columns, named_only=True):
        warnings.warn(
            f"The columns {listing(sets[0])} look like the dummies of one variable"
            + f", and so do {len(sets) - 1:,} more sets" * (len(sets) > 1)
            + ". Taken as independent, they split the rows into a cluster for each level. List them in the "
            "Categorical block's option joint (--joint), to model them as one column.",
            DataWarning,
            stacklevel=2,
        )


def _levels(table: Table, column: str, declared: int | tuple[Level, ...] | None) -> list[Level | None]:
    if declared is not None:
        return list(range(declared) if isinstance(declared, int) else declared)
    levels: list[Level | None] = [*table.levels(column)]
    observed = int((~table.absent(column)).sum())
    distinct = int((table.column(column).counts() > 0).sum())
    if looks_like_identifier(distinct, observed) and len(levels) >= 0.9 * observed:
        raise InputError(
            f"Column {column!r} has {len(levels):,} levels in {observed:,} rows, so it looks like an identifier or a "
            "measurement. Leave it out, treat it as Gaussian, or declare its levels."
        )
    if len(levels) > limits.LEVELS:
        raise InputError(f"Column {column!r} has {len(levels):,} levels, past the limit of {limits.LEVELS:,}.")
    if len(levels) < 2:
        fault = "constant" if levels else "wholly missing"
        table.note(f"Column {column!r} is {fault}, so it says nothing of the clusters.")
    return levels or [None]
