"""The learned Normal-inverse-Wishart prior of a full Gaussian. `hyperprior.py` gives the model."""

import torch
from torch import Tensor

from torchslice.covariates.gaussian.hyperprior import GaussianHyperprior
from torchslice.covariates.gaussian.inverse_wishart import InverseWishartPrior
from torchslice.covariates.gaussian.schema import GaussianSchema
from torchslice.factor import FactorState, acceptance_counts
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors, select
from torchslice.numerics.linalg import cholesky, matmul
from torchslice.numerics.random import Rng


class LearnedInverseWishart(GaussianHyperprior[InverseWishartPrior]):
    def __init__(self, dims: int, schema: GaussianSchema, compute: Compute) -> None:
        super().__init__(schema, dims, compute)
        self.free_pairs, self.floor_of_typical = self.free & self.free[:, None], self.floor.diag()
        self.identity = (compute.zeros(dims) + 1).diag_embed()
        self.first_typical = compute.tensor(schema["first_typical"]).where(self.free_pairs, self.identity)
        correlation = compute.tensor(schema["correlation"]).where(self.free_pairs, self.identity)
        self.prior_rate = self.rate * torch.cholesky_inverse(cholesky(correlation))

    def prior_of(self, typical: Tensor, excess_df: Tensor, kappa: Tensor) -> InverseWishartPrior:
        df = (excess_df + self.size)[..., None]
        scale = torch.where(self.free_pairs, df[..., None, None] * typical[:, None], self.fixed_scale.diag())
        return InverseWishartPrior.of(self.prior_mean, kappa[:, None], df, scale)

    def log_marginal(self, prior: InverseWishartPrior, statistics: Tensor) -> Tensor:
        return prior.log_marginal(*prior.posterior(statistics)).sum(-1)

    def sample_typical_and_kappa(self, part: FactorState, sizes: Tensor, rng: Rng) -> tuple[Tensors, Tensors]:
        shared, prior = part.shared, self.given(part.shared)
        drawn = prior.draw(*prior.posterior(part.statistics), rng)
        occupied, df = sizes.sign(), shared["excess_df"] + self.size
        clusters, roots = occupied.sum(1), (drawn["root"] * occupied[..., None, None])
        distances = matmul(roots, drawn["mean"][..., None]).square_().sum((1, 2, 3))
        kappa = self.sample_kappa(shared["kappa"], clusters * self.size, distances, rng)

        # The free columns' block of a Wishart is a Wishart of the same df, so the other columns can stay in it.
        precisions = matmul(roots.flatten(1, 2).mT, roots.flatten(1, 2)) * self.free_pairs
        rate = torch.addcmul(self.prior_rate, df[:, None, None], precisions)
        root = rng.wishart_root(self.size + clusters * df, cholesky(rate))
        typical = matmul(root.mT, root).where(self.free_pairs, self.identity)
        accepted = torch.linalg.cholesky_ex(typical - (self.floor * self.free).diag()).info == 0
        shared = shared | {"typical": select(accepted, typical, shared["typical"]), "kappa": kappa}
        return shared, {"gaussian_width" + self.suffix: acceptance_counts(accepted)}
