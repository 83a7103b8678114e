"""The option `compile`: a back end that passes the compilable kernels through `torch.compile`. It runs under a `Guard`.

Sizes are symbolic, so a change in the number of clusters needs no new compilation.
"""

from collections.abc import Callable
from typing import Any, cast

import torch

from torchslice.backends.base import Backend
from torchslice.kernels.dispatch import Kernel


class CompiledBackend(Backend):
    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self.kernels: dict[Callable[..., Any], Callable[..., Any]] = {}

    def form_of(self, torch_form: Kernel) -> Kernel:
        if hasattr(torch_form, "compilable") and torch_form not in self.kernels:
            self.kernels[torch_form] = torch.compile(torch_form, fullgraph=True, dynamic=True)
        return cast(Kernel, self.kernels.get(torch_form, torch_form))
