"""Ctrl-C and SIGTERM as a request to stop, which the loop honours between sweeps."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from types import FrameType


class Stopped(KeyboardInterrupt):
    """A run was stopped by a signal, and has written its checkpoint."""

    def __init__(self, message: str, number: int) -> None:
        super().__init__(message)
        self.status = 128 + number


@dataclass
class Request:
    number: int = 0
    """The signal that asked, or 0."""


@contextlib.contextmanager
def stop_requests(*numbers: signal.Signals) -> Iterator[Request]:
    """A second Ctrl-C interrupts at once."""
    request = Request()

    def handle(number: int, frame: FrameType | None) -> None:
        if request.number == number == signal.SIGINT:
            raise KeyboardInterrupt
        request.number = number

    on_main_thread = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handle) for number in numbers if on_main_thread}
    try:
        yield request
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
