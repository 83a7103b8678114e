"""Running a test's code under one back end."""

import contextlib
from unittest import mock

import torch

from torchslice.backends import choice, first_use


def unguarded():
    """No back end is checked on first use or as it runs, and none falls back."""
    return mock.patch.dict(first_use.GUARDED, clear=True)


@contextlib.contextmanager
def using(name):
    """This back end serves direct calls of the kernels, and is the default on the CPU. No guard watches it."""
    with (
        unguarded(),
        mock.patch.dict(choice.DEFAULT_BACKENDS, cpu=name),
        choice.choose_backend(name, torch.device("cpu")).active(),
    ):
        yield
