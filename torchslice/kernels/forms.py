"""The conjugate blocks as plain tensors, for a back end that takes a whole step of a chain in one call."""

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


@dataclass(frozen=True)
class DiagonalForm:
    """A diagonal Gaussian under σ² ~ IG(df/2, scale/2), μ ~ N(mean, σ²/κ). A missing cell drops out, and is not drawn.

    The statistics are the sums of `terms`, and the parameters `mean` and `root` = 1/σ. Each field of the prior
    broadcasts against `[chains, 1, dims]`, and `kappa` and `df` are the same in all columns.
    """

    terms: Tensor
    """`[rows, width]`, float64: the cells, their squares, and `observed` or else one column of ones. 0 if missing."""
    observed: Tensor
    mean: Tensor
    kappa: Tensor
    df: Tensor
    scale: Tensor


ConjugateForm = DirichletForm | WishartForm | DiagonalForm
