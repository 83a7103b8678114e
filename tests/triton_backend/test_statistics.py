"""The atomic sums against the torch forms."""

import pytest
import torch

from tests.triton_backend.harness import DEVICE, checked, gpu_tiles
from torchslice.backends.triton.backend import TritonBackend
from torchslice.kernels.gaussian import sum_moments
from torchslice.kernels.packing import PackedCodes
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members

COMPUTE = Compute(DEVICE, torch.float32)


def members_of(entries, generator):
    rows, groups, signs = (torch.randint(high, (entries,), generator=generator).to(DEVICE) for high in (50, 6, 3))
    return Members(rows * 0, rows, groups, signs.double() - 1, 7, 1)


@pytest.mark.parametrize(("dims", "entries"), [(1, 257), (6, 130), (17, 33), (3, 0)])
def test_the_moments(dims, entries):
    generator = torch.Generator().manual_seed(0)
    values = torch.nn.functional.pad(torch.randn(50, dims, generator=generator), (1, 0), value=1.0).to(DEVICE)
    members = members_of(entries, generator)
    with gpu_tiles(), checked():
        moments = TritonBackend(DEVICE).sum_moments(values, members, COMPUTE)
    torch.testing.assert_close(moments, sum_moments(values, members, COMPUTE), rtol=1e-12, atol=1e-12)


def test_the_level_counts():
    generator, sizes = torch.Generator().manual_seed(0), [2, 3, 2, 40, 5, 1]
    packed = PackedCodes([torch.randint(-1, size, (50,), generator=generator) for size in sizes], sizes, COMPUTE)
    members = members_of(300, generator)
    with gpu_tiles(), checked():
        counts = TritonBackend(DEVICE).count_levels(packed, members)
    assert torch.equal(counts, packed.count_levels(members))
