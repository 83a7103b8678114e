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
        rotation = rotation.abs() if size == 1 else rotation  # so that one predictor's `levels` are exactly 1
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


class ClusterMeans:
    """The largest clusters of a partition: their `slots`, `shares` of the weights, and `means` of the terms."""

    def __init__(self, axes: Axes, labels: Tensor, sizes: Tensor) -> None:
        largest, self.slots = sizes.topk(min(_MAX_FOLLOWING + 1, sizes.shape[1]), 1)
        order = labels.to(torch.int16 if sizes.shape[1] < 2**15 else torch.int32).sort(dim=1, stable=True)[1].flatten()
        counts, weights = sizes.flatten().long(), axes.weights.to(axes.residuals.dtype)[order]
        sums = embedding_bag(order, axes.residuals, counts.cumsum(0) - counts, mode="sum", per_sample_weights=weights)
        shares = sum_by(axes.weights.expand_as(labels), labels, sizes.shape[1]).gather(1, self.slots)
        # Clusters that tie with the first one left out get no share, so that the order of the slots does not matter.
        self.shares = shares * (largest > (largest[:, -1:] if sizes.shape[1] > _MAX_FOLLOWING else 0))
        self.means = take(sums.view(*sizes.shape, -1), self.slots) / shares.clamp_min(_TINY)[..., None]
        """`[chains, clusters, terms]`, along the axes."""


class Metric:
    """A root B of the inverse curvature in u, so that a momentum z gives the velocity Bz. Here B is diagonal."""

    follows = False
    """Whether some clusters' own θ follow a step."""

    def __init__(self, axes: Axes, information: Tensor, precision: Tensor) -> None:
        """`information` is `[chains, predictors]`, and `precision` `[chains]` is that of the prior."""
        self.curvature = information[..., None] * axes.variances
        """Of the likelihood alone."""
        self.diagonal = (self.curvature + precision[:, None, None]).rsqrt_()

    def velocity(self, momentum: Tensor) -> Tensor:
        return momentum * self.diagonal

    def force(self, gradient: Tensor, of_theta: Tensor) -> Tensor:
        """Bᵀ times the gradient in u, with that in any θ that follows."""
        return gradient * self.diagonal

    def follow(self, theta: Tensor, step: Tensor) -> Tensor:
        """θ after u has taken a `step`."""
        return theta


class FollowingMetric(Metric):
    """Each large cluster's θ follows γ about the cluster's own mean of the terms, as far as its prior allows.

    A term that differs between the clusters is confounded with θ. With θ following, only its variation within them
    holds it back. That takes a matrix of low rank from the curvature, so B gains a column a cluster (Woodbury).
    """

    follows = True

    def __init__(
        self, axes: Axes, information: Tensor, precision: Tensor, clusters: ClusterMeans, resistance: Tensor
    ) -> None:
        """`resistance` `[chains or 1]` is the precision of the prior of θ."""
        super().__init__(axes, information, precision)
        self.levels, self.slots, self.means = axes.levels, clusters.slots, clusters.means
        of_clusters = information[..., None] * clusters.shares[:, None]
        self.reach = of_clusters / (of_clusters + resistance[:, None, None])
        """`[chains, predictors, clusters]`: how much of the way each θ follows."""
        between = (_MAX_BETWEEN * self.reach * of_clusters).sqrt_()[..., None] * self.means[:, None]
        scaled = between * self.diagonal.square()[:, :, None]
        inner = matmul(scaled, between.mT).neg_()
        inner.diagonal(dim1=2, dim2=3).add_(1)
        self.columns = solve(cholesky(inner), scaled).nan_to_num_(0.0, 0.0, 0.0)

    def velocity(self, momentum: Tensor) -> Tensor:
        own, further = momentum.tensor_split([self.diagonal.shape[2]], 2)
        return torch.addcmul(matmul(further[:, :, None], self.columns)[:, :, 0], self.diagonal, own)

    def force(self, gradient: Tensor, of_theta: Tensor) -> Tensor:
        gradient = gradient - matmul(self.reach * matmul(take(of_theta, self.slots), self.levels).mT, self.means)
        return torch.cat([gradient * self.diagonal, matmul(gradient[:, :, None], self.columns.mT)[:, :, 0]], 2)

    def follow(self, theta: Tensor, step: Tensor) -> Tensor:
        shift = matmul((self.reach * matmul(step, self.means.mT)).mT, -self.levels.T)
        return theta.scatter_add(1, self.slots[..., None].expand_as(shift), shift)
