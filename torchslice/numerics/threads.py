"""Threads only for large pieces of work, so that several runs can share a machine.

Torch's threads spin at a barrier after every operation. When another process holds a core, each of a
sweep's hundreds of small operations then waits out a time slice. So a sweep runs torch on one thread,
except around large operations, and the fused kernels use threads that sleep while they wait.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any

import torch

from torchslice.numerics.aside import busy_copies

_MIN_TORCH_WORK = 2**24
"""Numbers that a step handles, from which its operations outlast the time slice that a barrier may cost."""
_MIN_PIECE_WORK = 2**18
"""The least that a piece of a kernel computes: a few tenths of a millisecond, or several times a thread's waking."""
_PIECES_PER_THREAD = 4
"""A thread that has a core to itself then takes over the pieces of one that has not."""

_CALLERS_THREADS: ContextVar[int | None] = ContextVar("callers_threads", default=None)


def _callers() -> int:
    return _CALLERS_THREADS.get() or torch.get_num_threads()


def _allowed() -> int:
    return max(_callers() - busy_copies(), 1)


@contextlib.contextmanager
def _torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    if count != before:
        torch.set_num_threads(count)
    try:
        yield
    finally:
        if count != before:
            torch.set_num_threads(before)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Run torch on one thread, and remember how many the caller allows for large work."""
    token = _CALLERS_THREADS.set(_callers())
    try:
        with _torch_threads(1):
            yield
    finally:
        _CALLERS_THREADS.reset(token)


def beside_copies() -> contextlib.AbstractContextManager[None]:
    """`one_thread` while a copy of the process holds a core, since torch's threads would spin as they wait for it."""
    return one_thread() if busy_copies() else contextlib.nullcontext()


def threads_for(work: float) -> contextlib.AbstractContextManager[None]:
    """Give torch the caller's threads back for a step that handles `work` numbers, if that is many.

    Torch may round otherwise on fewer threads, so their number must not depend on when a copy finishes its work.
    """
    return _torch_threads(_callers()) if work >= _MIN_TORCH_WORK else contextlib.nullcontext()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, as a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), "torchslice")


def in_parallel(kernel: Callable[..., None], count: int, cost: float, *arguments: Any, alignment: int = 128) -> None:
    """Call `kernel(low, high, *arguments)` on ranges that cover `count` items, each of which takes `cost` work.

    The items must be independent, so that the result does not depend on the threads. Each range
    begins at a multiple of `alignment`.
    """
    threads = _allowed()
    pieces = min(int(count * cost / _MIN_PIECE_WORK), threads * _PIECES_PER_THREAD)
    if threads == 1 or pieces < 2:
        kernel(0, count, *arguments)
        return
    size = -(-count // (pieces * alignment)) * alignment
    starts = iter(range(0, count, size))

    def take_pieces(_: int) -> None:
        for low in starts:
            kernel(low, min(low + size, count), *arguments)

    together(take_pieces, pieces, count * cost)


def together(share: Callable[[int], None], most: int, work: float) -> None:
    """Call `share(worker)` at once on as many threads as the `work` is worth, and at `most` so many.

    The calls divide the work among themselves. Worker 0 is the caller, and must end only when nothing is left to
    begin, as the others may never start.
    """
    workers = min(_allowed(), most, int(work / _MIN_PIECE_WORK))
    helpers = [_pool(os.getpid()).submit(share, worker) for worker in range(1, workers)]
    try:
        share(0)
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
