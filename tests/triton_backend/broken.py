"""A Triton back end with one fault, which no comparison given the same uniforms can show."""

from unittest import mock

import triton
import triton.language as tl

from torchslice.backends.triton import passes
from torchslice.backends.triton.backend import TritonBackend
from torchslice.backends.triton.variates import log_gamma


@triton.jit
def flattened_masses(slot, inside, part, chain, key, sizes, discount, log_masses):
    """The sizes are forgotten, so all clusters have masses alike."""
    size = tl.load(sizes + slot)
    drawn = log_gamma(key, slot, tl.zeros_like(slot), tl.minimum(size, 1.0) * 4)
    tl.store(log_masses + slot, tl.where(size > 0, drawn, -1e30), inside)


class BrokenBackend(TritonBackend):
    def whole_steps(self, *arguments):
        steps = super().whole_steps(*arguments)
        steps.inner_sweeps = mock.patch.object(passes, "draw_masses", flattened_masses)(steps.inner_sweeps)
        return steps
