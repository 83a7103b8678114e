"""The back ends by name, and the choice of one for a device."""

import pkgutil

import torch

from torchslice.backends.base import Backend
from torchslice.backends.compiled import CompiledBackend
from torchslice.errors import InputError
from torchslice.options import BACKENDS

DEFAULT_BACKENDS = {"cpu": "numba"}
"""What `auto` means on each type of device. On any other it is `torch`."""


def choose_backend(name: str, device: torch.device, compile: bool = False, fall_back: bool = False) -> Backend:
    """Only the chosen back end is imported, as importing a compiler is slow.

    With `fall_back`, a device that it cannot run on gets its default, as when a run's results are read elsewhere.
    """
    backend_class = pkgutil.resolve_name(
        BACKENDS[DEFAULT_BACKENDS.get(device.type, "torch") if name == "auto" else name]
    )
    if backend_class.device_types and device.type not in backend_class.device_types:
        if fall_back:
            return choose_backend("auto", device, compile)
        devices = " or ".join(backend_class.device_types)
        raise InputError(f"Backend {name!r} runs only on {devices}, and not on {device}. Use backend 'auto'.")
    return CompiledBackend(backend_class(device)) if compile else backend_class(device)
