"""A full Gaussian under the conjugate prior Σ ~ IW(df, scale), μ ~ N(mean, Σ/κ)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchslice.covariates.base import CovariateFactor
from torchslice.covariates.gaussian import priors
from torchslice.covariates.gaussian.full_rows import FullRows
from torchslice.covariates.gaussian.schema import GaussianSchema
from torchslice.covariates.priors import LearnedPrior
from torchslice.errors import InputError
from torchslice.factor import FactorState, FactorUpdate, Fusable, LaunchScorer
from torchslice.kernels.dispatch import kernel
from torchslice.kernels.forms import WishartForm
from torchslice.numerics.groups import Tensors
from torchslice.numerics.linalg import (
    cholesky,
    invert,
    log_diagonal,
    observed_factor,
    solve,
    solve_vector,
)
from torchslice.numerics.logs import LOG_2PI
from torchslice.numerics.random import Rng, bartlett_shapes

_WIDENING = 1e3
"""How many times wider the second normal of `_observed_distances` is. Under it, distances all but vanish."""


def _log_integral(factor: Tensor, df: Tensor) -> Tensor:
    """The log of the integral over μ and Σ, from the Cholesky `factor` of the moments.

    It is right up to a constant, which is the same for a prior and its posterior.
    """
    dims, logs = factor.shape[-1] - 1, factor.diagonal(dim1=-2, dim2=-1).log()
    gammas = bartlett_shapes(df, dims).lgamma_().sum(-1).sub_(df, alpha=dims / 2 * math.log(math.pi))
    return torch.sub(gammas, logs[..., 0], alpha=dims).addcmul_(df, logs[..., 1:].sum(-1), value=-1)


@dataclass(frozen=True)
class InverseWishartPrior:
    """In standardised units. The leading axes are none, or `[chains, 1]` where the prior is learned.

    The prior acts as the moments of imaginary rows, so one Cholesky factor holds the whole posterior:

        chol(moments + statistics) = [[√κₙ, 0], [√κₙ meanₙ, chol(scaleₙ)]]
    """

    mean: Tensor
    kappa: Tensor
    df: Tensor
    scale: Tensor
    moments: Tensor

    @classmethod
    def of(cls, mean: Tensor, kappa: Tensor, df: Tensor, scale: Tensor) -> Self:
        point = torch.nn.functional.pad(mean, (1, 0), value=1.0)
        moments = kappa[..., None, None] * point * point[:, None] + torch.nn.functional.pad(scale, (1, 0, 1, 0))
        return cls(mean, kappa, df, scale, moments)

    @classmethod
    def fixed(cls, data: FullRows, schema: GaussianSchema, prior: priors.NormalInverseWishart | None) -> Self:
        """The user's prior, or the default."""
        compute, dims = data.compute, data.dims
        kappa, df = (prior.kappa, prior.df) if prior else (priors.DEFAULT_KAPPA, dims + 2.0)
        mean, scale = compute.zeros(dims), (compute.zeros(dims) + priors.DEFAULT_SCALE).diag_embed()
        if prior:
            mean = (compute.tensor(priors.fit_vector("mean", prior.mean, dims)) - data.centre) / data.scale
            scale = compute.tensor(priors.fit_matrix("scale", prior.scale, dims)) / data.scale / data.scale[:, None]
        elif "covariance" in schema:  # the prior of many columns is worth `dims` more rows
            df, scale = 2 * dims + 2.0, (dims + 1) * compute.tensor(schema["covariance"])
        if df <= dims - 1:
            raise InputError(f"df must exceed {dims - 1} for a full covariance of {dims} columns, not {df:g}.")
        return cls.of(mean, compute.tensor(kappa), compute.tensor(df), scale)

    @property
    def dims(self) -> int:
        return self.scale.shape[-1]

    @cached_property
    def log_normaliser(self) -> Tensor:
        return _log_integral(cholesky(self.moments), self.df)

    def _posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """That Cholesky factor, and the degrees of freedom."""
        return cholesky(statistics.unflatten(-1, self.moments.shape[-2:]) + self.moments), statistics[..., 0] + self.df

    @kernel
    def wishart_marginals(self, statistics: Tensor) -> Tensor:
        """Each cluster's log marginal likelihood."""
        return _log_integral(*self._posterior(statistics)) - self.log_normaliser

    @kernel
    def draw_wishart(self, statistics: Tensor, rng: Rng) -> Tensors:
        """Each cluster's `mean` and `root`."""
        return self._draw(*self._posterior(statistics), rng)

    @kernel
    def draw_wishart_with_marginals(self, statistics: Tensor, rng: Rng) -> tuple[Tensors, Tensor]:
        """Both of the above, from one factorisation."""
        factor, df = self._posterior(statistics)
        return self._draw(factor, df, rng), _log_integral(factor, df) - self.log_normaliser

    def _draw(self, factor: Tensor, df: Tensor, rng: Rng) -> Tensors:
        root = rng.wishart_root(df, factor[..., 1:, 1:])
        noise = solve_vector(root, rng.normal(*root.shape[:-1]))
        return {"mean": (factor[..., 1:, 0] + noise) / factor[..., :1, 0], "root": root}

    @property
    def predictive_scale(self) -> Tensor:
        """A lone row is a multivariate t with df - dims + 1 degrees of freedom, and this scale matrix over those."""
        return self.scale * (1 + 1 / self.kappa)[..., None, None]

    def log_predictive(self, distance: Tensor, half_log_determinant: Tensor, cells: Tensor) -> Tensor:
        """That density of so many `cells`, from their squared distance and determinant under `predictive_scale`."""
        df = self.df - (self.dims - 1)
        shape = (df + cells) / 2
        constant = shape.lgamma() - (df / 2).lgamma() - (shape - df / 2) * math.log(math.pi)
        return constant - half_log_determinant - shape * distance.log1p()


