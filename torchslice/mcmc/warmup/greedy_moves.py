"""Greedy changes of whole clusters, for the warm-up search. None of them keeps the posterior.

Each returns a collapsed state, and decides for every chain on its own.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchslice.factor import FactorState, Learning
from torchslice.kernels.labels import IMPOSSIBLE, draw_rows
from torchslice.mcmc.conditionals import relabel, sample_parameters
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.moves.split_proposal import (
    PooledRows,
    SplitProposal,
    launch,
    log_allocation_probability,
    log_merge_gains,
)
from torchslice.mcmc.state import State
from torchslice.mcmc.statistics import collapse
from torchslice.mcmc.warmup.criteria import CLEAR_LOG_ODDS, log_posterior_terms, working_parameters
from torchslice.numerics.groups import sum_by
from torchslice.numerics.random import Rng
from torchslice.processes.base import log_size_terms

_MAX_CLUSTERS_PER_PASS = 64
_ROUNDS = (8, 4)
"""Coarse and fine rounds of a launch. The search launches seldom, so it can afford more than split-merge does."""
_EFFORT = 4
"""For the same reason, it fits this many times the rows."""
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


def _by_size(state: State, descending: bool) -> list[Tensor]:
    """Slots `[chains]`, from the largest cluster of each chain or from the smallest."""
    keys = state.sizes if descending else -state.sizes.where(state.sizes > 0, torch.inf)
    return list(keys.argsort(dim=1, descending=True, stable=True)[:, :_MAX_CLUSTERS_PER_PASS].unbind(1))


def split_clusters(
    likelihood: Likelihood, state: State, rng: Rng, forced: Tensor | None = None
) -> tuple[State, Tensor]:
    """Divide each cluster that is better as two, or else the `forced` `[chains]` largest. Counts the changes."""
    changes = torch.zeros_like(state.sizes[:, 0])
    state, slots = _with_neutral_hyperparameters(likelihood, state), _by_size(state, True)
    for rank, slot in enumerate(slots if forced is None else slots[: int(forced.max())]):
        union = PooledRows.of(state, slot, slot, rng)
        if union.rows.shape[1] < 4:
            break
        logits = launch(likelihood, state, union, rng, *_ROUNDS, effort=_EFFORT)
        side = union.sides(rng.uniform(*logits.shape) >= logits.sigmoid())
        proposal = SplitProposal.evaluate(likelihood, state, union, side, rng)
        wanted = evidence(likelihood, proposal, logits) > CLEAR_LOG_ODDS if forced is None else rank < forced
        accepted = wanted & union.valid[:, 3] & proposal.log_gain.isfinite()
        if bool(accepted.any()):
            state, changes = proposal.apply(state, accepted), changes + accepted
    return state.compacted(), changes


def merge_clusters(likelihood: Likelihood, state: State, rng: Rng) -> tuple[State, Tensor]:
    """Join each cluster to its nearest, where the two are better as one. Counts the changes."""
    state, changes = _with_neutral_hyperparameters(likelihood, state), torch.zeros_like(state.sizes[:, 0])
    for slot in _by_size(state, False):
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
        logits = launch(likelihood, state, union, rng, 0, 1, start=second, effort=_EFFORT)
        proposal = SplitProposal.evaluate(likelihood, state, union, union.sides(second), rng)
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


def split_under_a_looser_prior(likelihood: Likelihood, state: State, rng: Rng) -> tuple[State, Tensor]:
    """Split again if a learned prior has come to insist that all clusters are as wide as the present ones."""
    loose = _with_neutral_hyperparameters(likelihood, state, learned=True)
    pairs = zip(state.parts, loose.parts, strict=True)
    if all(old.shared[name].equal(value) for old, new in pairs for name, value in new.shared.items()):
        return state, torch.zeros_like(state.sizes[:, 0])
    loose, changes = split_clusters(likelihood, loose, rng)
    return loose.where(changes > 0, state).compacted(), changes


def tidy(likelihood: Likelihood, state: State, rng: Rng) -> tuple[State, Tensor]:
    """One pass of each change. Counts the splits and merges."""
    state = pool_clusters(likelihood, dissolve_clusters(likelihood, state, rng), rng)
    state, merged = merge_clusters(likelihood, state, rng)
    state, divided = split_clusters(likelihood, state, rng)
    state, loosely_divided = split_under_a_looser_prior(likelihood, state, rng)
    return state, merged + divided + loosely_divided
