"""Greedy changes of whole clusters, for the warm-up search. None of them keeps the posterior.

Each returns a collapsed state, and decides for every chain on its own.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchslice.factor import FactorState, Learning, Splittable
from torchslice.kernels.labels import IMPOSSIBLE, draw_rows
from torchslice.mcmc.conditionals import relabel, sample_parameters
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.moves.split_proposal import (
    LAUNCH_ROWS,
    PooledRows,
    SplitProposal,
    launch,
    log_allocation_probability,
    log_merge_gains,
)
from torchslice.mcmc.state import State
from torchslice.mcmc.statistics import collapse
from torchslice.mcmc.warmup.attempts import Attempts
from torchslice.mcmc.warmup.criteria import CLEAR_LOG_ODDS, log_posterior_terms, working_parameters
from torchslice.numerics.groups import sum_by
from torchslice.numerics.random import Rng
from torchslice.processes.base import log_size_terms

_MAX_CLUSTERS_PER_PASS, _MANY_MERGES = 64, 8
"""A pass that left some clusters out, and made so many merges, is followed by another."""
_ROUNDS = (8, 4)
"""Coarse and fine rounds of a launch. The search launches seldom, so it can afford more than split-merge does."""
_EFFORT, _FITTED_SHARE = (0.5, 4), 0.25
"""A split of n rows that pays for its parameters already shows among about n / (2 log n) of them."""
_MIN_SPLIT_ROWS, _PADDING = 4, 2
_MAX_MISSING_INFORMATION = 0.9
"""A cap on the share ρ in `evidence`, as -log(1 - ρ) diverges at 1."""


def _with_neutral_hyperparameters(likelihood: Likelihood, state: State, learned: bool = False) -> State:
    """The relevances of variable selection are always reset. A learned prior is loosened only with `learned`."""

    def neutral(block: Learning, part: FactorState) -> FactorState:
        return replace(part, shared=block.neutral_hyperparameters(part.shared)) if block.selects or learned else part

    return likelihood.with_parts(Learning, state, neutral)


def evidence(likelihood: Likelihood, proposal: SplitProposal, logits: Tensor) -> Tensor:
    """Roughly, the log posterior odds of two clusters against one, summed over all allocations of their rows.

    Where the clusters overlap, the posterior of one allocation understates these odds in two ways. Many
    allocations are equally good, which adds their entropy. And known labels pin down the parameters more
    than the data do: with a share ρ of the information missing, each parameter's posterior is wider by 1/√(1-ρ).
    """
    chances, valid = logits.sigmoid(), proposal.union.valid
    first, second, union = proposal.sizes.unbind(1)
    missing = (chances * (1 - chances)).where(valid, 0.0).sum(1) * union / (first * second)
    widening = (
        -0.5
        * working_parameters(likelihood, proposal.parts)[:, 2]
        * (1 - missing.clamp_max(_MAX_MISSING_INFORMATION)).log()
    )
    # -log q stands for the entropy of the allocation, but overstates it where the launch fitted only some rows.
    entropy = (torch.special.entr(chances) + torch.special.entr(1 - chances)).where(valid, 0.0).sum(1)
    return proposal.log_gain + entropy.minimum(-log_allocation_probability(logits, proposal.side)) + widening


def _most_evidence(likelihood: Likelihood, proposal: SplitProposal) -> Tensor:
    """A bound on `evidence` that needs no launch."""
    widening = -0.5 * working_parameters(likelihood, proposal.parts)[:, 2] * math.log(1 - _MAX_MISSING_INFORMATION)
    return proposal.log_gain + math.log(2) * proposal.sizes[:, 2] + widening


def _smallest_first(state: State) -> list[Tensor]:
    """Slots `[chains]`, from the smallest cluster of each chain."""
    sizes = state.sizes.where(state.sizes > 0, torch.inf)
    return list(sizes.argsort(dim=1, stable=True)[:, :_MAX_CLUSTERS_PER_PASS].unbind(1))


def _effort(likelihood: Likelihood, state: State, union: PooledRows) -> float:
    """The multiple of split-merge's rows that a launch fits: `_FITTED_SHARE` of the cluster, within `_EFFORT`."""
    usual = min((factor.max_launch_rows for factor, _ in likelihood.having(Splittable, state)), default=1)
    return min(max(_FITTED_SHARE * union.rows.shape[1] / max(usual, 1), _EFFORT[0]), _EFFORT[1])


