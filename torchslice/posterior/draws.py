"""What a run has drawn so far: every trace, and a bounded store of labels and parameters."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchslice.numerics.groups import Tensors


def stride_at(draw: int, keep: int | None) -> int:
    """The spacing of the stored draws once `draw`, counted from 0, exists. It doubles when the store is full."""
    return 1 if keep is None else 2 ** (draw // keep).bit_length()


@dataclass
class Draws:
    count: int = 0
    blocks: list[Tensors] = field(default_factory=list)
    """Consecutive pieces of the traces, `[chains, draws, ...]`."""
    moves: dict[str, list[int]] = field(default_factory=dict)
    """The numbers accepted and tried, over all chains."""
    kept: dict[int, dict[str, Any]] = field(default_factory=dict)
    """The stored snapshots of all chains, by draw."""

    def add(self, trace: Tensors, moves: Tensors, kept: dict[int, dict[str, Any]], keep: int | None) -> None:
        self.blocks.append(trace)
        self.count += trace["clusters"].shape[1]
        for name, counts in moves.items():
            totals = zip(self.moves.get(name, [0, 0]), counts.sum((1, 2)).tolist(), strict=True)
            self.moves[name] = [before + more for before, more in totals]
        stride = stride_at(self.count - 1, keep)
        self.kept = {draw: snapshot for draw, snapshot in (self.kept | kept).items() if draw % stride == 0}

    def trace(self) -> Tensors:
        if len(self.blocks) > 1:
            self.blocks = [{name: torch.cat([block[name] for block in self.blocks], 1) for name in self.blocks[0]}]
        return self.blocks[0] if self.blocks else {}

    def labels(self) -> Tensor:
        """`[chains, kept, rows]`, in the narrowest type that holds them."""
        return torch.stack([snapshot["labels"] for snapshot in self.kept.values()], 1)

    def as_plain(self) -> dict[str, Any]:
        self.trace()
        return dict(vars(self))
