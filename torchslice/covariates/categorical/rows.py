"""Passes over the rows of categorical columns. All levels of all columns lie along one axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice.covariates.rows import BlockRows, Entropy
from torchslice.data.values import Level
from torchslice.factor import Scorer
from torchslice.kernels.packing import PackedCodes
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, Tensors, sum_by
from torchslice.numerics.random import Rng
from torchslice.schema import BlockSchema


class CategoricalSchema(BlockSchema, total=False):
    concentration: list[float]  # of the Dirichlet prior, or where a learned one starts, for each level of each column
    counts: list[int]  # the training rows at each of those levels
    members: list[list[int]]  # under `joint`, the places among `columns` of those that form each `modelled` column
    combinations: list[list[list[int]]]  # and their codes at each of its levels


def level_features(schema: BlockSchema) -> list[tuple[str, Level | None]]:
    return [(name, level) for name, levels in zip(schema["columns"], schema["levels"], strict=True) for level in levels]


class CategoricalRows(BlockRows):
    """A cluster's statistics are its counts of each level, and its parameters are their `log_probabilities`."""

    def __init__(self, schema: BlockSchema, codes: Sequence[Tensor], compute: Compute) -> None:
        super().__init__(schema["columns"], len(codes[0]), compute)
        self.name, self.levels = "the Categorical block", schema["levels"]
        self.features = level_features(schema)
        self.sizes = [len(levels) for levels in self.levels]
        self.width = sum(self.sizes)
        self.free_parameters = self.width - len(self.sizes)
        self.max_launch_rows, self.scan_cost = 2**19 // self.width, len(self.sizes) / 4
        self.packed = PackedCodes(codes, self.sizes, compute)
        self.column_of = torch.as_tensor(np.repeat(range(len(self.sizes)), self.sizes), device=compute.device)
        self.starts = torch.tensor(self.packed.starts, device=compute.device)
        """`[columns + 1]`: where each column's levels begin."""

    def by_column(self, values: Tensor) -> Tensor:
        """Sums over each column's levels."""
        return sum_by(values, self.column_of, len(self.sizes))

    def by_level(self, values: Tensor) -> Tensor:
        """Each column's value, repeated for its levels."""
        return values.gather(-1, self.column_of.expand(*values.shape[:-1], -1))

    def normalise(self, weights: Tensor) -> Tensor:
        return weights / self.by_level(self.by_column(weights))

    def column_maxima(self, values: Tensor) -> Tensor:
        top = values.new_zeros(*values.shape[:-1], len(self.sizes))
        return top.scatter_reduce_(-1, self.column_of.expand_as(values), values, "amax", include_self=False)

    def log_normalise(self, logs: Tensor) -> Tensor:
        logs = logs - self.by_level(self.column_maxima(logs))
        return logs - self.by_level(self.by_column(logs.exp()).log_())

    def sufficient_statistics(self, members: Members, shared: Tensors) -> Tensor:
        return self.packed.count_levels(members)

    def scorer(self, clusters: Tensors) -> Scorer:
        add = self.packed.lookup_pass(clusters["log_probabilities"].flatten(0, 1))
        return lambda rows, out: add(rows, out.flatten(0, 1))

    def coordinates(self, rows: Tensor) -> Tensor:
        indicators = self.packed.indicators(rows[None])[0]
        return indicators / self.by_level(self.by_column(indicators)) if self.packed.has_missing else indicators

    def profile(self, clusters: Tensors) -> Tensor:
        return clusters["log_probabilities"].exp()

    def entropy(self, moments: Tensor, shares: Tensor) -> Entropy:
        """The cost of joining two clusters is then their Jensen-Shannon divergence, weighted by rows."""
        return lambda values: torch.special.entr(values).sum(-1)

    def _decode(self, indices: list[Tensor]) -> dict[str, Any]:
        entries = zip(self.columns, self.levels, indices, strict=True)
        return {column: np.array(levels, dtype=object)[index.cpu().numpy()] for column, levels, index in entries}

    def simulate(self, clusters: Tensors, rng: Rng) -> dict[str, Any]:
        return self._decode([rng.choose(logs) for logs in clusters["log_probabilities"][:, 0].split(self.sizes, -1)])

    def best_values(self, expected: Tensor) -> dict[str, Any]:
        return self._decode([chances.argmax(-1) for chances in expected.split(self.sizes, -1)])
