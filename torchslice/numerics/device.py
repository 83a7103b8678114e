"""Where and how tensors are computed: the device, the precision and the memory at hand."""

import contextlib
import math
import os
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchslice.errors import InputError

_DTYPES = {"float32": torch.float32, "float64": torch.float64}
_GPU_CHUNK_BYTES = 2**29
"""The size of the largest tensor of a chunk on a GPU, 512 MB."""
_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


@dataclass
class Compute:
    """The device and dtype of the passes over rows, and the buffers that those passes reuse."""

    device: torch.device
    dtype: torch.dtype
    chunk_rows: int | None = None
    may_sync: bool = True
    """Whether a pass may wait for a result from the device in order to choose a quicker way."""
    _buffers: dict[str, Tensor] = field(default_factory=dict, repr=False)

    def chunks(self, rows: int, width: int, cpu_elements: int = 2**21, chains: int = 1) -> list[slice]:
        """Even slices of the rows, for a pass that holds `width` numbers a row.

        On the CPU a chunk fits the cache. On a GPU it is the whole table, up to 512 MB a tensor
        of 8-byte numbers: even a float32 pass holds some indices and float64 values.
        `rows` may list the rows of several `chains`, one after another.
        """
        elements = cpu_elements if self.device.type == "cpu" else _GPU_CHUNK_BYTES // torch.float64.itemsize
        size = min(max(elements // max(width, 1), 16), chains * (self.chunk_rows or rows))
        even = math.ceil(rows / math.ceil(rows / size)) if rows else 1
        size = max(min(size, even + -even % 16), 1)  # aligned rows are quicker
        return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]

    @contextlib.contextmanager
    def without_syncs(self) -> Iterator[None]:
        """Have the passes take their general way wherever choosing a quicker one would mean waiting for the device."""
        before, self.may_sync = self.may_sync, False
        try:
            yield
        finally:
            self.may_sync = before

    def buffer(self, name: str, *shape: int) -> Tensor:
        """Scratch memory, valid until the next request by this name. Fresh pages cost faults."""
        size = math.prod(shape)
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = torch.empty(size, dtype=self.dtype, device=self.device)
        return self._buffers[name][:size].view(shape)

    def release(self, chunk_rows: int) -> None:
        """Give the buffers back, and work in chunks of at most `chunk_rows` from now on."""
        self.chunk_rows = chunk_rows
        self._buffers.clear()

    def tensor(self, values: object) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=self.device)

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def arange(self, count: int) -> Tensor:
        return torch.arange(count, device=self.device)


def resolve_device(device: str | torch.device | None) -> torch.device:
    if device is None:
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"device must be 'cpu', 'cuda' or 'cuda:N', not {device!r}.") from None
    if chosen.type == "cpu":
        return torch.device("cpu")
    if chosen.type != "cuda":
        raise InputError(f"device {device!r} is not supported: use 'cpu' or 'cuda' (float64 is needed).")
    if (chosen.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device {device!r} is not present on this machine. Use device 'cpu'.")
    return torch.device("cuda", torch.cuda.current_device() if chosen.index is None else chosen.index)


def resolve_dtype(dtype: str | torch.dtype) -> torch.dtype:
    name = str(dtype).removeprefix("torch.")
    if name not in _DTYPES:
        raise InputError(f"dtype must be float32 or float64, not {dtype!r}.")
    return _DTYPES[name]


def memory_of(device: torch.device) -> int:
    """The bytes of memory that the device has, or that this process's container, job or `ulimit` allows."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if sys.platform == "win32":
        return 16 * 2**30
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_cgroup_limits(), *_ulimits()])


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except (OSError, ValueError):
        return []


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control group and of each one above it, as Slurm sets them on the whole job."""
    for line in ["0::/", "0:memory:/", *_words(_PROCESS / "cgroup")]:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:
            root, name = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):  # version 1
            root, name = _CGROUPS / controllers, "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            yield from (int(word) for word in _words(root / folder / name) if word.isdigit())


def _ulimits() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave. Libraries and threads reserve gigabytes of either, and never use them."""
    import resource  # Windows has no such module

    for kind, place in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = _words(_PROCESS / "statm")
            yield max(limit - (int(pages[place]) * resource.getpagesize() if pages else 0), 0)


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"


def _own_precision(backend: Any, matmul: Any) -> str:
    """The `fp32_precision` that was set on `matmul` itself, or "none" if it inherits one.

    Reading gives the inherited value, so the two levels above it are cleared for a moment.
    """
    everywhere: Any = torch.backends
    of_all, everywhere.fp32_precision = everywhere.fp32_precision, "none"
    of_backend = backend.fp32_precision
    backend.set_flags(_fp32_precision="none")
    own = matmul.fp32_precision
    backend.set_flags(_fp32_precision=of_backend)
    everywhere.fp32_precision = of_all
    return own


def _use_float64() -> Callable[[], None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    return lambda: torch.set_default_dtype(before)


def _use_ieee(device: torch.device) -> Callable[[], None]:
    backends: Any = torch.backends
    # All CUDA operations inherit the setting that torch keeps under cudnn.
    backend = backends.cudnn if device.type == "cuda" else backends.mkldnn
    matmul = backends.cuda.matmul if device.type == "cuda" else backends.mkldnn.matmul
    if matmul.fp32_precision in ("none", "ieee"):
        return lambda: None
    before, matmul.fp32_precision = _own_precision(backend, matmul), "ieee"
    return lambda: setattr(matmul, "fp32_precision", before)


_MODES_LOCK = threading.Lock()
_MODE_USERS: Counter[str] = Counter()
_RESTORE_MODE: dict[str, Callable[[], None]] = {}


@contextlib.contextmanager
def _shared_mode(name: str, switch: Callable[[], Callable[[], None]]) -> Iterator[None]:
    """A mode of the whole process. The first thread to enter saves the caller's, and the last to leave restores it."""
    with _MODES_LOCK:
        _RESTORE_MODE.setdefault(name, switch())
        _MODE_USERS[name] += 1
    try:
        yield
    finally:
        with _MODES_LOCK:
            _MODE_USERS[name] -= 1
            if not _MODE_USERS[name]:
                _RESTORE_MODE.pop(name)()


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32, make Python floats float64, and restore the caller's modes."""
    with (
        _shared_mode("dtype", _use_float64),
        _shared_mode(device.type, lambda: _use_ieee(device)),
        torch.autocast(device.type, enabled=False),
    ):
        yield
