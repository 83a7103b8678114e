"""The processes that share a run under `torchrun`. One process alone is the usual case."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as distributed

from torchslice.errors import InputError
from torchslice.numerics.device import resolve_device

T = TypeVar("T")


class RankLostError(RuntimeError):
    """Another rank died."""


@dataclass(frozen=True)
class Ranks:
    """Rank 0 leads: it collects the draws, and alone writes and prints."""

    rank: int = 0
    size: int = 1
    device: torch.device | None = None

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def divide(self, chains: int) -> list[range]:
        """The chains of each rank that has any, as evenly as can be."""
        edges = [-(-chains * rank // self.size) for rank in range(self.size + 1)]
        return [range(low, high) for low, high in itertools.pairwise(edges) if high > low]

    def gather(self, value: T) -> list[T]:
        """Every rank's value at the leader, and nothing elsewhere."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size if self.leads else []
        with _talking():
            distributed.gather_object(value, values or None)
        return values

    def announce(self, value: T) -> T:
        """The leader's value, at every rank."""
        box = [value]
        if self.size > 1:
            with _talking():
                distributed.broadcast_object_list(box)
        return box[0]

    def together(self, work: Callable[[], T]) -> T:
        """Do `work` at every rank. A mistake that any of them meets is raised at all, so that none waits."""
        if self.size == 1:
            return work()
        mistake = None
        try:
            result = work()
        except InputError as error:
            mistake = error
        if mistake := self.announce(next(filter(None, self.gather(mistake)), None)):
            raise mistake
        return result


@contextlib.contextmanager
def _talking() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RankLostError(
            "Another rank stopped answering. The last checkpoint is whole, and resume continues from it."
        ) from error


@contextlib.contextmanager
def join_ranks(device: str | None) -> Iterator[Ranks]:
    """Join the group that `torchrun` set up, if it did: NCCL on GPUs, one to a rank, and gloo on CPUs."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
        yield Ranks()
        return
    chosen = resolve_device(device)
    if chosen.type == "cuda":
        chosen = resolve_device(f"cuda:{os.environ.get('LOCAL_RANK', '0')}")
        torch.cuda.set_device(chosen)
    distributed.init_process_group("nccl" if chosen.type == "cuda" else "gloo")
    try:
        yield Ranks(distributed.get_rank(), distributed.get_world_size(), chosen)
    finally:
        distributed.destroy_process_group()
