"""Gaussians with independent priors on the mean and the precision.

Given the precision the mean is conjugate, and is integrated out wherever that helps. A precision
of each cluster's own is nonconjugate. Matrices are in standardised units, and are block diagonal,
`[..., blocks, size, size]`: one block for a full covariance, and a 1 × 1 block for each column of a diagonal one.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution, Exponential, Gamma, MultivariateNormal, Wishart

from torchslice.covariates.base import CovariateFactor
from torchslice.covariates.gaussian.diagonal_rows import DiagonalRows
from torchslice.covariates.gaussian.full_rows import FullRows
from torchslice.covariates.gaussian.priors import MeanPrecision, fit_diagonal, fit_matrix, fit_vector
from torchslice.factor import FactorState, FactorUpdate, LaunchScorer, SplitSets
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors, select
from torchslice.numerics.linalg import (
    cholesky,
    invert,
    log_diagonal,
    log_multigamma,
    log_normal_observed,
    matmul,
    solve_vector,
)
from torchslice.numerics.logs import LOG_2PI
from torchslice.numerics.random import Rng

Moments = tuple[Tensor, Tensor, Tensor]
"""Counts `[..., blocks]`, sums `[..., blocks, size]` and sums of products `[..., blocks, size, size]`."""


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left[..., None] * right[..., None, :]


def _lower_root(precision: Tensor) -> Tensor:
    """The lower triangular R with RᵀR = `precision`."""
    return cholesky(precision.flip(-1, -2)).mT.flip(-1, -2)


class WishartPrior:
    """Λ ~ Wishart(df, scale⁻¹) in each block. A Gamma(a, b) is the 1 × 1 case, df = 2a and scale = 2b."""

    def __init__(self, prior: Distribution, units: Tensor, blocks: int, compute: Compute) -> None:
        dims = len(units)
        if isinstance(prior, Wishart):
            inverse = invert(cholesky(compute.tensor(fit_matrix("The Wishart", prior.covariance_matrix, dims))))
            self.df = compute.tensor(prior.df).reshape(1)
            self.scale = (inverse.T @ inverse / units / units[:, None])[None]
        else:
            assert isinstance(prior, Gamma | Exponential)
            shape = prior.concentration if isinstance(prior, Gamma) else torch.ones_like(prior.rate)
            shape, rate = (fit_vector("The prior of the precision", each, dims) for each in (shape, prior.rate))
            self.df, self.scale = 2 * compute.tensor(shape), (2 * compute.tensor(rate) / units**2)[:, None, None]
        self.within_full = len(self.scale) != blocks
        """Gamma precisions on the diagonal of one full block."""

    def _posterior(self, count: Tensor, scatter: Tensor) -> tuple[Tensor, Tensor]:
        if self.within_full:
            scatter = scatter[..., 0, :, :].diagonal(dim1=-2, dim2=-1)[..., None, None]
        factor = cholesky(self.scale + scatter)
        return (self.df + count).expand(factor.shape[:-2]), factor

    def _as_given(self, root: Tensor) -> Tensor:
        return root.flatten(-3).diag_embed()[..., None, :, :] if self.within_full else root

    def draw(self, count: Tensor, scatter: Tensor, rng: Rng) -> Tensor:
        """The root of a precision, given `count` `[..., blocks]` residuals with this `scatter`."""
        return self._as_given(rng.wishart_root(*self._posterior(count, scatter)).clamp(-1e100, 1e100))

    def typical(self, count: Tensor, scatter: Tensor) -> Tensor:
        """The root of that distribution's mean."""
        df, factor = self._posterior(count, scatter)
        return self._as_given(invert(factor) * df.sqrt()[..., None, None])

    def log_ratio(self, root: Tensor, count: Tensor, scatter: Tensor) -> Tensor:
        """log prior - log of the density that `draw` has, at `root`."""

        def log_normaliser(df: Tensor, factor: Tensor) -> Tensor:
            size = factor.shape[-1]
            return (df * (size / 2 * math.log(2) - log_diagonal(factor)) + log_multigamma(df / 2, size)).sum(-1)

        kernel = count * log_diagonal(root) - 0.5 * (matmul(root, scatter) * root).sum((-1, -2))
        prior = log_normaliser(self.df, cholesky(self.scale))
        return log_normaliser(*self._posterior(count, scatter)) - prior - kernel.sum(-1)


