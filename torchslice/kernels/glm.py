"""The common outcome families as plain tensors, for a back end that fuses them with its other work.

A row's `fields` are its response y, a weight w, a constant c and, for a negative binomial, a shift s. All but s are 0
where the outcome is missing. The log likelihood at the linear predictor η is then

    LOGISTIC            c + yη - w softplus(η)
    NEGATIVE_BINOMIAL   c + yη - w softplus(η + s)
    POISSON             c + yη - w exp(η)
    NORMAL              c - w (η - y)² / 2

It is at most 0 for the first three, which are probabilities, and at most c for the last. The torch forms are the
families' own methods.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchslice.kernels.dispatch import kernel
from torchslice.kernels.distances import Pass
from torchslice.numerics.groups import Tensors

LOGISTIC, NEGATIVE_BINOMIAL, POISSON, NORMAL = range(4)


class GlmFamily(NamedTuple):
    kind: int
    fields: Callable[[Mapping[str, Tensor]], Sequence[Tensor]]
    """From a family's own fields of a row."""


BERNOULLI = GlmFamily(LOGISTIC, lambda row: (row["y"], torch.ones_like(row["y"]), torch.zeros_like(row["y"])))


class GlmRows(NamedTuple):
    """Some rows' outcomes. A row's η is its `offset` plus its cluster's intercept θ."""

    kind: int
    fields: Tensor
    """`[chains or 1, 3 or 4, rows]`"""
    offset: Tensor
    """`[chains, rows]`"""


class OutcomeRows(Protocol):
    """The first argument of the outcome's kernels, which are methods of `Rows` in `outcomes/regression/`."""

    def glm(self) -> GlmRows | None:
        """The rows as plain tensors, if their family is one of these."""


@dataclass(frozen=True)
class GlmScorer:
    """An outcome's scorer, which can also give its terms."""

    add: Pass
    theta: Tensor
    """`[chains, clusters]`"""
    rows: Callable[[], GlmRows | None]
    """All rows of the table."""

    def __call__(self, rows: slice, out: Tensor) -> None:
        self.add(rows, out)


class Coefficients(NamedTuple):
    """What the steps of `CoefficientSteps` change. All are float64."""

    theta: Tensor
    """`[chains, clusters]`"""
    beta: Tensor
    """`[chains, effects]`"""
    learned: Tensor
    """`[chains, 2 or 0]`: the centre and the log scale of θ's prior, if those are learned."""

    @classmethod
    def of(cls, theta: Tensor, shared: Tensors) -> "Coefficients":
        """From the outcome's θ and its shared parameters."""
        learned = theta[:, :0, 0]
        if "theta_centre" in shared:
            learned = torch.cat([shared["theta_centre"], shared["log_theta_scale"][:, None]], 1)
        return cls(theta[..., 0], shared["beta"][:, 0], learned)

    def among(self, shared: Tensors) -> tuple[Tensor, Tensors]:
        """The way back: θ, and `shared` with these values."""
        shared = shared | {"beta": self.beta[:, None]}
        if "theta_centre" in shared:
            shared |= {"theta_centre": self.learned[:, :1], "log_theta_scale": self.learned[:, 1]}
        return self.theta[..., None], shared


class CoefficientDesign(NamedTuple):
    """What never changes in the steps of a regression with one predictor."""

    effects: Tensor
    """`[effects, rows]`, in the dtype of the rows' fields."""
    pivot: Tensor
    """`[effects]`: the effects at which η stays the same when β moves."""
    priors: Tensor
    """`[1 + effects, 4]`: the t priors of θ, or of its learned centre, and then of each β.

    Each is its centre, df · scale², df, and the log density at the centre. A normal prior has its variance, and df = ∞.
    """
    learned_df: float
    """Of θ's t distribution about a learned centre."""


class CoefficientSteps(ABC):
    """The steps of `outcomes/regression/updates.py` and `theta_scale.py`, as a back end takes them in one call."""

    @abstractmethod
    def step(
        self,
        design: CoefficientDesign,
        rows: GlmRows,
        start: Coefficients,
        labels: Tensor,
        sizes: Tensor,
        information: Tensor,
        noise: Sequence[Tensor | None],
    ) -> tuple[Coefficients, Tensor, Tensor]:
        """Step β, then the learned prior, then θ. The offset of `rows` leaves out βᵀw, and may have no rows for 0.

        `information` `[chains]` is one row's about θ. `noise` has an entry for each of the three steps, or None to
        leave it out. An entry is `[chains, 2 + dims]`, or `[chains, clusters, 2]` for θ: the reach (but for θ), the
        proposal's standard noise, and the uniform that decides.

        Also gives each cluster's Laplace log marginal, and the numbers accepted and tried, `[3 steps, 2, chains]`.
        """


@kernel
def coefficient_steps(design: CoefficientDesign) -> CoefficientSteps | None:
    """The back end's own way to take the steps for this `design`. With None they run one operation at a time."""
    return None
