"""Whole partitions of a wide table, proposed from its principal components. This move does not keep the posterior.

A learned prior has parameters for every column, and they adapt to the present partition. Given them, any other
partition looks worse than it is, by a little in each column. Over hundreds of columns that is a wall which no split
or merge crosses. So each partition is scored here with the priors' parameters integrated out. Whole partitions are
compared, because several groups can be better than one where no two are.

That integral is Laplace's, which slightly favours more clusters. A table is wide if its categorical and diagonal
Gaussian columns give a cluster at least 100 parameters, and one for every ten rows. On such a table `initial_labels`
also set the learned priors. Neither is done under variable selection.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchslice.factor import Splittable
from torchslice.mcmc.conditionals import relabel, sample_parameters
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.state import State
from torchslice.mcmc.warmup.criteria import CLEAR_LOG_ODDS, fit_priors, independent_parameters, log_posterior_terms
from torchslice.mcmc.warmup.greedy_moves import tidy
from torchslice.numerics.groups import count_labels
from torchslice.numerics.random import Rng
from torchslice.processes.base import count_clusters

_MAX_FITTED_ROWS = 1024
"""The components are those of so many rows at most. The other rows are projected on them."""
_MAX_COMPONENTS = 49
_GAPS = 3
"""K groups make K - 1 eigenvalues stand out. So many of the widest gaps each propose a K."""
_MISSES = 2
"""K stops rising after so many values in a row bring no gain. A single one can be a poor run of k-means."""
_CLIP = 4.0
"""In sds. A wild value or a rare level would otherwise take a component for itself."""
_RESTARTS, _LLOYD_STEPS, _ROWS_A_CENTRE = 32, 12, 50
_CHUNK_CELLS = 2**19
"""The rows are projected in pieces that stay in the processor's cache."""


