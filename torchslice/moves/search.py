"""The warm-up search for good partitions. Its moves are not exact, and no kept draw comes from it.

Exact moves change K slowly on a large table. The search runs between exact sweeps, in two stages:

1. Tidy: split the clusters that are plainly two, merge those that are plainly one, and dissolve
   small clusters of strays. This alone solves well separated tables.
2. Grow: split the larger half of the clusters whatever the evidence, let the sweeps sort out the
   rows, and keep the round if the log likelihood rose by enough for each added parameter. Where
   clusters overlap, no single split pays until its neighbours have moved too.

Every chain decides for itself, so that their agreement afterwards means something.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchslice.likelihood import Likelihood
from torchslice.moves.regroup import dissolve_clusters, merge_clusters, split_clusters
from torchslice.numerics.random import Rng
from torchslice.processes.base import count_clusters
from torchslice.state import State

_TIDY_EVERY = 3
_TIDY_SHARE = 0.25
_ROUND = (8, 30)
_GAIN = 1.0


@dataclass
class Search:
    budget: int
    done: int = 0
    finished: bool = False
    growing: bool = False
    age: int = 0
    """Sweeps since the last change of whole clusters."""
    fit: Any = 0.0
    """The log likelihood, summed over the later sweeps of this round."""
    active: Any = None
    """`[chains]`: which chains are still growing."""
    saved: Any = None
    saved_fit: Any = None

    @property
    def _round(self) -> int:
        return min(max(self.budget // 10, _ROUND[0]), _ROUND[1])

    def before_sweep(self, likelihood: Likelihood, state: State, rng: Rng) -> State:
        if not self.growing and self.age == _TIDY_EVERY:
            state, changes = tidy(likelihood, state, rng)
            self.growing = not bool(changes.any()) or self.done >= _TIDY_SHARE * self.budget
            self.age, self.fit = self._round // 2 if self.growing else 0, 0.0
        elif self.growing and self.age == self._round:
            state = self._next_round(likelihood, state, rng)
            self.age, self.fit = 0, 0.0
        return state

    def _next_round(self, likelihood: Likelihood, state: State, rng: Rng) -> State:
        fit = self.fit / (self._round // 3)
        if self.saved is None:
            self.active = torch.ones_like(fit, dtype=torch.bool)
        else:
            saved = State.from_plain(self.saved)
            added = (large(state) - large(saved)).clamp_min(1) * (likelihood.free_parameters + 1)
            import os

            if os.environ.get("V"):
                print(
                    self.done,
                    large(saved).tolist(),
                    large(state).tolist(),
                    fit.round().tolist(),
                    ((fit - self.saved_fit) / added).numpy().round(2),
                )
            paid = fit - self.saved_fit > _GAIN * added
            state, fit = (
                state.where(paid | ~self.active, saved).compacted(),
                fit.where(paid | ~self.active, self.saved_fit),
            )
            self.active = self.active & paid
        if not bool(self.active.any()) or self.done + self._round >= self.budget:
            self.finished = True
            return tidy(likelihood, state, rng)[0]
        self.saved, self.saved_fit = state.as_plain(), fit
        state, _ = split_clusters(likelihood, likelihood.collapse(state), rng, (large(state) / 2).ceil() * self.active)
        return likelihood.update(state, rng)[0]

    def after_sweep(self, log_likelihood: Tensor) -> None:
        self.done, self.age = self.done + 1, self.age + 1
        if self.age > self._round - self._round // 3:
            self.fit = self.fit + log_likelihood
        self.finished = self.finished or self.done >= self.budget


def large(state):
    return (state.sizes > 0.1 * state.labels.shape[1] / count_clusters(state.sizes)[:, None]).sum(1).double()


def tidy(likelihood: Likelihood, state: State, rng: Rng) -> tuple[State, Tensor]:
    state, dissolved = dissolve_clusters(likelihood, likelihood.collapse(state), rng)
    state, merged = merge_clusters(likelihood, state, rng)
    state, divided = split_clusters(likelihood, state, rng)
    import os

    if os.environ.get("V"):
        print("tidy", dissolved.tolist(), merged.tolist(), divided.tolist(), count_clusters(state.sizes).tolist())
    return likelihood.update(state, rng)[0], merged + divided
