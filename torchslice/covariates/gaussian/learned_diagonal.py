"""A diagonal Gaussian whose Normal-inverse-Gamma prior is learned. `hyperprior` gives the model."""

import math

import torch
from torch import Tensor

from torchslice.covariates import selection
from torchslice.covariates.gaussian.hyperprior import ADAPTATION_SWEEPS, MAX_KAPPA, Hyperprior
from torchslice.covariates.gaussian.inverse_gamma import InverseGammaFactor, InverseGammaPrior, Moments
from torchslice.covariates.learned_priors import FIRST_LEARNING_SWEEP, LastResult
from torchslice.factor import FactorState, Schema, acceptance_counts
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors
from torchslice.numerics.groups import select as where_chains
from torchslice.numerics.logs import LOG_2PI
from torchslice.numerics.random import Rng

_PREDICTIVE_COST = 4
"""A cell's t density takes about as long as this many numbers of a plain pass."""
_FIRST_EXCESS_DF, _FIRST_STRIDE, _HALVINGS = 30.0, 4.0, 9
"""The search for the mode of log(ν - 1) looks a stride to each side, and halves it. It spans 0.01 to 90,000."""
_FIXED_POINT_STEPS = 3
_TOP_KAPPA = 0.999 * MAX_KAPPA
"""κ is drawn on the logit scale, so it must not start at its cap."""


