"""A full Gaussian whose Normal-inverse-Wishart prior is learned. `hyperprior` gives the model."""

import math

import torch
from torch import Tensor

from torchslice.covariates.gaussian.hyperprior import ADAPTATION_SWEEPS, Hyperprior
from torchslice.covariates.gaussian.inverse_wishart import InverseWishartFactor, InverseWishartPrior
from torchslice.covariates.learned_priors import FIRST_LEARNING_SWEEP, LastResult
from torchslice.factor import FactorState, Schema, acceptance_counts
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors, select
from torchslice.numerics.linalg import cholesky, invert, log_diagonal
from torchslice.numerics.logs import LOG_2PI
from torchslice.numerics.random import Rng

_WIDENING = 1e3
"""How many times wider the second normal of `_observed_distances` is. Under it, distances all but vanish."""


class LearnedInverseWishart(InverseWishartFactor):
    adaptation_sweeps = ADAPTATION_SWEEPS

    def __init__(self, schema: Schema, values: Tensor, compute: Compute) -> None:
        super().__init__(schema, values, None, compute)
        self.independent, self.hyperprior = False, Hyperprior(schema, self.dims, compute)
        self.free_pairs = self.hyperprior.free & self.hyperprior.free[:, None]
        self.identity = (compute.zeros(self.dims) + 1).diag_embed()
        self.first_typical = compute.tensor(schema["first_typical"]).where(self.free_pairs, self.identity)
        correlation = compute.tensor(schema["correlation"]).where(self.free_pairs, self.identity)
        self.prior_rate = self.hyperprior.rate * torch.cholesky_inverse(cholesky(correlation))
        self.current = LastResult(self._prior_of)

    def start(self, chains: int, rng: Rng) -> Tensors:
        return super().start(chains, rng) | self.hyperprior.start(self.first_typical, chains)

    def init_at_mode(self, part: FactorState, labels: Tensor, sizes: Tensor, rng: Rng) -> FactorState:
        return self.hyperprior.narrowed(part, lambda each: self._sample_typical_and_kappa(each, sizes, rng)[0])

    def neutral_hyperparameters(self, shared: Tensors) -> Tensors:
        return self.hyperprior.loosened(shared, self.hyperprior.floor.diag())

    def _prior_of(self, typical: Tensor, excess_df: Tensor, kappa: Tensor) -> InverseWishartPrior:
        df = (excess_df + self.dims)[..., None]
        scale = torch.where(self.free_pairs, df[..., None, None] * typical[:, None], self.hyperprior.fixed_scale.diag())
        return InverseWishartPrior.of(self.prior_mean, kappa[:, None], df, scale)

    def _prior_given(self, shared: Tensors) -> InverseWishartPrior:
        return self.current(shared["typical"], shared["excess_df"], shared["kappa"])

    def sample_hyperparameters(self, part: FactorState, sizes: Tensor, rng: Rng, sweep: int) -> tuple[Tensors, Tensors]:
        if sweep < FIRST_LEARNING_SWEEP:
            return part.shared, {}
        if sweep % 2 == 0:
            return self._sample_typical_and_kappa(part, sizes, rng)

        def log_marginal(excess_df: Tensor) -> Tensor:
            prior = self._prior_of(part.shared["typical"], excess_df, part.shared["kappa"])
            return prior.log_marginal(*prior.posterior(part.statistics)).sum(-1)

        return self.hyperprior.sample_df(part.shared, sizes, self.dims * (self.dims + 1) / 2, log_marginal, rng)

    def _sample_typical_and_kappa(self, part: FactorState, sizes: Tensor, rng: Rng) -> tuple[Tensors, Tensors]:
        """Gibbs steps given auxiliary draws of every μ and Σ. A W that falls under the floor is rejected."""
        hyperprior, shared, drawn = self.hyperprior, part.shared, self.draw(part, rng)
        occupied, df = sizes.sign(), shared["excess_df"] + self.dims
        clusters, roots = occupied.sum(1), (drawn["root"] * occupied[..., None, None])
        distances = (roots @ drawn["mean"][..., None]).square_().sum((1, 2, 3))
        kappa = hyperprior.sample_kappa(shared["kappa"], clusters * self.dims, distances, rng)

        # The free columns' block of a Wishart is a Wishart of the same df, so the other columns can stay in it.
        precisions = roots.flatten(1, 2).mT @ roots.flatten(1, 2) * self.free_pairs
        rate = torch.addcmul(self.prior_rate, df[:, None, None], precisions)
        root = rng.wishart_root(self.dims + clusters * df, cholesky(rate))
        typical = (root.mT @ root).where(self.free_pairs, self.identity)
        accepted = torch.linalg.cholesky_ex(typical - (hyperprior.floor * hyperprior.free).diag()).info == 0
        shared = shared | {"typical": select(accepted, typical, shared["typical"]), "kappa": kappa}
        return shared, {"gaussian_width" + hyperprior.suffix: acceptance_counts(accepted)}

    def log_prior_predictive(self, rows: slice, nonconjugate: Tensors, shared: Tensors) -> Tensor:
        prior = self._prior_given(shared)
        root = invert(cholesky(prior.predictive_scale))
        if self.has_missing:
            cells = self.observed[rows].sum(1).double()
            density = prior.log_predictive(*self._observed_distances(root, prior.df, cells, rows), cells)
        else:
            distance = (root[:, 0].to(self.values.dtype) @ self.values[rows, 1:].T).square().sum(1)
            density = prior.log_predictive(distance, -log_diagonal(root), torch.full_like(prior.df, self.dims))
        return density.to(self.compute.dtype)

    def _observed_distances(self, root: Tensor, df: Tensor, cells: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """As `_distances`, with no factorisation for each row.

        The pass over the rows gives normal densities with the missing cells integrated out. Two such
        densities, one a much wider copy of the other, determine the distance and the determinant.
        """
        roots = torch.cat([root, root / _WIDENING], 1) * df.sqrt()[..., None, None]
        normals = {"mean": self.prior_mean.expand(len(root), 2, -1), "root": roots}
        narrow, wide = self.score(normals, {}, rows).double().unbind(1)
        wide = wide + cells * math.log(_WIDENING)
        distance = (2 * (wide - narrow) / (1 - _WIDENING**-2)).clamp_min(0)
        return distance / df, -wide - distance / (2 * _WIDENING**2) + cells / 2 * (df.log() - LOG_2PI)

    def trace(self, shared: Tensors) -> Tensors:
        return self.hyperprior.trace(shared, shared["typical"].diagonal(dim1=1, dim2=2))
