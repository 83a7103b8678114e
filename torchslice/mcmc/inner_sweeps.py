"""Inner sweeps: the few steps by which rows move between the clusters that exist.

Where clusters overlap, their sizes and parameters drift slowly, and only by the cycle of masses,
labels and cluster parameters. An inner sweep is that cycle alone. It holds the set of clusters, the
process's parameters, any learned prior and the outcome's parameters, so it is a Gibbs step on the
rest. Its tensors have fixed shapes, and it never waits for the device.
"""

import torch
from torch import Tensor

from torchslice.factor import FactorState
from torchslice.kernels.forms import DirichletForm
from torchslice.kernels.labels import draw_rows
from torchslice.kernels.mixture import MAX_HELD_SCORES, FusedMixture
from torchslice.mcmc.conditionals import sample_missing_cells
from torchslice.mcmc.likelihood import Likelihood, join_chunks
from torchslice.mcmc.schemes.anchored import below_anchor, draw_priorities, highest
from torchslice.mcmc.schemes.base import PartitionScheme, Scheme
from torchslice.mcmc.state import State
from torchslice.mcmc.statistics import move_rows
from torchslice.numerics.groups import Tensors
from torchslice.numerics.random import Rng


def inner_sweeps(scheme: Scheme, state: State, rng: Rng, count: int) -> State:
    """Take `count` inner sweeps. The anchors are drawn once, as no inner sweep can change them."""
    if not count:
        return state
    likelihood = scheme.likelihood
    with likelihood.compute.without_syncs():
        anchors, priorities = _draw_anchors(state, rng)
        if isinstance(scheme, PartitionScheme) and (fused := likelihood.fused_draws(state)):
            return _fused_sweeps(likelihood, fused, state, anchors, priorities, count, rng)
        held = _outcome_scores(likelihood, state) if count > 1 else None
        for _ in range(count):
            log_masses = scheme.cluster_weights(state, rng)
            labels = _sample_labels(likelihood, state, log_masses, anchors, priorities, held, rng)
            state = move_rows(likelihood, sample_missing_cells(likelihood, state, labels, rng), labels)
            state = _sample_cluster_parameters(likelihood, state, rng)
    return state


def _draw_anchors(state: State, rng: Rng) -> tuple[Tensor, Tensor]:
    """The priority of each cluster's anchor, and of each row. An anchor's own is made too high for it to move."""
    priorities = draw_priorities(state, rng)
    anchors = highest(priorities, state)
    return anchors, priorities.where(below_anchor(priorities, anchors, state.labels), torch.inf)


def _fused_sweeps(
    likelihood: Likelihood, fused: FusedMixture, state: State, anchors: Tensor, priorities: Tensor, count: int, rng: Rng
) -> State:
    """All the sweeps in one call for each chain."""
    given, names = {"labels": state.labels, "sizes": state.sizes}, []
    for form, part in zip(likelihood.conjugate_forms(state) or (), state.parts, strict=False):
        names.append("counts" if isinstance(form, DirichletForm) else "moments")
        given |= part.clusters | {names[-1]: part.statistics}
        given |= {name: value for name, value in part.shared.items() if name == "_completed"}
    new = fused.inner_sweeps(likelihood.terms(state), given, state.process["discount"], anchors, priorities, count, rng)

    def renewed(values: Tensors) -> Tensors:
        return {name: new.get(name, value) for name, value in values.items()}

    blocks = (
        FactorState(new[name], renewed(part.clusters), renewed(part.shared))
        for name, part in zip(names, state.parts, strict=False)
    )
    return State(new["labels"], new["sizes"], (*blocks, *state.parts[len(names) :]), state.process, state.marks)


def _outcome_scores(likelihood: Likelihood, state: State) -> Tensor | None:
    outcome, part = likelihood.factors[-1], state.parts[-1]
    if not outcome.is_outcome or state.sizes.numel() * likelihood.rows > MAX_HELD_SCORES:
        return None
    return outcome.score(part.clusters, part.shared, slice(0, likelihood.rows))


def _sample_labels(
    likelihood: Likelihood,
    state: State,
    log_masses: Tensor,
    anchors: Tensor,
    priorities: Tensor,
    held: Tensor | None,
    rng: Rng,
) -> Tensor:
    """The move step of the anchored scheme."""
    uniform = rng.uniform(*state.labels.shape, dtype=likelihood.compute.dtype)
    chunks = likelihood.scores(state, log_masses, of_outcome=held)
    picks, totals = map(
        join_chunks, zip(*(draw_rows(scores, uniform[:, rows]) for rows, scores in chunks), strict=True)
    )
    # Adding 0 × totals passes on any NaN, so that row stays. The next full label draw raises the error.
    moves = below_anchor(torch.add(priorities, totals, alpha=0), anchors, picks)
    return picks.where(moves, state.labels)


def _sample_cluster_parameters(likelihood: Likelihood, state: State, rng: Rng) -> State:
    parts = tuple(
        FactorState(part.statistics, factor.draw(part, rng), part.shared)
        for factor, part in likelihood.with_states(state)
    )
    return State(state.labels, state.sizes, parts, state.process, state.marks)
