"""What a run has drawn so far: every trace, and a bounded store of labels and parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice.numerics.groups import Tensors

KeptLabels = Sequence[Tensor]
"""The labels `[chains, rows]` of each kept sweep. They can fill gigabytes, so they are read where they lie."""


def evenly_spaced(count: int, most: int) -> list[int]:
    """At most `most` of the indices below `count`, and at least one, spread evenly."""
    taken = min(max(most, 1), count)
    return [(2 * index + 1) * count // (2 * taken) for index in range(taken)]


def thin(kept: KeptLabels, draws: int) -> list[Tensor]:
    """About `draws` draws in all. Whole sweeps are taken or left, so that every chain counts alike."""
    return [kept[index] for index in evenly_spaced(len(kept), draws // len(kept[0]))]


def labels_of_rows(kept: KeptLabels, rows: np.ndarray) -> Tensor:
    """The labels of some rows in every draw, `[kept, chains, rows]`."""
    chosen = torch.from_numpy(rows.astype(np.int64))
    return torch.stack([labels[:, chosen] for labels in kept])


def stride_at(draw: int, keep: int | None) -> int:
    """The spacing of the stored draws once `draw`, counted from 0, exists. It doubles when the store is full."""
    return 1 if keep is None else 2 ** (draw // keep).bit_length()


@dataclass(frozen=True)
class History:
    """What a run's draws do not show of how it went. A run of the first release has the defaults."""

    discarded: int = 0
    """The early draws of each chain that were taken as further warm-up."""
    ending: str | None = None
    """Why an open-ended run stopped. See `Posterior.ending`."""
    resume_needs: tuple[str, ...] = ()
    """Which of `model` and `data` the run folder lacks, so that `resume` must be given them."""
    next_check: int = 0
    """The count of draws at which `until_settled` looks again, as its last check decided."""


@dataclass
class Draws:
    """The traces of every draw, and snapshots of the labels and parameters of the kept draws."""

    count: int = 0
    blocks: list[Tensors] = field(default_factory=list)
    """Consecutive chunks of the traces, `[chains, draws, ...]`."""
    moves: dict[str, list[int]] = field(default_factory=dict)
    """The numbers accepted and tried, over all chains."""
    kept: dict[int, dict[str, Any]] = field(default_factory=dict)
    """The stored snapshots of all chains, by draw. Some also describe any `inactive` blocks."""

    def add(self, trace: Tensors, moves: Tensors, kept: dict[int, dict[str, Any]], keep: int | None) -> None:
        self.blocks.append(trace)
        self.count += trace["clusters"].shape[1]
        for name, counts in moves.items():
            totals = zip(self.moves.get(name, [0, 0]), counts.sum((1, 2)).tolist(), strict=True)
            self.moves[name] = [before + more for before, more in totals]
        stride = stride_at(self.count - 1, keep)
        self.kept = {draw: snapshot for draw, snapshot in (self.kept | kept).items() if draw % stride == 0}
        for draw, snapshot in self.kept.items():
            if "inactive" in snapshot and self.count > snapshot["inactive"]["until"]:
                self.kept[draw] = {name: value for name, value in snapshot.items() if name != "inactive"}

    @property
    def stride(self) -> int:
        """The spacing of the kept draws."""
        draws = list(self.kept)
        return draws[1] - draws[0] if len(draws) > 1 else 1

    def trace(self) -> Tensors:
        if len(self.blocks) > 1:
            self.blocks = [{name: torch.cat([block[name] for block in self.blocks], 1) for name in self.blocks[0]}]
        return self.blocks[0] if self.blocks else {}

    def without_first(self, count: int) -> "Draws":
        """The later draws, numbered from 0 again."""
        if not count:
            return self
        trace = {name: values[:, count:].clone() for name, values in self.trace().items()}
        kept = {draw - count: snapshot for draw, snapshot in self.kept.items() if draw >= count}
        return Draws(self.count - count, [trace], self.moves, kept)

    def labels(self) -> Tensor:
        """`[chains, kept, rows]`, in the narrowest type that holds them."""
        return torch.stack([snapshot["labels"] for snapshot in self.kept.values()], 1)

    def snapshots(self, draws: int | None = None) -> list[dict[str, Any]]:
        """The stored snapshots: all of them, or about `draws` draws in all, with every chain counting alike."""
        stored = list(self.kept.values())
        sweeps = len(stored) if draws is None else draws // len(stored[0]["labels"])
        return [stored[index] for index in evenly_spaced(len(stored), sweeps)]

    def as_plain(self) -> dict[str, Any]:
        self.trace()
        return dict(vars(self))
