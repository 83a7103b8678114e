"""The back ends by name, and the choice of one for a device."""

import operator
import pkgutil
from functools import partial

import torch

from torchslice.backends import first_use
from torchslice.backends.base import Backend
from torchslice.backends.compiled import CompiledBackend
from torchslice.backends.guard import Guard, in_words, warn_of_fallback
from torchslice.errors import InputError
from torchslice.numerics.device import Compute
from torchslice.options import BACKENDS

DEFAULT_BACKENDS = {"cpu": "numba", "cuda": "triton"}
"""What `auto` means on each type of device. On any other it is `torch`."""
_ADVICE = "`torchslice check` tries it again, and `--backend torch` does not try."


def _resolved(name: str, device: torch.device) -> str:
    return DEFAULT_BACKENDS.get(device.type, "torch") if name == "auto" else name


def _build(name: str, device: torch.device) -> Backend:
    """Only the chosen back end is imported, as importing a compiler is slow."""
    backend_class = pkgutil.resolve_name(BACKENDS[name])
    if backend_class.device_types and device.type not in backend_class.device_types:
        devices = " or ".join(backend_class.device_types)
        raise InputError(f"Backend {name!r} runs only on {devices}, and not on {device}. Use backend 'auto'.")
    return backend_class(device)


def choose_backend(name: str, device: torch.device, fall_back: bool = False) -> Backend:
    """The back end for work that no guard watches. In place of one that needs a guard, that is `torch`.

    With `fall_back`, a device that it cannot run on gets its default, as when a run's results are read elsewhere.
    """
    name = _resolved(name, device)
    if name in first_use.GUARDED:
        return choose_backend("auto", device) if fall_back and name != _resolved("auto", device) else Backend(device)
    try:
        return _build(name, device)
    except InputError:
        if not fall_back:
            raise
    return choose_backend("auto", device)


def choose_guard(name: str, compute: Compute, compile: bool) -> Guard | None:
    """The guarded back end that takes the sweeps, if there is one. One that cannot be used is reported once."""
    name, device = _resolved(name, compute.device), compute.device
    if compile:
        return Guard(CompiledBackend(device), "torch.compile", "compiler_failed")
    key, title = (name, device, compute.dtype), f"The {name} back end"
    if name not in first_use.GUARDED or first_use.FAULTS.get(key):
        return None
    try:
        if not (fault := first_use.what_is_missing(name)):
            backend = _build(name, device)
    except InputError:
        raise
    except Exception as error:
        fault = in_words(error)
    first_use.FAULTS[key] = fault = fault or (None if key in first_use.FAULTS else first_use.find_fault(*key))
    if fault:
        warn_of_fallback(title, fault, _ADVICE)
        return None
    return Guard(backend, title, f"{name}_failed", partial(operator.setitem, first_use.FAULTS, key))
