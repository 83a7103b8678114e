"""Keeping the clusters' sizes and sufficient statistics in step with the labels. Nothing here is random."""

from dataclasses import replace

from torch import Tensor

from torchslice.factor import Factor, FactorState
from torchslice.kernels.labels import list_moves
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.state import State
from torchslice.numerics.groups import Members, Tensors, sum_by


def _sum_all_rows(likelihood: Likelihood, factor: Factor, labels: Tensor, width: int, shared: Tensors) -> Tensor:
    members = Members.of(likelihood.all_rows, labels, width)
    return factor.sufficient_statistics(members, shared).view(len(labels), width, factor.width)


def recount(likelihood: Likelihood, state: State) -> State:
    """Sum the statistics afresh, which clears the rounding error that updates build up."""
    parts = (
        replace(part, statistics=_sum_all_rows(likelihood, factor, state.labels, state.width, part.shared))
        for factor, part in likelihood.with_states(state)
    )
    return replace(state, parts=tuple(parts))


def move_rows(likelihood: Likelihood, state: State, labels: Tensor) -> State:
    """Give the rows their new `labels`, and update the sizes and statistics. One host sync, where that is allowed."""
    changes, sizes = list_moves(state.labels, labels, state.sizes, likelihood.compute.may_sync)
    parts = []
    for factor, part in likelihood.with_states(state):
        statistics = part.statistics
        if factor.width and (changes is None or factor.imputes_missing):
            statistics = _sum_all_rows(likelihood, factor, labels, state.width, part.shared)
        elif factor.width and changes:
            statistics = statistics + factor.sufficient_statistics(changes, part.shared).view_as(statistics)
            statistics.mul_(sizes.sign()[..., None])  # an emptied cluster keeps no rounding error
        parts.append(FactorState(statistics, part.clusters, part.shared))
    return replace(state, labels=labels, sizes=sizes, parts=tuple(parts))


def collapse(likelihood: Likelihood, state: State, imputing: bool = False) -> State:
    """Drop the conjugate parameters, which the next steps integrate out.

    With `imputing`, a factor whose missing cells have yet to be drawn keeps its parameters.
    """
    parts = (
        part
        if imputing and factor.imputes_missing
        else replace(part, clusters={name: part.clusters[name] for name in factor.nonconjugate})
        for factor, part in likelihood.with_states(state)
    )
    return replace(state, parts=tuple(parts))


def matches_table(likelihood: Likelihood, state: State) -> bool:
    """Whether the statistics of `state` are those of the likelihood's table."""
    if any(factor.imputes_missing != ("_completed" in part.shared) for factor, part in likelihood.with_states(state)):
        return False
    pairs = zip(state.parts, recount(likelihood, state).parts, strict=True)
    return all(
        a.statistics.shape == b.statistics.shape and a.statistics.allclose(b.statistics, 1e-5, 1e-5) for a, b in pairs
    )


def observed_marginal(state: State, marginal: Tensor) -> Tensor:
    """Each cluster's log marginal likelihood, less the log density of any missing cells that were drawn."""
    for part in state.parts:
        if "_log_imputed" in part.shared:
            marginal = marginal - sum_by(part.shared["_log_imputed"], state.labels, state.width)
    return marginal
