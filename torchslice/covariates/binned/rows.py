"""The rows of binned columns. The sampler sees their levels, and the results see numbers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice.covariates.binned.bins import Bins, BinsSchema
from torchslice.covariates.categorical.rows import CategoricalRows, CategoricalSchema
from torchslice.covariates.rows import BlockRows
from torchslice.factor import Scorer
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng


class BinnedSchema(CategoricalSchema, total=False):
    """It has no `levels`, as the user's columns are numbers. `concentration` and `counts` follow those of `bins`."""

    bins: list[BinsSchema]


class BinnedRows(CategoricalRows):
    """The density of a cell within its level is the same in all clusters, and so counts as a Jacobian."""

    def __init__(self, schema: BinnedSchema, values: Tensor, compute: Compute) -> None:
        self.bins, means = [Bins(each) for each in schema["bins"]], [each["means"] for each in schema["bins"]]
        columns = list(zip(self.bins, values.detach().numpy().T, strict=True))
        encoded = [bins.encode(cells) for bins, cells in columns]
        codes = [torch.from_numpy(levels).short() for levels, _ in encoded]
        super().__init__(
            {"columns": schema["columns"], "levels": [[*range(len(each))] for each in means]}, codes, compute
        )
        self.name, self.features = "the Binned block", [(column, None) for column in self.columns]
        self.log_jacobian = compute.tensor(np.sum([log_densities for _, log_densities in encoded], axis=0))
        self.means = compute.tensor(np.concatenate(means))
        self.nudges: Tensor | None = None
        """`[rows, columns]`: zeros that carry the gradients of the cells within the training range, if wanted."""
        if values.requires_grad:
            tails = compute.tensor(np.stack([bins.tail_slopes(cells) for bins, cells in columns], 1))
            nudges = (values - values.detach()).where(~values.isnan(), 0.0).to(compute.device)
            self.nudges, self.log_jacobian = nudges * (tails == 0), self.log_jacobian + (nudges * tails).sum(1)

    def scorer(self, clusters: Tensors) -> Scorer:
        add, nudges = super().scorer(clusters), self.nudges
        if nudges is None:
            return add
        chances = super().profile(clusters).split(self.sizes, -1)
        slopes = torch.cat([bins.slopes(each) for bins, each in zip(self.bins, chances, strict=True)], -1)

        def add_with_slopes(rows: slice, out: Tensor) -> None:
            add(rows, out)
            indicators = self.packed.indicators(self.compute.arange(self.rows)[None, rows])[0]
            out += slopes.to(out.dtype) @ (indicators * self.by_level(nudges[rows])).T.to(out.dtype)

        return add_with_slopes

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
