"""The two failures that all readers share: a package that is not installed, and a damaged file."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any

from torchslice.errors import InputError

_MAX_CAUSE_LENGTH = 200
"""A library's own message may quote much of the file, so it is cut to about two lines."""


def import_reader(module: str, source: str) -> Any:
    """Import an optional package, or say how to install it."""
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {source} needs the package {package}: pip install {package.replace('_', '-')}"
        ) from None


def damaged(source: str, kind: str, cause: object) -> InputError:
    reason = " ".join(str(cause).split()).rstrip(".")[:_MAX_CAUSE_LENGTH]
    return InputError(
        f"{source} cannot be read as {kind}{f' ({reason})' if reason else ''}. "
        "It may be damaged or cut short. Copy or export it again."
    )


@contextlib.contextmanager
def reading_as(kind: str, source: str) -> Iterator[None]:
    """Report any failure of a reader as one `InputError` that names the format."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has exceptions of its own for a damaged file
        raise damaged(source, kind, error) from None
