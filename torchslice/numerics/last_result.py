"""Remembering a result for as long as the tensors that it came from are the same objects."""

import operator
from collections.abc import Callable
from typing import Generic, TypeVar

from torch import Tensor

Derived = TypeVar("Derived")


class LastResult(Generic[Derived]):
    """A state is never changed in place, so the same tensor objects mean the same values."""

    def __init__(self) -> None:
        self.last: tuple[tuple[Tensor, ...], Derived] | None = None

    def of(self, derive: Callable[[], Derived], *tensors: Tensor) -> Derived:
        """The result of `derive`, which depends on `tensors` alone. It is called again only for other tensors."""
        if not self.last or len(tensors) != len(self.last[0]) or any(map(operator.is_not, tensors, self.last[0])):
            self.last = tensors, derive()
        return self.last[1]
