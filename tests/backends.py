"""Running a test's code under one back end."""

import contextlib
from unittest import mock

import torch

from torchslice.backends import choice


@contextlib.contextmanager
def using(name):
    """This back end serves direct calls of the kernels, and is the default on the CPU."""
    with mock.patch.dict(choice.DEFAULT_BACKENDS, cpu=name), choice.choose_backend(name, torch.device("cpu")).active():
        yield
