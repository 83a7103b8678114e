"""The base class of the outcome families, and the checks of their columns that they share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchslice.covariates.base import column_names
from torchslice.covariates.user_tensors import on_device
from torchslice.data.table import Table
from torchslice.errors import InputError, true_or_false
from torchslice.factor import Schema
from torchslice.numerics.differences import central_differences
from torchslice.numerics.groups import Tensors
from torchslice.numerics.newton import clip_step
from torchslice.numerics.priors import Prior, check_prior
from torchslice.outcomes.spatial.car import CAR

Row = Mapping[str, Tensor]
"""`y` and whatever else a family reads of a row, as tensors that broadcast against `eta`."""

_DIFFERENCE_STEP = 1e-3
"""Small beside the scale on which η matters, and large enough for a second difference to keep nine digits."""


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """The base class of the outcome families, and of a family of your own.

    A row in cluster k with fixed effects w has the linear predictor η = θₖ + βᵀw. A family gives the
    distribution of the outcome given η. A subclass needs only `distribution`, and runs faster if it
    also writes `log_likelihood` and `derivatives`. Tensors that it keeps as attributes are moved to
    the device of the computation.

    Args:
        column: The name of the outcome's column.
        fixed_effects: Columns whose effects β are the same in every cluster. They are centred, and
            text is coded against its first level.
        theta: The prior of each cluster's intercept θ, or a number that fixes it. The default is
            t₇(0, 2.5).
        beta: The prior of the coefficients β for one unit of each effect, or a number that fixes
            them. The default is t₇(0, 2.5) on standardised effects.
        feedback: Whether the outcome helps to form the clusters. With False they come from the
            covariates alone, and θ and β are drawn given each partition. That draw is approximate: it
            ends a finite inner chain, and the verdict says if that chain often failed its checks.
        spatial: A `ts.CAR`, which adds the effect of each row's area to η.

    Example:
        >>> import pyro.distributions as dist
        >>> import torchslice as ts
        >>> class Robust(ts.outcomes.Family):
        ...     def distribution(self, eta, row):
        ...         return dist.StudentT(4.0, eta, 1.0)
        >>> ts.fit(ts.Model(outcome=Robust("y")), {"y": [0.2, -0.4, 5.1, 4.8]}, warmup=5, draws=10)
        <Posterior: 4 chains of 10 draws, 4 rows>
    """

    column: str
    _: KW_ONLY
    fixed_effects: str | Sequence[str] = ()
    theta: Prior | None = None
    beta: Prior | None = None
    feedback: bool = True
    spatial: CAR | None = None

    _dispersion: ClassVar[str | None] = None
    """The field that holds the prior of a positive parameter that all clusters share."""
    _float32_safe: ClassVar[bool] = False
    """Whether one row's log likelihood is always small, as it is for a level. Float32 is then precise enough, and
    split proposals can leave the outcome out of their first scans."""
    _log_link: ClassVar[bool] = False
    """Whether the log likelihood has the form aη - b exp(η), and the mean is a power of exp(η)."""
    _smooth: ClassVar[bool] = True
    """Whether the log likelihood has a second derivative. If not, steps of θ are sometimes shortened."""
    _quantity: ClassVar[str] = "mean"
    """What reports call the value of `_expected`."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "column", one_column("The outcome", self.column))
        object.__setattr__(self, "fixed_effects", column_names("fixed_effects", self.fixed_effects))
        true_or_false("feedback", self.feedback)
        if not isinstance(self.spatial, CAR | None):
            raise InputError(f"spatial must be a ts.CAR(column, neighbours), not {self.spatial!r:.60}.")
        for name in ("theta", "beta"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_prior(name, getattr(self, name), scalar=False))
        if self._dispersion and getattr(self, self._dispersion) is not None:
            object.__setattr__(
                self, self._dispersion, check_prior(self._dispersion, getattr(self, self._dispersion), low=0)
            )

    @abstractmethod
    def distribution(self, eta: Tensor, row: Row) -> Distribution:
        """The distribution of the outcome, given the linear predictor.

        Args:
            eta: The linear predictor η, `[..., 1, rows]`.
            row: The rows' values by name, which broadcast against `eta`. `row["y"]` is the outcome.

        Returns:
            A distribution with the batch shape of `eta`. Profiles and predictions report its mean.

        Example:
            >>> import torch
            >>> import torchslice as ts
            >>> eta, row = torch.zeros(1, 1), {"y": torch.ones(1), "scale": torch.ones(1)}
            >>> ts.outcomes.Normal("y").distribution(eta, row).mean
            tensor([[0.]])
        """

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        """The log density of each row's outcome. By default it is computed from `distribution`.

        Args:
            eta: The linear predictor η, `[..., 1, rows]`.
            row: The rows' values by name, which broadcast against `eta`. `row["y"]` is the outcome.

        Returns:
            log p(y | η) with all its constants, in the shape of `eta`.

        Example:
            >>> import torch
            >>> import torchslice as ts
            >>> eta, row = torch.zeros(1, 1), {"y": torch.ones(1), "scale": torch.ones(1)}
            >>> ts.outcomes.Normal("y").log_likelihood(eta, row)
            tensor([[-1.4189]])
        """
        return self.distribution(eta, row).log_prob(row["y"])

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        """The derivatives of the log likelihood in η. By default they are finite differences.

        They only shape Metropolis-Hastings proposals, so rough values slow the mixing but leave the
        draws exact.

        Args:
            eta: The linear predictor η, `[..., 1, rows]`.
            row: The rows' values by name, which broadcast against `eta`. `row["y"]` is the outcome.

        Returns:
            The first derivative, and minus the second, each in the shape of `eta`. The latter must
            not be negative.

        Example:
            >>> import torch
            >>> import torchslice as ts
            >>> eta, row = torch.zeros(1, 1), {"y": torch.ones(1), "scale": torch.ones(1)}
            >>> ts.outcomes.Normal("y").derivatives(eta, row)
            (tensor([[1.]]), tensor([[1.]]))
        """
        step = _DIFFERENCE_STEP
        below, at, above = (self.log_likelihood(eta + shift, row) for shift in (-step, 0.0, step))
        gradient, curvature = central_differences(below, at, above, step)
        return gradient, curvature.clamp_min(0)

    def _columns(self) -> list[str]:
        """The columns that hold the outcome."""
        return [self.column]

    def _as_sampled(self, schema: Schema) -> "Family":
        """The family that the sampler works with. An option that adds parameters wraps this one in a `Variant`."""
        return self

    def _options_in_words(self) -> list[str]:
        """A sentence for each option that changes what the results mean."""
        sentences = [] if self.feedback else ["The clusters come from the covariates alone, with no feedback."]
        return sentences + ([self.spatial.in_words()] if self.spatial else [])

    def _describe(self, table: Table) -> Schema:
        """What the family learns from the training table, for `_encode` to use on any table.

        A family that standardises its outcome gives `centre` and `unit`: the user's y is centre + unit · y.
        With `linear`, η is on that scale too. `filler` is a valid value that stands in for a missing one.
        """
        filler = table.numbers([self.column]).nanmedian().nan_to_num(1.0)
        return {"filler": float(filler)}

    def _encode(self, schema: Schema, table: Table) -> Tensors:
        """The fields of each row, `[rows]`. `y` is NaN where the outcome is missing."""
        y = table.numbers([self.column])[:, 0]
        trial = on_device(self, y.device).distribution(torch.zeros_like(y), {"y": y.nan_to_num(schema["filler"])})
        if trial.support is not None:
            check_values(table, self.column, y, trial.support.check(y), f"in the support of {type(trial).__name__}")
        return {"y": y}

    def _reference_row(self) -> dict[str, float]:
        """The fields of the row for which a cluster's risk is reported, such as an exposure of 1."""
        return {}

    def _expected(self, eta: Tensor, row: Row) -> Tensor:
        """The value that profiles and predictions report."""
        return self.distribution(eta, row).mean

    def _default_dispersion(self, one: Tensor) -> Distribution:
        """The default prior of the dispersion, with the device and dtype of the tensor `one`."""
        raise NotImplementedError

    def _damp(self, step: Tensor) -> Tensor:
        """Shorten a Newton step for θ so that it does not overshoot the mode."""
        # Under a log link the likelihood's mode lies at exactly log(1 + step). The limits keep that finite.
        return step.clamp(-0.99, 1e4).log1p_() if self._log_link else clip_step(step)

    def _drift(self, schema: Schema, dispersion: Tensor) -> Tensor | float:
        """A function of the dispersion such that the data nearly fix θ + drift. Proposals keep that sum constant."""
        return 0.0


