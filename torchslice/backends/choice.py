"""The back ends by name, and the choice of one for a device."""

import pkgutil

import torch

from torchslice.backends.base import Backend
from torchslice.backends.compiled import CompiledBackend
from torchslice.errors import InputError
from torchslice.options import BACKENDS

DEFAULT_BACKENDS = {"cpu": "numba", "cuda": "torch"}


def choose_backend(name: str, device: torch.device, compile: bool = False, fall_back: bool = False) -> Backend:
    """Only the chosen back end is imported, as importing a compiler is slow.

    With `fall_back`, a device that it cannot run on gets its default, as when a run's results are read elsewhere.
    """
    kind = pkgutil.resolve_name(BACKENDS[DEFAULT_BACKENDS[device.type] if name == "auto" else name])
    if device.type not in kind.device_types:
        if fall_back:
            return choose_backend("auto", device, compile)
        raise InputError(
            f"Backend {name!r} runs only on {' or '.join(kind.device_types)}, and not on {device}. Use backend 'auto'."
        )
    return CompiledBackend(kind(device)) if compile else kind(device)
