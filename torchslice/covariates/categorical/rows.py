"""Passes over the rows of categorical columns. All levels of all columns lie along one axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice.covariates.base import CovariateFactor
from torchslice.factor import Schema, Scorer
from torchslice.kernels.packing import PackedCodes
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, Tensors, sum_by
from torchslice.numerics.random import Rng


class CategoricalRows(CovariateFactor):
    """A cluster's statistics are its counts of each level, and its parameters are their `log_probabilities`."""

    def __init__(self, schema: Schema, codes: Sequence[Tensor], compute: Compute) -> None:
        super().__init__(compute, len(codes[0]))
        self.name = "the Categorical block"
        self.columns, self.levels = schema["columns"], schema["levels"]
        self.features = [
            (name, level) for name, levels in zip(self.columns, self.levels, strict=True) for level in levels
        ]
        self.sizes = [len(levels) for levels in self.levels]
        self.width = sum(self.sizes)
        self.free_parameters = self.width - len(self.sizes)
        self.max_launch_rows = 2**19 // self.width
        self.packed = PackedCodes(codes, self.sizes, compute)
        self.column_of = torch.as_tensor(np.repeat(range(len(self.sizes)), self.sizes), device=compute.device)

    def _by_column(self, values: Tensor) -> Tensor:
        return sum_by(values, self.column_of, len(self.sizes))

    def _spread(self, values: Tensor) -> Tensor:
        return values.gather(-1, self.column_of.expand(*values.shape[:-1], -1))

    def _normalise(self, weights: Tensor) -> Tensor:
        return weights / self._spread(self._by_column(weights))

    def slot_bytes(self) -> int:
        return super().slot_bytes() + 8 * len(self.packed.meanings)

    def sufficient_statistics(self, members: Members, shared: Tensors) -> Tensor:
        return self.packed.count(members)

    def scorer(self, clusters: Tensors, shared: Tensors) -> Scorer:
        add = self.packed.adder(clusters["log_probabilities"].flatten(0, 1))
        return lambda rows, out: add(rows, out.flatten(0, 1))

    def coordinates(self, rows: Tensor) -> Tensor:
        hot = self.packed.indicators(rows[None])[0]
        return hot / self._spread(self._by_column(hot))

    def profile(self, clusters: Tensors) -> Tensor:
        return clusters["log_probabilities"].exp()

    def _decode(self, indices: list[Tensor]) -> dict[str, Any]:
        entries = zip(self.columns, self.levels, indices, strict=True)
        return {column: np.array(levels, dtype=object)[index.cpu().numpy()] for column, levels, index in entries}

    def simulate(self, clusters: Tensors, rng: Rng) -> dict[str, Any]:
        return self._decode([rng.choose(logs) for logs in clusters["log_probabilities"][:, 0].split(self.sizes, -1)])

    def best_values(self, expected: Tensor) -> dict[str, Any]:
        return self._decode([chances.argmax(-1) for chances in expected.split(self.sizes, -1)])
