"""The curvature of the log posterior in the main effects γ, which shapes their proposals.

It is computed once, from a fit with one cluster, and taken to be a matrix over the predictors times one over the
terms. In the eigenvectors of both, which are the *axes*, the prior is still isotropic. So one decomposition serves
every value of the prior's scale σ.
"""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchslice.numerics.groups import Tensors, sum_by, take
from torchslice.numerics.linalg import cholesky, matmul, solve
from torchslice.outcomes.regression.likelihood import Regression
from torchslice.outcomes.regression.shrinkage import level_correlation
from torchslice.outcomes.regression.updates import OutcomeState, resistance_of_intercepts

_MAX_FOLLOWING = 32
"""Only so many of the largest clusters have a θ that follows γ about their own mean. The cost is cubic in it."""
_MAX_BETWEEN = 0.9999
"""The share of the curvature that the clusters may take away, so that rounding leaves the rest positive."""
_TINY = 1e-12


class Axes:
    """γ is `levels` · u · `terms`ᵀ, and its curvature in u is `information` ⊗ `variances`.

    The intercepts and β follow a step of γ by the regression of the terms on a constant and the fixed effects, so the
    curvature is that of the residuals.
    """

    def __init__(self, model: Regression, pooled: OutcomeState) -> None:
        assert model.main_design is not None and pooled.derivatives is not None
        compute, size, width, design = model.compute, model.predictors, model.width, model.main_design
        root = cholesky(level_correlation(size, compute))
        total = pooled.sums[0, 0, 1 + width :].view(width, width)[:size, :size].nan_to_num(0.0, 0.0, 0.0)
        information, rotation = torch.linalg.eigh(root.T @ total @ root)
        self.information, self.levels = information.clamp_min(_TINY), root @ rotation
        self.inverse_levels = rotation.T @ solve(root, compute.zeros(size).add_(1).diag())

        weights = pooled.derivatives[0, width :: width + 1][:size].mean(0).nan_to_num(0.0, 0.0, 0.0)
        self.weights = weights / weights.sum().clamp_min(_TINY)
        regressors = torch.cat([torch.ones_like(weights)[None], model.effects])
        free, resistance = self._followers(model, pooled)
        weighted, resistance = free[:, None] * regressors * self.weights, resistance / self.information.mean()
        factor = cholesky((weighted @ regressors.T * free) + resistance.diag())
        slopes = solve(factor, solve(factor, (weighted.to(design.dtype) @ design.T).double()), transposed=True)
        slopes = slopes.nan_to_num_(0.0, 0.0, 0.0)
        residuals = design - slopes.T.to(design.dtype) @ regressors.to(design.dtype)
        moments = ((residuals * self.weights.to(design.dtype)) @ residuals.T).double() + slopes.T * resistance @ slopes
        variances, self.terms = torch.linalg.eigh(moments)
        self.variances, self.slopes = variances.clamp_min(0), self.terms.T @ slopes.T
        self.residuals = residuals.T @ self.terms.to(design.dtype)
        """`[rows, terms]`, along the axes."""

    @staticmethod
    def _followers(model: Regression, pooled: OutcomeState) -> tuple[Tensor, Tensor]:
        """For the intercept and each β: 1 if it is free to follow, and the precision with which its prior resists."""
        free, resistance = model.compute.zeros(1 + len(model.effects)), model.compute.zeros(1 + len(model.effects)) + 1
        if model.moves_theta:
            free[0], resistance[0] = 1.0, resistance_of_intercepts(model, pooled)
        if model.beta_prior and not model.beta_prior.fixed:
            free[1:], resistance[1:] = 1.0, model.beta_prior.derivatives(pooled.shared["beta"])[1][0].mean(0)
        return free, resistance

    def coordinates(self, shared: Tensors) -> Tensor:
        """u, `[chains, predictors, terms]`."""
        return matmul(self.inverse_levels, matmul(shared["main_effects"], self.terms))


class Following:
    """How each large cluster's θ follows γ: about the cluster's own mean of the terms, as far as its prior allows.

    A term that differs between the clusters is confounded with θ. With θ following, only its variation within the
    clusters holds it back.
    """

    def __init__(self, axes: Axes, labels: Tensor, sizes: Tensor) -> None:
        largest, slots = sizes.topk(min(_MAX_FOLLOWING + 1, sizes.shape[1]), 1)
        # Clusters that tie with the first one left out are left out too, so the order of the slots does not matter.
        follows = largest > (largest[:, -1:] if sizes.shape[1] > _MAX_FOLLOWING else 0)
        order = labels.to(torch.int16 if sizes.shape[1] < 2**15 else torch.int32).sort(dim=1, stable=True)[1].flatten()
        counts, weights = sizes.flatten().long(), axes.weights.to(axes.residuals.dtype)[order]
        sums = embedding_bag(order, axes.residuals, counts.cumsum(0) - counts, mode="sum", per_sample_weights=weights)
        shares = sum_by(axes.weights.expand_as(labels), labels, sizes.shape[1]).gather(1, slots)
        self.slots, self.shares = slots, (shares * follows)[:, None]
        self.means = take(sums.view(*sizes.shape, -1), slots) / shares.clamp_min(_TINY)[..., None]
        """`[chains, clusters, terms]`, along the axes."""


class Metric:
    """A root B of the inverse curvature in u, so that a momentum z gives the velocity Bz.

    The curvature is diagonal, less a matrix of low rank where the clusters follow. So B is a diagonal matrix, with a
    further column for each such cluster (Woodbury).
    """

    def __init__(
        self, axes: Axes, following: Following, information: Tensor, precision: Tensor, resistance: Tensor
    ) -> None:
        """`information` is `[chains, predictors]`. `precision` and `resistance` are of the priors of γ and θ."""
        variances = torch.addcmul(precision[:, None, None], information[..., None], axes.variances).reciprocal_()
        of_clusters = information[..., None] * following.shares
        self.reach = of_clusters / (of_clusters + resistance[:, None, None])
        """`[chains, predictors, clusters]`: how much of the way each θ follows."""
        between = (_MAX_BETWEEN * self.reach * of_clusters).sqrt_()[..., None] * following.means[:, None]
        scaled = between * variances[:, :, None]
        inner = matmul(scaled, between.mT).neg_()
        inner.diagonal(dim1=2, dim2=3).add_(1)
        self.diagonal, self.columns = variances.sqrt_(), solve(cholesky(inner), scaled).nan_to_num_(0.0, 0.0, 0.0)

    def velocity(self, momentum: Tensor) -> Tensor:
        own, further = momentum.tensor_split([self.diagonal.shape[2]], 2)
        return torch.addcmul(matmul(further[:, :, None], self.columns)[:, :, 0], self.diagonal, own)

    def kick(self, gradient: Tensor) -> Tensor:
        """Bᵀ times the gradient in u."""
        return torch.cat([gradient * self.diagonal, matmul(gradient[:, :, None], self.columns.mT)[:, :, 0]], 2)
