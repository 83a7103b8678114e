"""A model: covariate blocks, an outcome and a process."""

from dataclasses import dataclass

import numpy as np

from torchslice.covariates.base import Covariates
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.factor import Factor, Schema
from torchslice.numerics.device import Compute
from torchslice.outcomes.family import Family
from torchslice.outcomes.regression.design import describe_effects
from torchslice.outcomes.regression.factor import OutcomeFactor
from torchslice.processes.base import Process
from torchslice.processes.dirichlet import DirichletProcess


@dataclass(frozen=True, init=False, eq=False)
class Model:
    """An immutable description that holds no data.

    Within a cluster the blocks and the outcome are independent. Without an `outcome` the model is a
    plain mixture. `process` is `DirichletProcess(alpha=Gamma(2, 1))` by default.
    """

    blocks: tuple[Covariates, ...]
    outcome: Family | None
    process: Process

    def __init__(self, *blocks: Covariates, outcome: Family | None = None, process: Process | None = None) -> None:
        for block in blocks:
            if not isinstance(block, Covariates):
                hint = (
                    " Pass it as outcome=."
                    if isinstance(block, Family)
                    else " Pass it as process=." * isinstance(block, Process)
                )
                raise InputError(f"A model's blocks are Categorical, Gaussian or a Block, not {block!r}.{hint}")
        if not isinstance(outcome, Family | None):
            raise InputError(f"outcome must be a family such as ts.outcomes.Bernoulli('y'), not {outcome!r}.")
        if not isinstance(process, Process | None):
            raise InputError(f"process must be a process such as ts.DirichletProcess(), not {process!r}.")
        if not blocks and outcome is None:
            raise InputError("A model needs a covariate block or an outcome.")
        vars(self).update(blocks=blocks, outcome=outcome, process=process or DirichletProcess())
        named = [(role, [name for name in names if not set(name) & set("*?[")]) for role, names in _roles(self)]
        _check_roles(named)


def _roles(model: Model) -> list[tuple[str, list[str]]]:
    roles = [(f"a {type(block).__name__} covariate", list(dict.fromkeys(block.columns))) for block in model.blocks]
    if model.outcome:
        roles += [
            ("the outcome", model.outcome._columns()),
            ("a fixed effect", list(dict.fromkeys(model.outcome.fixed_effects))),
        ]
    return roles


def _check_roles(roles: list[tuple[str, list[str]]]) -> None:
    seen: dict[str, str] = {}
    for role, columns in roles:
        for column in columns:
            if column in seen:
                raise InputError(f"Column {column!r} is both {seen[column]} and {role}. Give each column one role.")
            seen[column] = role


def columns_by_role(model: Model, table: Table) -> list[list[str]]:
    """The table's columns for each block, and then for any outcome and its fixed effects."""
    roles = [
        (role, [table.require(name) for name in names] if role == "the outcome" else table.select(names))
        for role, names in _roles(model)
    ]
    _check_roles(roles)
    return [columns for _, columns in roles]


def complete_rows(model: Model, table: Table, drop_missing: str | None) -> np.ndarray:
    """Which rows stay under the option `drop_missing`."""
    roles, keep = columns_by_role(model, table), np.ones(table.rows, dtype=bool)
    for columns in roles if drop_missing == "any" else roles[-1:] if drop_missing and model.outcome else []:
        for column in columns:
            keep &= ~table.absent(column)
    if not keep.any():
        raise InputError(f"No row of {table.source} is left after drop_missing={drop_missing!r}.")
    return keep


def describe(model: Model, table: Table) -> Schema:
    """All that the model learns from the training table before sampling, as plain values."""
    roles = columns_by_role(model, table)
    schema: Schema = {
        "rows": table.rows,
        "blocks": [block._describe(table, columns) for block, columns in zip(model.blocks, roles, strict=False)],
        "missing": {column: int(table.absent(column).sum()) for columns in roles for column in columns},
    }
    if model.outcome:
        schema["outcome"] = model.outcome._describe(table) | {
            "columns": roles[-2],
            "effects": describe_effects(table, roles[-1]),
        }
    return schema | {"notes": list(table.notes), "trace_labels": _trace_labels(model, schema)}


def _trace_labels(model: Model, schema: Schema) -> dict[str, list[str]]:
    """A name for each entry of the traces that are not scalars."""
    pairs = zip(model.blocks, schema["blocks"], strict=True)
    labels = {
        "relevance": [
            name for block, described in pairs if getattr(block, "select", False) for name in described["columns"]
        ]
    }
    if model.outcome:
        names, levels = schema["outcome"]["effects"]["names"], schema["outcome"].get("predictors")
        labels["beta"] = [f"{name}, {level}" for name in names for level in levels] if levels else names
    return labels


def bind(model: Model, schema: Schema, table: Table, compute: Compute, training: bool = True) -> list[Factor]:
    """The factors of the likelihood over any table, the outcome last."""
    factors: list[Factor] = [
        block._bind(described, table, compute, training)
        for block, described in zip(model.blocks, schema["blocks"], strict=True)
    ]
    if model.outcome:
        factors.append(OutcomeFactor(model.outcome, schema["outcome"], table, compute))
    return factors
