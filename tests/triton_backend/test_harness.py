"""The harness notices each fault that it is there for."""

import pytest
import torch
import triton.language as tl

from tests.triton_backend.harness import checked
from torchslice.backends.triton.launching import INTERPRETED, indices, kernel, launch

pytestmark = pytest.mark.skipif(not INTERPRETED, reason="accesses are watched in the interpreter")


@kernel
def copy(source, target, read_shift, write_step):
    place = indices(tl.program_id(0), 4)
    tl.store(target + place - tl.program_id(0) * (4 - write_step), tl.load(source + place + read_shift))


@pytest.mark.parametrize(
    ("size", "in_place", "read_shift", "write_step", "fault"),
    [
        (7, False, 0, 4, "outside every tensor"),
        (8, False, -1, 4, "outside every tensor"),
        (8, False, 0, 3, "two programs write"),
        (9, True, 1, 4, "reads what another writes"),
    ],
)
def test_a_bad_access_is_noticed(size, in_place, read_shift, write_step, fault):
    source = torch.arange(float(size))
    with checked(), pytest.raises(Exception, match=fault):
        launch(copy, 2, source, source if in_place else torch.empty(size), read_shift, write_step)


def test_a_tensor_with_gaps_is_refused():
    with pytest.raises(ValueError, match="not contiguous"):
        launch(copy, 1, torch.zeros(8)[::2], torch.zeros(4), 0, 4)
