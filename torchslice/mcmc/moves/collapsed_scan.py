"""Gibbs scans of the labels, one row after another, with the conjugate parameters integrated out (Neal 2000).

A row pulls its cluster's drawn parameters towards itself, and the more so the more parameters there are for each
row. In a small table that holds it in place. A scan scores the row against the other rows alone.

Each chain first gains a Poisson(μ) number of empty slots, with nonconjugate parameters from the prior. Given the
total number of slots, an empty one is exactly a cluster of weight λ/μ. So clusters open and close with no change
of shape, and a slot that empties keeps its parameters.

The torch form draws a window of rows at once, each given the present guesses for the rows before it. With the
uniforms held, it repeats that until no guess changes. The result is the very draw of a sequential scan.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchslice.factor import Collapsible
from torchslice.kernels.labels import IMPOSSIBLE, draw_rows
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.state import State
from torchslice.mcmc.statistics import move_rows
from torchslice.numerics.groups import Members, select
from torchslice.numerics.random import Rng
from torchslice.processes.base import GibbsTypePrior, count_clusters

SPARE_SLOTS = 5.0
"""μ. The number of clusters can rise by about this much in one call."""
_WINDOW_NUMBERS = 2**22
"""The statistics that the torch form holds for a window: those of every slot, as each of its rows meets them."""


def can_scan(likelihood: Likelihood) -> bool:
    """A scan needs each block's exact marginal likelihood, which one with nonconjugate parameters lacks."""
    return bool(likelihood.blocks) and not any(block.nonconjugate for block in likelihood.blocks)


def collapsed_scans(likelihood: Likelihood, process: GibbsTypePrior, state: State, rng: Rng, count: int) -> State:
    """Take `count` scans from a collapsed state, where `can_scan` holds."""
    state, usable = _with_spare_slots(likelihood, state, rng)
    joining, opening = _log_weights(likelihood, process, state)
    if steps := likelihood.whole_steps("collapsed_scans", state):
        labels = steps.collapsed_scans(likelihood.terms(state), state.labels, joining, opening, usable, count, rng)
        return move_rows(likelihood, state, labels).compacted()
    for _ in range(count):
        state = scan(likelihood, state, joining, opening, usable, rng.uniform(*state.labels.shape))
    return state.compacted()


def _with_spare_slots(likelihood: Likelihood, state: State, rng: Rng) -> tuple[State, Tensor]:
    """The state with the clusters first and then fresh slots, and each chain's `usable` slots. One host sync."""
    clusters = count_clusters(state.sizes)
    usable = (clusters + torch.poisson(torch.full_like(clusters, SPARE_SLOTS), rng.generator)).long()
    width = int(usable.max())
    state = state.widened(max(width, state.width))
    state = state.reordered((state.sizes == 0).argsort(dim=1, stable=True), width)
    parts = []
    for factor, part in likelihood.with_states(state):
        fresh = factor.sample_nonconjugate_prior(part.shared, len(usable), width, rng)
        kept = {name: select(state.sizes > 0, value, fresh[name].double()) for name, value in part.clusters.items()}
        parts.append(replace(part, clusters=kept))
    return replace(state, parts=tuple(parts)), usable


def _log_weights(likelihood: Likelihood, process: GibbsTypePrior, state: State) -> tuple[Tensor, Tensor]:
    """The prior's log weight of joining n rows, for each n from 0, and that of opening a slot beside K clusters."""
    sizes, clusters = (likelihood.compute.arange(count + 1).double() for count in (likelihood.rows, state.width))
    joining = (sizes - state.process["discount"][:, None]).log_().where(sizes > 0, 0.0)
    correction = torch.zeros_like(clusters)
    if process.has_correction:
        correction = process.log_correction(clusters, clusters + 1, likelihood.rows)
    return joining, state.process["log_rate"][:, None] - math.log(SPARE_SLOTS) + correction


def scan(
    likelihood: Likelihood, state: State, joining: Tensor, opening: Tensor, usable: Tensor, uniform: Tensor
) -> State:
    """The torch form of one scan. It takes a host sync for each round of guesses."""
    compute, (chains, width) = likelihood.compute, state.sizes.shape
    slots = compute.arange(width)
    length = max(_WINDOW_NUMBERS // (chains * width * (1 + sum(factor.width for factor in likelihood.factors))), 1)
    for low in range(0, likelihood.rows, length):
        window = slice(low, min(low + length, likelihood.rows))
        rows = likelihood.all_rows[window]
        alone = Members.of(rows, compute.arange(len(rows)).expand(chains, -1), len(rows))
        fixed_scores = torch.where(slots < usable[:, None], 0.0, IMPOSSIBLE)[:, None].double()
        if found := likelihood.outcome_with_feedback(state):
            outcome, part = found
            fixed_scores = fixed_scores + outcome.score(part.clusters, part.shared, window).mT
        blocks = [
            (block, part, block.sufficient_statistics(alone, part.shared).view(chains, -1, 1, block.width))
            for block, part in likelihood.having(Collapsible, state)
        ]
        guesses = state.labels[:, window]
        before = (guesses[..., None] == slots).double()
        while True:
            change = (guesses[..., None] == slots).double() - before
            sizes = state.sizes[:, None] + change.cumsum(1) - change - before
            scores = fixed_scores + joining.gather(1, sizes.long().flatten(1)).view_as(sizes)
            scores += opening.gather(1, count_clusters(sizes).long())[..., None].where(sizes == 0, 0.0)
            for block, part, own in blocks:
                moved = change[..., None] * own
                others = part.statistics[:, None] + moved.cumsum(1) - moved - before[..., None] * own
                others *= sizes.sign()[..., None]  # an emptied cluster keeps no rounding error
                with_row, without = (
                    block.log_marginal(each.flatten(1, 2), part.shared) for each in (others + own, others)
                )
                scores += (with_row - without).view_as(sizes)
            picks, totals = draw_rows(scores.mT, uniform[:, window])
            guesses, last = picks.where(~totals.isnan(), state.labels[:, window]), guesses
            if torch.equal(guesses, last):
                break
        state = move_rows(likelihood, state, state.labels.slice_scatter(guesses, 1, window.start, window.stop))
    return state
