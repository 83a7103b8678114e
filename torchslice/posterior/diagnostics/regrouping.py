"""How far the listed groups move when they are formed again, as another seed would form them.

Where groups overlap, their borders and even their number are choices that a small change in the draws can tip. That
moves a listed share or risk far more than the Monte Carlo error for the same rows does.
"""

from collections.abc import Sequence
from operator import itemgetter

import numpy as np
from torch import Tensor

from torchslice.numerics.groups import map_tensors
from torchslice.posterior.diagnostics.agreement import are_sizeable
from torchslice.posterior.draws import Draws, KeptLabels, evenly_spaced, thin

_PLAIN_DRAWS, _PLAIN_SHARE = 16, 0.995
_MAX_DRAWS = 128
"""The kept draws of each half. The groups of a whole run rest on about as many."""


def are_plain(kept: KeptLabels) -> bool:
    """Whether some draws of all chains cluster nearly every row alike. Any seed then forms the same groups."""
    first, *others = [draw for labels in thin(kept, _PLAIN_DRAWS) for draw in labels][:_PLAIN_DRAWS]
    return all(likeness(first, other) >= _PLAIN_SHARE for other in others)


def likeness(first: Tensor, second: Tensor) -> float:
    """The share of rows that lie in their cluster's best match in the other partition, the lesser way round."""
    counts = _cross_tabulate(first.long().numpy(), second.long().numpy())
    return min(counts.max(0).sum(), counts.max(1).sum()) / len(first)


def _cross_tabulate(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    width = second.max() + 1
    return np.bincount(first * width + second, minlength=(first.max() + 1) * width).reshape(-1, width)


def halves(draws: Draws) -> list[Draws]:
    """The even and the odd chains or, of one chain, its first and its second half. They hold no inactive blocks."""
    numbers, chains, found = list(draws.kept), len(draws.trace()["clusters"]), []
    for half in (0, 1):
        of_chains = itemgetter(slice(half, None, 2) if chains > 1 else slice(None))
        some = numbers if chains > 1 else np.array_split(numbers, 2)[half].tolist()
        some = [some[index] for index in evenly_spaced(len(some), _MAX_DRAWS // max(chains // 2, 1))]
        kept = {at: {name: value for name, value in draws.kept[at].items() if name != "inactive"} for at in some}
        found.append(Draws(draws.count, map_tensors(of_chains, draws.blocks), {}, map_tensors(of_chains, kept)))
    return found


def spread(partitions: Sequence[Tensor], risks: Sequence[np.ndarray] = ()) -> dict[str, float]:
    """The sd of a group's `share` and `risk` between partitions, as a root mean square over the first one's groups.

    Each sizeable group is matched to the one that it overlaps most. Each of the `risks` is `[groups, features]`.
    """
    first, shares, matches = partitions[0].numpy(), [], []
    sizes = np.bincount(first)
    judged = are_sizeable(sizes) | (sizes == sizes.max())
    for partition in partitions:
        counts = _cross_tabulate(first, partition.numpy())
        overlap = counts / (counts.sum(1, keepdims=True) + counts.sum(0) - counts).clip(min=1)
        matches.append(overlap.argmax(1)[judged])
        shares.append(counts.sum(0)[matches[-1]] / len(first))
    values = {"share": shares} | (
        {"risk": [each[at] for each, at in zip(risks, matches, strict=True)]} if risks else {}
    )
    return {name: float(np.sqrt(np.nanmean(np.var(each, 0, ddof=1)))) for name, each in values.items()}
