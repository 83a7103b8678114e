"""The two conjugate blocks as plain tensors, for a back end that takes a whole step of a chain in one call."""

from dataclasses import dataclass

from torch import Tensor

from torchslice.kernels.packing import PackedCodes

COMPLETED = "_completed"
"""The shared parameter of a full Gaussian that holds each chain's `values`, with the missing cells drawn."""


@dataclass(frozen=True)
class DirichletForm:
    """Categorical columns. The statistics are level counts, and the parameters `log_probabilities`."""

    packed: PackedCodes
    concentration: Tensor
    """`[levels]` or `[chains, 1, levels]`"""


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


ConjugateForm = DirichletForm | WishartForm
