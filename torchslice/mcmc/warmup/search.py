"""The warm-up search for good partitions. Its moves are not exact, and no kept draw comes from it.

Exact moves change K slowly on a large table. The search runs between exact sweeps, in stages:

1. Tidy: split the clusters that are plainly two, merge those that are plainly one, and dissolve
   small clusters of strays. This alone solves well separated tables.
2. Grow: split the larger half of the clusters whatever the evidence, and let the sweeps sort out
   the rows. Where clusters overlap, no single split pays until its neighbours have moved too. Go on
   until a round gains less in log likelihood than its clusters cost. If that gain fell abruptly,
   undo the round. Otherwise a few clusters may be spare, and the exact sweeps remove them.
3. On a wide table, compare the result with partitions of the principal components (`spectral`).

Every chain decides for itself, so that their agreement afterwards means something.

Growth is there for fixed priors, which put a high price on a cluster. A greedy search on the partition posterior alone
would not be safe: where clusters overlap it takes every chain to the same K, which is too small, and R-hat then looks
perfect. So check any change to the search against a long run without it.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchslice.factor import Learning
from torchslice.mcmc.conditionals import sample_parameters
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.state import State
from torchslice.mcmc.statistics import collapse, observed_marginal
from torchslice.mcmc.warmup.attempts import Attempts
from torchslice.mcmc.warmup.criteria import cost_of_clusters, is_large, is_wide
from torchslice.mcmc.warmup.greedy_moves import split_clusters, tidy
from torchslice.mcmc.warmup.spectral import adopt_spectral_partition
from torchslice.numerics.random import Rng
from torchslice.processes.base import count_clusters

_TIDY_EVERY = 3
"""Sweeps between passes of tidying, in which the rows adjust to the last splits and merges."""
_TIDY_SHARE = 0.25
"""The most of the search that tidying may take."""
_TIDY_SWEEPS = 24
"""On a large table it may take so many all the same, as a chain that began with one cluster needs them."""
_ROUND = (6, 48)
"""The fewest and the most sweeps in a round of growth."""
_LARGE_GAIN = 2.5
"""A round's gain over its cost, above which the best K is still far off."""
_MIN_FIRST_GAIN = 1 / 3
"""The first round compares freshly split clusters with ones that had time to adjust, and so understates the gain."""
_MIN_COST_SHARE = 0.25
"""Each split of a round is charged at least this share of the mean cost of a cluster."""
_SECOND_SPLITS, _FEW_CLUSTERS = 3, 16
"""One stray row can hide the gain of a split, so where clusters are few it is tried several times."""
_ABRUPT_FALL = 0.3
"""Under a logarithmic likelihood a round gains 2/3 of the one before. Far less means that K was reached."""
_COSTLY_PASS = 2**22
"""Rows × statistics from which the search counts its failed splits. On a smaller table it simply tries again."""
_FAILURES = 2
"""A cluster is left alone after so many. The last tidying tries once more if a learned prior had yet to adapt."""
_LONG_SEARCH = 100
"""A search of so many sweeps can afford to try every cluster in its last tidying."""


def _adaptation_sweeps(likelihood: Likelihood) -> int:
    return max((block.adaptation_sweeps for block in likelihood.blocks if isinstance(block, Learning)), default=0)


