"""Whether the chains agree on the partition, judged by how often pairs of rows share a cluster.

The statistic is an R-hat. It sets the variance between the chains' co-clustering probabilities
against the variance within a chain, each summed over a set of pairs. One set is drawn from the
whole table. A small cluster has few of those pairs, so each sizeable cluster gets a set of its own.
"""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from torchslice.posterior.diagnostics.monte_carlo import Accuracy, pooled
from torchslice.posterior.draws import KeptLabels, evenly_spaced, labels_of_rows, thin

MAX_R_HAT = 1.05
"""At this R-hat, the variance between chains is a tenth of the variance within one."""

_MAX_ROWS = 40_000
_MAX_SWEEPS, _MAX_DRAWS = 128, 2**13
_TABLE_PAIRS, _CLUSTER_PAIRS = 40_000, 400
_MAX_REFERENCES = 16
"""The sizeable clusters are those of the last draw of each chain, or of this many chains."""
_MIN_PAIRS, _PAIRS_TIMES_DRAWS = 32, 400_000
"""`memberships` follows each pair through all kept draws, so it takes fewer pairs where those are very many."""
_SIZEABLE_SHARE, _SIZEABLE_ROWS = 0.005, 10
"""A sizeable cluster has both. Smaller ones come and go in any chain, and nobody would report them."""
_TABLE_SLACK, _CLUSTER_SLACK = 0.025, 0.2
"""Added to the variance within chains, as a share of the pairs that are together. Chains that never move
then agree if they differ in under about 0.5% of the table's rows, and 3% of any sizeable cluster's."""


def are_sizeable(sizes: np.ndarray) -> np.ndarray:
    """Which clusters are large enough to be checked. Their `sizes` cover all rows."""
    return sizes >= max(_SIZEABLE_SHARE * sizes.sum(), _SIZEABLE_ROWS)


def _pairs(rows: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """`[2, pairs]`: all pairs of these rows, or `most` random ones."""
    if len(rows) * (len(rows) - 1) <= 2 * most:
        return rows[np.stack(np.triu_indices(len(rows), 1))]
    first = rng.integers(len(rows), size=most)
    return rows[np.stack([first, (first + rng.integers(1, len(rows), size=most)) % len(rows)])]


def _sets_of_pairs(references: np.ndarray, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, float]]:
    """Each set of pairs with its slack: the whole table's, and then those of the sizeable clusters of `references`."""
    rows = references.shape[1]
    yield _pairs(np.arange(rows), _TABLE_PAIRS, rng), _TABLE_SLACK
    for labels in references:
        for cluster in np.flatnonzero(are_sizeable(np.bincount(labels))):
            yield _pairs(np.flatnonzero(labels == cluster), _CLUSTER_PAIRS, rng), _CLUSTER_SLACK


def _compare(labels: np.ndarray, pairs: np.ndarray, slack: float) -> tuple[float, np.ndarray, float]:
    """The variance ratio over `pairs`, from `labels` `[chains, rows, draws]`.

    Also returns each chain's co-clustering probabilities, and the variance between two chains that is tolerated.
    """
    draws = labels.shape[2]
    together = np.stack([(chain[pairs[0]] == chain[pairs[1]]).mean(1) for chain in labels])
    within = float((together * (1 - together)).mean()) * draws / (draws - 1)
    between, yardstick = float(together.var(0, ddof=1).mean()), within + slack * float(together.mean()) + 1e-12
    return (between - within / draws) / yardstick, together, (MAX_R_HAT**2 - 1) * yardstick + within / draws


def _agreeing_chains(together: np.ndarray, tolerated: float) -> list[list[int]]:
    groups: list[list[int]] = []
    for chain, own in enumerate(together):
        home = next((group for group in groups if np.square(own - together[group[0]]).mean() / 2 <= tolerated), None)
        groups.append([chain]) if home is None else home.append(chain)
    return groups


def partition_r_hat(kept: KeptLabels) -> tuple[float, list[list[int]]]:
    """The worst R-hat of any set of pairs, and the groups of chains that agree with one another on that set.

    A single chain is compared with itself, half against half, and has no groups.
    """
    (chains, rows), rng = kept[0].shape, np.random.default_rng(0)
    sweeps = min(max(_MAX_DRAWS // chains, 4), _MAX_SWEEPS * (1 if chains > 1 else 2))
    chosen = np.sort(rng.permutation(rows)[:_MAX_ROWS])
    labels = labels_of_rows(thin(kept, sweeps * chains), chosen).permute(1, 2, 0).contiguous().numpy()
    if chains == 1:
        half = labels.shape[2] // 2
        labels = np.concatenate([labels[..., :half], labels[..., half : 2 * half]])
    if labels.shape[2] < 2 or rows < 2:
        return 1.0, [list(range(chains))]
    sets = _sets_of_pairs(labels[evenly_spaced(len(labels), _MAX_REFERENCES), :, -1], rng)
    ratio, together, tolerated = max((_compare(labels, *each) for each in sets), key=lambda found: found[0])
    return math.sqrt(1 + max(ratio, 0)), _agreeing_chains(together, tolerated) if chains > 1 else []


def _companions(kept: KeptLabels, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each of `rows` `[clusters, pairs]`, a random row of its sampled cluster in one of a few draws."""
    chains, found = evenly_spaced(len(kept[0]), _MAX_REFERENCES), np.empty_like(rows)
    for turn in range(_MAX_REFERENCES):
        labels = kept[turn * len(kept) // _MAX_REFERENCES][chains[turn % len(chains)]].numpy()
        sizes, own = np.bincount(labels), labels[rows[:, turn::_MAX_REFERENCES]]
        places = (sizes.cumsum() - sizes)[own] + rng.integers(sizes[own])
        found[:, turn::_MAX_REFERENCES] = labels.argsort(kind="stable")[places]
    return found


def memberships(
    kept: KeptLabels, partition: Tensor, clusters: int, slack: float = _CLUSTER_SLACK
) -> Iterator[Accuracy]:
    """How well the draws fix who belongs to each of the first `clusters` clusters of `partition`.

    Half of a cluster's pairs lie within it, and show chains that divide it. The others pair one of its
    rows with a companion in some draw, and show chains that join it to other rows.
    """
    rng, labels = np.random.default_rng(0), partition.numpy()
    half = min(max(_PAIRS_TIMES_DRAWS // (len(kept) * len(kept[0])), _MIN_PAIRS), _CLUSTER_PAIRS) // 2
    rows = np.stack([rng.choice(np.flatnonzero(labels == cluster), (3, half)) for cluster in range(clusters)])
    for own, companions in zip(rows, _companions(kept, rows[:, 0], rng), strict=True):
        first, second = (
            labels_of_rows(kept, ends).numpy().T for ends in (own[:2].ravel(), np.append(companions, own[2]))
        )
        together = first == second
        varies = together.any((1, 2)) & ~together.all((1, 2))
        yield pooled(together[varies].astype(np.float64), slack=slack * float(together.mean((1, 2)).sum()))
