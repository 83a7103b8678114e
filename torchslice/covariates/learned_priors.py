"""What the learned priors share.

A fixed prior sets the price of a cluster, and on real tables that price decides the answer. A
learned prior gives its own parameters a prior (Rasmussen 2000; Görür and Rasmussen 2010). They are
shared parameters of the block. Given them the block is conjugate, so every scheme and move applies.
"""

from collections.abc import Callable
from typing import Final, Generic, TypeVar

from torch import Tensor

LEARNED: Final = "learned"

FIRST_LEARNING_SWEEP = 6
"""The hyperparameters keep their starting values until this sweep. Chains start from random labels, and a
prior learned from those would say that all clusters are alike, which would keep them so."""

RANDOM_WALK_STEP = 2.4
"""A random walk in one dimension mixes best with steps of this many posterior sds (Gelman et al. 1996)."""

Derived = TypeVar("Derived")


def is_learned(prior: object) -> bool:
    return isinstance(prior, str) and prior == LEARNED


class LastResult(Generic[Derived]):
    """Calls `derive` again only when given other tensors. A sweep asks for the same prior several times."""

    def __init__(self, derive: Callable[..., Derived]) -> None:
        self.derive = derive
        self.last: tuple[tuple[Tensor, ...], Derived] | None = None

    def __call__(self, *tensors: Tensor) -> Derived:
        if self.last is None or any(new is not old for new, old in zip(tensors, self.last[0], strict=True)):
            self.last = tensors, self.derive(*tensors)
        return self.last[1]
