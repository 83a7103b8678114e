"""The rows of binned columns. The sampler sees their levels, and the results see numbers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice.covariates.binned.bins import Bins, BinsSchema
from torchslice.covariates.categorical.rows import CategoricalRows, CategoricalSchema
from torchslice.covariates.rows import BlockRows
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng


class BinnedSchema(CategoricalSchema, total=False):
    """It has no `levels`, as the user's columns are numbers. `concentration` and `counts` follow those of `bins`."""

    bins: list[BinsSchema]


class BinnedRows(CategoricalRows):
    """The density of a cell within its level is the same in all clusters, and so counts as a Jacobian."""

    def __init__(self, schema: BinnedSchema, values: np.ndarray, compute: Compute) -> None:
        self.bins, means = [Bins(each) for each in schema["bins"]], [each["means"] for each in schema["bins"]]
        encoded = [bins.encode(cells) for bins, cells in zip(self.bins, values.T, strict=True)]
        codes = [torch.from_numpy(levels).short() for levels, _ in encoded]
        super().__init__(
            {"columns": schema["columns"], "levels": [[*range(len(each))] for each in means]}, codes, compute
        )
        self.name, self.features = "the Binned block", [(column, None) for column in self.columns]
        self.log_jacobian = compute.tensor(np.sum([log_densities for _, log_densities in encoded], axis=0))
        self.means = compute.tensor(np.concatenate(means))

    def profile(self, clusters: Tensors) -> Tensor:
        return self.by_column(super().profile(clusters) * self.means)

    def cluster_moments(self, clusters: Tensors) -> Tensor:
        return super().profile(clusters)

    def simulate(self, clusters: Tensors, rng: Rng) -> dict[str, Any]:
        columns = zip(self.columns, self.bins, clusters["log_probabilities"][:, 0].split(self.sizes, -1), strict=True)
        return {
            column: bins.draw(rng.choose(logs).cpu().numpy(), rng.uniform(len(logs)).cpu().numpy())
            for column, bins, logs in columns
        }

    def best_values(self, expected: Tensor) -> dict[str, Any]:
        return BlockRows.best_values(self, expected)
