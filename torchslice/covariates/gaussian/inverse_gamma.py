"""A diagonal Gaussian under the conjugate prior σ² ~ IG(df/2, scale/2), μ ~ N(mean, σ²/κ)."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchslice.covariates import selection
from torchslice.covariates.columnwise import Columnwise
from torchslice.covariates.gaussian.diagonal_rows import DiagonalRows
from torchslice.covariates.gaussian.priors import (
    DEFAULT_KAPPA,
    DEFAULT_SCALE,
    NormalInverseWishart,
    fit_matrix,
    fit_vector,
)
from torchslice.factor import Schema
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors
from torchslice.numerics.logs import LOG_2PI
from torchslice.numerics.random import Rng

Moments = tuple[Tensor, Tensor, Tensor]
"""Each cluster's counts, sums and sums of squares."""


@dataclass(frozen=True)
class InverseGammaPrior:
    """In standardised units. Each field broadcasts against `[chains, clusters, dims]`."""

    kappa: Tensor
    df: Tensor
    scale: Tensor
    log_normaliser: Tensor

    @classmethod
    def of(cls, kappa: Tensor, df: Tensor, scale: Tensor) -> "InverseGammaPrior":
        return cls(kappa, df, scale, df / 2 * scale.log() + 0.5 * kappa.log() - (df / 2).lgamma())


class InverseGammaFactor(DiagonalRows, Columnwise):
    """Under selection the baseline is the column's own mean and variance: N(0, 1), standardised."""

    def __init__(
        self, schema: Schema, values: Tensor, prior: NormalInverseWishart | None, select: bool, compute: Compute
    ) -> None:
        super().__init__(schema, values, compute)
        self.select, self.prior_predictive_cost = select, self.dims if select else 1
        kappa, df = (prior.kappa, prior.df) if prior else (DEFAULT_KAPPA, 3.0)
        self.prior_mean, prior_scale = compute.zeros(self.dims), compute.zeros(self.dims) + DEFAULT_SCALE
        if prior:
            scale = fit_matrix("scale", prior.scale, self.dims).diagonal() if prior.scale.dim() == 2 else prior.scale
            self.prior_mean = (compute.tensor(fit_vector("mean", prior.mean, self.dims)) - self.centre) / self.scale
            prior_scale = compute.tensor(fit_vector("scale", scale, self.dims)) / self.scale.square()
        self.prior = InverseGammaPrior.of(compute.tensor(kappa), compute.tensor(df), prior_scale)

    def _prior_given(self, shared: Tensors) -> InverseGammaPrior:
        return self.prior

    def _posterior(self, moments: Moments, prior: InverseGammaPrior) -> tuple[Tensor, Tensor, Tensor]:
        """The posterior's κ, mean and scale."""
        count, sums, squares = moments
        kappa = count + prior.kappa
        total = torch.addcmul(sums, self.prior_mean, prior.kappa)
        mean = total / kappa
        scatter = (squares + prior.kappa * self.prior_mean.square()).addcmul_(total, mean, value=-1).clamp_min_(0)
        return kappa, mean, scatter.add_(prior.scale)

    def _column_marginals(self, moments: Moments, prior: InverseGammaPrior) -> Tensor:
        count, (kappa, _, scale) = moments[0], self._posterior(moments, prior)
        shape = (count + prior.df) / 2
        of_count = shape.lgamma() - 0.5 * (kappa.log() + count * math.log(math.pi))
        return torch.addcmul(of_count + prior.log_normaliser, shape, scale.log_(), value=-1)

    def column_marginals(self, statistics: Tensor, shared: Tensors) -> Tensor:
        return self._column_marginals(self.moments(statistics), self._prior_given(shared))

    def column_baselines(self, statistics: Tensor) -> Tensor:
        count, _, squares = self.moments(statistics)
        return -0.5 * (squares + count * LOG_2PI)

    def _draw(self, moments: Moments, prior: InverseGammaPrior, rng: Rng) -> tuple[Tensor, Tensor]:
        """Each cluster's means, and the roots of its precisions."""
        kappa, mean, scale = self._posterior(moments, prior)
        root = rng.gamma(((moments[0] + prior.df) / 2).expand_as(scale)).mul_(2).div_(scale).sqrt_()
        return mean.addcdiv_(rng.normal(*mean.shape), root * kappa.sqrt()), root

    def draw_columns(self, statistics: Tensor, shared: Tensors, included: Tensor | None, rng: Rng) -> Tensors:
        mean, root = self._draw(self.moments(statistics), self._prior_given(shared), rng)
        if included is None:
            return {"mean": mean, "root": root}
        return {"mean": mean * included, "root": torch.where(included, root, 1.0)}

    @cached_property
    def _prior_predictive(self) -> tuple[Tensor, Tensor | None]:
        """Each row's log density; under selection that of the baseline, and each cell's evidence."""
        own = (self.column_marginals(self.terms[rows], {}) for rows in self.compute.chunks(self.rows, self.width))
        if not self.select:
            return torch.cat([cells.sum(1) for cells in own])[None].to(self.compute.dtype), None
        baseline = self.column_baselines(self.terms)
        return baseline.sum(1)[None].to(self.compute.dtype), (torch.cat(list(own)) - baseline).to(self.compute.dtype)

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        density, evidence = self._prior_predictive
        if evidence is None:
            return density[:, rows]
        return density[:, rows] + selection.mix(evidence[rows], 0.0, shared["relevance"].to(evidence.dtype)).sum(-1)

    def launch_parameters(self, statistics: Tensor, shared: Tensors, coarse: bool) -> tuple[Tensor, Tensor]:
        mean, variance = super().launch_parameters(statistics, shared, coarse)
        if coarse or not self.select:
            return mean, variance
        chances = self.inclusion_probabilities(statistics, shared)
        return mean * chances, 1 + chances * (variance - 1)

    def prior_mean_parameters(self, shared: Tensors, count: int) -> Tensors:
        mean = self.prior_mean * shared["relevance"] if self.select else self.prior_mean.expand(count, -1)
        return {"mean": mean[:, None], "root": torch.ones_like(mean)[:, None]}
