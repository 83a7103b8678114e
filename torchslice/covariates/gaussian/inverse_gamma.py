"""A diagonal Gaussian under the conjugate prior σ² ~ IG(df/2, scale/2), μ ~ N(mean, σ²/κ)."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchslice.covariates import selection
from torchslice.covariates.columnwise import Columnwise
from torchslice.covariates.gaussian.diagonal_rows import DiagonalRows
from torchslice.covariates.gaussian.priors import NormalInverseWishart, fit_matrix, fit_vector
from torchslice.factor import Schema
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors
from torchslice.numerics.logs import LOG_2PI
from torchslice.numerics.random import Rng


class InverseGammaFactor(DiagonalRows, Columnwise):
    """Under selection the baseline is the column's own mean and variance: N(0, 1), standardised."""

    def __init__(
        self, schema: Schema, values: Tensor, prior: NormalInverseWishart | None, select: bool, compute: Compute
    ) -> None:
        super().__init__(schema, values, compute)
        self.select, self.prior_predictive_cost = select, self.dims if select else 1
        self.kappa, self.df = (prior.kappa, prior.df) if prior else (0.1, 3.0)
        self.prior_mean, self.prior_scale = compute.zeros(self.dims), compute.zeros(self.dims) + 0.25
        if prior:
            scale = fit_matrix("scale", prior.scale, self.dims).diagonal() if prior.scale.dim() == 2 else prior.scale
            self.prior_mean = (compute.tensor(fit_vector("mean", prior.mean, self.dims)) - self.centre) / self.scale
            self.prior_scale = compute.tensor(fit_vector("scale", scale, self.dims)) / self.scale.square()
        self.log_normaliser = (
            self.df / 2 * self.prior_scale.log() + 0.5 * math.log(self.kappa) - math.lgamma(self.df / 2)
        )

    def _posterior(self, statistics: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The count, and the posterior's κ, mean and scale."""
        count, sums, squares = self.moments(statistics)
        kappa = count + self.kappa
        total = torch.add(sums, self.prior_mean, alpha=self.kappa)
        mean = total / kappa
        scatter = (squares + self.kappa * self.prior_mean.square()).addcmul_(total, mean, value=-1).clamp_min_(0)
        return count, kappa, mean, scatter.add_(self.prior_scale)

    def column_marginals(self, statistics: Tensor) -> Tensor:
        count, kappa, _, scale = self._posterior(statistics)
        shape = (count + self.df) / 2
        of_count = shape.lgamma() - 0.5 * (kappa.log() + count * math.log(math.pi))
        return torch.addcmul(of_count + self.log_normaliser, shape, scale.log_(), value=-1)

    def column_baselines(self, statistics: Tensor) -> Tensor:
        count, _, squares = self.moments(statistics)
        return -0.5 * (squares + count * LOG_2PI)

    def draw_columns(self, statistics: Tensor, inclusion_indicators: Tensor | None, rng: Rng) -> Tensors:
        count, kappa, mean, scale = self._posterior(statistics)
        root = rng.gamma(((count + self.df) / 2).expand_as(scale)).mul_(2).div_(scale).sqrt_()
        mean = mean.addcdiv_(rng.normal(*mean.shape), root * kappa.sqrt())
        if inclusion_indicators is None:
            return {"mean": mean, "root": root}
        return {"mean": mean * inclusion_indicators, "root": torch.where(inclusion_indicators, root, 1.0)}

    @cached_property
    def _prior_predictive(self) -> tuple[Tensor, Tensor | None]:
        """Each row's log density; under selection that of the baseline, and each cell's evidence."""
        own = (self.column_marginals(self.terms[rows]) for rows in self.compute.chunks(self.rows, self.width))
        if not self.select:
            return torch.cat([cells.sum(1) for cells in own])[None].to(self.compute.dtype), None
        baseline = self.column_baselines(self.terms)
        return baseline.sum(1)[None].to(self.compute.dtype), (torch.cat(list(own)) - baseline).to(self.compute.dtype)

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        density, evidence = self._prior_predictive
        if evidence is None:
            return density[:, rows]
        return density[:, rows] + selection.log_mixture(evidence[rows], shared["relevance"].to(evidence.dtype)).sum(-1)

    def launch_parameters(self, statistics: Tensor, shared: Tensors, coarse: bool) -> tuple[Tensor, Tensor]:
        mean, variance = super().launch_parameters(statistics, shared, coarse)
        if coarse or not self.select:
            return mean, variance
        chances = self.inclusion_probabilities(statistics, shared)
        return mean * chances, 1 + chances * (variance - 1)

    def prior_mean_parameters(self, shared: Tensors, count: int) -> Tensors:
        mean = self.prior_mean * shared["relevance"] if self.select else self.prior_mean.expand(count, -1)
        return {"mean": mean[:, None], "root": torch.ones_like(mean)[:, None]}