class InverseWishartFactor(CovariateFactor[FullRows, InverseWishartPrior], Fusable):
    def __init__(self, data: FullRows, prior: InverseWishartPrior | LearnedPrior[InverseWishartPrior]) -> None:
        super().__init__(data, prior)
        self.independent = isinstance(prior, InverseWishartPrior) and not bool(prior.scale.triu(1).any())
        """Whether the prior's scale is diagonal, which makes the prior predictive density cheap."""

    def launch_scorer(self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng, thorough: bool) -> LaunchScorer:
        return self.data.launch_scorer(rows, fitted, shared, thorough)

    def conjugate_form(self, shared: Tensors) -> WishartForm:
        prior = self.prior_given(shared)
        return WishartForm(self.data.values, self.data.observed, prior.moments, prior.df)

    def log_marginal(self, statistics: Tensor, shared: Tensors) -> Tensor:
        return self.prior_given(shared).wishart_marginals(statistics)

    def draw(self, part: FactorState, rng: Rng) -> Tensors:
        return self.prior_given(part.shared).draw_wishart(part.statistics, rng)

    def update(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorUpdate:
        clusters, marginals = self.prior_given(part.shared).draw_wishart_with_marginals(part.statistics, rng)
        return FactorUpdate(replace(part, clusters=clusters), marginals)

    def _distances(self, rows: slice | Tensor, prior: InverseWishartPrior) -> tuple[Tensor, Tensor]:
        """The squared distance of the observed cells from the prior mean, and ½ log det of their predictive scale."""
        observed, covariance = self.data.observed[rows], prior.predictive_scale
        residual = (self.data.values[rows][..., 1:] - prior.mean) * observed
        if self.independent:
            variance = covariance.diagonal()
            return (residual.square() / variance).sum(-1), 0.5 * (variance.log() * observed).sum(-1)
        if not self.data.has_missing:
            factor = cholesky(covariance)
            return solve(factor, residual.mT).square().sum(-2), log_diagonal(factor)
        factor = observed_factor(covariance, observed)
        return solve_vector(factor, residual).square().sum(-1), log_diagonal(factor)

    def _predictive_in_float64(self, prior: InverseWishartPrior) -> Tensor:
        """The density of all rows under a fixed prior, which is computed once."""
        width = self.width if self.data.has_missing and not self.independent else self.data.dims
        densities = [
            prior.log_predictive(*self._distances(rows, prior), self.data.observed[rows].sum(1).double())
            for rows in self.compute.chunks(self.rows, width)
        ]
        return torch.cat(densities)[None].to(self.compute.dtype)

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        prior = self.prior_given(shared)
        if not self.hyperprior:
            return self._last_prior_predictive.of(lambda: self._predictive_in_float64(prior))[:, rows]
        return self.wishart_predictive(prior, rows)

    @kernel
    def wishart_predictive(self, prior: InverseWishartPrior, rows: slice) -> Tensor:
        """The density of each row alone under each chain's learned prior."""
        data, root = self.data, invert(cholesky(prior.predictive_scale))
        if data.has_missing:
            cells = data.observed[rows].sum(1).double()
            density = prior.log_predictive(*self._observed_distances(root, prior, cells, rows), cells)
        else:  # a learned prior's mean is 0
            distance = (root[:, 0].to(data.values.dtype) @ data.cells(rows).T).square().sum(1)
            density = prior.log_predictive(distance, -log_diagonal(root), torch.full_like(prior.df, data.dims))
        return density.to(self.compute.dtype)

    def _observed_distances(
        self, root: Tensor, prior: InverseWishartPrior, cells: Tensor, rows: slice
    ) -> tuple[Tensor, Tensor]:
        """As `_distances`, with no factorisation for each row.

        The pass over the rows gives normal densities with the missing cells integrated out. Two such
        densities, one a much wider copy of the other, determine the distance and the determinant.
        """
        df = prior.df
        roots = torch.cat([root, root / _WIDENING], 1) * df.sqrt()[..., None, None]
        normals = {"mean": prior.mean.expand(len(root), 2, -1), "root": roots}
        narrow, wide = self.data.score(normals, rows).double().unbind(1)
        wide = wide + cells * math.log(_WIDENING)
        distance = (2 * (wide - narrow) / (1 - _WIDENING**-2)).clamp_min(0)
        return distance / df, -wide - distance / (2 * _WIDENING**2) + cells / 2 * (df.log() - LOG_2PI)

    def sample_singleton(self, rows: Tensor, nonconjugate: Tensors, shared: Tensors, rng: Rng) -> Tensors:
        prior = self.prior_given(shared)
        return prior.draw_wishart(self.wishart_singletons(prior, rows, rng), rng)

    @kernel
    def wishart_singletons(self, prior: InverseWishartPrior, rows: Tensor, rng: Rng) -> Tensor:
        """The statistics of each of `rows` `[chains, count]` alone, with any missing cells drawn under the prior."""

        def normal() -> tuple[Tensor, Tensor]:
            """The t is a scale mixture of normals: draw that scale given the observed cells."""
            cells = self.data.observed[rows].sum(-1).double()
            gamma = rng.gamma((prior.df - self.data.dims + 1 + cells) / 2)
            spread = (1 + self._distances(rows, prior)[0]) / (2 * gamma)
            return prior.mean, prior.predictive_scale * spread[..., None, None]

        return self.data.singleton_statistics(rows, normal, rng)

    def prior_mean_parameters(self, shared: Tensors, count: int) -> Tensors:
        prior = self.prior_given(shared)
        root = invert(cholesky(prior.scale / (prior.df - self.data.dims - 1).clamp_min(1)[..., None, None]))
        return {"mean": prior.mean.expand(count, 1, -1), "root": root.expand(count, 1, -1, -1)}
