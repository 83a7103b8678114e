"""The option `active`, which every block takes without taking that name from a user's subclass.

A dataclass field called `active` would replace a subclass's attribute of that name, and reorder its positional
arguments. So the value lies in a field of another name, and each generated constructor is wrapped to fill it.
"""

import functools
import inspect
from abc import ABCMeta
from collections.abc import Callable
from typing import Any

FIELD = "_forms_clusters"


def _taking_active(init: Callable[..., None]) -> Callable[..., None]:
    signature = inspect.signature(init)
    if "active" in signature.parameters or FIELD not in signature.parameters:
        return init

    @functools.wraps(init)
    def wrapped(self: object, *args: Any, **kwargs: Any) -> None:
        if "active" in kwargs:
            kwargs[FIELD] = kwargs.pop("active")
        init(self, *args, **kwargs)

    others = [parameter for name, parameter in signature.parameters.items() if name != FIELD]
    shown = signature.replace(parameters=[*others, signature.parameters[FIELD].replace(name="active")])
    vars(wrapped)["__signature__"] = shown
    return wrapped


def _showing_active(show: Callable[[Any], str]) -> Callable[[Any], str]:
    @functools.wraps(show)
    def wrapped(self: object) -> str:
        return show(self) if getattr(self, FIELD) else show(self).removesuffix(")") + ", active=False)"

    return wrapped


class TakesActive(ABCMeta):
    """It sees the methods that `dataclass` gives a class. Those that a user writes in its body are left alone."""

    def __setattr__(cls, name: str, value: Any) -> None:
        if name == "__init__":
            value = _taking_active(value)
        elif name == "__repr__":
            value = _showing_active(value)
        super().__setattr__(name, value)


class Active:
    """`block.active`. An attribute of that name hides it, and a subclass's field does not take it as a default."""

    def __get__(self, block: object, kind: type | None = None) -> bool:
        if block is None:
            raise AttributeError("active")
        return getattr(block, FIELD)
