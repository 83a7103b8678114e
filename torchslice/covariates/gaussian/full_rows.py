"""Passes over the rows for a full covariance."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchslice.covariates.gaussian.rows import GaussianRows, two_normals
from torchslice.covariates.gaussian.schema import GaussianSchema
from torchslice.covariates.rows import Entropy
from torchslice.factor import LOG_IMPUTED, Imputer, LaunchScorer, Scorer
from torchslice.kernels.distances import whitening
from torchslice.kernels.forms import COMPLETED
from torchslice.kernels.gaussian import GaussianDensities, GaussianScorer, sum_moments
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, Tensors
from torchslice.numerics.linalg import cholesky, condition, invert, log_diagonal, matmul, solve, solve_vector
from torchslice.numerics.random import Rng

_RIDGE = 0.25
"""A ridge on a thorough launch's pooled scatter matrix, worth this many rows. It keeps the matrix nonsingular."""


class FullRows(GaussianRows, Imputer):
    """The statistics are Σ [1, x][1, x]ᵀ, and `root` is lower triangular.

    Labels are drawn with the missing cells integrated out. Those cells are then drawn, and every
    other move conditions on them.
    """

    def __init__(self, schema: GaussianSchema, values: Tensor, compute: Compute) -> None:
        super().__init__(schema, values, compute)
        standard = self.standardise(values)
        self.values = torch.cat([torch.ones_like(standard[:, :1]), standard], 1).to(compute.dtype)
        self.width = (self.dims + 1) ** 2
        self.free_parameters = self.dims * (self.dims + 3) / 2
        self.max_launch_rows = max(2**20 // self.width, 16 * self.dims)
        self.scan_cost, self.imputer = 1 + self.dims**2 / 48, self if self.has_missing else None
        self.densities = GaussianDensities(self.values, self.observed, compute)
        self.missing_cells = self.densities.missing_cells

    def cells(self, rows: slice) -> Tensor:
        return self.values[rows, 1:]

    def first_cells(self, chains: int, rng: Rng) -> Tensors:
        noise = rng.normal(chains, self.rows, self.dims).mul_(~self.observed).to(self.compute.dtype)
        return {
            COMPLETED: self.values + torch.nn.functional.pad(noise, (1, 0)),
            LOG_IMPUTED: self.compute.zeros(chains, self.rows),
        }

    def _gather(self, chains: Tensor, rows: Tensor, shared: Tensors) -> Tensor:
        if not self.has_missing:
            return self.values.index_select(0, rows.flatten()).view(*rows.shape, -1)
        places = torch.add(rows, chains, alpha=self.rows).flatten()
        return shared[COMPLETED].flatten(0, 1).index_select(0, places).view(*rows.shape, -1)

    def sufficient_statistics(self, members: Members, shared: Tensors) -> Tensor:
        if not self.has_missing:
            return sum_moments(self.values, members, self.compute)
        of_chains = replace(members, rows=torch.add(members.rows, members.chains, alpha=self.rows))
        return sum_moments(shared[COMPLETED].flatten(0, 1), of_chains, self.compute)

    def scorer(self, clusters: Tensors) -> Scorer:
        return GaussianScorer(self.densities, clusters["mean"].flatten(0, 1), clusters["root"].flatten(0, 1))

    def impute(self, clusters: Tensors, labels: Tensor, rng: Rng) -> Tensors:
        assert self.missing_cells is not None
        completed, log_density = self.missing_cells.draw(clusters["mean"], clusters["root"], labels, rng)
        return {COMPLETED: completed, LOG_IMPUTED: log_density}

    def singleton_statistics(self, rows: Tensor, normal: Callable[[], tuple[Tensor, Tensor]], rng: Rng) -> Tensor:
        """The statistics of each of `rows` alone. The cells that were drawn in its old cluster are drawn again.

        `normal` gives a mean and covariances `[chains, count, dims, dims]` under which the lone rows are Gaussian.
        """
        values = self.values[rows].double()
        if self.has_missing:
            mean, covariance = normal()
            noise = rng.normal(*rows.shape, self.dims)
            values[..., 1:] = mean + condition(covariance, values[..., 1:] - mean, self.observed[rows], noise)
        return (values[..., None] * values[..., None, :]).flatten(2)

    def launch_scorer(self, rows: Tensor, fitted: int, shared: Tensors, thorough: bool) -> LaunchScorer:
        values = self._gather(self.compute.arange(len(rows))[:, None], rows, shared)
        return self._thorough_launch(values.double(), fitted) if thorough else self._quick_launch(values, fitted)

    def _quick_launch(self, values: Tensor, fitted: int) -> LaunchScorer:
        sample = values[:, :fitted].double()
        terms = torch.cat([sample, sample[..., 1:].square()], -1)

        def contrast(weights: Tensor, count: int, coarse: bool) -> Tensor:
            size, sums, squares = (weights.double() @ terms).tensor_split([1, self.dims + 1], -1)
            mean, variance = two_normals(size, sums, squares, pooled=True, floor=self.launch_floor)
            if coarse:
                slope = ((mean[:, 0] - mean[:, 1]) / variance[:, 0])[:, None]
                return matmul(slope, (sample[..., 1:] - mean.mean(1, keepdim=True)).mT)[:, 0].to(weights.dtype)
            centred = sample[:, None, :, 1:] - mean[:, :, None]
            scatter = (centred * weights[..., None]).mT @ centred + self.dims * variance.diag_embed()
            root = invert(cholesky(scatter / (size[..., None] + self.dims)))
            whitened = whitening(mean, root).flatten(1, 2).to(values.dtype) @ values[:, :count].mT
            scores = log_diagonal(root)[..., None] - 0.5 * whitened.square_().unflatten(1, (2, -1)).sum(2)
            return (scores[:, 0] - scores[:, 1]).to(weights.dtype)

        return contrast

    def _thorough_launch(self, values: Tensor, fitted: int) -> LaunchScorer:
        """A coarse round is Fisher's linear discriminant, which finds a gap that lies across strong correlations."""
        sample, cells = values[:, None, :fitted], values[:, None, :, 1:]

        def contrast(weights: Tensor, count: int, coarse: bool) -> Tensor:
            moments = (sample * weights[..., None]).mT @ sample
            size, sums = moments[..., :1, :1], moments[..., :1, 1:]
            mean = sums / size
            scatter = moments[..., 1:, 1:] - mean.mT * sums
            pooled, total = scatter.sum(1, keepdim=True), size.sum(1, keepdim=True)
            variances = pooled.diagonal(dim1=2, dim2=3)
            variances.mul_(1 + _RIDGE / total[..., 0]).add_(self.launch_floor * _RIDGE / total[..., 0])
            pooled /= total
            factor = cholesky(pooled if coarse else (scatter + self.dims * pooled) / (size + self.dims))
            distances = solve(factor, (cells[:, :, :count] - mean).mT).square_().sum(2)
            scores = torch.add(log_diagonal(factor)[..., None], distances, alpha=0.5)
            return (scores[:, 1] - scores[:, 0]).to(weights.dtype)

        return contrast

    def simulate(self, clusters: Tensors, rng: Rng) -> dict[str, Any]:
        mean, root = clusters["mean"][:, 0], clusters["root"][:, 0]
        return self.best_values(self.profile({"mean": mean + solve_vector(root, rng.normal(*mean.shape))}))

    def expect(self, clusters: Tensors, weights: Tensor, rows: slice) -> Tensor:
        if self.missing_cells is None:
            return super().expect(clusters, weights, rows)
        filled = self.missing_cells.expect(clusters["mean"], clusters["root"], weights, rows)
        expected = self.centre * weights.sum((0, 1))[:, None] + self.scale * filled
        for column in self.transform.log_columns:
            if not bool(self.observed[rows, column].all()):
                expected[:, column] = (weights * self._logged_means(clusters, rows, column)).sum((0, 1))
        return expected

    def _logged_means(self, clusters: Tensors, rows: slice, column: int) -> Tensor:
        """In each cluster, the mean of a missing cell of a column whose logarithm yⱼ is modelled.

        Multiplying a normal density by exp(s yⱼ) shifts its mean by s Σⱼ. So, for the row's observed cells o,

            E[exp(s yⱼ) | o] = exp(s μⱼ + s² Σⱼⱼ / 2) · N(o; μ + s Σⱼ, Σ) / N(o; μ, Σ)

        and the pass that scores the rows also gives these means.
        """
        mean, inverse = clusters["mean"], invert(clusters["root"])
        shift = self.scale[column] * (inverse * inverse[..., column, None, :]).sum(-1)
        ratio = self.score(clusters | {"mean": mean + shift}, rows) - self.score(clusters, rows)
        exponent = self.centre[column] + self.scale[column] * (mean + shift / 2)[..., column, None] + ratio
        return self.transform.bounded_mean(exponent, column)

    def cluster_moments(self, clusters: Tensors) -> Tensor:
        """The means, and then the mean products."""
        mean, spread = clusters["mean"], torch.linalg.inv_ex(clusters["root"]).inverse
        return torch.cat([mean, (spread @ spread.mT + mean[..., None] * mean[..., None, :]).flatten(-2)], -1)

    def entropy(self, moments: Tensor, shares: Tensor) -> Entropy:
        """Under the covariance pooled within clusters, which gives Ward's criterion with Mahalanobis distances.

        With a covariance for each group, the cost would grow only with the logarithm of the distance,
        and a small cluster would join a distant small one sooner than its large neighbour.
        """
        dims, (mean, second) = self.dims, moments.tensor_split([self.dims], 1)
        precision = torch.linalg.pinv((shares @ second).view(dims, dims) - (mean.T * shares) @ mean, hermitian=True)
        return lambda values: -(values[..., :dims] @ precision * values[..., :dims]).sum(-1) / 2