class MeanPrecisionFactor(CovariateFactor[DiagonalRows | FullRows, MeanPrecision]):
    def __init__(self, data: DiagonalRows | FullRows, prior: MeanPrecision) -> None:
        super().__init__(data, prior)
        compute, dims, self.full = self.compute, data.dims, isinstance(data, FullRows)
        blocks = 1 if self.full else dims
        self.blocks = (blocks, dims // blocks, dims // blocks)
        self.root_shape = (dims, dims) if self.full else (dims,)
        """Of a cluster's `root`, as the passes over rows take it."""
        spread = prior.mean.covariance_matrix if isinstance(prior.mean, MultivariateNormal) else prior.mean.scale**2
        location = compute.tensor(fit_vector("The prior of the mean", prior.mean.loc, dims))
        self.prior_mean = ((location - data.centre) / data.scale).view(self.blocks[:2])
        self.prior_covariance = self._in_blocks("The prior of the mean", spread, 1 / data.scale)
        self.prior_root = invert(cholesky(self.prior_covariance))
        self.precision: WishartPrior | None = None
        if isinstance(prior.precision, Tensor):
            self.known_root = _lower_root(self._in_blocks("The known precision", prior.precision, data.scale))
        else:
            self.precision = WishartPrior(prior.precision, data.scale, blocks, compute)
        self.own_precision = None if prior.shared else self.precision
        """The same prior, if each cluster has a precision of its own."""
        if self.own_precision:
            self.nonconjugate, self.prior_predictive_cost = ("root",), 4 * blocks * self.blocks[1] ** 2
        else:
            self.free_parameters = dims

    def _in_blocks(self, name: str, value: Tensor, units: Tensor) -> Tensor:
        if self.full:
            return (self.compute.tensor(fit_matrix(name, value, self.data.dims)) * units * units[:, None])[None]
        return (self.compute.tensor(fit_diagonal(name, value, self.data.dims)) * units**2)[:, None, None]

    def _moments(self, statistics: Tensor) -> Moments:
        if isinstance(self.data, DiagonalRows):
            count, sums, squares = self.data.moments(statistics)
            return count.expand_as(sums), sums[..., None], squares[..., None, None]
        matrix = statistics.unflatten(-1, (1, self.data.dims + 1, self.data.dims + 1))
        return matrix[..., 0, 0], matrix[..., 1:, 0], matrix[..., 1:, 1:]

    def _no_rows(self, *shape: int) -> tuple[Tensor, Tensor]:
        return self.compute.zeros(*shape, self.blocks[0]), self.compute.zeros(*shape, *self.blocks)

    def start(self, chains: int) -> Tensors:
        if self.nonconjugate:
            return {}
        if self.precision is None:
            return {"root": self.known_root.expand(chains, *self.blocks)}
        return {"root": self.precision.typical(*self._no_rows(chains))}

    def launch_scorer(self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng, thorough: bool) -> LaunchScorer:
        return self.data.launch_scorer(rows, fitted, shared, thorough)

    def _root(self, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        if self.nonconjugate:
            return nonconjugate["root"].reshape(*nonconjugate["root"].shape[:2], *self.blocks)
        return shared["root"][:, None]

    def _own_root(self, root: Tensor) -> Tensors:
        return {"root": root.reshape(*root.shape[:2], *self.root_shape)}

    def _parameters(self, mean: Tensor, root: Tensor) -> Tensors:
        return {"mean": mean.flatten(2)} | self._own_root(root.expand(*mean.shape[:2], *self.blocks))

    def sample_nonconjugate_prior(self, shared: Tensors, chains: int, count: int, rng: Rng) -> Tensors:
        if not self.own_precision:
            return {}
        return self._own_root(self.own_precision.draw(*self._no_rows(chains, count), rng))

    def _mean_posterior(self, moments: Moments, root: Tensor) -> tuple[Tensor, Tensor]:
        """The Cholesky factor L of the mean's precision, and L⁻¹ times its natural parameter."""
        count, sums, _ = moments
        precision, prior = matmul(root.mT, root), matmul(self.prior_root.mT, self.prior_root)
        factor = cholesky(prior + count[..., None, None] * precision)
        natural = matmul(prior, self.prior_mean[..., None]) + matmul(precision, sums[..., None])
        return factor, solve_vector(factor, natural[..., 0])

    def _log_given(self, moments: Moments, root: Tensor) -> Tensor:
        """The likelihood given the precision, with the mean integrated out."""
        count, _, products = moments
        factor, natural = self._mean_posterior(moments, root)
        of_prior = matmul(self.prior_root, self.prior_mean[..., None]).square().sum((-1, -2))
        of_rows = (matmul(root, products) * root).sum((-1, -2))
        prior = log_diagonal(self.prior_root) - 0.5 * of_prior
        rows = count * (log_diagonal(root) - self.blocks[1] / 2 * LOG_2PI) - 0.5 * of_rows
        return (prior + rows + 0.5 * natural.square().sum(-1) - log_diagonal(factor)).sum(-1)

    @staticmethod
    def _about_average(moments: Moments) -> tuple[Tensor, Tensor]:
        """The precision's posterior under a flat prior on the mean, which is its proposal."""
        count, sums, products = moments
        scatter = products - _outer(sums, sums / count.clamp_min(1)[..., None])
        return (count - 1).clamp_min(0), scatter * (count > 1.5)[..., None, None]

    def log_marginal(self, statistics: Tensor, shared: Tensors) -> Tensor:
        moments = self._moments(statistics)
        if not self.own_precision:
            return self._log_given(moments, self._root({}, shared))
        root = self.own_precision.typical(*self._about_average(moments))
        return self._log_given(moments, root) + self.own_precision.log_ratio(root, *self._about_average(moments))

    def log_importance_weight(self, sets: SplitSets, part: FactorState, rng: Rng) -> tuple[Tensor, Tensors]:
        if not self.own_precision:
            return super().log_importance_weight(sets, part, rng)
        moments = self._moments(part.statistics)
        proposal = self._about_average(moments)
        root = select(sets.current, self._root(part.clusters, {}), self.own_precision.draw(*proposal, rng))
        weight = self._log_given(moments, root) + self.own_precision.log_ratio(root, *proposal)
        return weight, self._own_root(root)

    def draw(self, part: FactorState, rng: Rng) -> Tensors:
        root = self._root(part.clusters, part.shared)
        factor, natural = self._mean_posterior(self._moments(part.statistics), root)
        return self._parameters(solve_vector(factor, natural + rng.normal(*natural.shape), transposed=True), root)

    def init_at_mode(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorState:
        if self.precision is None:
            return part
        count, scatter = self._about_average(self._moments(part.statistics))
        if self.nonconjugate:
            return replace(part, clusters=self._own_root(self.precision.typical(count, scatter)))
        return replace(part, shared=part.shared | {"root": self.precision.typical(count.sum(1), scatter.sum(1))})

    def update(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorUpdate:
        clusters, shared = self.draw(part, rng), part.shared
        if self.precision:
            count, sums, products = self._moments(part.statistics)
            mean = clusters["mean"].view_as(sums)
            scatter = products - _outer(sums, mean) - _outer(mean, sums - count[..., None] * mean)
            if self.nonconjugate:
                root = self.precision.draw(count, scatter, rng)
            else:
                shared = shared | {"root": self.precision.draw(count.sum(1), scatter.sum(1), rng)}
                root = shared["root"][:, None]
            clusters = self._parameters(mean, root)
        return FactorUpdate(FactorState(part.statistics, clusters, shared), self.log_marginal(part.statistics, shared))

    def _predictive_covariance(self, root: Tensor) -> Tensor:
        inverse = invert(root)
        return matmul(inverse, inverse.mT) + self.prior_covariance

    def prior_mean_parameters(self, shared: Tensors, count: int) -> Tensors:
        root = self.own_precision.typical(*self._no_rows(count, 1)) if self.own_precision else self._root({}, shared)
        predictive = invert(cholesky(self._predictive_covariance(root)))
        return self._parameters(self.prior_mean.expand(count, 1, -1, -1), predictive)

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        if not self.nonconjugate:
            return self.score(self.prior_mean_parameters(shared, len(shared["root"])), shared, rows)[:, 0]
        residual = self.data.cells(rows).reshape(-1, *self.blocks[:2]) - self.prior_mean
        covariance = self._predictive_covariance(self._root(nonconjugate, shared))
        density = log_normal_observed(covariance, residual, self.data.observed[rows].view_as(residual))
        return density.sum(-1).nan_to_num(-torch.inf).to(self.compute.dtype)

    def sample_singleton(self, rows: Tensor, nonconjugate: Tensors, shared: Tensors, rng: Rng) -> Tensors:
        if isinstance(self.data, DiagonalRows):
            return super().sample_singleton(rows, nonconjugate, shared, rng)

        def normal() -> tuple[Tensor, Tensor]:
            return self.prior_mean[0], self._predictive_covariance(self._root(nonconjugate, shared))[:, :, 0]

        return self.draw(FactorState(self.data.singleton_statistics(rows, normal, rng), nonconjugate, shared), rng)
