"""The warm-up search for good partitions. Its moves are not exact, and no kept draw comes from it.

Exact moves change K slowly on a large table. The search runs between exact sweeps, in stages:

1. Tidy: split the clusters that are plainly two, merge those that are plainly one, and dissolve
   small clusters of strays. This alone solves well separated tables.
2. Grow: split the larger half of the clusters whatever the evidence, and let the sweeps sort out
   the rows. Where clusters overlap, no single split pays until its neighbours have moved too. Go on
   until a round gains less in log likelihood than its clusters cost.
3. Prune: if the gain in log likelihood fell abruptly, undo the last round. If it fell gradually, the
   log likelihood is nearly linear in log K: find where its slope meets the cost, and remove the weakest
   clusters down to there.

Every chain decides for itself, so that their agreement afterwards means something.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchslice.covariates.base import CovariateFactor
from torchslice.mcmc.conditionals import sample_parameters
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.state import State
from torchslice.mcmc.statistics import collapse, observed_marginal
from torchslice.mcmc.warmup.criteria import cost_of_clusters, is_large, loss_without
from torchslice.mcmc.warmup.greedy_moves import remove_clusters, split_clusters, tidy
from torchslice.numerics.random import Rng
from torchslice.processes.base import count_clusters

_TIDY_EVERY = 3
"""Sweeps between passes of tidying, in which the rows adjust to the last splits and merges."""
_TIDY_SHARE = 0.25
"""The most of the search that tidying may take."""
_ROUND = (6, 48)
"""The fewest and the most sweeps in a round of growth."""
_MARGIN = 1.4
"""How far above its best K the search ends. The cost misses the many equally good ways to arrange
overlapping clusters, and exact moves remove a spare cluster more readily than they add one."""
_LARGE_GAIN, _SMALL_GAIN = 2.5, 1 / _MARGIN
"""A round's gain over its cost. Above the first, the best K is still far off. Below the second, it has been passed."""
_MIN_COST_SHARE = 0.25
"""Each split of a round is charged at least this share of the mean cost of a cluster."""
_PRUNING_TURNS = 12
"""Spare clusters go a few at a time, so that their neighbours can adjust before the next are chosen."""
_ABRUPT_FALL = 0.3
"""Under a logarithmic likelihood a round gains 2/3 of the one before. Far less means that K was reached."""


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
    first: Any = None
    """Log likelihood, cost and large clusters `[3, chains]`: before this round, and since gains began to fade."""
    gain: Any = None
    target: Any = None
    """`[chains]`: the large clusters to end with, which is NaN while a chain still grows."""

    @property
    def finished(self) -> bool:
        return self.stage == "finished" or self.done >= self.budget

    @property
    def _round(self) -> int:
        return min(max(self.budget // 20 * 2, _ROUND[0]), _ROUND[1])

    def before_sweep(self, likelihood: Likelihood, state: State, rng: Rng) -> State:
        if self.age < {"tidy": _TIDY_EVERY, "grow": self._round, "prune": 2}[self.stage]:
            return state
        state = {"tidy": self._tidy, "grow": self._grow, "prune": self._prune}[self.stage](likelihood, state, rng)
        self.age, self.fit = 0, 0.0
        return sample_parameters(likelihood, state, rng)[0]

    def after_sweep(self, log_likelihood: Tensor) -> None:
        self.done, self.age = self.done + 1, self.age + 1
        if self.age > self._round // 2:
            self.fit = self.fit + log_likelihood

    def _tidy(self, likelihood: Likelihood, state: State, rng: Rng) -> State:
        state, changes = tidy(likelihood, state, rng)
        # A launch can fail to find a good split. With few clusters one failure would end this stage, so try again.
        blocks = [factor for factor in likelihood.factors if isinstance(factor, CovariateFactor)]
        adapting = any(self.done < block.adaptation_sweeps for block in blocks)
        self.quiet = 0 if adapting or bool(changes.any()) else self.quiet + 1
        if (
            self.quiet >= (3 if int(count_clusters(state.sizes).min()) <= 2 else 1)
            or self.done >= _TIDY_SHARE * self.budget
        ):
            # Growth needs a round to measure from, a round to try, and time to go back.
            room = self.done + 3 * self._round <= self.budget
            self.stage = "grow" if room else "tidy" if bool(changes.any()) else "finished"
        return state

    def _grow(self, likelihood: Likelihood, state: State, rng: Rng) -> State:
        state, marginal = sample_parameters(likelihood, state, rng)
        cost = cost_of_clusters(likelihood, state, observed_marginal(state, marginal))
        now = torch.stack([self.fit / (self._round // 2), cost, is_large(state).sum(1).double()])
        last_round = self.done + 2 * self._round > self.budget
        if self.saved is None:
            self.first, self.gain, self.target = now, torch.zeros_like(cost), torch.full_like(cost, torch.nan)
        else:
            state = self._judge(state, now, last_round)
        growing = self.target.isnan()
        if not bool(growing.any()):
            self.stage, self.saved = "prune", None
            return state
        self.saved, self.last = state.as_plain(), now
        wanted = (now[2] * torch.where(self.gain > 2 * _LARGE_GAIN, 1.0, 0.5)).ceil() * growing
        return split_clusters(likelihood, collapse(likelihood, state), rng, wanted)[0]

    def _judge(self, state: State, now: Tensor, last_round: bool) -> State:
        """Set the target of each chain whose growth ends here, and undo the round where it was of no use."""
        growing, (fit, cost, added) = self.target.isnan(), now - self.last
        # Splits that only chipped off small clusters add almost no measured cost, so the cost has a floor.
        (_, total_cost, clusters), splits = now, (self.last[2] / 2).ceil()
        gain = (fit / cost.maximum(_MIN_COST_SHARE * total_cost / clusters * splits)).where(added > 0, 0.0)
        self.first = torch.where(gain > _LARGE_GAIN, now, self.first)
        fit, cost, added = now - self.first
        best = _MARGIN * fit / (now[2] / self.first[2]).log() / (cost / added)
        # A single round understates the gain, because it compares freshly split clusters with ones that had
        # time to adjust. So the first round ends the growth only if it gained far too little.
        opening = self.gain == 0
        useless = (gain < _ABRUPT_FALL * self.gain.clamp_max(_LARGE_GAIN)) | (opening & ~(best > self.last[2]))
        spent = ~(gain >= torch.where(opening & (not last_round), _SMALL_GAIN / 2, _SMALL_GAIN))
        stops = growing & (spent | last_round)
        back = stops & useless & spent
        target = torch.where(back | ~(best > 0), torch.inf, best.round().maximum(self.first[2]))
        self.target, self.gain = target.where(stops, self.target), gain
        return State.from_plain(self.saved).where(back, state).compacted()

    def _prune(self, likelihood: Likelihood, state: State, rng: Rng) -> State:
        large = is_large(state)
        excess = (large.sum(1) - self.target).clamp_min(0)
        turns = (self.budget - self.done) // 2 - 1
        if not bool(excess.any()) or turns < 1:
            self.stage = "finished"
            return tidy(likelihood, state, rng)[0]
        ranks = loss_without(likelihood, state).where(large, torch.inf).argsort(1).argsort(1)
        return remove_clusters(likelihood, state, ranks < (excess / min(turns, _PRUNING_TURNS)).ceil()[:, None], rng)