def _split_in_some(
    likelihood: Likelihood, state: State, rng: Rng, slots: Tensor, counts: Tensor, forced: bool
) -> tuple[State, Tensor]:
    """`_split_in_turn`, with the chains whose `counts` are 0 kept out of the batch."""
    busy = counts > 0
    chains, places = busy.nonzero()[:, 0], (busy.cumsum(0) - 1).clamp_min(0)
    if not len(chains):
        return state, torch.zeros_like(state.sizes[:, 0])
    some, changes = _split_in_turn(likelihood, state.of_chains(chains), rng, slots[chains], counts[chains], forced)
    return some.of_chains(places).where(busy, state), changes[places] * busy


def _split_in_turn(
    likelihood: Likelihood, state: State, rng: Rng, slots: Tensor, counts: Tensor, forced: bool
) -> tuple[State, Tensor]:
    """Try the first `counts` `[chains]` of each chain's `slots`. When half are done, the rest go on alone."""
    changes = torch.zeros_like(state.sizes[:, 0])
    for rank, slot in enumerate(slots[:, : int(counts.max())].unbind(1)):
        busy = rank < counts
        if 2 * int(busy.sum()) <= len(busy):
            state, more = _split_in_some(likelihood, state, rng, slots[:, rank:], counts - rank, forced)
            return state, changes + more
        slot = slot.where(busy, state.sizes.where(state.sizes > 0, torch.inf).argmin(1))  # it pads the batch the least
        union = PooledRows.of(state, slot, slot, rng)
        if union.rows.shape[1] < _MIN_SPLIT_ROWS:
            break
        logits = launch(likelihood, state, union, rng, *_ROUNDS, effort=_effort(likelihood, state, union))
        side = union.sides(rng.uniform(*logits.shape) >= logits.sigmoid())
        proposal = SplitProposal.evaluate(likelihood, state, union, side, rng)
        wanted = busy if forced else busy & (evidence(likelihood, proposal, logits) > CLEAR_LOG_ODDS)
        accepted = wanted & union.valid[:, _MIN_SPLIT_ROWS - 1] & proposal.log_gain.isfinite()
        if bool(accepted.any()):
            state, changes = proposal.apply(state, accepted), changes + accepted
    return state, changes


def split_clusters(
    likelihood: Likelihood, state: State, rng: Rng, forced: Tensor | None = None, attempts: Attempts | None = None
) -> tuple[State, Tensor]:
    """Divide each cluster that is better as two, or else the `forced` `[chains]` largest. Counts the changes.

    With `attempts`, a cluster that has often failed to divide is passed over.
    """
    state = _with_neutral_hyperparameters(likelihood, state)
    due = attempts.take_due(state, _MAX_CLUSTERS_PER_PASS) if attempts else state.sizes > 0
    slots = (state.sizes * due).argsort(dim=1, descending=True, stable=True)[:, :_MAX_CLUSTERS_PER_PASS]
    counts = due.sum(1) if forced is None else forced
    # A batch is padded to its largest cluster, so on a large table the chains with far larger ones go apart.
    largest = state.sizes.gather(1, slots[:, :1])[:, 0] * (counts > 0)
    apart = (largest > _PADDING * largest.median()) & (largest > LAUNCH_ROWS[1])
    state, changes = _split_in_some(likelihood, state, rng, slots, counts * apart, forced is not None)
    split = _split_in_some if bool(apart.any()) else _split_in_turn
    state, more = split(likelihood, state, rng, slots, counts * ~apart, forced is not None)
    changes = changes + more
    return state.compacted(), changes


def merge_clusters(likelihood: Likelihood, state: State, rng: Rng) -> tuple[State, Tensor]:
    """Join each cluster to its nearest, where the two are better as one. Counts the changes."""
    state, changes = _with_neutral_hyperparameters(likelihood, state), torch.zeros_like(state.sizes[:, 0])
    for slot in _smallest_first(state):
        others = (state.sizes > 0).scatter_(1, slot[:, None], False)
        own, discount = state.sizes.gather(1, slot[:, None]), state.process["discount"][:, None]
        prior = (
            log_size_terms(state.sizes + own, discount)
            - log_size_terms(state.sizes, discount)
            - log_size_terms(own, discount)
        )
        gain = (log_merge_gains(likelihood, state, slot) + prior).where(others, IMPOSSIBLE)
        best, partner = gain.max(1)
        # Summing over allocations only favours two clusters, so a merge with no gain here has none in `evidence`.
        possible = (best > 0) & (own[:, 0] > 0)
        if not bool(possible.any()):
            continue
        union = PooledRows.of(state, slot, partner.where(possible, slot), rng)
        second = union.is_second(state)
        proposal = SplitProposal.evaluate(likelihood, state, union, union.sides(second), rng)
        accepted = possible
        if not bool((_most_evidence(likelihood, proposal)[possible] < 0).all()):
            logits = launch(likelihood, state, union, rng, 0, 1, start=second, effort=_EFFORT[1])
            accepted = possible & (evidence(likelihood, proposal, logits) < 0)
        state, changes = proposal.apply(state, accepted).map_slots(lambda value: value[:, :-1]), changes + accepted
    return state.compacted(), changes


