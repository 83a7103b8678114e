"""A diagonal Gaussian under the conjugate prior σ² ~ IG(df/2, scale/2), μ ~ N(mean, σ²/κ)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchslice.covariates.gaussian import priors
from torchslice.covariates.gaussian.diagonal_rows import DiagonalRows
from torchslice.covariates.priors import LearnedPrior
from torchslice.covariates.selection import Columnwise, Inclusion, mix
from torchslice.factor import FactorState, Fusable, LaunchScorer
from torchslice.kernels.forms import DiagonalForm
from torchslice.numerics.groups import Tensors
from torchslice.numerics.logs import LOG_2PI
from torchslice.numerics.random import Rng

_PREDICTIVE_COST = 4
"""A cell's t density takes about as long as this many numbers of a plain pass."""

Moments = tuple[Tensor, Tensor, Tensor]
"""Each cluster's counts, sums and sums of squares."""


@dataclass(frozen=True)
class InverseGammaPrior:
    """In standardised units. Each field broadcasts against `[chains, clusters, dims]`."""

    mean: Tensor
    kappa: Tensor
    df: Tensor
    scale: Tensor
    log_normaliser: Tensor

    @classmethod
    def of(cls, mean: Tensor, kappa: Tensor, df: Tensor, scale: Tensor) -> "InverseGammaPrior":
        return cls(mean, kappa, df, scale, df / 2 * scale.log() + 0.5 * kappa.log() - (df / 2).lgamma())

    @classmethod
    def fixed(cls, data: DiagonalRows, prior: priors.NormalInverseWishart | None) -> "InverseGammaPrior":
        """The user's prior, or the default."""
        compute, dims = data.compute, data.dims
        if prior is None:
            zeros = compute.zeros(dims)
            return cls.of(
                zeros, compute.tensor(priors.DEFAULT_KAPPA), compute.tensor(3.0), zeros + priors.DEFAULT_SCALE
            )
        mean = (compute.tensor(priors.fit_vector("mean", prior.mean, dims)) - data.centre) / data.scale
        scale = compute.tensor(priors.fit_diagonal("scale", prior.scale, dims)) / data.scale.square()
        return cls.of(mean, compute.tensor(prior.kappa), compute.tensor(prior.df), scale)

    def posterior(self, moments: Moments) -> tuple[Tensor, Tensor, Tensor]:
        """The posterior's κ, mean and scale."""
        count, sums, squares = moments
        kappa = count + self.kappa
        total = torch.addcmul(sums, self.mean, self.kappa)
        mean = total / kappa
        scatter = (squares + self.kappa * self.mean.square()).addcmul_(total, mean, value=-1).clamp_min_(0)
        return kappa, mean, scatter.add_(self.scale)

    def column_marginals(self, moments: Moments) -> Tensor:
        count, (kappa, _, scale) = moments[0], self.posterior(moments)
        shape = (count + self.df) / 2
        of_count = shape.lgamma() - 0.5 * (kappa.log() + count * math.log(math.pi))
        return torch.addcmul(of_count + self.log_normaliser, shape, scale.log_(), value=-1)

    def draw(self, moments: Moments, rng: Rng) -> tuple[Tensor, Tensor]:
        """Each cluster's means, and the roots of its precisions."""
        kappa, mean, scale = self.posterior(moments)
        root = rng.gamma(((moments[0] + self.df) / 2).expand_as(scale)).mul_(2).div_(scale).sqrt_()
        return mean.addcdiv_(rng.normal(*mean.shape), root * kappa.sqrt()), root

    def log_predictive(
        self,
        data: DiagonalRows,
        rows: slice,
        dtype: torch.dtype,
        relevance: Tensor | None = None,
        weight: Tensor | float = 1.0,
    ) -> Tensor:
        """The density `[chains or 1, rows]` of each row alone, in which each cell is a t. It is computed in `dtype`.

        Selection by indicators gives the `relevance`, and continuous selection the `weight` `[chains, 1, dims]`.
        """
        spread, power = self.scale * (1 + weight * weight / self.kappa), (self.df + 1) / 2
        at_centre = power.lgamma() - (self.df / 2).lgamma() - (math.pi * spread).log() / 2
        centre, spread, power, at_centre = (each.to(dtype) for each in (weight * self.mean, spread, power, at_centre))
        values, observed, densities = data.cells(rows).to(dtype), data.observed[rows], []
        for chunk in data.compute.chunks(len(values), spread.numel(), 2**18):
            distances = (values[None, chunk] - centre).square() / spread
            cells = torch.addcmul(at_centre, distances.log1p(), power, value=-1)
            if relevance is not None:
                cells = mix(cells, -0.5 * (values[chunk].square() + LOG_2PI), relevance.to(dtype))
            densities.append((cells * observed[chunk] if data.has_missing else cells).sum(-1))
        return torch.cat(densities, 1).to(data.compute.dtype)


