"""Numba's compiler, with a cache on disk that is never stale and whose failure never stops a run."""

import contextlib
import hashlib
import pickle
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import numba
from numba.core.caching import FunctionCache

_LOCK_SECONDS = 2


class _Cache(FunctionCache):
    """Numba notices a change only in the function's own file. This one also notices those that it inlines from."""

    def __init__(self, function: Callable[..., Any], sources: Sequence[Path]) -> None:
        super().__init__(function)
        self.digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), self.digest)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """Numba lists new code before it writes it, so another process could load an old file of that name.

        Where no lock can be had, the cache is used without one.
        """
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError, NotImplementedError):
                stack.enter_context(filelock.FileLock(Path(self.cache_path) / "kernels.lock", timeout=_LOCK_SECONDS))
            yield

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            with self._turn():
                return super().load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):  # a damaged file is emptied, and the code built anew
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError), self._turn():
            super().save_overload(signature, compiled)


def jit(function: Callable[..., Any], sources: Sequence[Path] = (), **options: Any) -> Any:
    """Compile at the first call. `sources` are the other files on which the machine code depends.

    The code is cached beside the source, or else in the user's cache folder. With neither, each process builds anew.
    """
    dispatcher = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError, OSError):
        dispatcher._cache = _Cache(function, sources)
    return dispatcher