class LearnedInverseGamma(InverseGammaFactor):
    adaptation_sweeps = ADAPTATION_SWEEPS

    def __init__(self, schema: Schema, values: Tensor, select: bool, compute: Compute) -> None:
        super().__init__(schema, values, None, select, compute)
        self.prior_predictive_cost, self.hyperprior = _PREDICTIVE_COST * self.dims, Hyperprior(schema, 1, compute)
        self.first_typical = compute.tensor(schema["first_typical"]).reshape(-1)
        self.current = LastResult(self._prior_of)

    def start(self, chains: int, rng: Rng) -> Tensors:
        return super().start(chains, rng) | self.hyperprior.start(self.first_typical, chains)

    def init_at_mode(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorState:
        return self.hyperprior.narrowed(
            part, lambda each: self._sample_typical_and_kappa(self.moments(each.statistics), each.shared, rng)[0]
        )

    def neutral_hyperparameters(self, shared: Tensors) -> Tensors:
        return self.hyperprior.loosened(super().neutral_hyperparameters(shared), self.hyperprior.floor)

    def _prior_of(self, typical: Tensor, excess_df: Tensor, kappa: Tensor) -> InverseGammaPrior:
        df = (excess_df + 1)[..., None, None]
        scale = torch.where(self.hyperprior.free, df * typical[:, None], self.hyperprior.fixed_scale)
        return InverseGammaPrior.of(kappa[:, None, None].expand_as(df), df, scale)

    def _prior_given(self, shared: Tensors) -> InverseGammaPrior:
        return self.current(shared["typical"], shared["excess_df"], shared["kappa"])

    def sample_hyperparameters(self, part: FactorState, sizes: Tensor, rng: Rng, sweep: int) -> tuple[Tensors, Tensors]:
        if sweep < FIRST_LEARNING_SWEEP:
            return part.shared, {}
        count, sums, squares = self.moments(part.statistics)
        if (included := self._sample_included(part, rng)) is not None:
            count, sums, squares = count * included, sums * included, squares * included
        if sweep % 2 == 0:
            return self._sample_typical_and_kappa((count, sums, squares), part.shared, rng)

        def log_marginal(excess_df: Tensor) -> Tensor:
            prior = self._prior_of(part.shared["typical"], excess_df, part.shared["kappa"])
            return self._column_marginals((count, sums, squares), prior).sum((-1, -2))

        return self.hyperprior.sample_df(part.shared, sizes, self.dims, log_marginal, rng)

    def _sample_typical_and_kappa(self, moments: Moments, shared: Tensors, rng: Rng) -> tuple[Tensors, Tensors]:
        """Gibbs steps given auxiliary draws of every μ and σ² that has cells. A W under its floor is rejected."""
        hyperprior, df = self.hyperprior, shared["excess_df"][:, None] + 1
        mean, root = self._draw(moments, self._prior_given(shared), rng)
        used = (moments[0] > 0.5).expand_as(mean).double()
        precision, clusters = root.square_().mul_(used), used.sum(1)
        kappa = hyperprior.sample_kappa(shared["kappa"], clusters.sum(1), (precision * mean.square_()).sum((1, 2)), rng)
        typical = 2 * rng.gamma((1 + clusters * df) / 2) / (hyperprior.rate + df * precision.sum(1))
        accepted = (typical > hyperprior.floor) & hyperprior.free
        moves = {"gaussian_width" + hyperprior.suffix: acceptance_counts(accepted, hyperprior.free.expand_as(accepted))}
        shared = shared | {"typical": typical.where(accepted, shared["typical"]), "kappa": kappa}
        return shared, {name: counts.sum(-1) for name, counts in moves.items()}

    def fit_hyperparameters(self, statistics: Tensor, shared: Tensors) -> tuple[Tensors, Tensor]:
        """Each W is integrated out by Laplace's method, with the next term of Stirling's series.

        ν and κ are only two numbers, and are left at their mode.
        """
        moments = self.moments(statistics)
        start = {"excess_df": _FIRST_EXCESS_DF, "kappa": _TOP_KAPPA, "typical": 1.0}
        first = {name: torch.full_like(shared[name], value) for name, value in start.items()}
        best = self._fit_given_df(moments, self._fit_given_df(moments, first))
        for halving in range(_HALVINGS):
            centre, stride = best, _FIRST_STRIDE / 2**halving
            for factor in (1.0, math.exp(stride), math.exp(-stride)):
                tried = self._fit_given_df(moments, centre | {"excess_df": centre["excess_df"] * factor})
                better = tried["evidence"] > best["evidence"]
                best = {name: where_chains(better, tried[name], value) for name, value in best.items()}
        return shared | {name: best[name] for name in start}, best["occam"]

    def _fit_given_df(self, moments: Moments, start: Tensors) -> Tensors:
        """Fixed-point steps to the modes of W and κ, with the log `occam` factor and the log `evidence` there."""
        hyperprior, count = self.hyperprior, moments[0]
        typical, excess_df, kappa = start["typical"], start["excess_df"], start["kappa"]
        df, used = excess_df[:, None, None] + 1, (count > 0.5).expand_as(moments[1])
        for _ in range(_FIXED_POINT_STEPS):
            prior = self._prior_of(typical, excess_df, kappa)
            weight, mean, scale = self._posterior(moments, prior)
            of_prior = prior.scale / scale
            rate = hyperprior.rate * typical + (count * of_prior).sum(1)
            moved = (typical * (1 + (df * (1 - of_prior)).sum(1)) / rate).maximum(2 * hyperprior.floor)
            typical = moved.where(hyperprior.free, self.first_typical)
            distances = ((count + df) * mean.square() / scale + 1 / weight).where(used, 0.0).sum((1, 2))
            kappa = ((used.sum((1, 2)) + 1) / distances).clamp_max(_TOP_KAPPA)
        curvature = (hyperprior.rate * typical + ((count + df) * of_prior * (1 - of_prior)).sum(1)) / 2
        of_columns = (typical.log() - hyperprior.rate * typical - curvature.log()) / 2 + 1 / (12 * curvature)
        occam = of_columns.where(hyperprior.free, 0.0).sum(1) + hyperprior.log_df_prior(excess_df) + kappa.log() / 2
        evidence = occam + self._column_marginals(moments, self._prior_of(typical, excess_df, kappa)).sum((1, 2))
        return {"typical": typical, "excess_df": excess_df, "kappa": kappa, "occam": occam, "evidence": evidence}

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        """Each cell is a t with ν degrees of freedom."""
        prior, dtype = self._prior_given(shared), self.compute.dtype
        spread, shape = prior.scale * (1 + 1 / prior.kappa), (prior.df + 1) / 2
        constant = (shape.lgamma() - (prior.df / 2).lgamma() - 0.5 * (math.pi * spread).log()).to(dtype)
        squares, observed = self.moments(self.terms[rows])[2].to(dtype), self.observed[rows]
        pieces = []
        for piece in self.compute.chunks(len(squares), spread.numel(), 2**18):
            cells = torch.addcmul(constant, (squares[piece] / spread.to(dtype)).log1p(), shape.to(dtype), value=-1)
            if self.select:
                baseline = -0.5 * (squares[piece] + LOG_2PI)
                cells = selection.mix(cells, baseline, shared["relevance"].to(dtype))
            pieces.append((cells * observed[piece] if self.has_missing else cells).sum(-1))
        return torch.cat(pieces, 1)

    def trace(self, shared: Tensors) -> Tensors:
        return super().trace(shared) | self.hyperprior.trace(shared, shared["typical"])