class FamilyHooks:
    """How the rest of the package reaches a family's protected members.

    Those have underscore names so that every plain name is free in a user's own subclass.
    """

    def __init__(self, family: Family) -> None:
        self.dispersion, self.float32_safe = family._dispersion, family._float32_safe
        self.log_link, self.smooth, self.quantity = family._log_link, family._smooth, family._quantity
        self.describe, self.encode = family._describe, family._encode
        self.as_sampled, self.options_in_words = family._as_sampled, family._options_in_words
        self.reference_row, self.expected = family._reference_row, family._expected
        self.default_dispersion, self.damp, self.drift = family._default_dispersion, family._damp, family._drift
        self._family = family

    def columns(self) -> list[str]:
        """The columns that hold the outcome, and then any column of areas."""
        spatial = self._family.spatial
        return self._family._columns() + ([spatial.column] if spatial else [])


@dataclass(frozen=True, eq=False, kw_only=True)
class Variant(Family):
    """A family with further parameters, as the sampler sees it. The data are read and reported as in `base`."""

    base: Family

    def __post_init__(self) -> None:
        vars(self).update(_log_link=self.base._log_link, _quantity=self.base._quantity)

    def _reference_row(self) -> dict[str, float]:
        return self.base._reference_row()

    def _damp(self, step: Tensor) -> Tensor:
        return clip_step(step)


