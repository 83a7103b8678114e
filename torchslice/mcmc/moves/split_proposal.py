"""The proposal of a split or merge: the launch, the weights of both states, and the change itself.

The *launch* (Jain and Neal 2004) fits two clusters to the pooled rows, starting from two seed rows.
It gives each row a probability of going with either seed.

Each chain has its own pair of slots, `first` and `second`. They are equal where one cluster is to
be split, and differ where two are to be merged.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchslice.factor import Collapsible, FactorState, SplitSets, Splittable
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.state import State
from torchslice.numerics.groups import Members, put, select, sum_by, take
from torchslice.numerics.random import Rng
from torchslice.processes.base import log_size_terms

LAUNCH_ROWS = (512, 4096)
"""The fewest and the most rows that a launch fits. Between these, each factor's `max_launch_rows` decides."""


@dataclass(frozen=True)
class PooledRows:
    """The rows of both slots in random order, led by one seed from each side."""

    first: Tensor
    second: Tensor
    rows: Tensor
    """`[chains, size]`"""
    valid: Tensor
    """`[chains, size]`: False for padding."""

    @classmethod
    def of(cls, state: State, first: Tensor, second: Tensor, rng: Rng) -> "PooledRows":
        """One host sync, for the size of the largest union."""
        in_first, in_second = state.labels == first[:, None], state.labels == second[:, None]
        inside = in_first | in_second
        size = max(int(inside.sum(1).max()), 2)
        keys, rows = rng.uniform(*inside.shape, dtype=torch.float32).add_(inside).topk(size, 1)
        valid = inside.gather(1, rows)
        # The seeds are chosen with fresh random numbers, so the order of the other rows does not reveal their clusters.
        draws = rng.uniform(*rows.shape)
        seed = draws.where(in_first.gather(1, rows), -1.0).argmax(1, keepdim=True)
        other = draws.where(in_second.gather(1, rows), -1.0).scatter_(1, seed, -2.0).argmax(1, keepdim=True)
        keys = (keys + valid).scatter_(1, other, 4.0).scatter_(1, seed, 5.0)
        order = keys.argsort(dim=1, descending=True, stable=True)
        return cls(first, second, rows.gather(1, order), valid.gather(1, order))

    def sides(self, goes_second: Tensor) -> Tensor:
        """0 for the first seed's side, 1 for the second's, and 2 for padding."""
        side = goes_second.long()
        side[:, 0], side[:, 1] = 0, 1
        return side.where(self.valid, 2)

    def is_second(self, state: State) -> Tensor:
        return state.labels.gather(1, self.rows) != self.first[:, None]


def launch(
    likelihood: Likelihood,
    state: State,
    union: PooledRows,
    rng: Rng,
    coarse: int,
    fine: int,
    start: Tensor | None = None,
    effort: float = 1,
    thorough: bool = False,
) -> Tensor:
    """The logit `[chains, size]` of going with the first seed.

    Two clusters are fitted to the leading rows, by `coarse` rounds with hard assignments and then
    `fine` rounds of EM. They start from the seeds alone, unless `start` says who goes second.
    `effort` multiplies the rows that are fitted. A `thorough` launch starts with every other row
    shared equally between the seeds, so that its first round already knows the spread of the rows.
    """
    size, dtype = union.rows.shape[1], likelihood.compute.dtype
    splittable = likelihood.having(Splittable, state)
    wanted = int(effort * min((factor.max_launch_rows for factor, _ in splittable), default=size))
    fitted = min(size, LAUNCH_ROWS[1], max(wanted, LAUNCH_ROWS[0]))
    scorers = [factor.launch_scorer(union.rows, fitted, part.shared, rng, thorough) for factor, part in splittable]
    valid = union.valid[:, None, :fitted].to(dtype)
    seeds = torch.eye(2, fitted, dtype=dtype, device=valid.device)
    free = valid * (1 - seeds.sum(0))
    weights = seeds + free / 2 if thorough else seeds.expand(len(valid), 2, fitted)
    if start is not None:
        weights = torch.stack([~start, start], 1)[..., :fitted] * valid
    for step in range(coarse + fine):
        count = size if step == coarse + fine - 1 else fitted
        logits = weights.new_zeros(len(valid), count)
        for contrast in scorers:
            logits += contrast(weights, count, step < coarse)
        if step >= coarse:
            masses = weights.sum(2).log_()
            logits += masses[:, :1] - masses[:, 1:]
        if step < coarse + fine - 1:
            both = torch.stack([logits, -logits], 1)
            weights = torch.addcmul(seeds, free, both.sign_().add_(1).div_(2) if step < coarse else both.sigmoid_())
    return logits.nan_to_num_().clamp_(-25, 25).double()


