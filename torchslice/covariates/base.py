"""What every covariate block has."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import torch
from torch import Tensor

from torchslice.covariates.activity import Active, TakesActive
from torchslice.covariates.priors import LearnedPrior, Prior
from torchslice.covariates.regressors import Regressor, columns_as_regressors
from torchslice.covariates.rows import BlockRows
from torchslice.data.table import Table
from torchslice.errors import InputError, listing, true_or_false
from torchslice.factor import FactorState, Learning, Scorer, SplitSets, Splittable
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, Tensors, take
from torchslice.numerics.last_result import LastResult
from torchslice.numerics.random import Rng
from torchslice.schema import BlockSchema

Rows = TypeVar("Rows", bound=BlockRows)


def column_names(what: str, columns: object) -> tuple[str, ...]:
    """One name, or any collection of names, as a tuple."""
    names = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if any(isinstance(name, bool) or not isinstance(name, str | int) for name in names):
        raise InputError(f"{what} must be a column's name or a list of names, not {columns!r}.")
    return tuple(sorted(map(str, names)) if isinstance(columns, set | frozenset) else map(str, names))


def check_by_column(option: object, check: Callable[[Any], Any]) -> Any:
    """Apply `check` to an option that is one value, or to each value of a mapping."""
    return {str(name): check(value) for name, value in option.items()} if isinstance(option, Mapping) else check(option)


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


@dataclass(frozen=True)
class Traits:
    """What a block says of itself, for the model's description and its traces' names. A family has other `Traits`."""

    words: Sequence[str] = ()
    """Short phrases, such as "full covariance"."""
    options: Mapping[str, object] | None = None
    """The options that the description spells out where they are set."""
    learned: object = None
    """None under a fixed prior. Otherwise a key that is equal for blocks whose priors' traces have the same names."""
    select: bool | str = False


@dataclass(frozen=True, eq=False)
class Covariates(ABC, metaclass=TakesActive):
    """The description of a block: its columns and priors, and no data."""

    columns: str | Sequence[str]
    _forms_clusters: bool = field(default=True, kw_only=True, repr=False, metadata={"argument": "active"})
    if TYPE_CHECKING:
        active: bool = field(default=True, kw_only=True)
    else:
        active = Active()

    def __post_init__(self) -> None:
        true_or_false("active", self._forms_clusters)
        object.__setattr__(self, "columns", column_names("columns", self.columns))
        if not self.columns:
            raise InputError(f"A {type(self).__name__} block needs at least one column.")

    def _traits(self) -> Traits:
        return Traits()

    def _when_inactive(self) -> dict[str, object]:
        """The options that the block is modelled with in place of its own, if it is inactive."""
        return {}

    @abstractmethod
    def _describe(self, table: Table, columns: list[str]) -> BlockSchema:
        """Learn from the training table what does not change afterwards."""

    @abstractmethod
    def _bind(self, schema: Any, table: Table, compute: Compute, training: bool) -> "CovariateFactor":
        """Encode the rows of any table. `schema` is what `_describe` gave."""

    def _regressors(self, schema: Any, table: Table, columns: list[str]) -> list[Regressor]:
        """What has a main effect in any table, where the outcome asks for these of the block's `columns`."""
        return columns_as_regressors(schema, table, columns)


def is_active(block: Covariates) -> bool:
    """Whether the block helps to form the clusters. In a user's subclass, `block.active` may mean something else."""
    return block._forms_clusters


def _as_modelled(block: Covariates) -> Covariates:
    if is_active(block):
        return block
    twin = copy.copy(block)
    vars(twin).update(block._when_inactive())
    return twin


def describe_block(block: Covariates, table: Table, columns: list[str]) -> BlockSchema:
    """The block's schema. Its own methods are protected, so that every plain name is free in a user's subclass."""
    return _as_modelled(block)._describe(table, columns)


