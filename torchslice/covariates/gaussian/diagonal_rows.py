"""Passes over the rows for a diagonal covariance. A missing cell drops out of the product."""

from typing import Any

import torch
from torch import Tensor

from torchslice.covariates.gaussian.rows import GaussianRows, two_normals
from torchslice.covariates.gaussian.schema import GaussianSchema
from torchslice.covariates.rows import Entropy
from torchslice.covariates.selection import Inclusion
from torchslice.factor import LaunchScorer, Scorer
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, Tensors, group_sums
from torchslice.numerics.logs import LOG_2PI
from torchslice.numerics.random import Rng
from torchslice.numerics.threads import threads_for


class DiagonalRows(GaussianRows):
    """The statistics are each column's Σx, Σx² and count, and `root` is a vector.

    A score is linear in those terms. Their sum cancels for a tight cluster, so it is in float64.
    """

    def __init__(self, schema: GaussianSchema, values: Tensor, compute: Compute) -> None:
        super().__init__(schema, values, compute)
        standard = self.standardise(values)
        present = self.observed if self.has_missing else self.observed[:, :1]
        self.terms = torch.cat([standard, standard.square(), present.double()], 1)
        self.width = self.terms.shape[1]
        self.free_parameters = 2 * self.dims
        self.max_launch_rows, self.scan_cost = 2**19 // self.width, self.dims / 4

    def cells(self, rows: slice) -> Tensor:
        return self.terms[rows, : self.dims]

    def moments(self, statistics: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The counts, sums and sums of squares. With no missing cells, one count serves all columns."""
        sums, squares, count = statistics.tensor_split([self.dims, 2 * self.dims], -1)
        return count, sums, squares

    def sufficient_statistics(self, members: Members, shared: Tensors) -> Tensor:
        total = self.compute.zeros(members.count, self.width)
        for some in members.chunks(self.compute, self.width):
            total += group_sums(self.terms.index_select(0, some.rows), some)
        return total

    def _coefficients(self, mean: Tensor, root: Tensor) -> Tensor:
        precision = root.square()
        constant = root.log() - 0.5 * (precision * mean.square() + LOG_2PI)
        of_count = constant if self.has_missing else constant.sum(-1, keepdim=True)
        return torch.cat([precision * mean, -0.5 * precision, of_count], -1)

    def scorer(self, clusters: Tensors) -> Scorer:
        coefficients = self._coefficients(clusters["mean"], clusters["root"]).flatten(0, 1)

        def add(rows: slice, out: Tensor) -> None:
            with threads_for(out.numel() * self.width / 8):  # a matrix product takes eight numbers at a time
                out.flatten(0, 1).add_((coefficients @ self.terms[rows].T).to(out.dtype))

        return add

    def launch_scorer(
        self, rows: Tensor, fitted: int, shared: Tensors, thorough: bool, inclusion: Inclusion | None = None
    ) -> LaunchScorer:
        sample = self.terms[rows[:, :fitted]]

        def contrast(weights: Tensor, count: int, coarse: bool) -> Tensor:
            statistics = weights.double() @ sample
            mean, variance = two_normals(*self.moments(statistics), pooled=coarse, floor=self.launch_floor)
            if inclusion and not coarse:  # each column is shrunk towards its baseline
                chances = inclusion(statistics)
                mean, variance = mean * chances, 1 + chances * (variance - 1)
            both = self._coefficients(mean, variance.rsqrt())
            difference = both[:, 0] - both[:, 1]
            if count > fitted:  # one product with the whole table is quicker than gathering rows
                return (difference @ self.terms.T).gather(1, rows).to(weights.dtype)
            return (difference[:, None] @ sample.mT)[:, 0].to(weights.dtype)

        return contrast

    def coordinates(self, rows: Tensor) -> Tensor:
        """Each cell and its size, as clusters differ in their spread too."""
        cells = self.terms[rows, : self.dims].to(self.compute.dtype).where(self.observed[rows], torch.nan)
        return torch.cat([cells, cells.abs()], 1)

    def simulate(self, clusters: Tensors, rng: Rng) -> dict[str, Any]:
        mean, root = clusters["mean"][:, 0], clusters["root"][:, 0]
        return self.best_values(self.profile({"mean": mean + rng.normal(*mean.shape) / root}))

    def cluster_moments(self, clusters: Tensors) -> Tensor:
        """The means, and then the mean squares."""
        mean = clusters["mean"]
        return torch.cat([mean, mean.square() + clusters["root"].square().reciprocal()], -1)

    def entropy(self, moments: Tensor, shares: Tensor) -> Entropy:
        """Under the variances pooled within clusters. `FullRows.entropy` says why."""
        mean, second = moments.tensor_split(2, 1)
        variance = (shares @ (second - mean.square())).clamp_min(1e-12)
        return lambda values: -(values[..., : self.dims].square() / variance).sum(-1) / 2
