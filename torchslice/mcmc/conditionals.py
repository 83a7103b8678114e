"""The draws of the missing cells and the parameters given the labels. They are the same under every scheme."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from torch import Tensor

from torchslice.factor import Collapsible, Factor, FactorState, FactorUpdate, Learning, Outcome, add_counts
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.state import State
from torchslice.mcmc.statistics import move_rows
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng
from torchslice.numerics.threads import threads_for

_OUTCOME_NUMBERS = 16
"""About how many numbers the steps of β and θ compute for a row."""


def sample_missing_cells(likelihood: Likelihood, state: State, labels: Tensor, rng: Rng) -> State:
    """Draw the missing cells of a full covariance, each from its row's new cluster in `labels`.

    Other factors need no such draw, as a missing cell drops out of their product. The statistics
    are out of date until `move_rows` has run.
    """

    def impute(block: Collapsible, part: FactorState) -> FactorState:
        cells = block.imputer.impute(part.clusters, labels, rng) if block.imputer else None
        return replace(part, shared=part.shared | cells) if cells else part

    return likelihood.with_parts(Collapsible, state, impute)


def relabel(likelihood: Likelihood, state: State, labels: Tensor, rng: Rng) -> State:
    """Move the rows to `labels`, with their missing cells drawn there."""
    return move_rows(likelihood, sample_missing_cells(likelihood, state, labels, rng), labels)


def sample_hyperparameters(likelihood: Likelihood, state: State, rng: Rng, steps: range) -> tuple[State, Tensors]:
    """Draw the parameters of any learned priors. Also gives their moves' acceptance counts."""
    moves: Tensors = {}

    def sample(block: Learning, part: FactorState) -> FactorState:
        for step in steps:
            shared, counts = block.sample_hyperparameters(part, state.sizes, rng, step)
            part = replace(part, shared=shared)
            moves.update(add_counts(moves, counts))
        return part

    return likelihood.with_parts(Learning, state, sample), moves


def _update_factors(
    likelihood: Likelihood, state: State, rng: Rng, protocol: Callable[..., Factor]
) -> tuple[State, list[FactorUpdate]]:
    updates = []

    def update(factor: Factor, part: FactorState) -> FactorState:
        updates.append(factor.update(part, state.labels, state.sizes, rng))
        return updates[-1].part

    return likelihood.with_parts(protocol, state, update), updates


def sample_cluster_parameters(likelihood: Likelihood, state: State, rng: Rng) -> tuple[State, list[FactorUpdate]]:
    """Draw each cluster's level probabilities, means and covariances, and under selection the relevances ρ."""
    return _update_factors(likelihood, state, rng, Collapsible)


def sample_outcome_parameters(likelihood: Likelihood, state: State, rng: Rng) -> tuple[State, list[FactorUpdate]]:
    """Draw the fixed effects' coefficients β, any dispersion, and each cluster's intercept θ."""
    with threads_for(_OUTCOME_NUMBERS * state.labels.numel()):
        return _update_factors(likelihood, state, rng, Outcome)


def total_log_marginal(state: State, updates: Sequence[FactorUpdate]) -> Tensor:
    """`[chains, clusters]`: each cluster's log marginal likelihood over all factors, and 0 for an empty slot."""
    total = sum((update.log_marginal for update in updates[1:]), updates[0].log_marginal)
    return total.masked_fill(state.sizes == 0, 0)


def sample_parameters(likelihood: Likelihood, state: State, rng: Rng) -> tuple[State, Tensor]:
    """Draw the parameters of every factor. Also gives each cluster's log marginal likelihood."""
    state, of_blocks = sample_cluster_parameters(likelihood, state, rng)
    state, of_outcome = sample_outcome_parameters(likelihood, state, rng)
    return state, total_log_marginal(state, of_blocks + of_outcome)
