"""The description of a block of categorical columns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from torch.distributions import Dirichlet

from torchslice.covariates.base import Covariates
from torchslice.covariates.categorical.dirichlet import DirichletFactor
from torchslice.data import limits
from torchslice.data.infer import looks_like_identifier
from torchslice.data.table import Table, count_levels
from torchslice.data.values import Level, as_level
from torchslice.errors import InputError, listing, true_or_false, whole_number
from torchslice.factor import Schema
from torchslice.numerics.device import Compute
from torchslice.numerics.priors import check_number, rebuild

Concentration = float | Dirichlet


def _check_prior(prior: object) -> Concentration:
    if isinstance(prior, Dirichlet) and not prior.batch_shape:
        return rebuild(prior)
    if not isinstance(prior, int | float) and not hasattr(prior, "item"):
        raise InputError(
            "The prior of a Categorical block is a concentration, one Dirichlet, or a mapping of column to "
            f"either, not {prior!r}."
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
    """Columns that are independent within a cluster, each with Dirichlet level probabilities.

    `prior` is a concentration, a `Dirichlet`, or a mapping of column to either. `levels` is a count
    (codes 0..L-1) or a mapping of column to its levels; by default they are a pandas categorical's
    categories, or else the values seen. `select` switches on variable selection.
    """

    _: KW_ONLY
    prior: Concentration | Mapping[str, Concentration] = 1.0
    levels: int | Mapping[str, int | Sequence[Level]] | None = None
    select: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        true_or_false("select", self.select)
        for name, check in (("prior", _check_prior), ("levels", _check_levels)):
            value = getattr(self, name)
            if isinstance(value, Mapping):
                object.__setattr__(self, name, {str(column): check(entry) for column, entry in value.items()})
            elif value is not None or name == "prior":
                object.__setattr__(self, name, check(value))

    def _describe(self, table: Table, columns: list[str]) -> Schema:
        priors, declared = _by_column(self.prior, table, columns), _by_column(self.levels, table, columns)
        schema: Schema = {"columns": columns, "levels": [], "concentration": [], "counts": []}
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
        return schema

    def _bind(self, schema: Schema, table: Table, compute: Compute, training: bool) -> DirichletFactor:
        pairs = zip(schema["columns"], schema["levels"], strict=True)
        codes = [table.codes(column, levels, strict=training).short() for column, levels in pairs]
        return DirichletFactor(schema, codes, self.select, compute)


def _by_column(option: Any, table: Table, columns: list[str]) -> dict[str, Any]:
    if not isinstance(option, Mapping):
        return dict.fromkeys(columns, option)
    chosen = {column: value for pattern, value in option.items() for column in table.select([pattern])}
    if strangers := chosen.keys() - set(columns):
        raise InputError(
            f"A prior or levels are given for {listing(sorted(strangers))}, which the block does not hold."
        )
    return chosen


def _levels(table: Table, column: str, declared: int | tuple[Level, ...] | None) -> list[Level | None]:
    if declared is not None:
        return list(range(declared) if isinstance(declared, int) else declared)
    levels: list[Level | None] = [*table.levels(column)]
    observed = int((~table.absent(column)).sum())
    if (
        looks_like_identifier(int((table.column(column).counts() > 0).sum()), observed)
        and len(levels) >= 0.9 * observed
    ):
        raise InputError(
            f"Column {column!r} has {len(levels):,} levels in {observed:,} rows, so it looks like an identifier or a "
            "measurement. Leave it out, treat it as Gaussian, or declare its levels."
        )
    if len(levels) > limits.LEVELS:
        raise InputError(f"Column {column!r} has {len(levels):,} levels, past the limit of {limits.LEVELS:,}.")
    if len(levels) < 2:
        table.note(
            f"Column {column!r} is {'constant' if levels else 'wholly missing'}, so it says nothing of the clusters."
        )
    return levels or [None]
