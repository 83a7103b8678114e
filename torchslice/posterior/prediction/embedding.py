"""A map of the rows in two dimensions: t-SNE (van der Maaten and Hinton 2008) of how well each cluster fits each row.

No flat projection of the columns can show more than a few clusters apart, and mixed columns with missing values
have no distance of their own. So a row is described by the model: by how far the log probability of its covariates in
each sampled cluster falls short of that in the best one. Missing cells are integrated out, an irrelevant column counts
for nothing, and neither the row's label nor its outcome is read.
"""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchslice.mixture.predictive import Predictive
from torchslice.model.binding import ModelFactors
from torchslice.posterior import loops

DRAWS = 8
"""The draws whose clusters describe a row. Several smooth over the borders that any one of them has."""
MAX_ROWS = 2000
"""More points would only hide each other, and the cost grows with their square."""
_ROWS_PER_CLUSTER = 10
"""The rows that a sampled cluster is sure to have on the map, so that a small one can be seen."""
_PERPLEXITY = 30.0
_EARLY_STEPS, _LATE_STEPS = 100, 250
_EARLY_EXAGGERATION, _LATE_EXAGGERATION = 12.0, 1.5
"""Attraction is multiplied by these. The first is usual. A second above 1 leaves space between the clusters."""
_BISECTIONS, _POWER_ITERATIONS = 24, 10
_POINT_RADIUS = 0.0045
"""The room that each of `MAX_ROWS` points takes, as a share of the map's width. Together they cover an eighth."""
_PUSHES = 100
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
"""Turning by it from point to point fills a disc evenly."""


def _ranks(labels: np.ndarray) -> np.ndarray:
    """How many earlier entries have each entry's label."""
    return pd.Series(labels).groupby(labels).cumcount().to_numpy()


def choose_rows(labels: np.ndarray, most: int = MAX_ROWS) -> np.ndarray:
    """A mask of at most `most` rows at random, with a few from each cluster of one draw's `labels`."""
    order = np.random.default_rng(0).permutation(len(labels))
    ranks, assured = _ranks(labels[order]), min(_ROWS_PER_CLUSTER, most // (2 * len(np.unique(labels))))
    chosen = np.zeros(len(labels), bool)
    chosen[order[(ranks >= assured).argsort(kind="stable")[:most]]] = True
    return chosen


def closeness(mixture: Predictive, factors: ModelFactors) -> Tensor:
    """`[rows, clusters of all draws]`: 1 / (1 + shortfall / 2), by which the clusters that fit best count most."""
    chunks = []
    for batch in mixture.batches(factors):
        joint = torch.cat([batch.log_joint(factors, rows)[:, :-1] for rows in mixture.chunks(factors, batch)], -1)
        close = (1 + (joint.amax(1, keepdim=True) - joint) / 2).reciprocal().nan_to_num(0.0, 0.0, 0.0)
        chunks.append(close[mixture.weights[batch.draws, : joint.shape[1]] > 0])
    return torch.cat(chunks).T


def _affinities(features: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's nearest rows and the probabilities of picking them, which have the perplexity wanted."""
    perplexity = min(_PERPLEXITY, max((len(features) - 1) / 3, 1.0))
    distances = torch.cdist(features, features).square_().fill_diagonal_(torch.inf)
    distances, neighbours = distances.topk(min(int(3 * perplexity), len(features) - 1), largest=False)
    distances = distances - distances[:, :1]
    distances /= distances.mean(1, keepdim=True).clamp_min(1e-12)
    log_precision, step = distances.new_zeros(len(features), 1), 8.0
    for _ in range(_BISECTIONS):
        chances = (-log_precision.exp() * distances).softmax(1)
        log_precision += step * (torch.special.entr(chances).sum(1, keepdim=True) - np.log(perplexity)).sign()
        step /= 2
    return neighbours, chances / (2 * len(features))


def _tsne(features: Tensor) -> np.ndarray:
    """`[2, rows]`, with the exact gradient. It starts from the principal components (Kobak and Berens 2019).

    scikit-learn's Barnes-Hut form is several times slower for so few rows, and every stored run draws a map.
    """
    rows, features = len(features), features - features.mean(0)
    rng = np.random.default_rng(0)
    start = rng.normal(0, 1e-2, (2, rows))
    if rows < 3:
        return start.astype(np.float32)
    axes = torch.from_numpy(rng.normal(size=(features.shape[1], 2)))
    for _ in range(_POWER_ITERATIONS):
        axes = torch.linalg.qr(features.T @ (features @ axes)).Q
    components = (features @ axes).T.numpy()
    start[: len(components)] += components / max(components.std(), 1e-12)
    neighbours, chances = (values.numpy() for values in _affinities(features))
    points = (1e-4 * start).astype(np.float32)
    gradient, velocity = np.zeros_like(points), np.zeros_like(points)
    for steps, exaggeration, momentum in (
        (_EARLY_STEPS, _EARLY_EXAGGERATION, 0.5),
        (_LATE_STEPS, _LATE_EXAGGERATION, 0.8),
    ):
        attraction = (exaggeration * chances).astype(np.float32)
        for _ in range(steps):
            loops.tsne_gradient(points, neighbours, attraction, gradient)
            velocity = momentum * velocity - rows / exaggeration * gradient
            points += velocity
            points -= points.mean(1, keepdims=True)  # a cloud that shrinks off centre would lose its digits
    return points


def embed(features: Tensor) -> Tensor:
    """Points `[rows, 2]` that span about 1. Equal rows fill a disc, and discs are moved until none hides another."""
    distinct, which, counts = np.unique(features.float().numpy(), axis=0, return_inverse=True, return_counts=True)
    centres = _tsne(torch.from_numpy(distinct).double())
    centres /= max(np.ptp(centres, axis=1).max(), 1e-12)
    centres += np.random.default_rng(0).normal(0, _POINT_RADIUS / 10, centres.shape)  # equal points cannot part
    radius = _POINT_RADIUS * np.sqrt(MAX_ROWS / max(len(features), MAX_ROWS / 4))
    radii, pushes = (radius * np.sqrt(counts)).astype(np.float32), np.empty_like(centres)
    for _ in range(_PUSHES):
        loops.push_apart(centres, radii, pushes)
        centres += (pushes / 2).clip(-radii, radii)
    ranks = _ranks(which.ravel())
    spiral = radius * np.sqrt(ranks) * np.stack([np.cos(_GOLDEN_ANGLE * ranks), np.sin(_GOLDEN_ANGLE * ranks)])
    return torch.from_numpy((centres[:, which.ravel()] + spiral).T).float()
