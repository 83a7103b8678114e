"""The public base class of a user's own conjugate block, and the factor that runs it."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchslice.covariates.base import CovariateFactor, Covariates
from torchslice.covariates.user_tensors import on_device
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.factor import FactorState, LaunchScorer, Schema, Scorer
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, Tensors, group_sums
from torchslice.numerics.random import Rng

_MAX_LAUNCH_NUMBERS = 2**17
"""A split proposal is fitted to at most this many statistics, so that its cost does not grow with the table."""
_CHUNK_NUMBERS = 2**19
"""A quarter of the usual chunk, since a user's `log_prob` makes several temporary tensors of this size."""


@dataclass(frozen=True, eq=False)
class Block(Covariates):
    """The base class for a covariate block of your own.

    Subclass it for numeric columns that are independent within a cluster, each under a conjugate
    prior, and write the four methods. The block then works in every scheme and every result.

    The methods get float64 tensors in the data's own units, with any leading axes. Missing cells are
    left out for you. Tensors that the block keeps as attributes are moved to the device of the
    computation. Make any others from the arguments, as in `x.new_tensor(...)`.

    Args:
        columns: The name of a column, a pattern such as `"visits_*"`, or a list of either.

    Example:
        Counts that are Poisson within a cluster, with a Gamma(1, 1) prior on each rate:

        >>> import pyro.distributions as dist
        >>> import torch
        >>> import torchslice as ts
        >>> class Counts(ts.Block):
        ...     def statistics(self, x):
        ...         return torch.stack([torch.ones_like(x), x, (x + 1).lgamma()], -1)
        ...     def log_marginal(self, statistics):
        ...         cells, total, log_factorials = statistics.unbind(-1)
        ...         return (1 + total).lgamma() - (1 + total) * (1 + cells).log() - log_factorials
        ...     def posterior(self, statistics):
        ...         return dist.Gamma(1 + statistics[..., 1], 1 + statistics[..., 0])
        ...     def likelihood(self, parameters):
        ...         return dist.Poisson(parameters)
        >>> ts.fit(ts.Model(Counts("visits")), {"visits": [0, 1, 0, 9, 12]}, warmup=5, draws=10)
        <Posterior: 4 chains of 10 draws, 5 rows>
    """

    @abstractmethod
    def statistics(self, x: Tensor) -> Tensor:
        """The sufficient statistics of each cell, which are summed over the rows of a cluster.

        Args:
            x: The cells, `[..., columns]`.

        Returns:
            S statistics for each cell, `[..., columns, S]`. One of them is usually 1, to count the cells.
        """

    @abstractmethod
    def log_marginal(self, statistics: Tensor) -> Tensor:
        """The log likelihood of a cluster's cells, with the parameters integrated out under their prior.

        Args:
            statistics: The sums of the cells' statistics, `[..., columns, S]`.

        Returns:
            The log marginal likelihood of each column, `[..., columns]`, with all its constants.
            It must be 0 where the statistics are all 0.
        """

    @abstractmethod
    def posterior(self, statistics: Tensor) -> Distribution:
        """The posterior of a cluster's parameters, given its cells.

        Args:
            statistics: The sums of the cells' statistics, `[..., columns, S]`. Zeros give the prior.

        Returns:
            A distribution whose draws are `[..., columns]`, or `[..., columns, P]` for P parameters.
        """

    @abstractmethod
    def likelihood(self, parameters: Tensor) -> Distribution:
        """The distribution of a cell, given its cluster's parameters.

        Args:
            parameters: Draws from `posterior`, `[..., columns]` or `[..., columns, P]`.

        Returns:
            A distribution with batch shape `[..., columns]`. Profiles and imputation report its mean.
        """

    def _describe(self, table: Table, columns: list[str]) -> Schema:
        # A missing cell is given its column's median, so that the user's methods see only valid values.
        # Its terms are then dropped.
        filler = table.numbers(columns).nanmedian(0).values.nan_to_num(1.0)
        return {"columns": columns, "filler": filler.tolist()}

    def _bind(self, schema: Schema, table: Table, compute: Compute, training: bool) -> "_CustomFactor":
        return _CustomFactor(
            on_device(self, compute.device), schema, table.numbers(schema["columns"], compute.device), compute
        )


