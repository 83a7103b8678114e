"""The values that a user's own block or family holds, and moving the tensors among them to a device."""

import copy
import inspect
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
_LIBRARIES = ("torchslice", "torch", "pyro", "builtins")


def attributes_of(holder: object) -> dict[str, Any]:
    """The attributes of an object, and the constants in the bodies of those of its classes that a user wrote."""
    values: dict[str, Any] = {}
    for kind in reversed(type(holder).__mro__):
        if kind.__module__.partition(".")[0] not in _LIBRARIES:
            values |= {
                name: value
                for name, value in vars(kind).items()
                if not name.startswith(("__", "_abc_")) and not hasattr(value, "__get__")
            }
    return values | getattr(holder, "__dict__", {})


def on_device(holder: T, device: torch.device) -> T:
    """`holder` with all its tensors on `device`. It is copied if any must move, and is never changed.

    Tensors are found in attributes, lists, tuples, dicts, distributions and modules. Their dtypes stay.
    """
    return _moved(holder, device, {})


def _moved(value: Any, device: torch.device, seen: dict[int, Any]) -> Any:
    if isinstance(value, Tensor):
        return value.to(device)
    if id(value) not in seen:
        seen[id(value)] = value  # an object that refers to itself is not followed again
        seen[id(value)] = _moved_contents(value, device, seen)
    return seen[id(value)]


def _moved_contents(value: Any, device: torch.device, seen: dict[int, Any]) -> Any:
    if inspect.isclass(value) or inspect.isroutine(value) or inspect.ismodule(value):
        return value
    entries: dict[Any, Any]
    if isinstance(value, list | tuple):
        entries = dict(enumerate(value))
    else:
        entries = value if isinstance(value, dict) else attributes_of(value)
    moved = {key: new for key, entry in entries.items() if (new := _moved(entry, device, seen)) is not entry}
    if not moved:
        return value
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))((entries | moved).values())
    twin = copy.copy(value)
    (twin if isinstance(twin, dict) else vars(twin)).update(moved)
    return twin
