"""The label draw of a whole sweep: every factor's scores, and one draw for each row."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchslice.kernels.dispatch import kernel
from torchslice.kernels.distances import Pass
from torchslice.kernels.labels import IMPOSSIBLE, draw_rows, log_total
from torchslice.numerics.device import Compute


def join_chunks(chunks: Sequence[Tensor]) -> Tensor:
    return chunks[0] if len(chunks) == 1 else torch.cat(list(chunks), 1)


def chunk_scores(
    scorers: Sequence[Pass], log_weights: Tensor, rows: int, compute: Compute
) -> Iterator[tuple[slice, Tensor]]:
    """The log weights plus all scores, a chunk of rows at a time, in a buffer `[chains, clusters, rows]`."""
    start = log_weights.clamp_min(IMPOSSIBLE).to(compute.dtype)[..., None]
    for chunk in compute.chunks(rows, log_weights.numel()):
        out = compute.buffer("scores", *log_weights.shape, chunk.stop - chunk.start).copy_(start)
        for add in scorers:
            add(chunk, out)
        yield chunk, out


@kernel
def draw_mixture(
    scorers: Sequence[Pass],
    log_weights: Tensor,
    allowed: Tensor | None,
    labels: Tensor,
    uniform: Tensor,
    compute: Compute,
) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's draw among the `allowed` slots, and the logs of its total weight in those and in all slots.

    The rows' present `labels` change no result. They tell a back end where to look first.
    """
    closed = None if allowed is None else torch.where(allowed, 0.0, IMPOSSIBLE).to(compute.dtype)
    drawn, wholes = [], []
    for rows, scores in chunk_scores(scorers, log_weights, labels.shape[1], compute):
        if closed is not None:
            wholes.append(log_total(scores))
            scores.add_(closed[..., None])
        drawn.append(draw_rows(scores, uniform[:, rows]))
    picks, totals = map(join_chunks, zip(*drawn, strict=True))
    return picks, totals, join_chunks(wholes) if wholes else totals
