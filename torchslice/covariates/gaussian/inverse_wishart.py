"""A full Gaussian under the conjugate prior Σ ~ IW(df, scale), μ ~ N(mean, Σ/κ)."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchslice.covariates.gaussian.full_rows import FullRows
from torchslice.covariates.gaussian.priors import NormalInverseWishart, fit_matrix, fit_vector
from torchslice.errors import InputError
from torchslice.factor import FactorState, FactorUpdate, Schema
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors
from torchslice.numerics.linalg import (
    cholesky,
    invert,
    log_diagonal,
    log_multigamma,
    observed_factor,
    solve,
    solve_vector,
)
from torchslice.numerics.random import Rng


class InverseWishartFactor(FullRows):
    """The prior acts as moments of imaginary rows, so one Cholesky factor holds the whole posterior:

    chol(prior + statistics) = [[√κₙ, 0], [√κₙ meanₙ, chol(scaleₙ)]]
    """

    def __init__(self, schema: Schema, values: Tensor, prior: NormalInverseWishart | None, compute: Compute) -> None:
        super().__init__(schema, values, compute)
        dims = self.dims
        self.kappa, self.df = (prior.kappa, prior.df) if prior else (0.1, dims + 2.0)
        self.prior_mean, self.prior_scale = compute.zeros(dims), (compute.zeros(dims) + 0.25).diag_embed()
        if prior:
            self.prior_mean = (compute.tensor(fit_vector("mean", prior.mean, dims)) - self.centre) / self.scale
            self.prior_scale = compute.tensor(fit_matrix("scale", prior.scale, dims)) / self.scale / self.scale[:, None]
        elif "covariance" in schema:  # as if from `dims` more rows
            self.df, self.prior_scale = 2 * dims + 2.0, (dims + 1) * compute.tensor(schema["covariance"])
        if self.df <= dims - 1:
            raise InputError(f"df must exceed {dims - 1} for a full covariance of {dims} columns, not {self.df:g}.")
        self.independent = not bool(self.prior_scale.triu(1).any())
        anchor = torch.nn.functional.pad(self.prior_mean, (1, 0), value=1.0)
        self.prior = self.kappa * anchor * anchor[:, None] + torch.nn.functional.pad(self.prior_scale, (1, 0, 1, 0))
        self.log_normaliser = self._log_normaliser(cholesky(self.prior), compute.zeros())

    def _posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        return cholesky(statistics.unflatten(-1, self.prior.shape) + self.prior), statistics[..., 0]

    def _log_normaliser(self, factor: Tensor, count: Tensor) -> Tensor:
        df, logs = count + self.df, factor.diagonal(dim1=-2, dim2=-1).log()
        of_count = log_multigamma(df / 2, self.dims) - count * (self.dims / 2 * math.log(math.pi))
        return of_count - self.dims * logs[..., 0] - df * logs[..., 1:].sum(-1)

    def log_marginal(self, statistics: Tensor, shared: Tensors) -> Tensor:
        return self._log_normaliser(*self._posterior(statistics)) - self.log_normaliser

    def _draw(self, factor: Tensor, count: Tensor, rng: Rng) -> Tensors:
        root = rng.wishart_root(count + self.df, factor[..., 1:, 1:])
        noise = solve_vector(root, rng.normal(*count.shape, self.dims))
        return {"mean": (factor[..., 1:, 0] + noise) / factor[..., :1, 0], "root": root}

    def draw(self, part: FactorState, rng: Rng) -> Tensors:
        return self._draw(*self._posterior(part.statistics), rng)

    def update(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorUpdate:
        factor, count = self._posterior(part.statistics)
        marginal = self._log_normaliser(factor, count) - self.log_normaliser
        return FactorUpdate(replace(part, clusters=self._draw(factor, count, rng)), marginal)

    def _distances(self, values: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        """The squared distance from the prior mean, and ½ log det, under (1 + 1/κ) scale where observed."""
        covariance = self.prior_scale * (1 + 1 / self.kappa)
        residual = (values[..., 1:] - self.prior_mean) * observed
        if self.independent:
            variance = covariance.diagonal()
            return (residual.square() / variance).sum(-1), 0.5 * (variance.log() * observed).sum(-1)
        if not self.has_missing:
            factor = cholesky(covariance)
            return solve(factor, residual.mT).square().sum(-2), log_diagonal(factor)
        factor = observed_factor(covariance, observed)
        return solve_vector(factor, residual).square().sum(-1), log_diagonal(factor)

    @cached_property
    def _prior_predictive(self) -> Tensor:
        """A multivariate t with df - dims + 1 degrees of freedom, in each row's observed cells."""
        df, pieces = self.df - self.dims + 1, []
        for rows in self.compute.chunks(
            self.rows, self.width if self.has_missing and not self.independent else self.dims
        ):
            distance, half_determinant = self._distances(self.values[rows], self.observed[rows])
            shape = (df + self.observed[rows].sum(1).double()) / 2
            constant = shape.lgamma() - math.lgamma(df / 2) - (shape - df / 2) * math.log(math.pi)
            pieces.append(constant - half_determinant - shape * distance.log1p())
        return torch.cat(pieces)[None].to(self.compute.dtype)

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        return self._prior_predictive[:, rows]

    def singleton_covariance(
        self, rows: Tensor, nonconjugate: Tensors, shared: Tensors, rng: Rng
    ) -> tuple[Tensor, Tensor]:
        """The t is a scale mixture of normals: draw that scale given the observed cells."""
        observed = self.observed[rows]
        distance, _ = self._distances(self.values[rows], observed)
        spread = (1 + distance) / (2 * rng.gamma((self.df - self.dims + 1 + observed.sum(-1).double()) / 2))
        return self.prior_mean, self.prior_scale * (1 + 1 / self.kappa) * spread[..., None, None]

    def prior_mean_parameters(self, shared: Tensors, count: int) -> Tensors:
        root = invert(cholesky(self.prior_scale))
        return {"mean": self.prior_mean.expand(count, 1, -1), "root": root.expand(count, 1, -1, -1)}
