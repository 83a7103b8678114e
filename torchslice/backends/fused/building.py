"""Building a kernel when it is first called, saying so, keeping it on disk, and handing it tensors."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import event
from torch import Tensor

from torchslice.numerics.jit import jit

_SHARED = "building", "lanes", "glm", "variates", "conjugate", "layout", "mixture", "incomplete", "tasks"
_SOURCES = [Path(__file__).with_name(f"{name}.py") for name in _SHARED]
"""The files whose code other kernels take in."""
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any], reorder_sums: bool = False, allocates: bool = True) -> Any:
    """Compile `function` when it is first called.

    Nothing is assumed to be finite, so a NaN still reaches the sweep's check. `reorder_sums` lets LLVM
    vectorise a scalar sum. It must not be used with `lanes.exp`, which relies on the order of its rounding.
    A kernel that never `allocates` need not count the references to its arrays.
    """
    options: dict[str, Any] = _OPTIONS | {"fastmath": {"contract", "reassoc"} if reorder_sums else {"contract"}}
    return jit(function, _SOURCES, _nrt=allocates, **options)


def subroutine(function: Callable[..., Any], **options: Any) -> Any:
    """A function that only kernels can call, which makes it quicker to build. Their cache holds its code."""
    options |= _OPTIONS | {"fastmath": {"contract"}, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


def routine(function: Callable[..., Any]) -> Any:
    """A subroutine that makes no array, and so need not count the references to those it is given."""
    return subroutine(function, _nrt=False)


def inline(function: Callable[..., Any]) -> Any:
    """A `routine` that is inlined."""
    return subroutine(function, _nrt=False, forceinline=True)


@subroutine
def aligned(count: int, like: np.ndarray) -> np.ndarray:
    """Scratch memory in the dtype of `like` that begins a cache line, so that no vector in it straddles two."""
    memory = np.empty(count + 16, like.dtype)
    start = -np.intp(memory.ctypes.data) % 64 // memory.itemsize
    return memory[start : start + count]


def arrays(*tensors: Tensor) -> list[np.ndarray]:
    """The tensors as contiguous arrays, so that a kernel is built for one layout only. Others are copied."""
    return [tensor.contiguous().numpy() for tensor in tensors]


def written(tensor: Tensor) -> np.ndarray:
    """A tensor that a kernel writes to, as an array on the same memory."""
    if not tensor.is_contiguous():
        raise ValueError("A kernel writes only to a contiguous tensor.")
    return tensor.numpy()


class _Announcer(event.Listener):
    """Numba reports a compilation only when its cache has missed."""

    announced = False

    def on_start(self, report: Any) -> None:
        if not self.announced and report.data["dispatcher"].py_func.__module__.startswith(str(__package__)):
            self.announced = True
            logging.getLogger("torchslice").warning(
                "Building the CPU kernels for this model. It can take a minute, and later runs reuse them."
            )

    def on_end(self, report: Any) -> None:
        """There is nothing to say at the end."""


event.register("numba:compile", _Announcer())
