"""The sticks of a stick-breaking prior, ψⱼ = Vⱼ ∏_{l<j} (1 - Vₗ), and which cluster sits on each."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchslice.numerics.groups import select

Shapes = tuple[Tensor, Tensor]
"""aⱼ and bⱼ of the priors Vⱼ ~ Beta(aⱼ, bⱼ), `[chains, sticks]`."""


@dataclass(frozen=True)
class Sticks:
    """The sticks `[chains, sticks]` up to the last occupied one of any chain."""

    log_stick: Tensor
    """log V"""
    log_rest: Tensor
    """log(1 - V)"""
    counts: Tensor
    positions: Tensor
    """`[chains, clusters]`: each slot's stick, from 0."""

    def log_weights(self) -> Tensor:
        return self.log_stick + torch.nn.functional.pad(self.log_rest[:, :-1].cumsum(1), (1, 0))

    def log_slot_weights(self) -> Tensor:
        return self.log_weights().gather(1, self.positions)

    def at(self, index: Tensor) -> tuple[Tensor, Tensor]:
        return self.log_stick.gather(1, index), self.log_rest.gather(1, index)

    def beyond(self) -> Tensor:
        """The number of rows on later sticks."""
        return self.counts.sum(1, keepdim=True) - self.counts.cumsum(1)

    def active(self) -> Tensor:
        return self.counts + self.beyond() > 0

    def swapped(self, pair: Tensor, accepted: Tensor, log_stick: Tensor, log_rest: Tensor) -> "Sticks":
        """Where accepted, the clusters on `pair` `[chains, 2]` trade places and those sticks take new values."""

        def placed(old: Tensor, new: Tensor) -> Tensor:
            return select(accepted, old.scatter(1, pair, new), old)

        traded = torch.where(self.positions == pair[:, :1], pair[:, 1:], self.positions)
        traded = torch.where(self.positions == pair[:, 1:], pair[:, :1], traded)
        counts = placed(self.counts, self.counts.gather(1, pair.flip(1)))
        positions = select(accepted, traded, self.positions)
        return Sticks(placed(self.log_stick, log_stick), placed(self.log_rest, log_rest), counts, positions)