@dataclass
class Search:
    """Fields are plain values and tensors, so that a checkpoint can hold a search that is under way."""

    budget: int
    done: int = 0
    stage: str = "tidy"
    age: int = 0
    """Sweeps since the last change of whole clusters."""
    quiet: int = 0
    """Passes of tidying since one changed anything."""
    fit: Any = 0.0
    """The log likelihood, summed over the later half of this round."""
    saved: Any = None
    """The state before this round."""
    last: Any = None
    """The log likelihood, cost and large clusters before this round, `[3, chains]`."""
    gain: Any = None
    growing: Any = None
    tried: Any = None
    """The `record` of the first stage's `Attempts`."""

    @property
    def finished(self) -> bool:
        return self.stage == "finished" or self.done >= self.budget

    @property
    def _round(self) -> int:
        return min(max(self.budget // 20 * 2, _ROUND[0]), _ROUND[1])

    def before_sweep(self, likelihood: Likelihood, state: State, rng: Rng) -> State:
        if self.finished:
            return state
        if self.age >= (_TIDY_EVERY if self.stage == "tidy" else self._round):
            state = (self._tidy if self.stage == "tidy" else self._grow)(likelihood, state, rng)
            self.age, self.fit = 0, 0.0
            state = sample_parameters(likelihood, state, rng)[0]
        last_sweep = self.finished or self.done + 1 == self.budget
        return adopt_spectral_partition(likelihood, state, rng) if last_sweep and is_wide(likelihood) else state

    def after_sweep(self, log_likelihood: Tensor) -> None:
        self.done, self.age = self.done + 1, self.age + 1
        if self.age > self._round // 2:
            self.fit = self.fit + log_likelihood

    def _attempts(self, likelihood: Likelihood, allowed: int) -> Attempts | None:
        costly = likelihood.rows * sum(block.width for block in likelihood.blocks) >= _COSTLY_PASS
        return Attempts(allowed, self.tried) if costly else None

    def _tidy(self, likelihood: Likelihood, state: State, rng: Rng) -> State:
        attempts = self._attempts(likelihood, _FAILURES)
        state, changes = tidy(likelihood, state, rng, attempts)
        self.tried = attempts and attempts.record
        # A launch can fail to find a good split. With few clusters one failure would end this stage, so try again.
        adapting = self.done < _adaptation_sweeps(likelihood)
        self.quiet = 0 if adapting or bool(changes.any()) else self.quiet + 1
        most = max(_TIDY_SHARE * self.budget, min(_TIDY_SWEEPS, self.budget / 2) if attempts else 0)
        if self.quiet >= (3 if int(count_clusters(state.sizes).min()) <= 2 else 1) or self.done >= most:
            # Growth needs a round to measure from, a round to try, and time to spare.
            room = self.done + 3 * self._round <= self.budget
            self.stage = "grow" if room else "tidy" if bool(changes.any()) else "finished"
        return state

    def _grow(self, likelihood: Likelihood, state: State, rng: Rng) -> State:
        state, marginal = sample_parameters(likelihood, state, rng)
        cost = cost_of_clusters(likelihood, state, observed_marginal(state, marginal))
        now = torch.stack([self.fit / (self._round // 2), cost, is_large(state).sum(1).double()])
        last_round = self.done + self._round >= self.budget
        if self.saved is None:
            self.gain, self.growing = torch.zeros_like(cost), torch.ones_like(cost, dtype=torch.bool)
        else:
            state = self._judge(state, now)
        if last_round or not bool(self.growing.any()):
            self.stage, self.saved = "finished", None
            attempts = self._attempts(likelihood, _FAILURES + bool(_adaptation_sweeps(likelihood)))
            return tidy(likelihood, state, rng, attempts if self.budget < _LONG_SEARCH else None)[0]
        self.saved, self.last = state.as_plain(), now
        wanted = (now[2] * torch.where(self.gain > 2 * _LARGE_GAIN, 1.0, 0.5)).ceil() * self.growing
        state = split_clusters(likelihood, collapse(likelihood, state), rng, wanted)[0]
        # Of three groups in a row, only the second split shows a plain gain.
        attempts = self._attempts(likelihood, 1)
        for _ in range(_SECOND_SPLITS if state.width <= _FEW_CLUSTERS else 1):
            state = split_clusters(likelihood, state, rng, attempts=attempts)[0]
        return state

    def _judge(self, state: State, now: Tensor) -> State:
        """End the growth of each chain whose round did not pay, and undo the round where it was of no use."""
        (fit, cost, added), opening = now - self.last, self.gain == 0
        # Splits that only chipped off small clusters add almost no measured cost, so the cost has a floor.
        (_, total_cost, clusters), splits = now, (self.last[2] / 2).ceil()
        gain = (fit / cost.maximum(_MIN_COST_SHARE * total_cost / clusters * splits)).where(added > 0, 0.0)
        stops = self.growing & ~(gain >= torch.where(opening, _MIN_FIRST_GAIN, 1.0))
        back = stops & (opening | ~(gain >= _ABRUPT_FALL * self.gain.clamp_max(_LARGE_GAIN)))
        self.growing, self.gain = self.growing & ~stops, gain
        return State.from_plain(self.saved).where(back, state).compacted()
