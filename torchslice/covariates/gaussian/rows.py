"""What both covariances share: standardised rows, and the way back to the user's units."""

from abc import abstractmethod

import torch
from torch import Tensor

from torchslice.covariates.gaussian.schema import GaussianSchema
from torchslice.covariates.gaussian.transform import Transform
from torchslice.covariates.rows import BlockRows
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors
from torchslice.numerics.linalg import invert

_LEARNED_LAUNCH_FLOOR = 1e-4
"""A learned prior allows clusters far narrower than their column, so its launches must be able to see them."""
_PRIOR_ROWS = 0.01
"""The weight of the pooled mean in a launch. It keeps the mean of an empty side defined."""


class GaussianRows(BlockRows):
    """A cluster has a `mean` and a `root` R of its precision RᵀR, both in standardised units.

    The launch of a split is the same under every prior, so each subclass has the `launch_scorer` of `Splittable`.
    """

    def __init__(self, schema: GaussianSchema, values: Tensor, compute: Compute) -> None:
        super().__init__(schema["columns"], len(values), compute)
        self.name, self.dims = "the Gaussian block", values.shape[1]
        self.transform = Transform(schema, compute)
        self.centre, self.scale = self.transform.centre, self.transform.scale
        self.launch_floor = _LEARNED_LAUNCH_FLOOR if self.transform.robust else 1.0
        self.logged_features = self.transform.log_columns
        self.observed = ~values.isnan()
        self.has_missing = not bool(self.observed.all())

    def standardise(self, values: Tensor) -> Tensor:
        """In float64, with 0 in the missing cells. It also sets `log_jacobian`."""
        standard, self.log_jacobian = self.transform.standardise(values, self.observed)
        return standard

    @abstractmethod
    def cells(self, rows: slice) -> Tensor:
        """The standardised cells `[rows, dims]`, with 0 where they are missing."""

    def positions(self, rows: slice) -> Tensor:
        return self.cells(rows).masked_fill(~self.observed[rows], float("nan"))

    def profile(self, clusters: Tensors) -> Tensor:
        """The clusters' means in the user's units. With no `root`, `mean` holds simulated values."""
        mean, root, variance = clusters["mean"], clusters.get("root"), None
        if root is not None and not self.transform.log_columns:
            variance = mean.new_zeros(())
        elif root is not None:
            variance = invert(root).square().sum(-1) if root.dim() > mean.dim() else root**-2
        return self.transform.restore(mean, variance)


def two_normals(count: Tensor, sums: Tensor, squares: Tensor, pooled: bool, floor: float) -> tuple[Tensor, Tensor]:
    """The means and variances `[chains, 2, dims]` of a launch, shrunk so that one row is enough.

    Each variance gains one row of the pooled variance, and `floor` over the number of rows.
    """
    total = count.sum(1, keepdim=True).clamp_min(1e-6)
    overall = (both := sums.sum(1, keepdim=True)) / total
    extra = squares.sum(1, keepdim=True).addcmul_(both, overall, value=-1).clamp_min_(0).add_(floor).div_(total)
    mean = torch.add(sums, overall, alpha=_PRIOR_ROWS) / (count + _PRIOR_ROWS)
    scatter = torch.addcmul(squares, mean, torch.sub(count * mean, sums, alpha=2)).clamp_min_(0)
    if pooled:
        return mean, ((scatter.sum(1, keepdim=True) + extra) / (total + 1)).expand_as(mean)
    return mean, (scatter + extra) / (count + 1)
