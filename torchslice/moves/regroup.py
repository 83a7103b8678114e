"""Greedy changes of whole clusters, for the warm-up search. None of them keeps the posterior.

Each takes and returns a collapsed state, and decides for every chain on its own.
"""

import torch
from torch import Tensor

from torchslice.likelihood import Likelihood
from torchslice.moves.division import Division, Union, join_gains, launch, log_division
from torchslice.numerics.categorical import IMPOSSIBLE, draw_rows
from torchslice.numerics.groups import sum_by
from torchslice.numerics.random import Rng
from torchslice.processes.base import log_size_terms
from torchslice.state import State

_MOST_A_PASS = 64
_ROUNDS = (6, 3)


def evidence(likelihood: Likelihood, division: Division, logits: Tensor) -> Tensor:
    """Roughly, the log posterior odds of two clusters against one, summed over all divisions.

    The posterior of one division understates it twice where the clusters overlap: many divisions
    are as good (the term log q), and the labels pin down the parameters more than the data do. With
    a share ρ of the information missing, each parameter's posterior is wider by 1/√(1-ρ).
    """
    chances, valid = logits.sigmoid(), division.union.valid
    first, second, union = division.sizes.unbind(1)
    missing = (chances * (1 - chances)).where(valid, 0.0).sum(1) * union / (first * second)
    widening = -0.5 * likelihood.free_parameters * (1 - missing.clamp_max(0.9)).log()
    return division.log_gain - log_division(logits, division.side) + widening


def _by_size(state: State, descending: bool) -> list[Tensor]:
    """Slots `[chains]`, from the largest cluster of each chain or from the smallest."""
    keys = state.sizes if descending else -state.sizes.where(state.sizes > 0, torch.inf)
    return list(keys.argsort(dim=1, descending=True, stable=True)[:, :_MOST_A_PASS].unbind(1))


def split_clusters(
    likelihood: Likelihood, state: State, rng: Rng, forced: Tensor | None = None
) -> tuple[State, Tensor]:
    """Divide each cluster that is better as two, or else the `forced` `[chains]` largest. Counts the changes."""
    changes = torch.zeros_like(state.sizes[:, 0])
    slots = _by_size(state, True)
    for rank, slot in enumerate(slots if forced is None else slots[: int(forced.max())]):
        union = Union.of(state, slot, slot, rng)
        if union.rows.shape[1] < 4:
            break
        logits = launch(likelihood, state, union, rng, *_ROUNDS)
        side = union.sides(rng.uniform(*logits.shape) >= logits.sigmoid())
        division = Division.weigh(likelihood, state, union, side, rng)
        wanted = evidence(likelihood, division, logits) > 3 if forced is None else rank < forced
        accepted = wanted & union.valid[:, 3] & division.log_gain.isfinite()
        if bool(accepted.any()):
            state, changes = division.apply(state, accepted), changes + accepted
    return state.compacted(), changes


def merge_clusters(likelihood: Likelihood, state: State, rng: Rng) -> tuple[State, Tensor]:
    """Join each cluster to its nearest, where the two are better as one. Counts the changes."""
    changes = torch.zeros_like(state.sizes[:, 0])
    for slot in _by_size(state, False):
        others = (state.sizes > 0).scatter_(1, slot[:, None], False)
        gain = sum(join_gains(likelihood, state, slot)).where(others, IMPOSSIBLE)
        best, partner = gain.max(1)
        # Summing over the divisions only ever helps the pair, so without a gain here it stays.
        possible = (best > 0) & (state.sizes.gather(1, slot[:, None])[:, 0] > 0)
        if not bool(possible.any()):
            continue
        union = Union.of(state, slot, partner.where(possible, slot), rng)
        second = union.is_second(state)
        logits = launch(likelihood, state, union, rng, 0, 1, start=second)
        division = Division.weigh(likelihood, state, union, union.sides(second), rng)
        accepted = possible & (evidence(likelihood, division, logits) < 0)
        state, changes = division.apply(state, accepted).map_slots(lambda value: value[:, :-1]), changes + accepted
    return state.compacted(), changes


def dissolve_clusters(likelihood: Likelihood, state: State, rng: Rng) -> tuple[State, Tensor]:
    """Scatter the small clusters whose rows the larger ones explain better. Counts the changes.

    With fewer rows than parameters a cluster fits its own rows so well that they never leave, and
    if they come from several true clusters no merge helps.
    """
    state, marginal, _ = likelihood.update(state, rng)
    small = (state.sizes <= 2 * likelihood.free_parameters) & (state.sizes < state.sizes.amax(1, keepdim=True) / 4)
    uniform, picks, totals = rng.uniform(*state.labels.shape, dtype=likelihood.compute.dtype), [], []
    for rows, scores in likelihood.scores(state, state.sizes.log().where(~small, IMPOSSIBLE)):
        pick, total = draw_rows(scores, uniform[:, rows])
        picks.append(pick)
        totals.append(total.double())
    elsewhere = sum_by(torch.cat(totals, 1), state.labels, state.width)
    own = (
        marginal + log_size_terms(state.sizes, state.process["discount"][:, None]) + state.process["log_rate"][:, None]
    )
    doomed = small & (state.sizes > 0) & (elsewhere > own + 3)
    labels = torch.cat(picks, 1).where(doomed.gather(1, state.labels), state.labels)
    return likelihood.collapse(likelihood.relabel(state, labels, rng)).compacted(), doomed.sum(1).double()
