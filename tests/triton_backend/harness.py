"""Watching the launches of Triton kernels: listing them, checking their memory accesses, and compiling them."""

import contextlib
import json
import os
import pickle
import pkgutil
import subprocess
import sys
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import triton.language as tl
from triton.runtime import KernelInterface, interpreter

from torchslice.backends.triton.launching import INTERPRETED, ON_GPU_TILES, RUN_LAUNCH

DEVICE = torch.device("cpu" if INTERPRETED else "cuda:0")
_GUARD_CELLS = 4096


@contextlib.contextmanager
def setting(variable, value):
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def gpu_tiles():
    """Tiles of a GPU's sizes. They are small, so a small table crosses their edges."""
    return setting(ON_GPU_TILES, True)


@contextlib.contextmanager
def patching_once():
    """The interpreter patches Triton's language anew at each call of a function, which takes half of its time."""
    if not INTERPRETED:
        yield
        return
    with contextlib.ExitStack() as stack:
        for function in (tl.sum.fn, gpu_tiles):  # the module of the first sees `tl.core`, and this one sees `tl`
            stack.callback(interpreter._patch_lang(function).restore)
        stack.enter_context(mock.patch.object(interpreter, "_patch_lang", lambda _: interpreter._LangPatchScope()))
        options = replace(interpreter.interpreter_builder.options, sanitize_overflow=False)  # it only feeds assertions
        stack.enter_context(mock.patch.object(interpreter.interpreter_builder, "options", options))
        yield


@contextlib.contextmanager
def listed(run=True):
    """The list of all launches within this context. Without `run`, their results stay unwritten."""
    launches, inner = [], RUN_LAUNCH.get()

    def note(launch):
        launches.append(launch)
        if run:
            inner(launch)

    with setting(RUN_LAUNCH, note):
        yield launches


def map_arguments(change, value, kind=torch.Tensor):
    if isinstance(value, tuple):
        entries = [map_arguments(change, entry, kind) for entry in value]
        return type(value)(*entries) if hasattr(value, "_fields") else tuple(entries)
    return change(value) if isinstance(value, kind) else value


@contextlib.contextmanager
def _accesses():
    """For each kind of access, the addresses that each program touched."""
    builder, found = interpreter.interpreter_builder, defaultdict(lambda: defaultdict(list))
    places = {"create_masked_load": (0, 1), "create_masked_store": (0, 2), "create_atomic_rmw": (1, 3)}
    bounds = []

    def watching(name, access):
        def watch(*arguments):
            pointers, mask = np.broadcast_arrays(*(arguments[place].data for place in places[name]))
            addresses = np.unique(pointers[mask.astype(bool)]).astype(np.int64)
            # An address is inside a tensor if an odd number of bounds lie at or below it.
            assert (np.searchsorted(bounds, addresses, "right") % 2).all(), f"{name} outside every tensor"
            found[name][builder.grid_idx].append(addresses)
            return access(*arguments)

        return watch

    with mock.patch.multiple(builder, **{name: watching(name, getattr(builder, name)) for name in places}):
        yield bounds, found


def _check_races(found):
    loads, stores, sums = (
        {program: np.unique(np.concatenate(each)) for program, each in found[name].items()}
        for name in ("create_masked_load", "create_masked_store", "create_atomic_rmw")
    )
    loaded, stored, summed = (np.concatenate([np.empty(0, np.int64), *each.values()]) for each in (loads, stores, sums))
    assert len(np.unique(stored)) == len(stored), "two programs write one address"
    assert not np.isin(summed, np.concatenate([loaded, stored])).any(), "an atomic sum is read or overwritten"
    own = sum(np.isin(addresses, stores.get(program, [])).sum() for program, addresses in loads.items())
    assert np.isin(loaded, stored).sum() == own, "a program reads what another writes"


@contextlib.contextmanager
def checked():
    """Each tensor is put between guard cells, which no kernel may touch, and no two programs may race."""
    inner = RUN_LAUNCH.get()

    def run(launch):
        guarded = {}

        def guard(tensor):
            key = tensor.data_ptr(), tensor.numel()
            if key not in guarded:
                room = tensor.new_zeros(tensor.numel() + 2 * _GUARD_CELLS)
                guarded[key] = tensor, room[_GUARD_CELLS:-_GUARD_CELLS].copy_(tensor.flatten())
            return guarded[key][1]

        arguments = map_arguments(guard, launch.arguments)
        with _accesses() as (bounds, found):
            bounds += sorted(own.data_ptr() + end for _, own in guarded.values() for end in (0, own.nbytes))
            inner(replace(launch, arguments=arguments))
        _check_races(found)
        for tensor, own in guarded.values():
            tensor.data.copy_(own.view_as(tensor))

    with setting(RUN_LAUNCH, run if INTERPRETED else inner):
        yield


class _ByName:
    """It unpickles as the Triton function of the same name."""

    def __init__(self, function):
        self.name = f"{function.fn.__module__}:{function.fn.__name__}"

    def __reduce__(self):
        return pkgutil.resolve_name, (self.name,)


def compiled(launches, capabilities=(80, 89, 90)):
    """A report of `compiling.py` for each launch and card. A child makes them, as an interpreter cannot compile."""

    def stub(value):
        if isinstance(value, KernelInterface):
            return _ByName(value)
        offset = value.storage_offset() % 16  # the compiler sees only a tensor's dtype and alignment
        return torch.zeros(offset + 1, dtype=value.dtype, device="cpu")[offset:]

    kinds = torch.Tensor, KernelInterface
    jobs = [map_arguments(stub, (own.kernel, own.arguments, own.constants), kinds) for own in launches]
    child = subprocess.run(
        [sys.executable, "-m", "tests.triton_backend.compiling"],
        input=pickle.dumps((jobs, capabilities)),
        capture_output=True,
        cwd=Path(__file__).parents[2],
        env=os.environ | {"TRITON_INTERPRET": "0"},
    )
    assert not child.returncode, child.stderr.decode()[-4000:]
    return json.loads(child.stdout.splitlines()[-1])