def log_allocation_probability(logits: Tensor, side: Tensor) -> Tensor:
    """log q: the chance that independent draws put every row but the seeds on its `side`."""
    return logsigmoid(logits * (1 - 2 * side)).where(side < 2, 0.0)[:, 2:].sum(1)


@dataclass(frozen=True)
class SplitProposal:
    """The sets A, B and A ∪ B, along an axis of length 3."""

    union: PooledRows
    side: Tensor
    sizes: Tensor
    parts: tuple[FactorState, ...]
    log_gain: Tensor
    """`[chains]`: log w(A) w(B) / w(A ∪ B), with the process's λ and size terms."""

    @classmethod
    def evaluate(cls, likelihood: Likelihood, state: State, union: PooledRows, side: Tensor, rng: Rng) -> Self:
        whole = (union.first == union.second)[:, None]
        sets = SplitSets(union.rows, side, torch.cat([~whole, ~whole, whole], 1))
        slots = torch.stack([union.first, union.second, union.first], 1)
        members = Members.of(union.rows, side, 3)
        sizes = _with_union(sum_by(members.signs.view_as(side), side, 3))
        weights, parts = log_size_terms(sizes, state.process["discount"][:, None]), []
        for factor, part in likelihood.with_states(state):
            statistics = part.statistics.new_empty(len(side), 3, 0)
            if isinstance(factor, Collapsible):
                statistics = _with_union(factor.sufficient_statistics(members, part.shared).view(len(side), 3, -1))
            nonconjugate = {name: take(part.clusters[name], slots) for name in factor.nonconjugate}
            if isinstance(factor, Splittable):
                current = FactorState(statistics, nonconjugate, part.shared)
                weight, nonconjugate = factor.log_importance_weight(sets, current, rng)
                weights = weights + weight
            parts.append(FactorState(statistics, nonconjugate, part.shared))
        log_gain = weights[:, 0] + weights[:, 1] - weights[:, 2] + state.process["log_rate"]
        return cls(union, side, sizes, tuple(parts), log_gain)

    def apply(self, state: State, accepted: Tensor) -> State:
        """The collapsed state with one more slot, divided or joined in the chains that accepted."""
        union = self.union
        divides = union.first == union.second
        second = torch.where(divides, state.width, union.second)
        slots = torch.stack([union.first, second], 1)
        state = state.widened(state.width + 1)
        source = torch.stack([torch.where(divides, 0, 2), torch.ones_like(second)], 1)
        filled, zero = torch.stack([torch.ones_like(divides), divides], 1), self.sizes.new_zeros(())

        def changed(old: Tensor, new: Tensor, additive: bool) -> Tensor:
            new = take(new, source)
            if additive:
                new = select(filled, new, zero)
            return put(old, slots, select(accepted, new, take(old, slots)))

        parts = tuple(
            FactorState(
                changed(old.statistics, new.statistics, True),
                {name: changed(value, new.clusters[name], False) for name, value in old.clusters.items()},
                old.shared,
            )
            for old, new in zip(state.parts, self.parts, strict=True)
        )
        target = torch.where(divides, second, union.first)[:, None]
        moved = torch.where((self.side == 1) & accepted[:, None], target, state.labels.gather(1, union.rows))
        labels = state.labels.scatter(1, union.rows, moved)
        return replace(state, labels=labels, sizes=changed(state.sizes, self.sizes, True), parts=parts)


def _with_union(sums: Tensor) -> Tensor:
    """Replace the sums over the padding by those over both sides."""
    return torch.cat([sums[:, :2], sums[:, :1] + sums[:, 1:2]], 1)


def log_merge_gains(likelihood: Likelihood, state: State, slot: Tensor) -> Tensor:
    """What joining `slot` `[chains]` with each cluster adds to the log marginal likelihood."""
    splittable = likelihood.having(Splittable, state)
    gains = [factor.log_merge_gain(part, state.sizes, slot[:, None]) for factor, part in splittable]
    return sum(gains[1:], gains[0]) if gains else torch.zeros_like(state.sizes)