class _CustomFactor(CovariateFactor):
    """A user's block, bound to the rows of a table."""

    def __init__(self, block: Block, schema: Schema, values: Tensor, compute: Compute) -> None:
        super().__init__(compute, len(values))
        self.block, self.name = block, f"the {type(block).__name__} block"
        self.features = [(column, None) for column in schema["columns"]]
        self.observed = ~values.isnan()
        self.values = torch.where(self.observed, values, compute.tensor(schema["filler"]))
        terms = block.statistics(self.values)
        if terms.dim() != 3 or terms.shape[:2] != values.shape:
            raise InputError(f"statistics of {self.name} must be [rows, columns, S], not {list(terms.shape)}.")
        if not bool(terms.isfinite().all()):
            row, column, _ = (~terms.isfinite()).nonzero()[0].tolist()
            raise InputError(
                f"{self.name} has no finite statistics for {values[row, column].item():g}, "
                f"in row {row + 1} of column {schema['columns'][column]!r}."
            )
        self.shape = terms.shape[1:]
        self.terms = (terms.double() * self.observed[..., None]).flatten(1)
        self.width = self.terms.shape[1]
        self.free_parameters = block.posterior(compute.zeros(*self.shape)).event_shape.numel() * values.shape[1]
        self.max_launch_rows = _MAX_LAUNCH_NUMBERS // self.width

    def sufficient_statistics(self, members: Members, shared: Tensors) -> Tensor:
        return group_sums(self.terms.index_select(0, members.rows), members)

    def log_marginal(self, statistics: Tensor, shared: Tensors) -> Tensor:
        return self.block.log_marginal(statistics.unflatten(-1, self.shape)).sum(-1)

    def draw(self, part: FactorState, rng: Rng) -> Tensors:
        return {"parameters": rng.sample(self.block.posterior(part.statistics.unflatten(-1, self.shape)))}

    def _log_likelihood(self, parameters: Tensor, values: Tensor, observed: Tensor) -> Tensor:
        cells = self.block.likelihood(parameters[:, :, None]).log_prob(values)
        return torch.where(observed, cells, 0.0).sum(-1).to(self.compute.dtype)

    def scorer(self, clusters: Tensors, shared: Tensors) -> Scorer:
        parameters = clusters["parameters"]

        def add(rows: slice, out: Tensor) -> None:
            values, observed = self.values[rows], self.observed[rows]
            for piece in self.compute.chunks(len(values), parameters.numel(), _CHUNK_NUMBERS):
                out[..., piece].add_(self._log_likelihood(parameters, values[piece], observed[piece]))

        return add

    @cached_property
    def _prior_predictive(self) -> Tensor:
        return self.log_marginal(self.terms[None], {}).to(self.compute.dtype)

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        return self._prior_predictive[:, rows]

    def launch_scorer(self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng) -> LaunchScorer:
        terms, values, observed = self.terms[rows[:, :fitted]], self.values[rows][:, None], self.observed[rows][:, None]

        def contrast(weights: Tensor, count: int, coarse: bool) -> Tensor:
            parameters = self.draw(FactorState(weights.double() @ terms, {}, {}), rng)["parameters"]
            scores = self._log_likelihood(parameters, values[:, :, :count], observed[:, :, :count])
            return scores[:, 0] - scores[:, 1]

        return contrast

    def profile(self, clusters: Tensors) -> Tensor:
        return self.block.likelihood(clusters["parameters"]).mean

    def prior_mean_parameters(self, shared: Tensors, count: int) -> Tensors:
        return {"parameters": self.block.posterior(self.compute.zeros(count, 1, *self.shape)).mean}

    def simulate(self, clusters: Tensors, rng: Rng) -> dict[str, Any]:
        return self.best_values(rng.sample(self.block.likelihood(clusters["parameters"][:, 0])))
