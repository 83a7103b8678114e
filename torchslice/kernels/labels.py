"""One categorical draw for every row at once, from scores laid out `[chains, clusters, rows]`."""

import math

import torch
from torch import Tensor

from torchslice.kernels.dispatch import compilable, kernel
from torchslice.numerics.groups import Members, count_labels

IMPOSSIBLE = -1e30
"""The log weight of what must not be drawn. Unlike -inf, it can be subtracted from itself."""

_FLOOR = -90 * math.log(2)
"""Weights are at least e to this power times a row's largest, as arithmetic on denormal numbers is slow."""
MAX_MOVED_SHARE = 1 / 3
"""A row that moves is subtracted from one cluster and added to another. Past this share, summing afresh is quicker."""


def _weights(scores: Tensor, shift: Tensor | None) -> tuple[Tensor, Tensor]:
    """The weights relative to each row's largest, and the log of that."""
    scores = scores if shift is None else scores + shift[..., None]
    top = scores.amax(1).clamp_min_(IMPOSSIBLE)
    return (scores - top[:, None]).clamp_min_(_FLOOR).exp_(), top


@compilable
def draw_rows(scores: Tensor, uniform: Tensor, shift: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Each row's draw, by inversion at `uniform` `[chains, rows]`, and the log of its total weight.

    The log weights are `scores` plus any `shift` `[chains, clusters]`. A row with a NaN draws 0, and its total is NaN.
    """
    weights, top = _weights(scores, shift)
    running = weights.cumsum_(1)
    total = running[:, -1]
    # The threshold lies in (0, total], so neither a leading nor a trailing zero weight is drawn.
    threshold = torch.addcmul(total, total, uniform, value=-1)
    return (running < threshold[:, None]).sum(1), total.log().add_(top)


@kernel
def log_total(scores: Tensor, shift: Tensor | None = None) -> Tensor:
    """The second result of `draw_rows` alone."""
    weights, top = _weights(scores, shift)
    return weights.sum(1).log_().add_(top)


@kernel
def list_moves(before: Tensor, after: Tensor, sizes: Tensor, may_sync: bool) -> tuple[Members | None, Tensor]:
    """Each row whose label changed, counted +1 in its new cluster and -1 in its old one, and the new `sizes`.

    There is no list if many rows moved, or if making it would take a host sync that must be avoided.
    """
    most, width = int(MAX_MOVED_SHARE * after.numel()), sizes.shape[1]
    sizes = count_labels(after, width)
    if not may_sync:
        return None, sizes
    chains, rows = (after != before).nonzero().unbind(1)
    if len(rows) > most:
        return None, sizes
    groups = torch.stack([after[chains, rows], before[chains, rows]]).add_(chains, alpha=width)
    signs = torch.ones_like(groups, dtype=torch.float64)
    signs[1].neg_()
    moves = Members(chains.repeat(2), rows.repeat(2), groups.flatten(), signs.flatten(), sizes.numel(), len(after))
    return moves, sizes
