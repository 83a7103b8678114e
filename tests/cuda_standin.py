"""A stand-in `cuda:0` for a CPU build of torch. It computes on the CPU and enforces CUDA's rules.

    with cuda_standin.cuda() as log:
        ts.fit(model, table)        # sees torch.cuda.is_available(), and takes its real CUDA branches

The product is not patched. The rules are that an operation's tensors share a device, that a generator belongs to the
device it draws on, and that a tensor on the device is not an array. Nothing is learnt of a GPU's speed or rounding.
It relies on torch's internals and on one symbol of libc10.so, so ask `why_unavailable()` before using it.
"""

import contextlib
import ctypes
import functools
import sys
from collections import Counter
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
_Generator, _Keys, _Kinds = torch.Generator, torch._C.DispatchKey, torch._C._autograd.DeviceType
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_TAKES_CPU_SCALAR = {
    "add", "sub", "rsub", "mul", "div", "pow", "remainder", "floor_divide", "eq", "ne", "lt", "le", "gt", "ge",
    "maximum", "minimum", "where", "fill", "masked_fill", "bitwise_and", "bitwise_or", "logical_and", "logical_or",
    "xlogy",
}  # fmt: skip
_WAITS = {
    "_local_scalar_dense", "nonzero", "_unique2", "unique_dim", "unique_consecutive", "bincount", "masked_select",
    "equal", "allclose", "_linalg_check_errors", "repeat_interleave", "_linalg_eigh", "histc",
}  # fmt: skip
"""The operations that make the host wait for the device."""
LOG = SimpleNamespace(syncs=Counter(), ops=Counter(), watch=None)
"""Host syncs by (kind, line of the product), operations by (op, dtypes), and a hook for each operation."""


def site():
    frame = sys._getframe(1)
    while frame and "/torchslice/" not in frame.f_code.co_filename:
        frame = frame.f_back
    return f"{frame.f_code.co_filename.split('/torchslice/')[-1]}:{frame.f_lineno}" if frame else "caller"


class OnDevice(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        self = cls._make_wrapper_subclass(
            cls, inner.shape, inner.stride(), inner.storage_offset(), dtype=inner.dtype, device=CUDA
        )
        self.inner = inner
        return self

    def __repr__(self):
        return f"cuda({self.inner!r})"

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self):
        raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, args, kwargs or {})


class _DeviceGenerator(_Generator):
    """Its state, like a CUDA generator's, does not fit a CPU generator."""

    known, device = {}, CUDA

    def __init__(self):
        self.known[self._cdata] = self

    def get_state(self):
        return torch.cat([super().get_state(), torch.zeros(16, dtype=torch.uint8, device=CPU)])

    def set_state(self, state):
        if isinstance(state, OnDevice):
            raise TypeError("RNG state must be a torch.ByteTensor")
        return super().set_state(state[:-16].clone())


class _AnyGenerator(type):
    def __call__(cls, device="cpu"):
        return _DeviceGenerator() if torch.device(device).type == "cuda" else _Generator(device)

    def __instancecheck__(cls, value):
        return isinstance(value, _Generator)


def _map(change, x):
    return type(x)([_map(change, y) for y in x]) if type(x) in (list, tuple) else change(x)


@functools.cache
def _facts(op):
    composite = op.has_kernel_for_dispatch_key(_Keys.CompositeImplicitAutograd)
    composite = composite and not op.has_kernel_for_dispatch_key(_Keys.CPU)
    return op.overloadpacket.__name__, composite, op._schema.is_mutable, torch.Tag.nondeterministic_seeded in op.tags


def _check(op, name, writes, args, tensors):
    strays = [t for t in tensors if not isinstance(t, OnDevice)]
    if name in _INDEXING and isinstance(args[0], OnDevice):
        indices = [i for i in args[1] if i is not None]
        fills = len(args) > 2 and len(indices) == 1 and not isinstance(args[2], OnDevice)
        for index in indices:
            if not isinstance(index, OnDevice):
                LOG.syncs["upload of index", site()] += 1
            elif index.dtype == torch.bool and not fills:
                LOG.syncs["mask", site()] += 1
        strays = [t for t in strays if t.dim() and not any(t is i for i in indices)]
    scalars = name.rstrip("_") in _TAKES_CPU_SCALAR and not (writes and not isinstance(args[0], OnDevice))
    if strays and (not scalars or any(t.dim() for t in strays)):
        raise RuntimeError(f"Expected all tensors to be on the same device, but found cuda:0 and cpu! ({op})")
    if strays and name == "where":  # copied to the device first
        LOG.syncs["upload in where", site()] += len(strays)


