"""Writing files so that a failure leaves the old one whole."""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import pandas as pd

from torchslice.errors import WriteError

_WAITS = (0.01, 0.05, 0.1, 0.2, *[0.5] * 60)
"""The seconds between attempts to replace a file. In all they outlast the reading of a large checkpoint."""


def _replace(partial: Path, path: Path) -> None:
    """Windows refuses to replace a file while a reader, a virus scanner or a backup has it open."""
    for wait in _WAITS:
        with contextlib.suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(wait)
    partial.replace(path)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    special = path.exists() and not path.is_file()  # such as /dev/stdout, which must not be replaced
    partial = path if special else path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            if not special:
                os.fsync(file.fileno())
        if not special:
            _replace(partial, path)
    except (OSError, RuntimeError) as error:  # torch.save reports a failed write as the latter
        cause = error if isinstance(error, OSError) else error.__context__
        raise WriteError(f"{path} cannot be written: {getattr(cause, 'strerror', None) or error}.") from None
    finally:
        if not special:
            with contextlib.suppress(OSError):
                partial.unlink(missing_ok=True)


@contextlib.contextmanager
def writing_in(folder: Path) -> Iterator[None]:
    """Reports the system's refusal as a `WriteError` that names the folder."""
    try:
        yield
    except OSError as error:
        raise WriteError(f"{folder} cannot be written: {error.strerror}.") from None


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def _as_text(cell: object) -> object:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe leads it."""
    return f"'{cell}" if isinstance(cell, str) and len(cell) > 1 and cell[0] in "=+-@" else cell


def as_csv(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.rename(columns=_as_text)
    for name in frame.columns[[dtype.kind == "O" for dtype in frame.dtypes]]:
        frame[name] = pd.Series([_as_text(cell) for cell in frame[name]], index=frame.index, dtype=object)
    return frame


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    with replacing(path) as file:
        as_csv(frame).to_csv(file, index=False, compression="gzip" if path.suffix == ".gz" else None)
