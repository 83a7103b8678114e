"""The two conjugate blocks as plain tensors, for the kernels that take a whole step of a chain in one call."""

from dataclasses import dataclass

from torch import Tensor

from torchslice.kernels.packing import PackedCodes


@dataclass(frozen=True)
class DirichletForm:
    """Categorical columns. The statistics are level counts, and the parameters `log_probabilities`."""

    packed: PackedCodes
    concentration: Tensor
    """`[levels]` or `[chains, 1, levels]`"""

    @property
    def cost(self) -> float:
        """The work of scoring a row in a cluster in a scan, where the draw from that score counts 1."""
        return (len(self.packed.starts) - 1) / 4

    @property
    def underflows(self) -> bool:
        """Whether a level can be so improbable that the fused scan's product of four would leave float32's range."""
        return bool(self.concentration.min() / (len(self.packed.codes) + self.concentration.sum(-1).max()) < 1e-9)


@dataclass(frozen=True)
class WishartForm:
    """A full Gaussian. The statistics are Σ [1, x][1, x]ᵀ, and the parameters `mean` and `root`."""

    values: Tensor
    """`[rows, 1 + dims]`: a 1, and then the cells with 0 where not `observed`."""
    observed: Tensor
    moments: Tensor
    """The prior as the moments of imaginary rows, `[1 + dims, 1 + dims]` or with leading axes `[chains, 1]`."""
    df: Tensor
    """A scalar, or `[chains, 1]`."""

    @property
    def cost(self) -> float:
        return 1 + self.observed.shape[1] ** 2 / 48


ConjugateForm = DirichletForm | WishartForm
