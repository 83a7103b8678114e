"""What runs a user's own block. Here `block` is a `Block` of `custom.py`, with any hyperparameters as attributes."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to

from torchslice.covariates.base import CovariateFactor
from torchslice.covariates.continuous_selection import log_uniform_between
from torchslice.covariates.priors import LearnedPrior
from torchslice.covariates.rows import BlockRows
from torchslice.errors import InputError
from torchslice.factor import FactorState, LaunchScorer, Scorer, acceptance_counts
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, Tensors, group_sums
from torchslice.numerics.priors import central_value, log_density, rebuild
from torchslice.numerics.random import Rng
from torchslice.schema import BlockSchema

_MAX_LAUNCH_NUMBERS = 2**17
"""A split proposal is fitted to at most this many statistics, so that its cost does not grow with the table."""
_CHUNK_NUMBERS = 2**19
"""A quarter of the usual chunk, since a user's `log_prob` makes several temporary tensors of this size."""
_STEP_SDS = (0.03, 3.0)
"""The range of the sd of a hyperparameter's step. Nothing is known of its posterior, so each sd is random."""
_TAKEN_NAMES = ("columns", "relevance", "beta")
"""The block's own field, and the traces that the results take to be vectors."""


class CustomRows(BlockRows):
    def __init__(self, block: Any, prior: Any, schema: BlockSchema, values: Tensor, compute: Compute) -> None:
        """`prior` is the block with any hyperparameters. The rows must not depend on those, so `block` has none."""
        super().__init__(schema["columns"], len(values), compute)
        self.likelihood, self.name = block.likelihood, f"the {type(block).__name__} block"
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
        self.free_parameters = prior.posterior(compute.zeros(*self.shape)).event_shape.numel() * values.shape[1]
        self.max_launch_rows, self.scan_cost = _MAX_LAUNCH_NUMBERS // self.width, self.width / 8

    def sufficient_statistics(self, members: Members, shared: Tensors) -> Tensor:
        return group_sums(self.terms.index_select(0, members.rows), members)

    def log_likelihood(self, parameters: Tensor, values: Tensor, observed: Tensor) -> Tensor:
        cells = self.likelihood(parameters[:, :, None]).log_prob(values)
        return torch.where(observed, cells, 0.0).sum(-1).to(self.compute.dtype)

    def scorer(self, clusters: Tensors) -> Scorer:
        parameters = clusters["parameters"]

        def add(rows: slice, out: Tensor) -> None:
            values, observed = self.values[rows], self.observed[rows]
            for chunk in self.compute.chunks(len(values), parameters.numel(), _CHUNK_NUMBERS):
                out[..., chunk].add_(self.log_likelihood(parameters, values[chunk], observed[chunk]))

        return add

    def profile(self, clusters: Tensors) -> Tensor:
        return self.likelihood(clusters["parameters"]).mean

    def simulate(self, clusters: Tensors, rng: Rng) -> dict[str, Any]:
        return self.best_values(rng.sample(self.likelihood(clusters["parameters"][:, 0])))


class LearnedCustom(LearnedPrior[Any]):
    """A random walk on each hyperparameter in turn, transformed to the whole line."""

    def __init__(self, block: Any, priors: Mapping[str, Distribution], schema: BlockSchema, compute: Compute) -> None:
        for name, prior in priors.items():
            is_scalar = isinstance(prior, Distribution) and not prior.batch_shape and not prior.event_shape
            if not is_scalar or getattr(prior.support, "is_discrete", True):
                raise InputError(f"The hyperprior of {name!r} must be a continuous distribution of one number.")
            if name.startswith("_") or name in _TAKEN_NAMES:
                raise InputError(f"A hyperparameter cannot be named {name!r}, as it is stored and traced by its name.")
        self.block, self.device, self.suffix = block, compute.device, schema["trace_suffix"]
        self.columns = len(schema["columns"])
        self.priors = {name: rebuild(prior, compute.device) for name, prior in priors.items()}

    def given(self, shared: Tensors) -> Any:
        block = copy.copy(self.block)
        vars(block).update({name: shared[name][:, None, None] for name in self.priors})
        return block

    def start(self, chains: int) -> Tensors:
        return {name: central_value(prior, self.device).repeat(chains) for name, prior in self.priors.items()}

    def sample(self, part: FactorState, sizes: Tensor, rng: Rng, step: int) -> tuple[Tensors, Tensors]:
        statistics, shared, moves = part.statistics.unflatten(-1, (self.columns, -1)), part.shared, {}
        for name, prior in self.priors.items():
            to_support = biject_to(prior.support)
            free = to_support.inv(shared[name])
            sd = log_uniform_between(*_STEP_SDS, free, rng)
            points = torch.stack([free + sd * rng.normal(len(free)), free])
            values = to_support(points)
            marginals = [self.given(shared | {name: value}).log_marginal(statistics).sum((1, 2)) for value in values]
            log_jacobian = to_support.log_abs_det_jacobian(points, values)
            target = torch.stack(marginals) + log_density(prior, values) + log_jacobian
            accepted = rng.accept(target[0] - target[1])
            shared = shared | {name: values[0].where(accepted, shared[name])}
            moves[name + self.suffix] = acceptance_counts(accepted)
        return shared, moves

    def trace(self, shared: Tensors) -> Tensors:
        return {name + self.suffix: shared[name] for name in self.priors}


class CustomFactor(CovariateFactor[CustomRows, Any]):
    def log_marginal(self, statistics: Tensor, shared: Tensors) -> Tensor:
        return self.prior_given(shared).log_marginal(statistics.unflatten(-1, self.data.shape)).sum(-1)

    def draw(self, part: FactorState, rng: Rng) -> Tensors:
        posterior = self.prior_given(part.shared).posterior(part.statistics.unflatten(-1, self.data.shape))
        return {"parameters": rng.sample(posterior)}

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        def score(rows: slice) -> Tensor:
            return self.log_marginal(self.data.terms[None, rows], shared).to(self.compute.dtype)

        return score(rows) if self.hyperprior else self._last_prior_predictive.of(lambda: score(slice(None)))[:, rows]

    def launch_scorer(self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng, thorough: bool) -> LaunchScorer:
        data = self.data
        terms, values, observed = data.terms[rows[:, :fitted]], data.values[rows][:, None], data.observed[rows][:, None]

        def contrast(weights: Tensor, count: int, coarse: bool) -> Tensor:
            parameters = self.draw(FactorState(weights.double() @ terms, {}, shared), rng)["parameters"]
            scores = data.log_likelihood(parameters, values[:, :, :count], observed[:, :, :count])
            return scores[:, 0] - scores[:, 1]

        return contrast

    def prior_mean_parameters(self, shared: Tensors, count: int) -> Tensors:
        return {"parameters": self.prior_given(shared).posterior(self.compute.zeros(count, 1, *self.data.shape)).mean}
