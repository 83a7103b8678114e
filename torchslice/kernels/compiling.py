"""The option `compile`: the torch forms of the kernels, passed through `torch.compile`.

A compilable kernel takes tensors, draws no random numbers and has no branch on their values, so it
is one graph. Sizes are symbolic, so a change in the number of clusters needs no new compilation.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchslice.kernels.dispatch import torch_forms_only

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_TOLERANCE = 1e-3
"""How far a compiled score may lie from the plain one, in nats and as a share of itself. Rounding stays well within."""
_MAX_CHANGED_DRAWS = 1e-3
"""The share of labels that may differ, as rounding moves a few uniforms across the edge between two clusters."""


def _agree(ours: Tensor, plain: Tensor) -> bool:
    if ours.is_floating_point():
        return torch.allclose(ours, plain, _TOLERANCE / 10, _TOLERANCE, equal_nan=True)
    return int((ours != plain).sum()) <= 1 + _MAX_CHANGED_DRAWS * ours.numel()


def _tensors(*values: Any) -> list[Tensor]:
    flat = [entry for value in values for entry in (value if isinstance(value, tuple | list) else [value])]
    return [entry for entry in flat if isinstance(entry, Tensor)]


class Compiler:
    """The compiled kernels of one run. After the first failure it says so, and the run goes on without."""

    def __init__(self) -> None:
        self.kernels: dict[Callable[..., Any], Callable[..., Any]] = {}
        self.failed = False

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        token = _ACTIVE.set(self)
        try:
            with contextlib.nullcontext() if self.failed else torch_forms_only():
                yield
        finally:
            _ACTIVE.reset(token)

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        if self.failed:
            return kernel(*arguments)
        try:
            if kernel in self.kernels:
                return self.kernels[kernel](*arguments)
            return self._first_run(kernel, *arguments)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # compilers fail in many ways, and none of them should end the run
            reason = (str(error).strip() or type(error).__name__).splitlines()[0]
            self._give_up(f"torch.compile failed ({reason})")
            return kernel(*arguments)

    def _first_run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """Check the compiled kernel against the plain one: its results, and the arguments that it writes to."""
        copies = [value.clone() if isinstance(value, Tensor) else value for value in arguments]
        plain, compiled = kernel(*copies), torch.compile(kernel, fullgraph=True, dynamic=True)
        result = compiled(*arguments)
        if all(map(_agree, _tensors(result, arguments), _tensors(plain, copies))):
            self.kernels[kernel] = compiled
            return result
        self._give_up(f"The compiled form of {kernel.__name__.lstrip('_')} gave other results than the plain one")
        for value, copy in zip(_tensors(arguments), _tensors(copies), strict=True):
            if not torch.equal(value, copy):
                value.copy_(copy)
        return plain

    def _give_up(self, reason: str) -> None:
        self.failed = True
        warnings.warn(f"{reason}. The run goes on without compile.", RuntimeWarning, stacklevel=2)


_ACTIVE: ContextVar[Compiler | None] = ContextVar("compiler", default=None)


def compilable(kernel: Kernel) -> Kernel:
    """Mark the torch form of a kernel, so that it is compiled while a `Compiler` is active."""

    @functools.wraps(kernel)
    def run(*arguments: Any) -> Any:
        compiler = _ACTIVE.get()
        return kernel(*arguments) if compiler is None else compiler.run(kernel, *arguments)

    return cast(Kernel, run)