def _elsewhere(likelihood: Likelihood, state: State, closed: Tensor, rng: Rng) -> tuple[Tensor, Tensor]:
    """Each row's pick among the clusters that are not `closed`, and the log of its weight there."""
    uniform = rng.uniform(*state.labels.shape, dtype=likelihood.compute.dtype)
    chunks = likelihood.scores(state, state.sizes.log().where(~closed, IMPOSSIBLE))
    picks, totals = zip(*(draw_rows(scores, uniform[:, rows]) for rows, scores in chunks), strict=True)
    return torch.cat(picks, 1), torch.cat(totals, 1).double()


def _scatter(likelihood: Likelihood, state: State, doomed: Tensor, picks: Tensor, rng: Rng) -> State:
    labels = picks.where(doomed.gather(1, state.labels), state.labels)
    return collapse(likelihood, relabel(likelihood, state, labels, rng)).compacted()


def dissolve_clusters(likelihood: Likelihood, state: State, rng: Rng) -> State:
    """Remove the small clusters whose rows the larger ones explain better.

    A cluster with few rows for its parameters overfits them, so that they never leave it. If they come
    from several true clusters, no single merge helps either.
    """
    state, marginal = sample_parameters(likelihood, state, rng)
    small = (state.sizes <= 2 * working_parameters(likelihood, state.parts).amax(1, keepdim=True)) & (
        state.sizes < state.sizes.amax(1, keepdim=True) / 4
    )
    picks, totals = _elsewhere(likelihood, state, small, rng)
    gain = sum_by(totals, state.labels, state.width) - log_posterior_terms(state, marginal)
    return _scatter(likelihood, state, small & (gain > CLEAR_LOG_ODDS), picks, rng)


def pool_clusters(likelihood: Likelihood, state: State, rng: Rng) -> State:
    """Join all clusters with fewer rows than parameters, if that raises the posterior.

    In many dimensions a crowd of small clusters can be far worse than one, though no two gain by merging.
    """
    state, marginal = sample_parameters(likelihood, state, rng)
    small = (state.sizes > 0) & (state.sizes < working_parameters(likelihood, state.parts).amax(1, keepdim=True))
    if not bool((small.sum(1) > 1).any()):
        return collapse(likelihood, state)
    home = small.int().argmax(1, keepdim=True)
    pooled = relabel(likelihood, state, state.labels.where(~small.gather(1, state.labels), home), rng)
    pooled, pooled_marginal = sample_parameters(likelihood, pooled, rng)
    gain = log_posterior_terms(pooled, pooled_marginal).sum(1) - log_posterior_terms(state, marginal).sum(1)
    return collapse(likelihood, pooled.where(gain > CLEAR_LOG_ODDS, state)).compacted()


def split_under_a_looser_prior(
    likelihood: Likelihood, state: State, rng: Rng, attempts: Attempts | None
) -> tuple[State, Tensor]:
    """Split again if a learned prior has come to insist that all clusters are as wide as the present ones."""
    loose = _with_neutral_hyperparameters(likelihood, state, learned=True)
    pairs = zip(state.parts, loose.parts, strict=True)
    if all(old.shared[name].equal(value) for old, new in pairs for name, value in new.shared.items()):
        return state, torch.zeros_like(state.sizes[:, 0])
    loose, changes = split_clusters(likelihood, loose, rng, attempts=attempts)
    return loose.where(changes > 0, state).compacted(), changes


def tidy(likelihood: Likelihood, state: State, rng: Rng, attempts: Attempts | None = None) -> tuple[State, Tensor]:
    """One pass of each change. Counts the splits and merges."""
    state = pool_clusters(likelihood, dissolve_clusters(likelihood, state, rng), rng)
    state, more = merge_clusters(likelihood, state, rng)
    merged = more
    while int(more.max()) >= _MANY_MERGES and state.width + int(more.max()) > _MAX_CLUSTERS_PER_PASS:
        state, more = merge_clusters(likelihood, state, rng)
        merged = merged + more
    state, divided = split_clusters(likelihood, state, rng, attempts=attempts)
    state, loosely_divided = split_under_a_looser_prior(likelihood, state, rng, attempts)
    return state, merged + divided + loosely_divided
