"""What a block adds to each of the four passes of an inner sweep. `passes.py` has the kernels that call its functions.

A *slot* here is a place on the flattened axis `[chains × clusters]`. A block's *tables* `[numbers, places]` are its
parameters as the row pass reads them: in the run's dtype, and with the clusters side by side in memory. A *place* is a
slot's number once each chain is padded to whole tiles of clusters, so that a thread can load four at a time.
"""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import triton.language as tl
from torch import Tensor

from torchslice.backends.triton.launching import items_a_program
from torchslice.factor import FactorState
from torchslice.kernels.forms import ConjugateForm

Form = TypeVar("Form", bound=ConjugateForm)


class RowCall(NamedTuple):
    """A function of a block, with the arguments that follow those of the pass.

    Triton compiles anew when a whole number within a tuple becomes 1 or a multiple of 16. So none of them may depend
    on the number of clusters.
    """

    function: Any
    arguments: tuple


class SlotCall(NamedTuple):
    """As `RowCall`, in a pass over the slots. It is called for each of its `parts` of each tile of `SLOTS` slots."""

    function: Any
    arguments: tuple
    parts: int
    SLOTS: tl.constexpr

    @classmethod
    def of(cls, function: Any, arguments: tuple, parts: int, slots: int, numbers_a_slot: int) -> "SlotCall":
        return cls(function, arguments, parts, tl.constexpr(items_a_program(slots, numbers_a_slot)))


class FusedBlock(ABC, Generic[Form]):
    """A block of one table. It keeps only what never changes, and its `part`s have contiguous tensors."""

    table_numbers: int
    score_work: float
    """The multiply-adds of scoring a row in a cluster, or their like."""
    tile_side = 1
    """The side of the largest matrix that one of its programs holds."""
    missing_cells = 0
    """The cells that an inner sweep draws in each chain."""
    patterns: np.ndarray | None = None
    """`[rows]`: rows may share a tile of the label draw only if they agree in this."""

    @abstractmethod
    def tabulating(self, part: FactorState, tables: Tensor) -> SlotCall:
        """Fills the `tables` from the clusters' parameters."""

    @abstractmethod
    def scoring(self, tables: Tensor) -> RowCall:
        """Gives a tile's scores."""

    @abstractmethod
    def moving(self, part: FactorState, tables: Tensor, noise: Tensor) -> tuple[RowCall, FactorState]:
        """Moves rows between the statistics, in place. Missing cells are drawn with `noise`, into the new part."""

    @abstractmethod
    def prior(self, form: Form, chains: int) -> tuple[Tensor, ...]:
        """Each chain's prior, for `drawing`."""

    @abstractmethod
    def drawing(self, part: FactorState, prior: tuple[Tensor, ...]) -> tuple[SlotCall, FactorState]:
        """Draws every slot's parameters into the new part."""

    def finished(self, part: FactorState) -> FactorState:
        """The part as the sampler holds it, after the last sweep."""
        return part
