"""Counting what a sweep asks of a GPU, by the step of `mcmc/sweep.py` that asks."""

import contextlib
import sys
from collections import Counter
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from tests.test_devices import SYNCS
from tests.triton_backend.harness import setting
from torchslice.backends.triton.launching import RUN_LAUNCH, tensors_in
from torchslice.mcmc.sweep import sweep
from torchslice.numerics.random import Rng

NO_KERNEL = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "_local_scalar_dense"}
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd


def callers():
    """The package's functions on the stack, from the one that `sweep` called."""
    frame, names = sys._getframe(), []
    while frame and frame.f_code is not sweep.__code__:
        if "torchslice" in frame.f_globals.get("__name__", ""):
            names.append(frame.f_code.co_name)
        frame = frame.f_back
    return tuple(reversed(names)) if frame and names else ("sweep",)


class Tally:
    """Each counter is by the tuple of `callers`. The bytes are those of all tensors that a launch takes or gives."""

    def __init__(self):
        self.launches, self.syncs, self.bytes = Counter(), Counter(), Counter()

    def add_launch(self, tensors):
        self.launches[where := callers()] += 1
        self.bytes[where] += sum(min(own.nbytes, own.untyped_storage().nbytes()) for own in tensors)


def within(counter, name):
    return sum(count for stack, count in counter.items() if name in stack)


class _Operations(TorchDispatchMode):
    def __init__(self, tally):
        super().__init__()
        self.tally = tally

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.overloadpacket.__name__, kwargs or {}
        if function.has_kernel_for_dispatch_key(COMPOSITE):
            with self:  # inference mode hands these over whole, though they may be several operations or none
                return function._op_dk(COMPOSITE, *args, **kwargs)
        result = function(*args, **kwargs)
        given, made = ([own for own in tree_leaves(each) if torch.is_tensor(own)] for each in (args, result))
        masked = name.startswith("index") and any(own.dtype == torch.bool for own in given[1:])
        uploaded = name == "lift_fresh" and result.dim() > 0
        if name in SYNCS or masked or uploaded:
            self.tally.syncs[callers()] += 1
        if not function.is_view and name not in NO_KERNEL and any(own.numel() for own in made):
            self.tally.add_launch(given + made)
        return result


class _Downloads(TorchFunctionMode):
    def __init__(self, tally):
        super().__init__()
        self.tally = tally

    def __torch_function__(self, function, types, args=(), kwargs=None):
        # A generator's state is on the host on every device.
        if function.__name__ in ("tolist", "numpy", "cpu") and callers()[-1] != Rng.coin.__name__:
            self.tally.syncs[callers()] += 1
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def counted():
    """A launch is one of a Triton kernel, or a tensor operation that is neither a view nor an allocation."""
    tally, inner = Tally(), RUN_LAUNCH.get()

    def run(launch):
        with _disable_current_modes(), torch._C.DisableTorchFunction():  # the interpreter itself calls torch
            tally.add_launch(tensors_in(launch.arguments))
            inner(launch)

    as_on_a_gpu = mock.patch.object(Rng, "_bulk", lambda *_: None)  # only the CPU takes large draws from NumPy
    with as_on_a_gpu, setting(RUN_LAUNCH, run), _Downloads(tally), _Operations(tally):
        yield tally
