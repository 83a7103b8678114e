"""Work that a forked copy of the process does on another core, where Python's lock would keep a thread waiting.

A fork is safe only in a process whose threads and libraries are known. So only the command allows it, on Linux, and
never once a GPU is in use. Everywhere else, and if the copy fails, the caller does the same work itself.
"""

import contextlib
import ctypes
import logging
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any, Generic, TypeVar

import torch

Result = TypeVar("Result")

_PR_SET_PDEATHSIG = 1
_begun: "list[Aside[Any]] | None" = None
"""The copies whose results have not been taken, or None where none may be made."""


@contextlib.contextmanager
def allowing_forks() -> Iterator[None]:
    """No copy outlives this block."""
    global _begun
    _begun = [] if sys.platform == "linux" else None
    try:
        yield
    finally:
        for aside in list(_begun or ()):
            aside.stop()
        _begun = None


def busy_copies() -> int:
    """How many copies are at work. Each takes one of the caller's threads."""
    return sum(aside.busy for aside in _begun) if _begun else 0


def _is_a_thread_spare() -> bool:
    return torch.get_num_threads() - busy_copies() > 1


def _work_alone(work: Callable[[], object], answer: Connection, parent: int) -> None:
    """Sends nothing after an error or a warning, so that the caller meets it by doing the work again."""
    global _begun
    _begun = None
    with contextlib.suppress(BaseException), warnings.catch_warnings(record=True) as warned:
        from threadpoolctl import threadpool_limits

        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)  # an orphan would hold the run folder's lock
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        logging.disable()
        # The parent's OpenMP threads are not copied, and an operation would wait for them for ever.
        os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
        torch.set_num_threads(1)
        threadpool_limits(1)
        if os.getppid() == parent:
            result = work()
            if not warned:
                answer.send(result)


class Aside(Generic[Result]):
    """`work` begins at once if a thread is spare. It must have no effect but its result, which must pickle."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self._work = work
        self._copy: tuple[multiprocessing.process.BaseProcess, Connection] | None = None
        if _begun is None or not _is_a_thread_spare() or torch.cuda.is_initialized():
            return
        with contextlib.suppress(OSError), warnings.catch_warnings():  # the system may refuse another process
            warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)  # the other threads are idle
            receiver, sender = multiprocessing.Pipe(duplex=False)
            with sender:
                copy = multiprocessing.get_context("fork").Process(target=_work_alone, args=(work, sender, os.getpid()))
                copy.start()
            self._copy = copy, receiver
            _begun.append(self)

    @property
    def busy(self) -> bool:
        return self._copy is not None and not self._copy[1].poll()

    def stop(self) -> None:
        if self._copy and _begun:
            (copy, receiver), self._copy = self._copy, None
            _begun.remove(self)
            copy.kill()
            copy.join()
            receiver.close()

    def result(self) -> Result:
        """Wait for the copy, or else do the work here."""
        try:
            with contextlib.suppress(EOFError, OSError):
                if self._copy:
                    return self._copy[1].recv()
        finally:
            self.stop()
        return self._work()
