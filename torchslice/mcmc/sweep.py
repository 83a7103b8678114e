"""One sweep of the Gibbs sampler. Every step leaves the exact posterior invariant."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchslice.errors import InputError
from torchslice.mcmc.conditionals import (
    sample_cluster_parameters,
    sample_hyperparameters,
    sample_missing_cells,
    sample_outcome_parameters,
    total_log_marginal,
)
from torchslice.mcmc.inner_sweeps import inner_sweeps
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.schemes.base import LabelDraw, Scheme, SweepSchedule
from torchslice.mcmc.state import State
from torchslice.mcmc.statistics import collapse, move_rows, observed_marginal, recount
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng
from torchslice.processes.base import count_clusters

_RECOUNT_EVERY = 256
"""Sweeps between fresh sums of the statistics, which are otherwise updated with the rows that moved."""


@dataclass(frozen=True)
class Info:
    """What one sweep reports."""

    trace: Tensors
    moves: Tensors
    """For each move that was tried, the numbers accepted and tried, `[2, chains]`."""
    moved: Tensor
    """`[chains]`: the rows that the label draw moved."""


def sweep(scheme: Scheme, state: State, rng: Rng, schedule: SweepSchedule) -> tuple[State, Info]:
    """Draw every unknown in all chains.

    The steps between the labels and the cluster parameters run with the conjugate parameters
    integrated out. Those are drawn again before any step conditions on them.
    """
    likelihood = scheme.likelihood
    state = inner_sweeps(scheme, state, rng, schedule.inner_sweeps)  # weights, labels, parameters; K stays
    state, drawn = scheme.sample_labels(state, rng, schedule)  # cluster weights, then each row's cluster
    moved = (drawn.labels != state.labels).sum(1)
    state = sample_missing_cells(likelihood, state, drawn.labels, rng)  # under a full covariance
    state = _update_statistics_and_collapse(likelihood, state, drawn, schedule)
    state = scheme.sample_process_parameters(state, rng)  # the concentration α, the discount, any sticks
    state, move_counts = scheme.move_clusters(state, rng, schedule)  # split-merge, or label switching
    state, step_counts = sample_hyperparameters(likelihood, state, rng, schedule.hyperparameter_steps)
    state, of_blocks = sample_cluster_parameters(likelihood, state, rng)  # probabilities, means, covariances
    state, of_outcome = sample_outcome_parameters(likelihood, state, rng)  # slopes β, dispersion, intercepts θ

    updates = of_blocks + of_outcome
    step_counts |= {name: counts for update in updates for name, counts in update.moves.items()}
    trace = _trace(scheme, state, drawn.log_likelihood, total_log_marginal(state, updates))
    return state, Info(trace, move_counts | step_counts, moved)


def _update_statistics_and_collapse(
    likelihood: Likelihood, state: State, drawn: LabelDraw, schedule: SweepSchedule
) -> State:
    """The bookkeeping after the label draw: move the rows, drop unused slots, and drop the conjugate parameters."""
    state = move_rows(likelihood, state, drawn.labels).compacted(drawn.slots_needed)
    if schedule.sweep % _RECOUNT_EVERY == _RECOUNT_EVERY - 1:
        state = recount(likelihood, state)
    return collapse(likelihood, state)


def _trace(scheme: Scheme, state: State, log_likelihood: Tensor, log_marginal: Tensor) -> Tensors:
    """The quantities that are recorded at every sweep, `[chains, ...]` by name."""
    likelihood, process = scheme.likelihood, scheme.process
    trace = {"clusters": count_clusters(state.sizes), "log_likelihood": log_likelihood}
    if (prior := process.log_eppf(state.sizes, likelihood.rows)) is not None:
        evidence = observed_marginal(state, log_marginal).sum(1)
        trace["log_partition_posterior"] = prior + evidence + likelihood.log_jacobian
    trace |= {name: state.process[name] for name in process.traced() if name in state.process}
    for factor, part in likelihood.with_states(state):
        for name, value in factor.trace(part.shared).items():
            if name in trace and trace[name].dim() == 1:  # only vectors are joined, as two blocks' relevances are
                raise InputError(f"The model has two parameters named {name!r}. Rename your block's hyperparameter.")
            trace[name] = torch.cat([trace[name], value], 1) if name in trace else value
    return trace
