"""How a kernel is declared, and the one place through which every kernel is launched."""

import inspect
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

INTERPRETED: bool = triton.knobs.runtime.interpret
"""Whether kernels run in Triton's interpreter. `TRITON_INTERPRET` must be set before Triton is first imported."""

_INTERPRETED_TILE = 2**18
"""The interpreter's time goes to starting operations, so it is quickest with few programs of large tiles."""


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, without the further compilations for arguments that happen to be 1 or multiples of 16."""
    parameters = inspect.signature(function).parameters.values()
    return triton.jit(function, do_not_specialize=[own.name for own in parameters if own.annotation != tl.constexpr])


@triton.jit
def indices(tile: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    """The 64-bit indices in the tile of this number."""
    return tile.to(tl.int64) * SIZE + tl.arange(0, SIZE)


def padded(size: int, least: int = 2) -> int:
    """The side of a tile that holds `size` numbers. It must be a power of two."""
    return max(1 << (size - 1).bit_length(), least)


def items_a_program(count: int, numbers_each: int, numbers_a_tile: int = 512) -> int:
    """How many of `count` items go into one tile. On a GPU this does not depend on `count`."""
    if ON_GPU_TILES.get():
        return max(numbers_a_tile // numbers_each, 1)
    return min(max(_INTERPRETED_TILE // numbers_each, 1), padded(count))


def tiles(count: int, size: int) -> int:
    return -(-count // size)


def tensors_in(arguments: tuple) -> Iterator[Tensor]:
    for argument in arguments:
        if isinstance(argument, tuple):
            yield from tensors_in(argument)
        elif isinstance(argument, Tensor):
            yield argument


@dataclass(frozen=True)
class Launch:
    kernel: Any
    programs: int
    arguments: tuple
    """Tensors, whole numbers, and tuples of those."""
    constants: dict[str, Any]
    """What is fixed at compilation: the kernel's `tl.constexpr` arguments, and Triton's options."""

    def run(self) -> None:
        device = next(tensors_in(self.arguments)).device
        # The interpreter computes in numpy, which would warn of the NaNs in a tile's padding.
        with torch.cuda.device(device) if device.type == "cuda" else np.errstate(all="ignore"):
            self.kernel[(self.programs,)](*self.arguments, **self.constants)


RUN_LAUNCH: ContextVar[Callable[[Launch], None]] = ContextVar("run_launch", default=Launch.run)
"""What is done with each launch. Set it to count, check or list them."""
ON_GPU_TILES = ContextVar("on_gpu_tiles", default=not INTERPRETED)
"""Whether tiles have the sizes that suit a GPU. Set it to try those in the interpreter."""


def launch(kernel: Any, programs: int, *arguments: Any, warps: int = 4, **constants: Any) -> None:
    """Start so many `programs` of a `kernel`. It does not wait for them."""
    if not all(tensor.is_contiguous() for tensor in tensors_in(arguments)):
        raise ValueError(f"The kernel {kernel.__name__} was given a tensor that is not contiguous.")
    if programs:  # further stages would prefetch into shared memory, which pays only for products on tensor cores
        RUN_LAUNCH.get()(Launch(kernel, programs, arguments, constants | {"num_warps": warps, "num_stages": 1}))
