"""Sharing a chain's work among threads from inside a kernel, where a phase is too short to return to Python.

A chain's work is a list of phases, each of the same number of tasks. Any thread may claim the next task once the
phase before it is done. A thread waits only for tasks that are under way, so one alone can do them all, and one
that comes late holds nobody up.
"""

import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy import ndarray

from torchslice.backends.fused.building import inline
from torchslice.backends.fused.lanes import intrinsic

_CLAIMED, _DONE = 0, 1
_YIELD = "SwitchToThread" if sys.platform == "win32" else "sched_yield"


def new_counters(chains: int) -> ndarray:
    """Each chain's counts of the tasks claimed and done. They lie two cache lines from the next chain's."""
    return np.zeros((chains, 16), np.int64)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


@intrinsic
def _read(_: Any, counters: Any, index: Any) -> Any:
    """A count, after which this thread sees all that was written before it was raised."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, values), "acquire", 8)

    return types.int64(counters, types.intp), build


@intrinsic
def _raise_from(_: Any, counters: Any, index: Any, expected: Any) -> Any:
    """Add 1 to a count if it is still the `expected` one, and say whether it was."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, raised = _address(context, builder, signature, values), builder.add(values[2], values[2].type(1))
        return builder.extract_value(builder.cmpxchg(address, values[2], raised, "seq_cst"), 1)

    return types.boolean(counters, types.intp, types.int64), build


@intrinsic
def _give_way(_: Any) -> Any:
    """Offer this core to another thread, which may be the one that is awaited."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), _YIELD), [])

    return types.none(), build


@inline
def has_begun(counters: ndarray) -> bool:
    return _read(counters, _CLAIMED) > 0


@inline
def claim(counters: ndarray, phases: int, tasks: int) -> int:
    """The number of a task that this thread must now do and `finish`, or -1 if all are claimed."""
    while True:
        task = _read(counters, _CLAIMED)
        if task == phases * tasks:
            return -1
        if _read(counters, _DONE) < task - task % tasks:
            _give_way()
        elif _raise_from(counters, _CLAIMED, task):
            return task


@inline
def finish(counters: ndarray) -> None:
    while not _raise_from(counters, _DONE, _read(counters, _DONE)):
        pass
