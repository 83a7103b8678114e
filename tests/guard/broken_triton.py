"""The Triton back end, with a kernel that takes the last row of every tile for one past the end."""

import torch
import triton.language as tl

from torchslice.backends.triton.backend import TritonBackend
from torchslice.backends.triton.launching import indices, kernel, launch, tiles


@kernel
def _copy(source, target, count, TILE: tl.constexpr):
    places = indices(tl.program_id(0), TILE)
    inside = (places < count) & (tl.arange(0, TILE) < TILE - 1)
    tl.store(target + places, tl.load(source + places, mask=inside), mask=inside)


class Broken(TritonBackend):
    def whole_steps(self, *_):
        return None

    def form_of(self, torch_form):
        return self.count_levels if torch_form.__name__ == "count_levels" else torch_form

    def count_levels(self, packed, members):
        counts = super().count_levels(packed, members).contiguous()
        copy = torch.zeros_like(counts)
        launch(_copy, tiles(counts.numel(), 256), counts, copy, counts.numel(), TILE=256)
        return copy