def _run(op, args, kwargs):
    (name, composite, writes, random), tensors, devices, generators = _facts(op), [], [], []

    def lower(x):
        if isinstance(x, Tensor):
            tensors.append(x)
            return x.inner if isinstance(x, OnDevice) else x
        if isinstance(x, torch.device):
            devices.append(x)
            return CPU if x.type == "cuda" else x
        if isinstance(x, _Generator):
            generators.append(x)
        return x

    plain, named = _map(lower, args), {key: _map(lower, value) for key, value in kwargs.items()}
    reads = any(isinstance(t, OnDevice) for t in tensors)
    there = devices[0].type == "cuda" if devices else reads
    if composite and (reads or there):
        with _Rules():  # inference mode hands composite operations over whole, which would hide their syncs
            return op._op_dk(_Keys.CompositeImplicitAutograd, *args, **kwargs)
    if any((generator._cdata in _DeviceGenerator.known) != there for generator in generators):
        raise RuntimeError(f"Expected a '{'cuda' if there else 'cpu'}' device type for generator ({op})")
    if not (reads or there):
        return op(*args, **kwargs)
    if name in ("copy_", "_to_copy"):
        there = isinstance(args[0], OnDevice) if writes else there
        if isinstance(args[writes], OnDevice) != there:
            LOG.syncs["upload" if there else "download", site()] += 1
    elif reads:
        _check(op, name, writes, args, tensors)
    if name in _WAITS:
        LOG.syncs[name, site()] += 1
    if random and not generators:
        shared, callers = torch.cuda.default_generators[0], torch.default_generator.get_state()
        torch.default_generator.set_state(_Generator.get_state(shared))
        result = op(*plain, **named)
        _Generator.set_state(shared, torch.default_generator.get_state())
        torch.default_generator.set_state(callers)
    else:
        result = op(*plain, **named)
    if not op.is_view:
        LOG.ops[op, tuple(t.dtype for t in tensors[:4])] += 1
        if LOG.watch:
            LOG.watch(op, plain, named, result)
    given = {id(t.inner): t for t in tensors if isinstance(t, OnDevice)} if writes else {}

    def lift(x):
        if not isinstance(x, Tensor) or not there:
            return x
        if (same := given.get(id(x))) is not None:
            if same.shape != x.shape or same.stride() != x.stride():  # squeeze_, or an out= that was resized
                same.data = OnDevice(x)
            return same
        if op.is_view and args[0].is_inference() != torch.is_inference_mode_enabled():
            with torch.inference_mode(args[0].is_inference()):
                return OnDevice(x)
        return OnDevice(x)

    return _map(lift, result)


class _Rules(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return _run(op, args, kwargs or {})


@functools.cache
def _guard():
    """A CPU build has no device guard for CUDA. One is made for PrivateUse1, and moved over."""

    class Guard(torch._C._acc.DeviceGuard):
        def type_(self):
            return _Kinds.CUDA

    c10 = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / "libc10.so"))
    slots = (ctypes.c_void_p * 21).in_dll(c10, "_ZN3c104impl26device_guard_impl_registryE")
    torch._C._acc.register_python_privateuseone_device_guard(guard := Guard())
    pointer, slots[int(_Kinds.PrivateUse1)] = slots[int(_Kinds.PrivateUse1)], None
    return slots, pointer, guard


def why_unavailable():
    """The reason that the stand-in cannot load here, or None if it can."""
    if torch.version.cuda or torch.version.hip:
        return "the stand-in for CUDA needs a CPU build of torch"
    try:
        with cuda():
            torch.ones(2, device="cuda").sum().item()
    except (AttributeError, OSError, RuntimeError, ValueError) as error:
        return f"the stand-in for CUDA cannot load with torch {torch.__version__} on {sys.platform}: {error}"
    return None


@contextlib.contextmanager
def cuda(memory=24 * 2**30):
    """Make `cuda:0` exist, with this many bytes of `memory`, and yield the log of what is asked of it."""
    module = {
        "_lazy_init": lambda: None,
        "is_available": lambda: True,
        "is_bf16_supported": lambda *_, **__: True,
        "device_count": lambda: 1,
        "current_device": lambda: 0,
        "set_device": lambda _: None,
        "get_device_properties": lambda *_: SimpleNamespace(total_memory=memory),
        "default_generators": (_DeviceGenerator(),),
    }
    (slots, pointer, _), at, lifted = _guard(), int(_Kinds.CUDA), torch._C._only_lift_cpu_tensors()
    before, slots[at] = slots[at], pointer
    torch._C._set_only_lift_cpu_tensors(True)  # so that torch.tensor(..., device=) passes through the mode
    try:
        generator = _AnyGenerator("Generator", (), {})
        with mock.patch.multiple(torch.cuda, **module), mock.patch("torch.Generator", generator), _Rules():
            yield LOG
    finally:
        torch._C._set_only_lift_cpu_tensors(lifted)
        slots[at] = before
