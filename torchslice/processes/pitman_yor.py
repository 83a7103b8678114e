"""The Pitman-Yor process."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from pyro.distributions import Gamma
from torch import Tensor

from torchslice.errors import InputError
from torchslice.numerics.groups import Tensors
from torchslice.numerics.priors import Prior, bounds, central_value, check_prior, rebuild
from torchslice.numerics.random import Rng
from torchslice.processes.base import (
    BetaSticks,
    GibbsTypePrior,
    count_clusters,
    draw_scalar,
    log_size_terms,
    starting_value,
)


def _log_rising(alpha: Tensor, discount: Tensor, count: Tensor, most: int) -> Tensor:
    """log[∏_{0<k<m} (α+kσ) · Γ(α+1)], for parameters `[chains, points]` and each chain's `count` m, up to `most`."""
    steps = torch.arange(1, most + 1, dtype=count.dtype, device=count.device)
    factors = (alpha[..., None] + steps * discount[..., None]).where((steps < count[:, None])[:, None], 1.0)
    return factors.log_().sum(-1) + (alpha + 1).lgamma()


def _log_eppf(alpha: Tensor, discount: Tensor, sizes: Tensor, rows: int) -> Tensor:
    """log[∏_{k<K} (α+kσ) · Γ(α+1)/Γ(α+n) · ∏ₖ Γ(nₖ-σ)/Γ(1-σ)], for parameters `[chains, points]`."""
    rising = _log_rising(alpha, discount, count_clusters(sizes), sizes.shape[1])
    clusters = log_size_terms(sizes[:, None], discount[..., None]).sum(-1)
    return rising - (alpha + rows).lgamma() + clusters


@dataclass(frozen=True)
class PitmanYor(GibbsTypePrior, BetaSticks):
    """The Pitman-Yor process (Pitman and Yor 1997), for data with many small clusters.

    The expected number of clusters among n rows grows as n to the power of the discount. A discount
    of 0 gives the Dirichlet process.

    Args:
        alpha: The concentration α, as a number or a prior. It must always exceed minus the discount.
            The default is the prior Gamma(2, 1).
        discount: The discount σ in [0, 1), as a number or a prior.

    Example:
        >>> import pyro.distributions as dist
        >>> import torchslice as ts
        >>> process = ts.PitmanYor(alpha=1.0, discount=dist.Uniform(0.0, 0.5))
        >>> model = ts.Model(ts.Gaussian("x"), process=process)
    """

    alpha: Prior = field(default_factory=lambda: Gamma(2.0, 1.0))
    discount: Prior = 0.25

    schemes = ("anchored", "blocked", "walker", "geometric", "polya_urn")

    def __post_init__(self) -> None:
        alpha = check_prior("alpha", self.alpha, low=-1)
        discount = check_prior("discount", self.discount, low=0, high=1, closed=True)
        lowest = alpha if isinstance(alpha, float) else bounds(alpha)[0]
        least = discount if isinstance(discount, float) else bounds(discount)[0]
        fixed = isinstance(alpha, float) and isinstance(discount, float)
        if lowest + least < 0 or (fixed and lowest + least == 0):
            raise InputError(f"alpha must exceed -discount, but alpha can be {lowest:g} and discount {least:g}.")
        object.__setattr__(self, "alpha", alpha)
        object.__setattr__(self, "discount", discount)

    def start(self, sizes: Tensor, rows: int) -> Tensors:
        return {"alpha": starting_value(self.alpha, sizes), "discount": starting_value(self.discount, sizes)}

    def traced(self) -> tuple[str, ...]:
        return ("alpha", "discount")

    @cached_property
    def typical_discount(self) -> float:
        return self.discount if isinstance(self.discount, float) else float(central_value(rebuild(self.discount)))

    def _draw(self, values: Tensors, log_likelihood: Callable[[Tensor, Tensor], Tensor], rng: Rng) -> Tensors:
        alpha, discount = values["alpha"], values["discount"]
        alpha = draw_scalar(self.alpha, alpha, lambda a: log_likelihood(a, discount[:, None]), rng)
        discount = draw_scalar(self.discount, discount, lambda d: log_likelihood(alpha[:, None], d), rng)
        return {"alpha": alpha, "discount": discount}

    def update(self, values: Tensors, sizes: Tensor, rows: int, rng: Rng) -> Tensors:
        """Draw α and σ given the partition, and then λ = σG, with the auxiliary variable G ~ Gamma(α/σ + K)."""
        values = self._draw(values, lambda alpha, discount: _log_eppf(alpha, discount, sizes, rows), rng)
        # As σ → 0, σG → α: the floor reaches that limit to within rounding.
        discount = values["discount"].clamp_min(1e-40)
        shape = values["alpha"] / discount + count_clusters(sizes)
        return values | {"log_rate": discount.log() + rng.log_gamma(shape)}

    def new_cluster_probability(self, values: Tensors, sizes: Tensor, rows: int) -> Tensor:
        return (values["alpha"] + values["discount"] * count_clusters(sizes)) / (values["alpha"] + rows)

    def log_eppf(self, sizes: Tensor, rows: int) -> Tensor:
        alpha = starting_value(self.alpha if isinstance(self.alpha, float) else 1.0, sizes)
        discount = starting_value(self.typical_discount, sizes)
        return _log_eppf(alpha[:, None], discount[:, None], sizes, rows)[:, 0]

    def stick_shapes(self, values: Tensors, index: Tensor) -> tuple[Tensor, Tensor]:
        discount = values["discount"][:, None]
        return 1 - discount, values["alpha"][:, None] + index * discount

    def update_from_sticks(
        self, values: Tensors, log_stick: Tensor, log_rest: Tensor, active: Tensor, rng: Rng
    ) -> Tensors:
        """The `active` sticks are the first m. Their Beta functions telescope, so only m logarithms remain."""
        index = torch.arange(1, active.shape[1] + 1, dtype=log_rest.dtype, device=active.device)
        terms = torch.stack([torch.ones_like(log_rest), log_stick, log_rest, index * log_rest])
        count, of_sticks, of_rests, by_index = terms.where(active, 0.0).sum(2, keepdim=True)

        def log_likelihood(alpha: Tensor, discount: Tensor) -> Tensor:
            rising = _log_rising(alpha, discount, count[:, 0], len(index))
            constant = rising - (alpha + count * discount).lgamma() - count * (1 - discount).lgamma()
            return constant + alpha * of_rests + discount * (by_index - of_sticks)

        return self._draw(values, log_likelihood, rng)
