"""The processes that share a run under `torchrun`. One process alone is the usual case."""

import contextlib
import itertools
import os
import socket
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as distributed

from torchslice.errors import InputError
from torchslice.numerics.device import resolve_device

T = TypeVar("T")

_PROBE_SECONDS, _SILENT_SECONDS = 5, 60
"""A quiet connection is probed this often, and a machine that has not answered for this long is taken to be lost."""


class RankLostError(RuntimeError):
    """Another rank died."""


class ReportedByLeaderError(InputError):
    """A mistake that rank 0 raises too, so that the other ranks can end without repeating its message."""


@dataclass(frozen=True)
class Ranks:
    """Rank 0 leads: it collects the draws, and alone writes and prints."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0
    """This process's place among those on its machine."""

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def choose_device(self, asked: str | torch.device | None) -> torch.device:
        """This rank's device. Unless one GPU is named, the ranks of a machine take its GPUs in turn."""
        chosen = resolve_device(asked)
        if self.size > 1 and chosen.type == "cuda":
            if asked is None or torch.device(asked).index is None:
                chosen = torch.device("cuda", self.local_rank % torch.cuda.device_count())
            torch.cuda.set_device(chosen)
        return chosen

    def divide(self, chains: int) -> list[range]:
        """Divide the chains among the ranks as evenly as possible. Ranks that get none are left out."""
        edges = [-(-chains * rank // self.size) for rank in range(self.size + 1)]
        return [range(low, high) for low, high in itertools.pairwise(edges) if high > low]

    def gather(self, value: T) -> list[T]:
        """Collect every rank's value at the leader. The other ranks get an empty list."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size if self.leads else []
        with _talking():
            distributed.gather_object(value, values or None)
        return values

    def announce(self, value: T) -> T:
        """Send the leader's value to every rank."""
        box = [value]
        if self.size > 1:
            with _talking():
                distributed.broadcast_object_list(box)
        return box[0]

    def together(self, work: Callable[[], T]) -> T:
        """Do `work` at every rank. If one of them meets a mistake, all of them raise, so that none waits forever."""
        if self.size == 1:
            return work()
        mistake = None
        try:
            result = work()
        except InputError as error:
            mistake = error
            if not self.leads:
                mistake.args = (f"Rank {self.rank}: {error}",)
        if mistake := self.announce(next(filter(None, self.gather(mistake)), None)):
            raise mistake if self.leads else ReportedByLeaderError(str(mistake))
        return result


@contextlib.contextmanager
def _talking() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RankLostError(
            "Another rank stopped answering. The last checkpoint is whole, and resume continues from it."
        ) from error


def _sockets() -> dict[str, int]:
    """The descriptor of each of this process's sockets, by its identity. Only Linux lists them."""
    found = {}
    for entry in Path("/proc/self/fd").glob("*"):
        with contextlib.suppress(OSError):
            if (name := str(entry.readlink())).startswith("socket:"):
                found[name] = int(entry.name)
    return found


@contextlib.contextmanager
def _probing_new_connections() -> Iterator[None]:
    """Have the system probe the connections that are opened within this context.

    A machine that loses power or its network closes no connection, and gloo would wait half an hour for it. A shorter
    timeout would mistake a slow rank for a lost one. Probes do not, as the other machine's system answers them.
    """
    before = _sockets()
    yield
    for descriptor in (number for name, number in _sockets().items() if name not in before):
        with contextlib.suppress(OSError), socket.socket(fileno=os.dup(descriptor)) as connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _PROBE_SECONDS)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, _PROBE_SECONDS)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * _SILENT_SECONDS)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)


@contextlib.contextmanager
def join_ranks() -> Iterator[Ranks]:
    """Join the group that `torchrun` set up, if there is one.

    The ranks exchange only objects on the CPU, so they use gloo on any device. Unlike NCCL, it lets
    ranks share a GPU, and lets one rank leave while the others wait.
    """
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
        yield Ranks()
        return
    with _probing_new_connections():
        distributed.init_process_group("gloo")
    try:
        rank = distributed.get_rank()
        yield Ranks(rank, distributed.get_world_size(), int(os.environ.get("LOCAL_RANK", rank)))
    finally:
        distributed.destroy_process_group()
