"""Building a kernel when it is first called, saying so, and keeping it on disk."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any], reorder_sums: bool = False) -> Any:
    """Numba caches beside the source, or else in the user's cache folder. With neither, each process builds anew.

    Nothing is assumed to be finite, so a NaN still reaches the sweep's check. `reorder_sums` lets LLVM
    vectorise a scalar sum. It must not be used with `lanes.exp`, which relies on the order of its rounding.
    """
    options: dict[str, Any] = _OPTIONS | {"fastmath": {"contract", "reassoc"} if reorder_sums else {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


class _Announcer(event.Listener):
    """Numba reports a compilation only when its cache has missed."""

    announced = False

    def on_start(self, report: Any) -> None:
        if not self.announced and report.data["dispatcher"].py_func.__module__.startswith(str(__package__)):
            self.announced = True
            logging.getLogger("torchslice").warning(
                "Building the CPU kernels for this model. It takes a few seconds, and later runs reuse them."
            )

    def on_end(self, report: Any) -> None:
        """There is nothing to say at the end."""


event.register("numba:compile", _Announcer())
