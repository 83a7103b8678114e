"""An inactive block: its columns are described for each cluster, and have no say in any row's label.

The labels are sampled without the block, which is then fitted to them. That is a cut posterior (Plummer 2015):
p(labels | the other columns) p(the block's parameters | labels, its own columns). No chain carries those parameters
from one draw to the next, so a prior that would be learned stays where it starts.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchslice.covariates.base import CovariateFactor, Covariates, bind_block, describe_block
from torchslice.covariates.categorical.block import Categorical
from torchslice.covariates.categorical.dirichlet import DirichletFactor
from torchslice.covariates.priors import is_learned
from torchslice.data.table import Table
from torchslice.factor import FactorState
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, Tensors, map_tensors, take
from torchslice.numerics.random import Rng
from torchslice.schema import BlockSchema

_GIBBS_STEPS = 25
"""For a prior that is not conjugate, or missing cells under a full covariance. They start near the mode."""


def describe_inactive(block: Covariates, table: Table, columns: list[str]) -> BlockSchema:
    schema = describe_block(block, table, columns)
    schema.pop("histograms", None)  # the report's densities are those of the mixture itself
    schema["trace_suffix"] = ""
    if isinstance(block, Categorical) and is_learned(block.prior):
        modelled = cast(dict[str, Any], schema.get("modelled", schema))
        modelled["concentration"] = _at_frequencies(modelled["counts"], [len(each) for each in modelled["levels"]])
    return schema


def _at_frequencies(counts: list[int], sizes: list[int]) -> list[float]:
    """Dirichlet priors at each column's frequencies, worth √(2 · levels) rows.

    A flat prior would give every small cluster a large share of each rare level.
    """
    columns = np.split(np.array(counts) + 0.5, np.cumsum(sizes)[:-1])
    return np.concatenate([(2 * len(column)) ** 0.5 * column / column.sum() for column in columns]).tolist()


class InactiveBlock:
    """A block's factor, fitted to given labels. A draw stores the clusters' parameters."""

    def __init__(self, factor: CovariateFactor) -> None:
        self.factor = factor

    def fit(self, labels: Tensor, sizes: Tensor, rng: Rng) -> dict[str, Tensors]:
        """What a draw stores of the `clusters`, and the `shared` parameters."""
        factor, (chains, width) = self.factor, sizes.shape
        shared = factor.start(chains)
        conjugate = not (factor.nonconjugate or factor.imputer or (shared and not factor.hyperprior))
        nonconjugate = factor.sample_nonconjugate_prior(shared, chains, width, rng)
        shared |= factor.imputer.first_cells(chains, rng) if factor.imputer else {}
        part = FactorState(self._statistics(labels, width, shared), nonconjugate, shared)
        part = replace(part, clusters=factor.draw(part, rng)) if conjugate else self._settled(part, labels, sizes, rng)
        slots = factor.compute.arange(width).where(sizes > 0, 0)  # an empty slot's draw from the prior can overflow
        clusters = {name: take(value, slots).to(factor.compute.dtype) for name, value in part.clusters.items()}
        return {"clusters": clusters, "shared": part.stored_shared}

    def _statistics(self, labels: Tensor, width: int, shared: Tensors) -> Tensor:
        members = Members.of(self.factor.compute.arange(self.factor.rows), labels, width)
        return self.factor.sufficient_statistics(members, shared).reshape(len(labels), width, -1)

    def _settled(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorState:
        factor = self.factor
        part = part if factor.hyperprior else factor.init_at_mode(part, labels, sizes, rng)
        for step in range(_GIBBS_STEPS):
            if factor.imputer and step:
                shared = part.shared | factor.imputer.impute(part.clusters, labels, rng)
                part = FactorState(self._statistics(labels, sizes.shape[1], shared), part.clusters, shared)
            part = factor.update(part, labels, sizes, rng).part
        return part

    def drawn(self, stored: Tensors, rng: Rng) -> Tensors:
        """A draw of the parameters, from what `fit` stored of some clusters."""
        return stored

    def for_new_rows(self, stored: Tensors) -> Tensors:
        """Parameters in float64 under which a new row has, over the draws, its predictive distribution."""
        return map_tensors(Tensor.double, stored)


class _InactiveCounts(InactiveBlock):
    """A draw stores the counts of the levels. They are smaller, and integrate the probabilities out for a new row.

    Over many columns with rare levels, an average over a few drawn probabilities would fall far short of that density.
    """

    factor: DirichletFactor

    def fit(self, labels: Tensor, sizes: Tensor, rng: Rng) -> dict[str, Tensors]:
        narrow = torch.int16 if self.factor.rows < 2**15 else torch.int32
        return {"clusters": {"counts": self._statistics(labels, sizes.shape[1], {}).to(narrow)}, "shared": {}}

    def drawn(self, stored: Tensors, rng: Rng) -> Tensors:
        return map_tensors(Tensor.float, self.factor.draw(FactorState(stored["counts"].double(), {}, {}), rng))

    def for_new_rows(self, stored: Tensors) -> Tensors:
        posterior = stored["counts"] + self.factor.prior_given({}).concentration
        return {"log_probabilities": self.factor.data.normalise(posterior).log_()}


def bind_inactive(
    block: Covariates, schema: BlockSchema, table: Table, compute: Compute, training: bool
) -> InactiveBlock:
    factor = bind_block(block, schema, table, compute, training)
    has_counts = isinstance(factor, DirichletFactor) and not factor.hyperprior
    return _InactiveCounts(factor) if has_counts else InactiveBlock(factor)
