"""Settings of the whole process. The command may make them, and a library may not."""

import contextlib
import gc
from collections.abc import Iterator

_GC_THRESHOLDS = 5000, 10, 50
"""The libraries import about a million objects, which Python's own thresholds would have it scan again and again."""


@contextlib.contextmanager
def own_process() -> Iterator[None]:
    """For a command after which the process ends. It loads torch."""
    gc.set_threshold(*_GC_THRESHOLDS)
    from torchslice.numerics.aside import allowing_forks

    try:
        with allowing_forks():
            yield
    finally:
        gc.freeze()  # so that Python does not search all those objects for cycles as it exits