class InverseGammaFactor(Columnwise[DiagonalRows, InverseGammaPrior], Fusable):
    """Under selection the baseline is the column's own mean and variance: N(0, 1), standardised."""

    def __init__(self, data: DiagonalRows, prior: InverseGammaPrior | LearnedPrior[InverseGammaPrior]) -> None:
        super().__init__(data, prior)
        self.prior_predictive_cost = _PREDICTIVE_COST * data.dims if self.hyperprior else 1
        self.selected_predictive_cost = max(self.prior_predictive_cost, data.dims)

    def conjugate_form(self, shared: Tensors) -> DiagonalForm:
        prior = self.prior_given(shared)
        return DiagonalForm(self.data.terms, self.data.observed, prior.mean, prior.kappa, prior.df, prior.scale)

    def column_marginals(self, statistics: Tensor, shared: Tensors) -> Tensor:
        return self.prior_given(shared).column_marginals(self.data.moments(statistics))

    def column_baselines(self, statistics: Tensor) -> Tensor:
        count, _, squares = self.data.moments(statistics)
        return -0.5 * (squares + count * LOG_2PI)

    def of_included(self, statistics: Tensor, included: Tensor) -> Tensor:
        count, sums, squares = self.data.moments(statistics)
        return torch.cat([sums * included, squares * included, count * included], -1)

    def draw(self, part: FactorState, rng: Rng, included: Tensor | None = None) -> Tensors:
        mean, root = self.prior_given(part.shared).draw(self.data.moments(part.statistics), rng)
        if included is None:
            return {"mean": mean, "root": root}
        return {"mean": mean * included, "root": torch.where(included, root, 1.0)}

    def log_prior_predictive(
        self, rows: slice, nonconjugate: Tensors, shared: Tensors, relevance: Tensor | None = None
    ) -> Tensor:
        prior = self.prior_given(shared)
        if self.hyperprior:
            return prior.log_predictive(self.data, rows, self.compute.dtype, relevance)
        if relevance is not None:  # under a fixed prior, nothing bounds a wild value's square
            return prior.log_predictive(self.data, rows, torch.float64, relevance)
        cached = self._last_prior_predictive.of(lambda: prior.log_predictive(self.data, slice(None), torch.float64))
        return cached[:, rows]

    def launch_scorer(
        self, rows: Tensor, fitted: int, shared: Tensors, rng: Rng, thorough: bool, inclusion: Inclusion | None = None
    ) -> LaunchScorer:
        return self.data.launch_scorer(rows, fitted, shared, thorough, inclusion)

    def prior_mean_parameters(self, shared: Tensors, count: int, relevance: Tensor | None = None) -> Tensors:
        mean = self.prior_given(shared).mean
        mean = mean.expand(count, -1) if relevance is None else mean * relevance
        return {"mean": mean[:, None], "root": torch.ones_like(mean)[:, None]}
