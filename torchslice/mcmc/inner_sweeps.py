"""Inner sweeps: the few steps by which rows move between the clusters that exist.

Where clusters overlap, their sizes and parameters drift slowly, and only by the cycle of masses,
labels and cluster parameters. An inner sweep is that cycle alone. It fixes the set of clusters, the
process's parameters, any learned prior and the outcome's parameters, so it is a Gibbs step on the
rest. Its tensors have fixed shapes, and it never waits for the device.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchslice.backends.base import MAX_OUTCOME_SCORES
from torchslice.factor import Collapsible
from torchslice.kernels.labels import draw_rows
from torchslice.kernels.mixture import join_chunks
from torchslice.mcmc.conditionals import relabel
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.schemes.anchored import below_anchor, draw_priorities, highest
from torchslice.mcmc.schemes.base import PartitionScheme, Scheme
from torchslice.mcmc.state import State
from torchslice.numerics.random import Rng


def inner_sweeps(scheme: Scheme, state: State, rng: Rng, count: int) -> State:
    """Take `count` inner sweeps. The anchors are drawn once, as no inner sweep can change them."""
    if not count:
        return state
    likelihood = scheme.likelihood
    with likelihood.backend.in_force.inner_sweep_mode(likelihood.compute):
        anchors, priorities = _draw_anchors(state, rng)
        if isinstance(scheme, PartitionScheme) and (steps := likelihood.whole_steps("inner_sweeps", state)):
            given = likelihood.terms(state, steps), state.labels, state.sizes, state.process["discount"]
            labels, sizes, blocks = steps.inner_sweeps(*given, anchors, priorities, count, rng)
            return likelihood.with_blocks(replace(state, labels=labels, sizes=sizes), blocks)
        outcome_scores = _outcome_scores(likelihood, state) if count > 1 else None
        for _ in range(count):
            log_masses = scheme.cluster_weights(state, rng)
            labels = _sample_labels(likelihood, state, log_masses, anchors, priorities, outcome_scores, rng)
            state = relabel(likelihood, state, labels, rng)
            state = likelihood.with_parts(
                Collapsible, state, lambda block, part: replace(part, clusters=block.draw(part, rng))
            )
    return state


def _draw_anchors(state: State, rng: Rng) -> tuple[Tensor, Tensor]:
    """The priority of each cluster's anchor, and of each row. An anchor's own is made too high for it to move."""
    priorities = draw_priorities(state, rng)
    anchors = highest(priorities, state)
    return anchors, priorities.where(below_anchor(priorities, anchors, state.labels), torch.inf)


def _outcome_scores(likelihood: Likelihood, state: State) -> Tensor | None:
    found = likelihood.outcome_with_feedback(state)
    if not found or state.sizes.numel() * likelihood.rows > MAX_OUTCOME_SCORES:
        return None
    outcome, part = found
    return outcome.score(part.clusters, part.shared, slice(0, likelihood.rows))


def _sample_labels(
    likelihood: Likelihood,
    state: State,
    log_masses: Tensor,
    anchors: Tensor,
    priorities: Tensor,
    outcome_scores: Tensor | None,
    rng: Rng,
) -> Tensor:
    """The move step of the anchored scheme."""
    uniform = rng.uniform(*state.labels.shape, dtype=likelihood.compute.dtype)
    chunks = likelihood.scores(state, log_masses, of_outcome=outcome_scores)
    drawn = [draw_rows(scores, uniform[:, rows]) for rows, scores in chunks]
    picks, totals = map(join_chunks, zip(*drawn, strict=True))
    # Adding 0 × totals passes on any NaN, so that row stays. The next full label draw raises the error.
    moves = below_anchor(torch.add(priorities, totals, alpha=0), anchors, picks)
    return picks.where(moves, state.labels)
