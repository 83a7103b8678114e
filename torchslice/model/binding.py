"""Binding a model to a table: which columns it uses, what it learns of them, and the factors over their rows."""

from collections import Counter

import numpy as np

from torchslice.covariates.base import CovariateFactor, Covariates, bind_block, describe_block, is_active, traits_of
from torchslice.covariates.inactive import InactiveBlock, bind_inactive, describe_inactive
from torchslice.covariates.user_tensors import on_device
from torchslice.data.repeats import warn_of_repeats
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.factor import Factors, Outcome
from torchslice.model.choosing import warn_of_pile
from torchslice.model.main_effects import describe_main, main_design
from torchslice.model.model import Model, check_roles, named_roles, screening_of
from torchslice.numerics.device import Compute
from torchslice.outcomes.family import Family
from torchslice.outcomes.regression.cut import CutOutcome
from torchslice.outcomes.regression.design import describe_effects
from torchslice.outcomes.regression.factor import OutcomeFactor
from torchslice.outcomes.regression.separation import warn_if_separated
from torchslice.schema import BlockSchema, OutcomeSchema, Schema

_NOISE_SEED = 8_410_733
"""Of the noise that spreads rounded values. With the run's seed, each run would have a posterior of its own, and runs
would differ by more than their Monte Carlo errors. It is not 0, from which a user's simulated table may come."""


def columns_by_role(model: Model, table: Table) -> list[list[str]]:
    """The table's columns for each block, and then for any outcome and its fixed effects."""
    roles = [
        (role, [table.require(name) for name in names] if role == "the outcome" else table.select(names))
        for role, names in named_roles(model)
    ]
    check_roles(roles)
    return [columns for _, columns in roles]


def complete_rows(model: Model, table: Table, drop_missing: str | None) -> np.ndarray:
    """Which rows stay under the option `drop_missing`."""
    roles, keep = columns_by_role(model, table), np.ones(table.rows, dtype=bool)
    if drop_missing != "any":  # a row's area is needed just as its fixed effects are
        roles = [roles[-1], roles[-2][-1:] if model.outcome.spatial else []] if drop_missing and model.outcome else []
    for columns in roles:
        for column in columns:
            keep &= ~table.absent(column)
    if not keep.any():
        raise InputError(f"No row of {table.source} is left after drop_missing={drop_missing!r}.")
    return keep


def blocks_of(model: Model, schema: Schema, active: bool = True) -> list[tuple[Covariates, BlockSchema]]:
    """The active blocks, or else the inactive ones, each with its schema."""
    return [pair for pair in zip(model.blocks, schema["blocks"], strict=True) if is_active(pair[0]) == active]


def inactive_columns(model: Model, schema: Schema) -> list[str]:
    return [name for _, described in blocks_of(model, schema, active=False) for name in described["columns"]]


def describe(model: Model, table: Table) -> Schema:
    """All that the model learns from the training table before sampling, as plain values."""
    if not (model.outcome or any(map(is_active, model.blocks))):
        raise InputError("Every block is inactive, so nothing forms the clusters. Make one active, or add an outcome.")
    roles = columns_by_role(model, table)
    schema: Schema = {
        "rows": table.rows,
        "blocks": [
            (describe_block if is_active(block) else describe_inactive)(block, table, columns)
            for block, columns in zip(model.blocks, roles, strict=False)
        ],
        "missing": {column: int(table.absent(column).sum()) for columns in roles for column in columns},
        "notes": [],
        "trace_labels": {},
    }
    learned: Counter[object] = Counter()
    # The inactive blocks are numbered last, so that the others have the noise that they would have without them.
    for index, (block, described) in enumerate(blocks_of(model, schema) + blocks_of(model, schema, active=False)):
        if "resolutions" in described:
            described["noise_seed"] = [_NOISE_SEED, index]
        if kind := traits_of(block).learned:  # a second learned block of a kind has traces that end in _2
            learned[kind] += 1
            described["trace_suffix"] = f"_{learned[kind]}" if learned[kind] > 1 else ""
    schema["units"] = table.units(schema["missing"])
    if model.outcome:
        schema["outcome"] = _describe_outcome(model.outcome, table, *roles[-2:])
        if main := describe_main(model, schema["blocks"], table):
            schema["outcome"]["main_effects"] = main
    if screening := screening_of(model):
        schema["screening"] = screening
    covariates = [column for columns in roles[: len(model.blocks)] for column in columns]
    warn_of_repeats(table, covariates, [column for columns in roles[len(model.blocks) :] for column in columns])
    options = model.outcome.family_traits().notes if model.outcome else ()
    return schema | {"notes": [*options, *table.notes], "trace_labels": _trace_labels(model, schema)}


def _describe_outcome(family: Family, table: Table, columns: list[str], effects: list[str]) -> OutcomeSchema:
    schema = family.family_traits().describe(table) | {"columns": columns, "effects": describe_effects(table, effects)}
    if family.spatial:
        schema["spatial"] = family.spatial.describe(table)
    warn_if_separated(family, schema, table)
    warn_of_pile(family, table)
    return schema


def _trace_labels(model: Model, schema: Schema) -> dict[str, list[str]]:
    """A name for each entry of the traces that are not scalars."""
    labels = {
        "relevance": [
            name
            for block, described in blocks_of(model, schema)
            if traits_of(block).select
            for name in described.get("modelled", described)["columns"]
        ]
    }
    if model.outcome:
        names, levels = schema["outcome"]["effects"]["names"], schema["outcome"].get("predictors")
        labels["beta"] = [f"{name}, {level}" for name in names for level in levels] if levels else names
    return labels


ModelFactors = Factors[CovariateFactor, OutcomeFactor]


def bind(model: Model, schema: Schema, table: Table, compute: Compute, training: bool = False) -> ModelFactors:
    """The factors of the likelihood over any table. In `training`, rounded values are spread over their step.

    An inactive block is no part of the likelihood, so the table needs only those of its columns with main effects.
    """
    table = table.read_with(schema.get("units"))
    blocks = [bind_block(block, own, table, compute, training) for block, own in blocks_of(model, schema)]
    family = model.outcome and on_device(model.outcome, compute.device)
    design = main_design(model, schema, table, compute.dtype) if family else None
    return Factors(
        blocks, OutcomeFactor(family, schema["outcome"], table, compute, training, design) if family else None
    )


def bind_inactive_blocks(
    model: Model, schema: Schema, table: Table, compute: Compute, training: bool = False
) -> list[InactiveBlock]:
    table, blocks = table.read_with(schema.get("units")), blocks_of(model, schema, active=False)
    return [bind_inactive(block, own, table, compute, training) for block, own in blocks]


def bind_for_sampling(
    model: Model, schema: Schema, table: Table, compute: Compute
) -> Factors[CovariateFactor, Outcome]:
    """The factors over the training table, where an outcome with no feedback has the cut posterior."""
    factors = bind(model, schema, table, compute, training=True)
    cut = factors.outcome and not factors.outcome.feedback and CutOutcome(factors.outcome)
    return Factors(factors.blocks, cut) if cut else factors
