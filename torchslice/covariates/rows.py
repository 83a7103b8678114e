"""A block's columns of one table: the passes over its rows, and the way from parameters back to the user's units."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchslice.data.values import Level
from torchslice.factor import Imputer, Scorer
from torchslice.numerics.device import Compute
from torchslice.numerics.groups import Members, Tensors
from torchslice.numerics.random import Rng

Entropy = Callable[[Tensor], Tensor]
"""The entropy `[...]` of one row, up to a constant, from a cluster's moments `[..., width]`."""


def entropy_of_means(means: Tensor, shares: Tensor) -> Entropy:
    """Where only the clusters' means are known: Ward's criterion on those, standardised with weights `shares`."""
    centre = shares @ means
    variance = (shares @ (means - centre).square()).clamp_min(1e-12)
    return lambda values: -((values - centre).square() / variance).sum(-1) / 2


class BlockRows(ABC):
    """It knows nothing of priors. What it shares with `torchslice/factor.py` by name is described there.

    A subclass sets `name`, `width`, `free_parameters`, `max_launch_rows` and `scan_cost`, which the factor copies.
    """

    name: str
    features: list[tuple[str, Level | None]]
    width: int
    free_parameters: float
    max_launch_rows: int
    scan_cost: float
    imputer: Imputer | None = None
    logged_features: Sequence[int] = ()
    """Which entries of a profile are modelled on the log scale, and so can have very skewed draws."""

    def __init__(self, columns: list[str], rows: int, compute: Compute) -> None:
        self.columns, self.rows, self.compute = columns, rows, compute
        self.features = [(column, None) for column in columns]
        self.log_jacobian = compute.zeros(rows)

    @abstractmethod
    def sufficient_statistics(self, members: Members, shared: Tensors) -> Tensor: ...

    @abstractmethod
    def scorer(self, clusters: Tensors) -> Scorer: ...

    def score(self, clusters: Tensors, rows: slice) -> Tensor:
        shape = next(iter(clusters.values())).shape[:2]
        out = torch.zeros(*shape, rows.stop - rows.start, dtype=self.compute.dtype, device=self.compute.device)
        self.scorer(clusters)(rows, out)
        return out

    def coordinates(self, rows: Tensor) -> Tensor | None:
        return None

    # For the results.

    def positions(self, rows: slice) -> Tensor | None:
        """`[rows, width]`: standardised numbers or levels' indicators, with NaN where missing, to find neighbours."""
        return self.coordinates(self.compute.arange(self.rows)[rows])

    @abstractmethod
    def profile(self, clusters: Tensors) -> Tensor:
        """`[..., features]`: level probabilities, or means in the user's units."""

    @abstractmethod
    def simulate(self, clusters: Tensors, rng: Rng) -> dict[str, Any]:
        """One row from each of `clusters` `[rows, 1, ...]`, by column, in the user's terms."""

    def expect(self, clusters: Tensors, weights: Tensor, rows: slice) -> Tensor:
        """Σ weight · E[feature | cluster, the row's other cells], `[rows, features]`."""
        return torch.einsum("ckn,ckf->nf", weights, self.profile(clusters))

    def best_values(self, expected: Tensor) -> dict[str, Any]:
        """By column, the value to fill in from `expected` `[rows, features]`."""
        return dict(zip(self.columns, expected.T.cpu().numpy(), strict=True))

    def cluster_moments(self, clusters: Tensors) -> Tensor:
        """`[chains, clusters, width]`: numbers that describe a cluster, and whose average describes a group of them."""
        return self.profile(clusters)

    def entropy(self, moments: Tensor, shares: Tensor) -> Entropy:
        """`moments` are those of all clusters, and `shares` weight them in anything that is pooled."""
        return entropy_of_means(moments, shares)