def regressors_of(block: Covariates, schema: BlockSchema, table: Table, columns: list[str]) -> list[Regressor]:
    return block._regressors(schema, table, columns)


def traits_of(block: Covariates) -> Traits:
    traits = _as_modelled(block)._traits()
    return traits if is_active(block) else replace(traits, words=("inactive", *traits.words), learned=None)


def bind_block(
    block: Covariates, schema: BlockSchema, table: Table, compute: Compute, training: bool
) -> "CovariateFactor":
    return _as_modelled(block)._bind(schema, table, compute, training)


class CovariateFactor(Learning, Splittable, Generic[Rows, Prior]):
    """A block bound to a table: its rows, as `data`, under a prior. A subclass writes what depends on both.

    `hyperprior` is the `prior` if that is a `LearnedPrior`, and otherwise None. `prior_given` serves both kinds.
    """

    def __init__(self, data: Rows, prior: Prior | LearnedPrior[Prior]) -> None:
        super().__init__(data.compute, data.rows)
        self.data, self.prior = data, prior
        self.hyperprior: LearnedPrior[Prior] | None = prior if isinstance(prior, LearnedPrior) else None
        self.adaptation_sweeps = self.hyperprior.adaptation_sweeps if self.hyperprior else 0
        self.name, self.features, self.log_jacobian = data.name, data.features, data.log_jacobian
        self.width, self.imputer, self.scan_cost = data.width, data.imputer, data.scan_cost
        self.free_parameters, self.max_launch_rows = data.free_parameters, data.max_launch_rows
        self._last_prior_predictive: LastResult[Tensor] = LastResult()

    def prior_given(self, shared: Tensors) -> Prior:
        return self.prior.given(shared) if isinstance(self.prior, LearnedPrior) else self.prior

    @abstractmethod
    def prior_mean_parameters(self, shared: Tensors, count: int) -> Tensors:
        """Parameters `[count, 1, ...]` whose expected values are those of a new cluster."""

    def sufficient_statistics(self, members: Members, shared: Tensors) -> Tensor:
        return self.data.sufficient_statistics(members, shared)

    def scorer(self, clusters: Tensors, shared: Tensors) -> Scorer:
        return self.data.scorer(clusters)

    def coordinates(self, rows: Tensor) -> Tensor | None:
        return self.data.coordinates(rows)

    def log_importance_weight(self, sets: SplitSets, part: FactorState, rng: Rng) -> tuple[Tensor, Tensors]:
        return self.log_marginal(part.statistics, part.shared), {}

    def log_merge_gain(self, part: FactorState, sizes: Tensor, slot: Tensor) -> Tensor:
        both = torch.cat([part.statistics, part.statistics + take(part.statistics, slot)], 1)
        apart, joined = self.log_marginal(both, part.shared).chunk(2, 1)
        return joined - apart - apart.gather(1, slot)

    def start(self, chains: int) -> Tensors:
        return self.hyperprior.start(chains) if self.hyperprior else {}

    def init_at_mode(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorState:
        return self.hyperprior.init_at_mode(part, sizes, rng) if self.hyperprior else part

    def sample_hyperparameters(self, part: FactorState, sizes: Tensor, rng: Rng, step: int) -> tuple[Tensors, Tensors]:
        if self.hyperprior and self.hyperprior.is_due(step):
            return self.hyperprior.sample(part, sizes, rng, step)
        return part.shared, {}

    def neutral_hyperparameters(self, shared: Tensors) -> Tensors:
        return self.hyperprior.neutral(shared) if self.hyperprior else shared

    def fit_hyperparameters(self, statistics: Tensor, shared: Tensors) -> tuple[Tensors, Tensor]:
        if self.hyperprior:
            return self.hyperprior.fit(statistics, shared)
        return shared, self.compute.zeros(len(statistics))

    def trace(self, shared: Tensors) -> Tensors:
        return self.hyperprior.trace(shared) if self.hyperprior else {}
