"""What clusters gain in fit and what they cost, as the warm-up search measures them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchslice.factor import FactorState
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.state import State
from torchslice.numerics.groups import sum_by
from torchslice.processes.base import count_clusters

_MIN_LARGE_SHARE = 0.1
_MAX_OVERLAP_REDUCTION = 0.6
"""Overlap removes at most this share of a cluster's cost. The normal approximation overstates it where it is heavy."""


def is_large(state: State) -> Tensor:
    """`[chains, clusters]`: at least a tenth of the average size. Smaller ones come and go by exact moves."""
    return state.sizes > _MIN_LARGE_SHARE * state.labels.shape[1] / count_clusters(state.sizes)[:, None]


def working_parameters(likelihood: Likelihood, parts: Sequence[FactorState]) -> Tensor:
    """`[chains, clusters]`: the parameters that a cluster pays for, which under selection are few.

    Halving a cluster's statistics makes two clusters that fit no better, and shows the cost of one.
    """
    counts = torch.zeros(parts[0].statistics.shape[:2], dtype=torch.float64, device=likelihood.compute.device)
    for factor, part in zip(likelihood.factors, parts, strict=True):
        if factor.select:
            both = torch.cat([part.statistics, part.statistics / 2], 1)
            whole, half = factor.log_marginal(both, part.shared).chunk(2, 1)
            counts += (whole / 2 - half).clamp(0, factor.free_parameters)
        else:
            counts += factor.free_parameters
    return counts


def cost_of_clusters(likelihood: Likelihood, state: State, marginal: Tensor) -> Tensor:
    """`[chains]`: by how much the large clusters' log likelihood exceeds their log evidence.

    Given the labels, a cluster's cost is its log likelihood less its log marginal likelihood, plus ½ log n
    for its weight, and is at least 1. With the labels summed out, the data hold only a share Σr²/Σr of the
    information on each parameter, where r is a row's probability of the cluster. The cost then falls by half
    the log of that share for each parameter.
    """
    own, once, twice = torch.zeros_like(state.sizes), torch.zeros_like(state.sizes), torch.zeros_like(state.sizes)
    log_sizes = state.sizes.log()
    for rows, scores in likelihood.scores(state, log_sizes):
        labels = state.labels[:, rows]
        own += sum_by(
            scores.gather(1, labels[:, None])[:, 0].double() - log_sizes.gather(1, labels), labels, state.width
        )
        chances = scores.softmax(1)
        once += chances.sum(2)
        twice += chances.square_().sum(2)
    given_labels = (own - marginal + 0.5 * log_sizes).clamp_min(1.0)
    relief = 0.5 * working_parameters(likelihood, state.parts) * (once / twice).log()
    return (given_labels - relief.minimum(_MAX_OVERLAP_REDUCTION * given_labels)).where(is_large(state), 0.0).sum(1)
