"""A full Gaussian under the conjugate prior Σ ~ IW(df, scale), μ ~ N(mean, Σ/κ)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchslice.covariates.gaussian.full_rows import FullRows
from torchslice.covariates.gaussian.log_means import LogMeans
from torchslice.covariates.gaussian.priors import (
    DEFAULT_KAPPA,
    DEFAULT_SCALE,
    NormalInverseWishart,
    fit_matrix,
    fit_vector,
)
from torchslice.errors import InputError
from torchslice.factor import FactorState, FactorUpdate, Schema
from torchslice.kernels.forms import WishartForm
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


def _log_integral(factor: Tensor, count: Tensor, prior_df: Tensor) -> Tensor:
    """The log of the integral over μ and Σ, from the Cholesky `factor` of the prior's and `count` rows' moments."""
    dims, df, logs = factor.shape[-1] - 1, count + prior_df, factor.diagonal(dim1=-2, dim2=-1).log()
    of_count = log_multigamma(df / 2, dims) - count * (dims / 2 * math.log(math.pi))
    return of_count - dims * logs[..., 0] - df * logs[..., 1:].sum(-1)


@dataclass(frozen=True)
class InverseWishartPrior:
    """In standardised units. The leading axes are none, or `[chains, 1]` where the prior is learned.

    The prior acts as the moments of imaginary rows, so one Cholesky factor holds the whole posterior:

        chol(moments + statistics) = [[√κₙ, 0], [√κₙ meanₙ, chol(scaleₙ)]]
    """

    kappa: Tensor
    df: Tensor
    scale: Tensor
    moments: Tensor
    log_normaliser: Tensor

    @classmethod
    def of(cls, mean: Tensor, kappa: Tensor, df: Tensor, scale: Tensor) -> "InverseWishartPrior":
        point = torch.nn.functional.pad(mean, (1, 0), value=1.0)
        moments = kappa[..., None, None] * point * point[:, None] + torch.nn.functional.pad(scale, (1, 0, 1, 0))
        return cls(kappa, df, scale, moments, _log_integral(cholesky(moments), torch.zeros_like(df), df))

    def posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """That Cholesky factor, and the number of rows."""
        return cholesky(statistics.unflatten(-1, self.moments.shape[-2:]) + self.moments), statistics[..., 0]

    def log_marginal(self, factor: Tensor, count: Tensor) -> Tensor:
        return _log_integral(factor, count, self.df) - self.log_normaliser

    def draw(self, factor: Tensor, count: Tensor, rng: Rng) -> Tensors:
        root = rng.wishart_root(count + self.df, factor[..., 1:, 1:])
        noise = solve_vector(root, rng.normal(*root.shape[:-1]))
        return {"mean": (factor[..., 1:, 0] + noise) / factor[..., :1, 0], "root": root}

    @property
    def predictive_scale(self) -> Tensor:
        """A lone row is a multivariate t with df - dims + 1 degrees of freedom, and this scale matrix over those."""
        return self.scale * (1 + 1 / self.kappa)[..., None, None]

    def log_predictive(self, distance: Tensor, half_log_determinant: Tensor, cells: Tensor) -> Tensor:
        """That density of so many `cells`, from their squared distance and determinant under `predictive_scale`."""
        df = self.df - self.scale.shape[-1] + 1
        shape = (df + cells) / 2
        constant = shape.lgamma() - (df / 2).lgamma() - (shape - df / 2) * math.log(math.pi)
        return constant - half_log_determinant - shape * distance.log1p()


class InverseWishartFactor(LogMeans, FullRows):
    def __init__(self, schema: Schema, values: Tensor, prior: NormalInverseWishart | None, compute: Compute) -> None:
        super().__init__(schema, values, compute)
        dims = self.dims
        kappa, df = (prior.kappa, prior.df) if prior else (DEFAULT_KAPPA, dims + 2.0)
        self.prior_mean, scale = compute.zeros(dims), (compute.zeros(dims) + DEFAULT_SCALE).diag_embed()
        if prior:
            self.prior_mean = (compute.tensor(fit_vector("mean", prior.mean, dims)) - self.centre) / self.scale
            scale = compute.tensor(fit_matrix("scale", prior.scale, dims)) / self.scale / self.scale[:, None]
        elif "covariance" in schema:  # the prior of many columns is worth `dims` more rows
            df, scale = 2 * dims + 2.0, (dims + 1) * compute.tensor(schema["covariance"])
        if df <= dims - 1:
            raise InputError(f"df must exceed {dims - 1} for a full covariance of {dims} columns, not {df:g}.")
        self.independent = not bool(scale.triu(1).any())
        """Whether the prior's scale is diagonal, which makes the prior predictive density cheap."""
        self.prior = InverseWishartPrior.of(self.prior_mean, compute.tensor(kappa), compute.tensor(df), scale)

    def _prior_given(self, shared: Tensors) -> InverseWishartPrior:
        return self.prior

    def conjugate_form(self, shared: Tensors) -> WishartForm:
        prior = self._prior_given(shared)
        return WishartForm(self.values, self.observed, prior.moments, prior.df)

    def log_marginal(self, statistics: Tensor, shared: Tensors) -> Tensor:
        prior = self._prior_given(shared)
        return prior.log_marginal(*prior.posterior(statistics))

    def draw(self, part: FactorState, rng: Rng) -> Tensors:
        prior = self._prior_given(part.shared)
        return prior.draw(*prior.posterior(part.statistics), rng)

    def update(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorUpdate:
        prior = self._prior_given(part.shared)
        factor, count = prior.posterior(part.statistics)
        return FactorUpdate(replace(part, clusters=prior.draw(factor, count, rng)), prior.log_marginal(factor, count))

    def _distances(self, values: Tensor, observed: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The squared distance of the observed cells from the prior mean, and ½ log det of their `covariance`."""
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
        width, pieces = self.width if self.has_missing and not self.independent else self.dims, []
        for rows in self.compute.chunks(self.rows, width):
            distances = self._distances(self.values[rows], self.observed[rows], self.prior.predictive_scale)
            pieces.append(self.prior.log_predictive(*distances, self.observed[rows].sum(1).double()))
        return torch.cat(pieces)[None].to(self.compute.dtype)

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        return self._prior_predictive[:, rows]

    def singleton_covariance(
        self, rows: Tensor, nonconjugate: Tensors, shared: Tensors, rng: Rng
    ) -> tuple[Tensor, Tensor]:
        """The t is a scale mixture of normals: draw that scale given the observed cells."""
        observed, prior = self.observed[rows], self._prior_given(shared)
        distance, _ = self._distances(self.values[rows], observed, prior.predictive_scale)
        spread = (1 + distance) / (2 * rng.gamma((prior.df - self.dims + 1 + observed.sum(-1).double()) / 2))
        return self.prior_mean, prior.predictive_scale * spread[..., None, None]

    def prior_mean_parameters(self, shared: Tensors, count: int) -> Tensors:
        prior = self._prior_given(shared)
        root = invert(cholesky(prior.scale / (prior.df - self.dims - 1).clamp_min(1)[..., None, None]))
        return {"mean": self.prior_mean.expand(count, 1, -1), "root": root.expand(count, 1, -1, -1)}
