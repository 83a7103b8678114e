"""The state of all chains, and rearranging its cluster slots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchslice.factor import FactorState
from torchslice.numerics.groups import Tensors, map_tensors, select, take


@dataclass(frozen=True)
class State:
    labels: Tensor
    """`[chains, rows]`: each row's slot."""
    sizes: Tensor
    """`[chains, clusters]`, float64. An empty slot holds valid parameters that mean nothing."""
    parts: tuple[FactorState, ...]
    """One for each factor of the likelihood."""
    process: Tensors
    """The values of the process, and under a stick scheme the sticks."""
    scheme_state: Tensors = field(default_factory=dict)
    """`[chains, clusters]`: what a scheme attaches to each cluster. A stick scheme keeps its `position` here."""

    @property
    def width(self) -> int:
        return self.sizes.shape[1]

    def map_slots(self, change: Callable[[Tensor], Tensor]) -> "State":
        """Apply `change` to everything that has a cluster axis."""
        parts = tuple(FactorState(change(p.statistics), map_tensors(change, p.clusters), p.shared) for p in self.parts)
        return replace(self, sizes=change(self.sizes), parts=parts, scheme_state=map_tensors(change, self.scheme_state))

    def extended(self, count: int, clusters: Sequence[Tensors], scheme_state: Tensors | None = None) -> "State":
        """With `count` more empty slots, which have these parameters."""
        parts = tuple(
            FactorState(
                pad(part.statistics, (0, 0, 0, count)),
                {name: torch.cat([value, new[name]], 1) for name, value in part.clusters.items()},
                part.shared,
            )
            for part, new in zip(self.parts, clusters, strict=True)
        )
        joined = {name: torch.cat([self.scheme_state[name], value], 1) for name, value in (scheme_state or {}).items()}
        return replace(self, sizes=pad(self.sizes, (0, count)), parts=parts, scheme_state=joined)

    def reordered(self, order: Tensor, width: int) -> "State":
        """With the slots in `order` `[chains, clusters]`, of which the first `width` are kept."""
        state = self.map_slots(lambda value: take(value, order[:, :width]))
        return replace(state, labels=order.argsort(1).gather(1, self.labels))

    def widened(self, width: int) -> "State":
        """With empty slots added, up to `width`. They borrow the first slot's parameters."""
        if not (more := width - self.width):
            return self

        def copies(values: Tensors) -> Tensors:
            return {name: value[:, :1].expand(-1, more, *value.shape[2:]) for name, value in values.items()}

        return self.extended(more, [copies(part.clusters) for part in self.parts], copies(self.scheme_state))

    def where(self, condition: Tensor, other: "State") -> "State":
        """This state in the chains where `condition` holds, and `other` in the rest."""
        width = max(self.width, other.width)
        ours, theirs = self.widened(width).as_plain(), other.widened(width).as_plain()
        chosen = map_tensors(lambda one, two: one if one is two else select(condition, one, two), ours, theirs)
        return State.from_plain(chosen)

    def of_chains(self, chains: Tensor) -> "State":
        """The state of these chains, which may repeat."""
        return State.from_plain(map_tensors(lambda value: value.index_select(0, chains), self.as_plain()))

    def tidied(self) -> "State":
        """With every chain's clusters in its first slots, in the same order."""
        return self.reordered((self.sizes == 0).argsort(dim=1, stable=True), self.width).compacted()

    def as_plain(self) -> dict[str, Any]:
        """As dicts and lists of tensors, which load without running code."""
        plain = {"labels": self.labels, "sizes": self.sizes, "parts": [dict(vars(part)) for part in self.parts]}
        return plain | {"process": self.process, "marks": self.scheme_state}  # stored runs have that key

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "State":
        parts = tuple(FactorState(**part) for part in plain["parts"])
        return cls(plain["labels"], plain["sizes"], parts, plain["process"], plain["marks"])

    def compacted(self, most_clusters: int | None = None) -> "State":
        """Without the slots that no chain needs. One host sync, unless the most clusters of any chain is given."""
        empty = self.sizes == 0
        width = most_clusters or self.width - int(empty.sum(1).min())
        return self if width == self.width else self.reordered(empty.argsort(dim=1, stable=True), width)
