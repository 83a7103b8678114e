"""The prior of a precision under `MeanPrecision`, in standardised units.

Matrices here are block diagonal, `[..., blocks, size, size]`: one block for a full covariance, and
a 1 × 1 block for each column of a diagonal one.
"""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, Exponential, Gamma, Wishart

from torchslice.covariates.gaussian.priors import fit_matrix, fit_vector
from torchslice.numerics.device import Compute
from torchslice.numerics.linalg import cholesky, invert, log_diagonal, log_multigamma, matmul
from torchslice.numerics.random import Rng


def lower_root(precision: Tensor) -> Tensor:
    """The lower triangular R with RᵀR = `precision`."""
    return cholesky(precision.flip(-1, -2)).mT.flip(-1, -2)


class WishartPrior:
    """Λ ~ Wishart(df, scale⁻¹) in each block. A Gamma(a, b) is the 1 × 1 case, df = 2a and scale = 2b."""

    def __init__(self, prior: Distribution, units: Tensor, blocks: int, compute: Compute) -> None:
        dims = len(units)
        if isinstance(prior, Wishart):
            inverse = invert(cholesky(compute.tensor(fit_matrix("The Wishart", prior.covariance_matrix, dims))))
            self.df = compute.tensor(prior.df).reshape(1)
            self.scale = (inverse.T @ inverse / units / units[:, None])[None]
        else:
            assert isinstance(prior, Gamma | Exponential)
            shape = prior.concentration if isinstance(prior, Gamma) else torch.ones_like(prior.rate)
            shape, rate = (fit_vector("The prior of the precision", each, dims) for each in (shape, prior.rate))
            self.df, self.scale = 2 * compute.tensor(shape), (2 * compute.tensor(rate) / units**2)[:, None, None]
        self.within_full = len(self.scale) != blocks
        """Gamma precisions on the diagonal of one full block."""

    def _posterior(self, count: Tensor, scatter: Tensor) -> tuple[Tensor, Tensor]:
        if self.within_full:
            scatter = scatter[..., 0, :, :].diagonal(dim1=-2, dim2=-1)[..., None, None]
        factor = cholesky(self.scale + scatter)
        return (self.df + count).expand(factor.shape[:-2]), factor

    def _as_given(self, root: Tensor) -> Tensor:
        return root.flatten(-3).diag_embed()[..., None, :, :] if self.within_full else root

    def draw(self, count: Tensor, scatter: Tensor, rng: Rng) -> Tensor:
        """The root of a precision, given `count` `[..., blocks]` residuals with this `scatter`."""
        return self._as_given(rng.wishart_root(*self._posterior(count, scatter)).clamp(-1e100, 1e100))

    def typical(self, count: Tensor, scatter: Tensor) -> Tensor:
        """The root of that distribution's mean."""
        df, factor = self._posterior(count, scatter)
        return self._as_given(invert(factor) * df.sqrt()[..., None, None])

    def log_ratio(self, root: Tensor, count: Tensor, scatter: Tensor) -> Tensor:
        """log prior - log of the density that `draw` has, at `root`."""

        def log_normaliser(df: Tensor, factor: Tensor) -> Tensor:
            size = factor.shape[-1]
            return (df * (size / 2 * math.log(2) - log_diagonal(factor)) + log_multigamma(df / 2, size)).sum(-1)

        kernel = count * log_diagonal(root) - 0.5 * (matmul(root, scatter) * root).sum((-1, -2))
        prior = log_normaliser(self.df, cholesky(self.scale))
        return log_normaliser(*self._posterior(count, scatter)) - prior - kernel.sum(-1)
