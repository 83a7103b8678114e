"""What clusters gain in fit and what they cost, as the warm-up search measures them."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchslice.factor import FactorState, Learning, Splittable
from torchslice.mcmc.likelihood import Likelihood
from torchslice.mcmc.state import State
from torchslice.mcmc.statistics import observed_marginal
from torchslice.numerics.groups import sum_by
from torchslice.processes.base import count_clusters, log_size_terms

_MIN_LARGE_SHARE = 0.1
_MAX_OVERLAP_REDUCTION = 0.6
"""Overlap removes at most this share of a cluster's cost. The normal approximation overstates it where it is heavy."""
CLEAR_LOG_ODDS = 3.0
"""Odds of 20 to 1, which count as strong evidence (Kass and Raftery 1995)."""
_WIDE_PARAMETERS, _WIDE_ROWS_PER_PARAMETER = 100, 10


def independent_parameters(likelihood: Likelihood) -> float:
    """A cluster's parameters in the blocks of independent columns, which are those that give `coordinates`."""
    first, blocks = likelihood.all_rows[:1], [block for block in likelihood.blocks if isinstance(block, Splittable)]
    return sum(block.free_parameters for block in blocks if block.coordinates(first) is not None)


def is_wide(likelihood: Likelihood) -> bool:
    """Whether the independent columns give a cluster many parameters, with few rows for each, and none is selected."""
    many = independent_parameters(likelihood) >= max(_WIDE_PARAMETERS, likelihood.rows / _WIDE_ROWS_PER_PARAMETER)
    return many and not any(isinstance(block, Learning) and block.selects for block in likelihood.blocks)


def fit_priors(likelihood: Likelihood, state: State) -> tuple[State, Tensor]:
    """The state with its learned priors at their mode given its labels, and their log Occam factor `[chains]`."""
    occam = torch.zeros_like(state.sizes[:, 0])

    def fit(block: Learning, part: FactorState) -> FactorState:
        shared, own = block.fit_hyperparameters(part.statistics, part.shared)
        occam.add_(own)
        return replace(part, shared=shared)

    return likelihood.with_parts(Learning, state, fit), occam


def log_posterior_terms(state: State, marginal: Tensor) -> Tensor:
    """Each cluster's factor of the partition's posterior, given λ."""
    prior = log_size_terms(state.sizes, state.process["discount"][:, None]) + state.process["log_rate"][:, None]
    return (observed_marginal(state, marginal) + prior).where(state.sizes > 0, 0.0)


def is_large(state: State) -> Tensor:
    """`[chains, clusters]`: at least a tenth of the average size. Smaller ones come and go by exact moves."""
    return state.sizes > _MIN_LARGE_SHARE * state.labels.shape[1] / count_clusters(state.sizes)[:, None]


def working_parameters(likelihood: Likelihood, parts: Sequence[FactorState]) -> Tensor:
    """`[chains, clusters]`: the parameters that a cluster pays for, which under selection are few.

    Halving a cluster's statistics makes two clusters that fit no better, and shows the cost of one.
    """
    counts = torch.zeros(parts[0].statistics.shape[:2], dtype=torch.float64, device=likelihood.compute.device)
    for factor, part in zip(likelihood.factors, parts, strict=True):
        if not isinstance(factor, Splittable):
            continue
        if isinstance(factor, Learning) and factor.selects:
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
