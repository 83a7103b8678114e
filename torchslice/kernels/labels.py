"""One categorical draw for every row at once, from scores laid out `[chains, clusters, rows]`."""

import math

import torch
from torch import Tensor

IMPOSSIBLE = -1e30
"""The log weight of what must not be drawn. Unlike -inf, it can be subtracted from itself."""

# Weights are floored at 2^-90 of a row's largest, as denormal numbers are slow.
_FLOOR = -90.0


def _exponentiate(scores: Tensor, inverse_likelihood: Tensor | None) -> Tensor:
    """Turn `scores` into exp(scores - top) / divisor, and return top, each row's largest score."""
    top = scores.amax(1, keepdim=True).clamp_min_(IMPOSSIBLE)
    scores.sub_(top).mul_(1 / math.log(2)).clamp_min_(_FLOOR).exp2_()
    if inverse_likelihood is not None:
        scores.div_(inverse_likelihood)
    return top[:, 0]


def log_total(scores: Tensor, inverse_likelihood: Tensor | None = None) -> Tensor:
    """log Σ exp(scores) / divisor over the clusters. Overwrites `scores`."""
    top = _exponentiate(scores, inverse_likelihood)
    return scores.sum(1).log_().add_(top)


def draw_rows(scores: Tensor, uniform: Tensor, inverse_likelihood: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Each row's draw and its `log_total`, by inversion at `uniform`. Overwrites `scores`."""
    top = _exponentiate(scores, inverse_likelihood)
    running = scores.cumsum_(1)
    total = running[:, -1].clone()
    # The threshold lies in (0, total], so neither a leading nor a trailing zero weight is drawn.
    threshold = torch.addcmul(total, total, uniform, value=-1)
    chosen = torch.lt(running, threshold[:, None], out=running).sum(1)
    return chosen.long(), total.log_().add_(top)
