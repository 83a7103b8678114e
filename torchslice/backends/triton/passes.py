"""The four kernels of an inner sweep: tabulate the parameters, draw the labels, move the rows, and draw the clusters.

Each is compiled for the model's blocks, whose functions it calls in turn. `blocks.py` says how they are passed.
"""

import triton
import triton.language as tl

from torchslice.backends.triton.blocks import SlotCall
from torchslice.backends.triton.launching import indices, kernel
from torchslice.backends.triton.variates import log_gamma
from torchslice.kernels.labels import IMPOSSIBLE

_IMPOSSIBLE = tl.constexpr(IMPOSSIBLE)
_NEGLIGIBLE = tl.constexpr(2.0**-8)
"""A weight below this share of the dtype's rounding step, beside a row's largest weight, is never drawn."""


@triton.jit
def _share_of(call: SlotCall, count: tl.tensor) -> tuple:
    """This program's tile of `count` slots or places, which of them exist, and its part. The last one pads the tile."""
    program, tiles = tl.program_id(0), tl.cdiv(count, call.SLOTS)
    own = indices(program % tiles, call.SLOTS)
    return tl.minimum(own, count - 1), own < count, program // tiles


@kernel
def tabulate_kernel(calls: tl.tuple, width: int, chains: int, padded_width: int) -> None:
    places = tl.cast(chains, tl.int64) * padded_width
    for at in tl.static_range(len(calls)):
        place, inside, part = _share_of(calls[at], places)
        slot = place // padded_width * width + tl.minimum(place % padded_width, width - 1)
        if part < calls[at].parts:
            calls[at].function(slot, place, inside, part, places, *calls[at].arguments)


