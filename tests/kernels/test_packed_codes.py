"""Sums and counts over packed codes, against plain ones over the columns."""

import pytest
import torch

from torchslice.backends.choice import choose_backend
from torchslice.kernels.packing import PackedCodes
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members

CPU = torch.device("cpu")


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_each_chain_sums_its_own_values_over_its_own_rows(backend):
    generator, sizes = torch.Generator().manual_seed(0), [2, 3, 5, 4, 2, 7, 3]
    codes = [torch.randint(-(size % 2), size, (900,), generator=generator) for size in sizes]
    values, rows = torch.randn(3, sum(sizes), generator=generator), torch.randint(900, (3, 70), generator=generator)
    columns = zip(values.split(sizes, 1), codes, strict=True)
    expected = sum(own.gather(1, cells[rows].clamp_min(0)) * (cells[rows] >= 0) for own, cells in columns)
    with choose_backend(backend, CPU).active():
        found = PackedCodes(codes, sizes, Compute(CPU, torch.float32)).lookup_each(values, rows)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("entries", [20, 20_000])
def test_levels_are_counted_cell_by_cell_or_by_whole_codes(entries):
    generator, sizes = torch.Generator().manual_seed(0), [2, 3, 5, 4]
    codes = [torch.randint(-(size % 2), size, (entries,), generator=generator) for size in sizes]
    labels = torch.randint(3, (1, entries), generator=generator)
    hot = torch.cat([cells[:, None] == torch.arange(size) for cells, size in zip(codes, sizes, strict=True)], 1)
    with choose_backend("numba", CPU).active():
        packed = PackedCodes(codes, sizes, Compute(CPU, torch.float32))
        found = packed.count_levels(Members.of(torch.arange(entries), labels, 3))
    assert torch.equal(found, (labels == torch.arange(3)[:, None]).double() @ hot.double())
