"""What every covariate block has."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchslice.data.table import Table
from torchslice.errors import InputError, listing
from torchslice.factor import Factor, Schema
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng


def column_names(what: str, columns: object) -> tuple[str, ...]:
    """One name, or any collection of names, as a tuple."""
    names = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if any(isinstance(name, bool) or not isinstance(name, str | int) for name in names):
        raise InputError(f"{what} must be a column's name or a list of names, not {columns!r}.")
    return tuple(sorted(map(str, names)) if isinstance(columns, set | frozenset) else map(str, names))


def by_column(option: Any, table: Table, columns: list[str]) -> dict[str, Any]:
    """An option that is one value for all `columns`, or a mapping of names and globs to values, by column."""
    if not isinstance(option, Mapping):
        return dict.fromkeys(columns, option)
    chosen = {column: value for pattern, value in option.items() for column in table.select([pattern])}
    if strangers := chosen.keys() - set(columns):
        raise InputError(
            f"A prior, levels, a transform or a resolution is given for {listing(sorted(strangers))}, "
            "which the block does not hold."
        )
    return chosen


@dataclass(frozen=True, eq=False)
class Covariates(ABC):
    """The description of a block: its columns and priors, and no data."""

    columns: str | Sequence[str]

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", column_names("columns", self.columns))
        if not self.columns:
            raise InputError(f"A {type(self).__name__} block needs at least one column.")

    @abstractmethod
    def _describe(self, table: Table, columns: list[str]) -> Schema:
        """Learn from the training table what does not change afterwards."""

    @abstractmethod
    def _bind(self, schema: Schema, table: Table, compute: Compute, training: bool) -> "CovariateFactor":
        """Encode the rows of any table."""


def describe_block(block: Covariates, table: Table, columns: list[str]) -> Schema:
    """The block's schema. Its own methods are protected, so that every plain name is free in a user's subclass."""
    return block._describe(table, columns)


def bind_block(block: Covariates, schema: Schema, table: Table, compute: Compute, training: bool) -> "CovariateFactor":
    return block._bind(schema, table, compute, training)


class CovariateFactor(Factor):
    """A factor that can also describe, draw and fill in its columns."""

    logged_features: Sequence[int] = ()
    """Which entries of a profile are modelled on the log scale, and so can have very skewed draws."""
    adaptation_sweeps = 0
    """The sweeps that a learned prior takes to adapt. The search goes on splitting for at least that long."""

    @abstractmethod
    def profile(self, clusters: Tensors) -> Tensor:
        """`[..., features]`: level probabilities, or means in the user's units."""

    @abstractmethod
    def prior_mean_parameters(self, shared: Tensors, count: int) -> Tensors:
        """Parameters `[count, 1, ...]` whose expected values are those of a new cluster."""

    @abstractmethod
    def simulate(self, clusters: Tensors, rng: Rng) -> dict[str, Any]:
        """One row from each of `clusters` `[rows, 1, ...]`, by column, in the user's terms."""

    def expect(self, clusters: Tensors, weights: Tensor, rows: slice) -> Tensor:
        """Σ weight · E[feature | cluster, the row's other cells], `[rows, features]`."""
        return torch.einsum("ckn,ckf->nf", weights, self.profile(clusters))

    def best_values(self, expected: Tensor) -> dict[str, Any]:
        """By column, the value to fill in from `expected` `[rows, features]`."""
        return {column: values for (column, _), values in zip(self.features, expected.T.cpu().numpy(), strict=True)}
