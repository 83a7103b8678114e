"""The probability that a new row belongs to each cluster of a partition, from its active covariates.

In draw d, let sampled cluster k have the weight w[d,k] and the covariate density f(x | d,k), and let s[d,k,c] be
the share of its rows that the partition puts in cluster c. Then

    P(c | x) = Σ w[d,k] f(x | d,k) s[d,k,c] / Σ w[d,k] f(x | d,k),

with both sums over all d and k. No draw's labels need to match another's.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchslice.covariates.base import bind_block
from torchslice.data.sources import Data
from torchslice.factor import Factor
from torchslice.kernels.labels import IMPOSSIBLE
from torchslice.mixture.predictive import Batch, Predictive
from torchslice.model.binding import blocks_of
from torchslice.numerics.device import Compute

_SCORES = 2**19
"""The scores of a chunk on the CPU. They are passed over several times, and so should stay in the cache."""
_CHUNK_ROWS = 2048
"""The draws are batched so that a chunk can have this many rows."""
_PARAMETER_BYTES = 2**27
"""The memory that the clusters of one batch of draws may take."""
_LOG_FLOOR = {torch.float32: -60.0, torch.float64: -600.0}
"""A term is at least e to this power times a row's largest, as arithmetic on denormal numbers is slow."""


def membership(mixture: Predictive, shares: Tensor, data: Data) -> Tensor:
    """P(c | x) as `[rows, clusters]` in float64, on the mixture's device. `shares` is s."""
    table = mixture.table(data)
    with mixture.working() as compute:
        blocks = blocks_of(mixture.model, mixture.schema)
        factors = [bind_block(block, described, table, compute, False) for block, described in blocks]
        # Each row's sums are kept relative to e^peak, where peak is its largest log term so far.
        totals = compute.zeros(table.rows, shares.shape[2])
        peaks = torch.full((table.rows,), IMPOSSIBLE, dtype=compute.dtype, device=compute.device)
        for draws in _batches(mixture, factors, table.rows):
            batch = mixture.batch(draws, fresh=[])
            to_clusters = shares[draws, : batch.log_weights.shape[1]].flatten(0, 1).to(compute.dtype)
            for rows, terms in _log_terms(batch, factors, compute, table.rows):
                peak = terms.detach().amax(0).maximum(peaks[rows])
                terms = terms.sub_(peak).clamp_min_(_LOG_FLOOR[compute.dtype]).exp_()
                totals[rows] = totals[rows] * (peaks[rows] - peak).exp()[:, None] + terms.T @ to_clusters
                peaks[rows] = peak
        return totals / totals.sum(1, keepdim=True)


def _batches(mixture: Predictive, factors: Sequence[Factor], rows: int) -> list[slice]:
    count, width = mixture.weights.shape
    slots = _PARAMETER_BYTES // max(sum(factor.slot_bytes() for factor in factors), 1)
    if mixture.new.device.type == "cpu":
        slots = min(slots, _SCORES // min(rows, _CHUNK_ROWS))
    size = max(slots // width, 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def _log_terms(batch: Batch, factors: Sequence[Factor], compute: Compute, count: int) -> Iterator[tuple[slice, Tensor]]:
    """log w + log f as `[draws · clusters, rows]`, for each chunk of `count` rows."""
    parts = zip(factors, batch.clusters, batch.shared, strict=False)
    scorers = [factor.scorer(clusters, shared) for factor, clusters, shared in parts]
    log_weights = batch.log_weights[..., None].to(compute.dtype)
    for rows in compute.chunks(count, log_weights.numel(), _SCORES):
        terms = log_weights.repeat(1, 1, rows.stop - rows.start)
        for add in scorers:
            add(rows, terms)
        # A value so wild that its distances overflow is equally impossible in all clusters.
        yield rows, terms.flatten(0, 1).nan_to_num_(IMPOSSIBLE, neginf=IMPOSSIBLE)
