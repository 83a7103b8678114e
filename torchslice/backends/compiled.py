"""The option `compile`: a back end that passes the compilable kernels through `torch.compile`.

Sizes are symbolic, so a change in the number of clusters needs no new compilation.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from torchslice.backends.base import Backend, Costs, WholeSteps
from torchslice.kernels.dispatch import Kernel
from torchslice.kernels.forms import ConjugateForm
from torchslice.numerics.device import Compute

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


class CompiledBackend(Backend):
    """The compiled kernels of one run. After the first failure it says so, and runs the kernels of `fallback`."""

    def __init__(self, fallback: Backend) -> None:
        super().__init__(fallback.device)
        self.kernels: dict[Callable[..., Any], Callable[..., Any]] = {}
        self.fallback, self.failed = fallback, False

    @property
    def costs(self) -> Costs:
        return self.fallback.costs if self.failed else super().costs

    def form_of(self, torch_form: Kernel) -> Kernel:
        if self.failed:
            return self.fallback.form_of(torch_form)
        return cast(Kernel, partial(self._run, torch_form)) if hasattr(torch_form, "compilable") else torch_form

    def inner_sweep_mode(self, compute: Compute) -> AbstractContextManager[None]:
        return self.fallback.inner_sweep_mode(compute) if self.failed else super().inner_sweep_mode(compute)

    def whole_steps(
        self, forms: Sequence[ConjugateForm], rows: int, unique_rows: int, compute: Compute
    ) -> WholeSteps | None:
        return self.fallback.whole_steps(forms, rows, unique_rows, compute) if self.failed else None

    def state_dict(self) -> dict[str, Any]:
        return {"compiler_failed": self.failed}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.failed = saved.get("compiler_failed", False)

    def _run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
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
        self._give_up(f"The compiled form of {kernel.__name__} gave other results than the plain one")
        for value, copy in zip(_tensors(arguments), _tensors(copies), strict=True):
            if not torch.equal(value, copy):
                value.copy_(copy)
        return plain

    def _give_up(self, reason: str) -> None:
        self.failed = True
        warnings.warn(f"{reason}. The run goes on without compile.", RuntimeWarning, stacklevel=2)
