"""Answering for every name in `names.CLASSES`, since a pickle finds each of its classes by module and name.

A public class resolves to the present one, wherever that is. An internal class that is gone resolves to a `StandIn`.
An import hook does this, so a module can move, merge or go without leaving anything behind.
"""

import importlib
import sys
from collections.abc import Sequence
from functools import cache, partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Self, cast

from torchslice.compat.names import ARGUMENTS, CLASSES, METHODS, UNEXPORTED

_CLASSES = {f"torchslice.{module}": names.split() for module, names in CLASSES.items()}
_PACKAGES = {module.rsplit(".", up)[0] for module in _CLASSES for up in range(1, module.count("."))}


class StandIn:
    """Holds the attributes of a stored object whose class is gone, and does nothing else."""

    def __new__(cls, *entries: Any) -> Self:  # a named tuple is made from its entries, which nothing reads
        return super().__new__(cls)

    def __init__(self, *values: Any) -> None:
        name = type(self).__name__
        if name not in ARGUMENTS:
            raise TypeError(f"{name} was internal to an earlier torchslice. Its name remains so that pickles open.")
        vars(self).update(zip(ARGUMENTS[name], values, strict=True))


def public_class(module: str, name: str) -> type | None:
    """The present public class that a stored name means, or None if the name is an internal one."""
    if name in UNEXPORTED:
        return cast(type, getattr(importlib.import_module(f"torchslice.{UNEXPORTED[name]}"), name))
    # A family and a block are both called Categorical.
    exports = "torchslice.outcomes" if module.startswith("torchslice.outcomes.") and name != "CAR" else "torchslice"
    home = importlib.import_module(exports)
    return cast(type, getattr(home, name)) if name in home.__all__ else None


@cache
def stand_in(module: str, name: str) -> type:
    return type(name, (StandIn,), {"__module__": module, **dict.fromkeys(METHODS.get(name, "").split())})


def _former_class(module: str, name: str) -> type:
    """The `__getattr__` of a module, which Python asks only for a name that the module lacks."""
    if name not in _CLASSES.get(module, ()):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return public_class(module, name) or stand_in(module, name)


def _add_former_names(module: ModuleType) -> None:
    contents = vars(module)
    contents.setdefault("__getattr__", partial(_former_class, module.__name__))
    if module.__name__ in _PACKAGES:
        contents.setdefault("__path__", [])
    for name in METHODS.keys() & contents.keys():
        for method in METHODS[name].split():
            if not hasattr(contents[name], method):
                setattr(contents[name], method, None)


class _Loader:
    """Loads a module as its `own` loader does, or as an empty one if it has none, and then adds its former names."""

    def __init__(self, own: Any) -> None:
        self.own = own

    def __getattr__(self, name: str) -> Any:
        return getattr(self.own, name)

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self.own.create_module(spec) if self.own else None

    def exec_module(self, module: ModuleType) -> None:
        if self.own and module.__spec__:
            module.__loader__ = module.__spec__.loader = self.own
            self.own.exec_module(module)
        _add_former_names(module)


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in _CLASSES and name not in _PACKAGES:
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _Finder))
        found = (finder.find_spec(name, path, target) for finder in others if hasattr(finder, "find_spec"))
        spec = next(filter(None, found), None) or ModuleSpec(name, None)
        spec.loader = cast(Any, _Loader(spec.loader))
        return spec


def keep_former_names() -> None:
    """Install the import hook. It acts on this package's modules alone."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
