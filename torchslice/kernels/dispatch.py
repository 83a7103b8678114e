"""Which form of a kernel runs.

Every kernel has a torch form, which runs on any device, carries gradients and is the reference.
Most also have a fused form in `kernels/fused`, which Numba builds and which runs by default on the CPU.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np
from torch import Tensor

_TORCH_FORMS_ONLY = ContextVar("torch_forms_only", default=False)


@contextlib.contextmanager
def torch_forms_only() -> Iterator[None]:
    """Switch the fused kernels off, so that the CPU runs the same operations as a GPU."""
    token = _TORCH_FORMS_ONLY.set(True)
    try:
        yield
    finally:
        _TORCH_FORMS_ONLY.reset(token)


def runs_fused(*tensors: Tensor) -> bool:
    """Whether a fused kernel may take these tensors: plain ones on the CPU, through which no gradient flows."""
    return not _TORCH_FORMS_ONLY.get() and all(
        type(tensor) is Tensor and tensor.is_cpu and not tensor.requires_grad for tensor in tensors
    )


def arrays(*tensors: Tensor) -> list[np.ndarray]:
    """The tensors as contiguous arrays, so that a kernel is built for one layout only. Others are copied."""
    return [tensor.contiguous().numpy() for tensor in tensors]


def written(tensor: Tensor) -> np.ndarray:
    """A tensor that a kernel writes to, as an array on the same memory."""
    if not tensor.is_contiguous():
        raise ValueError("A kernel writes only to a contiguous tensor.")
    return tensor.numpy()
