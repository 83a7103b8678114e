"""Keeping the clusters' sizes and sufficient statistics in step with the labels. Nothing here is random."""

from dataclasses import replace

from torch import Tensor

from torchslice.factor import LOG_IMPUTED, Collapsible, FactorState
from torchslice.kernels.labels import list_moves
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.state import State
from torchslice.numerics.groups import Members, sum_by


def _summed(block: Collapsible, part: FactorState, members: Members) -> FactorState:
    statistics = block.sufficient_statistics(members, part.shared).view(members.chain_count, -1, block.width)
    return FactorState(statistics, part.clusters, part.shared)


def recount(likelihood: Likelihood, state: State) -> State:
    """Sum the statistics afresh, which clears the rounding error that updates build up."""
    members = Members.of(likelihood.all_rows, state.labels, state.width)
    return likelihood.with_parts(Collapsible, state, lambda block, part: _summed(block, part, members))


def move_rows(likelihood: Likelihood, state: State, labels: Tensor) -> State:
    """Give the rows their new `labels`, and update the sizes and statistics. One host sync, where that is allowed."""
    changes, sizes = list_moves(state.labels, labels, state.sizes, likelihood.compute.may_sync)
    afresh = changes is None or any(block.imputer for block in likelihood.blocks)
    members = Members.of(likelihood.all_rows, labels, state.width) if afresh else None

    def update(block: Collapsible, part: FactorState) -> FactorState:
        if members is not None and (changes is None or block.imputer):
            return _summed(block, part, members)
        if not changes:
            return part
        statistics = part.statistics + block.sufficient_statistics(changes, part.shared).view_as(part.statistics)
        statistics.mul_(sizes.sign()[..., None])  # an emptied cluster keeps no rounding error
        return FactorState(statistics, part.clusters, part.shared)

    return likelihood.with_parts(Collapsible, replace(state, labels=labels, sizes=sizes), update)


def collapse(likelihood: Likelihood, state: State, imputing: bool = False) -> State:
    """Drop the conjugate parameters, which the next steps integrate out.

    With `imputing`, a block whose missing cells have yet to be drawn keeps its parameters.
    """
    parts = (
        part
        if imputing and LOG_IMPUTED in part.shared
        else replace(part, clusters={name: part.clusters[name] for name in factor.nonconjugate})
        for factor, part in likelihood.with_states(state)
    )
    return replace(state, parts=tuple(parts))


def matches_table(likelihood: Likelihood, state: State) -> bool:
    """Whether the statistics of `state` are those of the likelihood's table."""
    blocks = likelihood.having(Collapsible, state)
    if any(bool(block.imputer) != (LOG_IMPUTED in part.shared) for block, part in blocks):
        return False
    pairs = ((a.statistics, b.statistics) for a, b in zip(state.parts, recount(likelihood, state).parts, strict=True))
    return all(a.shape == b.shape and a.allclose(b, 1e-5, 1e-5) for a, b in pairs)


def observed_marginal(state: State, marginal: Tensor) -> Tensor:
    """Each cluster's log marginal likelihood, less the log density of any missing cells that were drawn."""
    for part in state.parts:
        if LOG_IMPUTED in part.shared:
            marginal = marginal - sum_by(part.shared[LOG_IMPUTED], state.labels, state.width)
    return marginal
