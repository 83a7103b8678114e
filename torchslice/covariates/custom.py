"""The public base class of a user's own conjugate block, and the factor that runs it."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchslice.covariates.base import CovariateFactor, Covariates
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.factor import FactorState, LaunchScorer, Schema, Scorer
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, Tensors, group_sums
from torchslice.numerics.random import Rng


@dataclass(frozen=True, eq=False)
class Block(Covariates):
    """Subclass this for numeric columns that are independent within a cluster, under a conjugate prior.

    All tensors are float64, in the data's own units, with any leading axes. A missing cell is
    dropped for you. The block then runs in every scheme, in split-merge and in all predictions.
    """

    @abstractmethod
    def statistics(self, x: Tensor) -> Tensor:
        """The additive sufficient statistics of each cell: `[..., columns]` to `[..., columns, S]`."""

    @abstractmethod
    def log_marginal(self, statistics: Tensor) -> Tensor:
        """The log marginal likelihood `[..., columns]` of the cells behind summed statistics."""

    @abstractmethod
    def posterior(self, statistics: Tensor) -> Distribution:
        """The posterior of the parameters, whose draws are `[..., columns]` or `[..., columns, P]`."""

    @abstractmethod
    def likelihood(self, parameters: Tensor) -> Distribution:
        """The distribution of a cell given such draws, with batch shape `[..., columns]`."""

    def _describe(self, table: Table, columns: list[str]) -> Schema:
        # Any observed value will do in a missing cell, whose terms are then dropped.
        filler = table.numbers(columns).nanmedian(0).values.nan_to_num(1.0)
        return {"columns": columns, "filler": filler.tolist()}

    def _bind(self, schema: Schema, table: Table, compute: Compute, training: bool) -> "_CustomFactor":
        return _CustomFactor(self, schema, table.numbers(schema["columns"], compute.device), compute)


class _CustomFactor(CovariateFactor):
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
        self.max_launch_rows = 2**17 // self.width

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
            for piece in self.compute.chunks(len(values), parameters.numel(), 2**19):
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