def principal_components(likelihood: Likelihood, rng: Rng) -> tuple[Tensor, Tensor]:
    """The rows' leading scores `[rows, components]` and all eigenvalues. A missing cell counts as the mean."""

    def coordinates(rows: Tensor) -> Tensor:
        blocks = (block.coordinates(rows) for block in likelihood.blocks if isinstance(block, Splittable))
        return torch.cat([block for block in blocks if block is not None], 1)

    def standardised(cells: Tensor) -> Tensor:
        return (cells - centre).div_(scale).nan_to_num_(0.0, 0.0, 0.0).clamp_(-_CLIP, _CLIP)

    sample = coordinates(rng.uniform(likelihood.rows).argsort()[:_MAX_FITTED_ROWS])
    centre = sample.nanmean(0)
    scale = (sample - centre).square_().nanmean(0).sqrt_()
    sample = standardised(sample)
    values, vectors = torch.linalg.eigh((sample @ sample.T).double())
    values, vectors = values.flip(0), vectors.flip(1)[:, :_MAX_COMPONENTS]
    axes = torch.nn.functional.normalize(sample.T @ vectors.to(sample.dtype), dim=0)
    chunks = likelihood.all_rows.split(max(_CHUNK_CELLS // len(axes), 1))
    scores = [standardised(coordinates(rows)) @ axes for rows in chunks]
    return torch.cat(scores).double(), values


def numbers_of_groups(values: Tensor, parameters: float) -> list[int]:
    """The K that the falling eigenvalues `values` suggest: by their widest gaps, and by how many exceed noise.

    Noise reaches the edge of the law of Marchenko and Pastur. Many weak groups pass that with no wide gap.
    """
    leading = values[: _MAX_COMPONENTS + 1]
    edge = values.mean() * (1 + (len(values) / parameters) ** 0.5) ** 2
    gaps = (-leading.diff()).argsort(descending=True)[:_GAPS] + 1
    return sorted({count + 1 for count in [*gaps.tolist(), int((leading[:-1] > edge).sum())] if count})


def _lloyd(points: Tensor, centres: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """From `centres` `[runs, clusters, components]`, the new centres, the labels, and each run's loss."""
    for _ in range(steps):
        # The squared distance, less the row's own square, which is the same for every centre and run.
        distances, labels = (centres.square().sum(2)[:, None] - 2 * points @ centres.mT).min(2)
        members = points.new_zeros(*centres.shape[:2], len(points)).scatter_(1, labels[:, None], 1.0)
        centres = members @ points / members.sum(2, keepdim=True).clamp_min(1)
    return centres, labels, distances.sum(1)


def k_means(points: Tensor, clusters: int, rng: Rng) -> Tensor:
    """The labels `[rows]` of the best of several runs. They compete on some rows, and the best goes on with all.

    A run draws each seed in proportion to a power of its distance from the earlier ones. The first has the square,
    as in k-means++ (Arthur and Vassilvitskii 2007). Higher powers less often miss one of many groups.
    """
    if clusters == 1:
        return torch.zeros_like(points[:, 0], dtype=torch.int64)
    some = points[rng.uniform(len(points)).argsort()[: max(_MAX_FITTED_ROWS, _ROWS_A_CENTRE * clusters)]]
    powers = 2 + torch.arange(_RESTARTS, device=points.device)[:, None] / 2
    seeds = [some[rng.uniform(_RESTARTS, len(some)).argmax(1)]]
    nearest = some.new_full((_RESTARTS, len(some)), torch.inf)
    for _ in range(clusters - 1):
        nearest = nearest.minimum(torch.cdist(seeds[-1], some))
        seeds.append(some[rng.choose(powers * nearest.clamp_min(1e-100).log_())])
    centres, _, losses = _lloyd(some, torch.stack(seeds, 1), _LLOYD_STEPS)
    return _lloyd(points, centres[losses.argmin(0, keepdim=True)], _LLOYD_STEPS // 2)[1][0]


def _scored(likelihood: Likelihood, state: State, rng: Rng) -> tuple[State, Tensor]:
    """The state under priors that are fitted to it, and the log posterior `[chains]` of its partition."""
    state, occam = fit_priors(likelihood, state)
    state, marginal = sample_parameters(likelihood, state, rng)
    return state, log_posterior_terms(state, marginal).sum(1) + occam


def _with_labels(likelihood: Likelihood, state: State, labels: Tensor, rng: Rng) -> State:
    """Every chain with the partition `labels` `[rows]`, and its nonconjugate parameters near their mode there."""
    state = state.widened(max(state.width, int(labels.max()) + 1))
    state = relabel(likelihood, state, labels.repeat(len(state.labels), 1), rng).compacted()
    parts = (
        factor.init_at_mode(part, state.labels, state.sizes, rng) for factor, part in likelihood.with_states(state)
    )
    return replace(state, parts=tuple(parts))


def _best_partition(likelihood: Likelihood, chain: State, rng: Rng) -> Tensor:
    """Labels `[rows]`. The eigenvalues undercount many weak groups, so K rises from their count while that pays."""
    scores, values = principal_components(likelihood, rng)
    labels: dict[int, Tensor] = {}
    merits: dict[int, float] = {}

    def merit_of(count: int) -> float:
        labels[count] = k_means(scores[:, : max(count - 1, 1)], count, rng)
        merits[count] = float(_scored(likelihood, _with_labels(likelihood, chain, labels[count], rng), rng)[1])
        return merits[count]

    for count in (1, *numbers_of_groups(values, independent_parameters(likelihood))):
        merit_of(count)
    peak, misses = merits[count], 0
    while misses < _MISSES and count < min(scores.shape[1] + 1, likelihood.rows):
        count += 1
        merit = merit_of(count)
        peak, misses = (merit, 0) if merit > peak else (peak, misses + 1)
    return labels[max(merits, key=merits.__getitem__)]


def _label_entropy(likelihood: Likelihood, state: State) -> Tensor:
    """`[chains]`: about the log of the number of partitions that are as good as the present one."""
    chunks = likelihood.scores(state, state.sizes.log())
    return torch.stack([torch.special.entr(scores.softmax(1)).sum((1, 2)) for _, scores in chunks]).sum(0)


def _is_partition(state: State, labels: Tensor) -> Tensor:
    """`[chains]`: whether the chain's clusters are just those of `labels` `[rows]`."""
    count = int(labels.max()) + 1
    cells = count_clusters(count_labels(state.labels * count + labels, state.width * count))
    return (cells == count_clusters(state.sizes)) & (cells == len(labels.unique()))


def adopt_spectral_partition(likelihood: Likelihood, state: State, rng: Rng) -> State:
    """Move each chain to the best of a few partitions, one cluster among them, if that is plainly better than its own.

    Where clusters overlap, a draw is less probable than a tidy partition of the same mode. So a chain is credited
    with the entropy of its labels, and keeps its own answer unless it is in a worse mode.
    """
    best = _best_partition(likelihood, state.of_chains(likelihood.compute.arange(1)), rng)
    differs = ~_is_partition(state, best)
    if not bool(differs.any()):
        return state
    proposed, merit = _scored(likelihood, _with_labels(likelihood, state, best, rng), rng)
    better = merit > _scored(likelihood, state, rng)[1] + _label_entropy(likelihood, state) + CLEAR_LOG_ODDS
    if not bool((better := better & differs).any()):
        return state
    proposed = sample_parameters(likelihood, tidy(likelihood, proposed, rng)[0], rng)[0]
    return proposed.where(better, state).compacted()
