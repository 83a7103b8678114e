"""What all Gaussian factors share: standardised rows, and the way back to the user's units."""

import torch
from torch import Tensor

from torchslice.covariates.base import CovariateFactor
from torchslice.factor import Schema
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Tensors


class GaussianRows(CovariateFactor):
    """A cluster has a `mean` and a `root` R of its precision RᵀR, both in standardised units."""

    def __init__(self, schema: Schema, values: Tensor, compute: Compute) -> None:
        super().__init__(compute, len(values))
        self.name, self.columns, self.dims = "the Gaussian block", schema["columns"], values.shape[1]
        self.features = [(column, None) for column in self.columns]
        self.centre, self.scale = compute.tensor(schema["centre"]), compute.tensor(schema["scale"])
        self.observed = ~values.isnan()
        self.has_missing = not bool(self.observed.all())
        self.log_jacobian = -torch.where(self.observed, self.scale.log(), 0.0).sum(1)

    def standardise(self, values: Tensor) -> Tensor:
        """In float64, with 0 in the missing cells."""
        return torch.where(self.observed, values - self.centre, 0.0) / self.scale

    def profile(self, clusters: Tensors) -> Tensor:
        return self.centre + self.scale * clusters["mean"]


def two_normals(count: Tensor, sums: Tensor, squares: Tensor, pooled: bool) -> tuple[Tensor, Tensor]:
    """The means and variances `[chains, 2, dims]` of a launch, shrunk so that one row is enough."""
    total = count.sum(1, keepdim=True).clamp_min(1e-6)
    overall = sums.sum(1, keepdim=True) / total
    floor = (squares.sum(1, keepdim=True) / total - overall.square()).clamp_min_(0).add_(1 / total)
    mean = (sums + 0.01 * overall) / (count + 0.01)
    scatter = (squares - 2 * mean * sums + count * mean.square()).clamp_min_(0)
    if pooled:
        return mean, ((scatter.sum(1, keepdim=True) + floor) / (total + 1)).expand_as(mean)
    return mean, (scatter + floor) / (count + 1)