def one_column(what: str, name: object) -> str:
    """The name of a single column, as a plain string."""
    names = column_names(what, name)
    if len(names) != 1:
        raise InputError(f"{what} must be one column's name, not {name!r}.")
    return names[0]


def check_values(table: Table, column: str, values: Tensor, valid: Tensor, rule: str) -> None:
    """Refuse the first value that is neither `valid` nor missing. `rule` completes "Column y must be ..."."""
    wrong = ~valid & ~values.isnan()
    if bool(wrong.any()):
        row = int(wrong.nonzero()[0])
        raise InputError(f"Column {column!r} must be {rule}, but {table.place(row)} has {values[row].item():g}.")


def read_counts(table: Table, column: str) -> Tensor:
    """A column of counts `[rows]`, with NaN where it is missing."""
    values = table.numbers([column])[:, 0]
    check_values(table, column, values, (values >= 0) & (values == values.round()), "a count (0, 1, 2, …)")
    return values


def column_or_number(table: Table, source: str | float, needed: Tensor, what: str) -> Tensor:
    """The values of a column, which the rows in `needed` must have, or one number for every row."""
    if not isinstance(source, str):
        return torch.full((table.rows,), source, dtype=torch.float64, device="cpu")
    values = table.numbers([source])[:, 0]
    if bool((absent := values.isnan() & needed).any()):
        raise InputError(
            f"The {what} {source!r} is missing in {table.place(int(absent.nonzero()[0]))}. "
            "Fill it in, or leave that row's outcome empty as well."
        )
    return values