@kernel
def draw_labels_kernel(
    calls: tl.tuple,
    log_weights: tl.tensor,
    tiled_rows: tl.tensor,
    row_tiles: int,
    uniform: tl.tensor,
    picks: tl.tensor,
    totals: tl.tensor,
    chains: int,
    width: int,
    rows: int,
    EPSILON: tl.constexpr,
    CHAINS: tl.constexpr,
    ROWS: tl.constexpr,
    CLUSTERS: tl.constexpr,
) -> None:
    """As `kernels.labels.draw_rows` of the mixture's scores, which stay in a tile `[CHAINS, ROWS, CLUSTERS]`.

    `tiled_rows` `[row_tiles, ROWS]` lists rows that lack the same cells, padded with -1. The clusters' tiles are
    visited from the last down to the first, for each row's total weight, and then up again to find its pick.
    """
    row_tile, cluster_tiles = (tl.program_id(0) % row_tiles).to(tl.int64), tl.cdiv(width, CLUSTERS)
    places = tl.cast(chains, tl.int64) * cluster_tiles * CLUSTERS
    chain = indices(tl.program_id(0) // row_tiles, CHAINS)[:, None, None]
    row = tl.load(tiled_rows + indices(row_tile, ROWS))[None, :, None]
    first_row = tl.load(tiled_rows + row_tile * ROWS)
    inside, chain, row = (chain < chains) & (row >= 0), tl.minimum(chain, chains - 1), tl.maximum(row, first_row)
    own_uniform = tl.load(uniform + chain * rows + row)

    total, passed = tl.zeros_like(own_uniform), tl.zeros_like(own_uniform)
    top = total + _IMPOSSIBLE
    last_possible = tl.zeros(total.shape, tl.int32)
    pick, turning = last_possible + width, cluster_tiles - 1
    for visit in range(2 * turning + 1):
        cluster = tl.abs(turning - visit) * CLUSTERS + tl.arange(0, CLUSTERS)[None, None, :]
        place, scores = chain * cluster_tiles * CLUSTERS + cluster, tl.zeros([CHAINS, ROWS, CLUSTERS], total.dtype)
        for at in tl.static_range(len(calls)):
            scores = calls[at].function(scores, chain, row, first_row, place, places, *calls[at].arguments)
        log_weight = tl.load(log_weights + chain * width + tl.minimum(cluster, width - 1))
        scores += log_weight.to(scores.dtype)
        scores = tl.where((log_weight < _IMPOSSIBLE / 2) | (scores < _IMPOSSIBLE), _IMPOSSIBLE, scores)
        scores = tl.where(cluster < width, scores, float("-inf"))

        higher = tl.maximum(top, tl.max(scores, 2, keep_dims=True))
        weights = tl.exp(scores - higher)
        weight = tl.sum(weights, 2, keep_dims=True)
        if visit <= turning:
            total, top = total * tl.exp(top - higher) + weight, higher
        if visit >= turning:
            reached = passed + tl.cumsum(weights, 2) >= total - total * own_uniform
            passed += weight
            # The two ways round differently, so the threshold may be met at a slot of no weight, or not at all.
            possible = weights > _NEGLIGIBLE * EPSILON
            pick = tl.minimum(pick, tl.min(tl.where(reached & possible, cluster, width), 2, keep_dims=True))
            last_possible = tl.maximum(last_possible, tl.max(tl.where(possible, cluster, 0), 2, keep_dims=True))

    tl.store(picks + chain * rows + row, tl.where(total == total, tl.minimum(pick, last_possible), 0), inside)
    tl.store(totals + chain * rows + row, tl.log(total) + top, inside)


@kernel
def move_rows_kernel(
    calls: tl.tuple,
    labels: tl.tensor,
    picks: tl.tensor,
    totals: tl.tensor,
    priorities: tl.tensor,
    anchors: tl.tensor,
    new_labels: tl.tensor,
    sizes: tl.tensor,
    chains: int,
    width: int,
    padded_width: int,
    rows: int,
    ENTRIES: tl.constexpr,
) -> None:
    """The move step of the anchored scheme, for a tile `[ENTRIES, 1]` of the rows of all chains."""
    entry, entries = indices(tl.program_id(0), ENTRIES)[:, None], tl.cast(chains, tl.int64) * rows
    inside, entry = entry < entries, tl.minimum(entry, entries - 1)
    chain, row = entry // rows, entry % rows
    label, pick, total = tl.load(labels + entry), tl.load(picks + entry), tl.load(totals + entry)
    # A row with a NaN stays. The next full label draw raises the error.
    moves = (tl.load(priorities + entry) < tl.load(anchors + chain * width + pick)) & (total == total)
    new_label = tl.where(moves, pick, label)
    tl.store(new_labels + entry, new_label, inside)

    old, new = chain * width + label, chain * width + new_label
    tl.atomic_add(sizes + old, -1.0, inside & (old != new), sem="relaxed")
    tl.atomic_add(sizes + new, 1.0, inside & (old != new), sem="relaxed")
    place, places = chain * padded_width + new_label, tl.cast(chains, tl.int64) * padded_width
    for at in tl.static_range(len(calls)):
        calls[at].function(chain, row, inside, old, new, place, places, *calls[at].arguments)


@kernel
def draw_clusters_kernel(calls: tl.tuple, seed: tl.tensor, first_key: int, chains: int, width: int) -> None:
    """Each call has a key of its own for its random numbers. They count on from `seed` + `first_key`."""
    for at in tl.static_range(len(calls)):
        slot, inside, part = _share_of(calls[at], tl.cast(chains, tl.int64) * width)
        if part < calls[at].parts:
            calls[at].function(slot, inside, part, slot // width, tl.load(seed) + first_key + at, *calls[at].arguments)


@triton.jit
def draw_masses(
    slot: tl.tensor,
    inside: tl.tensor,
    part: tl.tensor,
    chain: tl.tensor,
    key: tl.tensor,
    sizes: tl.tensor,
    discount: tl.tensor,
    log_masses: tl.tensor,
) -> None:
    """As `PartitionScheme.draw_masses`. It is one of the calls of `draw_clusters_kernel`."""
    size = tl.load(sizes + slot)
    drawn = log_gamma(key, slot, tl.zeros_like(slot), size - tl.load(discount + chain))
    tl.store(log_masses + slot, tl.where(size > 0, drawn, _IMPOSSIBLE), inside)
