"""Refusing, before the work is done, sizes that would exhaust the memory or take minutes a sweep."""

from dataclasses import dataclass

from torchslice.errors import InputError
from torchslice.numerics.device import gigabytes

_ROW_BYTES = 256
"""The memory for one row of one chain, at the peak of a sweep."""
_MANY_CLUSTERS = 1000
_MAX_SCORES = 2**33
"""A sweep of more densities takes minutes. It is refused only with `_MANY_CLUSTERS`, which point to a mistake."""


@dataclass(frozen=True)
class MemoryGuard:
    rows: int
    slot_bytes: int
    """The memory for one cluster of one chain."""
    available: int

    def check_slots(self, chains: int, width: int, advice: str) -> None:
        what = f"{width:,} clusters or sticks in each of {chains:,} chains"
        if (need := chains * width * self.slot_bytes) > self.available / 2:
            raise InputError(
                f"{what} need about {gigabytes(need)}, over half of the {gigabytes(self.available)} here. {advice}"
            )
        if width > _MANY_CLUSTERS and (scores := chains * width * self.rows) > _MAX_SCORES:
            raise InputError(f"{what} make {scores:.1e} densities a sweep, which would take minutes. {advice}")

    def check_rows(self, chains: int) -> None:
        if (need := chains * self.rows * _ROW_BYTES) > self.available:
            raise InputError(
                f"{chains:,} chains of {self.rows:,} rows need about {gigabytes(need)}, "
                f"and there is {gigabytes(self.available)} here. Run fewer chains."
            )
