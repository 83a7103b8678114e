"""The learned Normal-inverse-Gamma prior of a diagonal Gaussian. `hyperprior.py` gives the model."""

import math

import torch
from torch import Tensor

from torchslice.covariates.gaussian.diagonal_rows import DiagonalRows
from torchslice.covariates.gaussian.hyperprior import MAX_KAPPA, GaussianHyperprior
from torchslice.covariates.gaussian.inverse_gamma import InverseGammaPrior, Moments
from torchslice.covariates.gaussian.schema import GaussianSchema
from torchslice.factor import FactorState, acceptance_counts
from torchslice.numerics.groups import Tensors, select
from torchslice.numerics.random import Rng

_FIRST_EXCESS_DF, _FIRST_STRIDE, _HALVINGS = 30.0, 4.0, 9
"""The search for the mode of log(ν - 1) looks a stride to each side, and halves it. It spans 0.01 to 90,000."""
_FIXED_POINT_STEPS = 3
_TOP_KAPPA = 0.999 * MAX_KAPPA
"""κ is drawn on the logit scale, so it must not start at its cap."""


class LearnedInverseGamma(GaussianHyperprior[InverseGammaPrior]):
    def __init__(self, data: DiagonalRows, schema: GaussianSchema) -> None:
        super().__init__(schema, 1, data.compute)
        self.data, self.floor_of_typical = data, self.floor
        self.first_typical = data.compute.tensor(schema["first_typical"]).reshape(-1)

    def prior_of(self, typical: Tensor, excess_df: Tensor, kappa: Tensor) -> InverseGammaPrior:
        df = (excess_df + 1)[..., None, None]
        scale = torch.where(self.free, df * typical[:, None], self.fixed_scale)
        return InverseGammaPrior.of(self.prior_mean, kappa[:, None, None].expand_as(df), df, scale)

    def log_marginal(self, prior: InverseGammaPrior, statistics: Tensor) -> Tensor:
        return prior.column_marginals(self.data.moments(statistics)).sum((-1, -2))

    def sample_typical_and_kappa(self, part: FactorState, sizes: Tensor, rng: Rng) -> tuple[Tensors, Tensors]:
        """A cluster counts only in the columns in which it has cells."""
        moments, shared, df = self.data.moments(part.statistics), part.shared, part.shared["excess_df"][:, None] + 1
        mean, root = self.given(shared).draw(moments, rng)
        used = (moments[0] > 0.5).expand_as(mean).double()
        precision, clusters = root.square_().mul_(used), used.sum(1)
        kappa = self.sample_kappa(shared["kappa"], clusters.sum(1), (precision * mean.square_()).sum((1, 2)), rng)
        typical = 2 * rng.gamma((1 + clusters * df) / 2) / (self.rate + df * precision.sum(1))
        accepted = (typical > self.floor) & self.free
        moves = {"gaussian_width" + self.suffix: acceptance_counts(accepted, self.free.expand_as(accepted)).sum(-1)}
        return shared | {"typical": typical.where(accepted, shared["typical"]), "kappa": kappa}, moves

    def fit(self, statistics: Tensor, shared: Tensors) -> tuple[Tensors, Tensor]:
        """Each W is integrated out by Laplace's method, with the next term of Stirling's series.

        ν and κ are only two numbers, and are left at their mode.
        """
        moments = self.data.moments(statistics)
        start = {"excess_df": _FIRST_EXCESS_DF, "kappa": _TOP_KAPPA, "typical": 1.0}
        first = {name: torch.full_like(shared[name], value) for name, value in start.items()}
        best = self._fit_given_df(moments, self._fit_given_df(moments, first))
        for halving in range(_HALVINGS):
            centre, stride = best, _FIRST_STRIDE / 2**halving
            for factor in (1.0, math.exp(stride), math.exp(-stride)):
                tried = self._fit_given_df(moments, centre | {"excess_df": centre["excess_df"] * factor})
                better = tried["evidence"] > best["evidence"]
                best = {name: select(better, tried[name], value) for name, value in best.items()}
        return shared | {name: best[name] for name in start}, best["occam"]

    def _fit_given_df(self, moments: Moments, start: Tensors) -> Tensors:
        """Fixed-point steps to the modes of W and κ, with the log `occam` factor and the log `evidence` there."""
        count = moments[0]
        typical, excess_df, kappa = start["typical"], start["excess_df"], start["kappa"]
        df, used = excess_df[:, None, None] + 1, (count > 0.5).expand_as(moments[1])
        for _ in range(_FIXED_POINT_STEPS):
            prior = self.prior_of(typical, excess_df, kappa)
            weight, mean, scale = prior.posterior(moments)
            of_prior = prior.scale / scale
            rate = self.rate * typical + (count * of_prior).sum(1)
            moved = (typical * (1 + (df * (1 - of_prior)).sum(1)) / rate).maximum(2 * self.floor)
            typical = moved.where(self.free, self.first_typical)
            distances = ((count + df) * mean.square() / scale + 1 / weight).where(used, 0.0).sum((1, 2))
            kappa = ((used.sum((1, 2)) + 1) / distances).clamp_max(_TOP_KAPPA)
        curvature = (self.rate * typical + ((count + df) * of_prior * (1 - of_prior)).sum(1)) / 2
        of_columns = (typical.log() - self.rate * typical - curvature.log()) / 2 + 1 / (12 * curvature)
        occam = of_columns.where(self.free, 0.0).sum(1) + self.log_df_prior(excess_df) + kappa.log() / 2
        evidence = occam + self.prior_of(typical, excess_df, kappa).column_marginals(moments).sum((1, 2))
        return {"typical": typical, "excess_df": excess_df, "kappa": kappa, "occam": occam, "evidence": evidence}
