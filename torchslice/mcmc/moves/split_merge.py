"""The exact split-merge move for unlabelled partitions, after Jain and Neal (2004, 2007).

With K clusters in the merged state, a split of C into A and B is accepted with min(1, R), and the
merge that undoes it with min(1, 1/R):

    R = w(A) w(B) / (w(C) q) · K/(K+1) · s(B|A) · n_C (n_C - 1) / (n_A n_B)

w is a cluster's factor in the posterior of the partition, q is the probability of proposing this
allocation of the rows, and s(B|A) is that of picking B as the partner of A in the split state.

How often the move is tried matters more than any detail of its proposal. It does little for large clusters that
overlap, since a large split improves the fit only once the neighbouring clusters have moved too.
"""

import torch
from torch import Tensor

from torchslice.factor import acceptance_counts
from torchslice.kernels.labels import IMPOSSIBLE
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.moves.split_proposal import (
    PooledRows,
    SplitProposal,
    launch,
    log_allocation_probability,
    log_merge_gains,
)
from torchslice.mcmc.state import State
from torchslice.numerics.groups import Tensors, select
from torchslice.numerics.logs import log_beta_function
from torchslice.numerics.random import Rng
from torchslice.processes.base import GibbsTypePrior, count_clusters

BLIND = 0.3
"""The probability that a split allocates its rows at random. The reverse move can then merge two like clusters."""
UNGUIDED = 0.1
"""The share of partners that are picked uniformly."""
ROUNDS = (1, 2)
"""Coarse and fine rounds of the launch."""
THOROUGH_ROUNDS = (1, 3)
"""The same for the thorough launch. More rounds changed the clusters of iris and of the crabs no more often."""


def log_partner(likelihood: Likelihood, state: State, slot: Tensor) -> Tensor:
    """log s(B|A): mostly by the gain in marginal likelihood from joining.

    Adding the prior's gain would favour large overlapping partners, whose merges are all but never accepted.
    """
    gain = log_merge_gains(likelihood, state, slot)
    others = (state.sizes > 0).scatter_(1, slot[:, None], False)
    logits = torch.stack([gain.nan_to_num(), torch.zeros_like(gain)]).where(others, IMPOSSIBLE)
    informed, uniform = logits.softmax(2)
    return torch.lerp(informed, uniform, UNGUIDED).log_()


def log_hastings(proposal: SplitProposal, log_q: Tensor, clusters: Tensor, partner: Tensor) -> Tensor:
    """The proposal's share of log R."""
    first, second, union = proposal.sizes.unbind(1)
    return (clusters / (clusters + 1) * union * (union - 1) / (first * second)).log_() + partner - log_q


def split_or_merge(
    likelihood: Likelihood, process: GibbsTypePrior, state: State, rng: Rng, thorough: bool = False
) -> tuple[State, Tensor, Tensor]:
    """One try in every chain of a collapsed state, which comes back with one more slot.

    Also gives the chains that accepted, and those whose try was a split.
    """
    coin, blind, share = rng.uniform(3, len(state.labels))
    splits, blind = coin < 0.5, blind < BLIND
    first = rng.choose(state.sizes.sign().log_())
    before = log_partner(likelihood, state, first)
    clusters = count_clusters(state.sizes)
    second = torch.where(splits | (clusters < 2), first, rng.choose(before))
    union = PooledRows.of(state, first, second, rng)
    possible = torch.where(splits, union.valid[:, 1], clusters > 1)

    logits = launch(likelihood, state, union, rng, *(THOROUGH_ROUNDS if thorough else ROUNDS), thorough=thorough)
    drawn = rng.uniform(*logits.shape) >= select(blind, share[:, None], logits.sigmoid())
    side = union.sides(select(splits, drawn, union.is_second(state)))
    proposal = SplitProposal.evaluate(likelihood, state, union, side, rng)
    at_random = log_beta_function(proposal.sizes[:, 0], proposal.sizes[:, 1])
    log_q = torch.where(blind, at_random, log_allocation_probability(logits, side))

    moved = proposal.apply(state, possible)
    after = log_partner(likelihood, moved, first)[:, -1]
    partner = torch.where(splits, after, before.gather(1, second[:, None])[:, 0])
    merged = torch.where(splits, clusters, clusters - 1)
    log_ratio = proposal.log_gain + log_hastings(proposal, log_q, merged, partner)
    if process.has_correction:
        log_ratio += process.log_correction(merged, merged + 1, likelihood.rows)
    accepted = rng.accept(torch.where(splits, log_ratio, -log_ratio)) & possible
    return moved.where(accepted, state), accepted, splits


def try_in_batches(
    likelihood: Likelihood, process: GibbsTypePrior, state: State, rng: Rng, tries: int, thorough: bool
) -> tuple[State, Tensors]:
    """Make `tries` tries in every chain, one after another in effect. Also gives their acceptance counts.

    Most tries are rejected and leave the state as it was. So all are computed at once, from copies of
    the state, as in the pre-fetching of Brockwell (2006). A chain adopts its first acceptance, and makes
    the tries after it anew from there. Stopping at the first acceptance instead would not be exact.
    """
    if tries == 1:
        state, accepted, splits = split_or_merge(likelihood, process, state, rng, thorough)
        return state, {"split": acceptance_counts(accepted, splits), "merge": acceptance_counts(accepted, ~splits)}
    chains = likelihood.compute.arange(len(state.labels))
    left, counts = torch.full_like(chains, tries), chains.new_zeros(2, 2, len(chains))
    while len(busy := left.nonzero()[:, 0]):
        order = likelihood.compute.arange(int(left.max()))
        copies = state.of_chains(busy.repeat_interleave(len(order)))
        copies, accepted, splits = split_or_merge(likelihood, process, copies, rng, thorough)
        accepted, splits = accepted.view(len(busy), -1), splits.view(len(busy), -1)
        last = torch.where(accepted, order, len(order)).amin(1).minimum(left[busy] - 1)
        made = order <= last[:, None]
        of_tries = torch.stack([acceptance_counts(accepted, made & kind) for kind in (splits, ~splits)])
        counts[..., busy] += of_tries.sum(3)
        sources = torch.zeros_like(chains).index_copy_(0, busy, chains[: len(busy)] * len(order) + last)
        state = copies.of_chains(sources).where(left > 0, state).compacted()
        left = left.index_add(0, busy, last + 1, alpha=-1)
    return state, {"split": counts[0], "merge": counts[1]}
