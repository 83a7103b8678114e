"""Variable selection, after Chung and Dunson (2009) and Papathomas et al. (2012).

With probability ρⱼ a cluster has its own parameters for column j, and its inclusion indicator is 1.
Otherwise the column follows the baseline, its distribution in the whole table. The relevance ρⱼ is 0
with probability 1/2, and otherwise Beta(1/2, 1/2).

The draws work from the log Bayes factor of each indicator, `evidence` = log m₁ - log m₀
`[chains, clusters, columns]`, which is 0 in an empty slot.
"""

import math
from typing import Literal

import torch
from torch import Tensor

from torchslice.errors import InputError
from torchslice.numerics.random import Rng

Select = bool | Literal["continuous"]

_CANDIDATES = 6
"""Values of ρ from the Beta that a step chooses among. More would mix a little better, at a cost in proportion."""


def check_select(select: object) -> bool:
    """Whether a block's option `select` asks for selection of either kind."""
    if not (isinstance(select, bool) or (isinstance(select, str) and select == "continuous")):
        raise InputError(f"select must be True or False, or 'continuous', not {select!r}.")
    return bool(select)


def mix(own: Tensor, baseline: Tensor | float, relevance: Tensor) -> Tensor:
    """log(ρ m₁ + (1 - ρ) m₀), from log m₁ and log m₀: the likelihood with the indicator integrated out."""
    return torch.logaddexp(own + relevance.log()[:, None], baseline + relevance.neg().log1p()[:, None])


def sample_inclusion_indicators(evidence: Tensor, relevance: Tensor, rng: Rng) -> Tensor:
    return rng.uniform(*evidence.shape) < (evidence + relevance.logit()[:, None]).sigmoid()


def draw_relevance(evidence: Tensor, relevance: Tensor, rng: Rng) -> Tensor:
    """A Gibbs step for ρ with the indicators integrated out, among 0 and a few draws from the slab.

    A positive current value is one of those draws, which makes the step exact.
    """
    slab = rng.uniform(*relevance.shape, _CANDIDATES).mul_(math.pi / 2).sin_().square_().clamp_(1e-300, 1 - 1e-16)
    slab[..., 0] = torch.where(relevance > 0, relevance, slab[..., 0])
    on, off = evidence.sigmoid()[..., None], evidence.neg().sigmoid()[..., None]
    in_slab = torch.lerp(off, on, slab[:, None]).log_().sum(1) - math.log(_CANDIDATES)
    at_zero = torch.nn.functional.logsigmoid(-evidence).sum(1)[..., None]
    chosen = rng.choose(torch.cat([in_slab, at_zero], -1))
    return torch.cat([slab, torch.zeros_like(at_zero)], -1).gather(-1, chosen[..., None])[..., 0]
