"""The base class of the outcome families, and the checks of their columns that they share."""

import inspect
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchslice.covariates.base import column_names
from torchslice.covariates.priors import is_learned
from torchslice.covariates.user_tensors import on_device
from torchslice.data.table import Table
from torchslice.errors import InputError, some, true_or_false
from torchslice.numerics.differences import central_differences
from torchslice.numerics.groups import Tensors
from torchslice.numerics.priors import Prior, check_prior
from torchslice.outcomes.spatial.car import CAR
from torchslice.outcomes.traits import Row, Traits
from torchslice.schema import OutcomeSchema

_DIFFERENCE_STEP = 1e-3
"""Small beside the scale on which η matters, and large enough for a second difference to keep nine digits."""


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """The base class of the outcome families, and of a family of your own.

    A row in cluster k with fixed effects w has the linear predictor η = θₖ + βᵀw. A family gives the
    distribution of the outcome given η. A subclass needs only `distribution`, and runs faster if it
    also writes `log_likelihood` and `derivatives`. It states its link, risk and any dispersion in
    `family_traits`. Tensors that it keeps as attributes are moved to the device of the computation.

    Any continuous prior works, a bounded one too, and for β a multivariate one. The default priors act on standardised
    values, but indicators and exposures are not rescaled: give exposures in units in which the rate is not tiny.

    With main effects, a number has one slope, for the column as observed and before any `transform`. Each level that
    holds a thousandth of the rows has an indicator, and levels that are numbers also have a trend. Missing cells have
    an indicator too. A wild number counts as the last ordinary one, and a new number as at most one sd outside the
    training range. A cluster's risk is then the mean over its rows, with their own covariates. New rows need the
    columns that have main effects, though their cells may be missing.

    Args:
        column: The name of the outcome's column.
        fixed_effects: Columns whose effects β are the same in every cluster. They are centred, and
            text is coded against its first level.
        theta: The prior of each cluster's intercept θ, or a number that fixes it. The default is
            t₇(0, 2.5). With `"learned"`, the intercepts' centre and spread are learned, so that a small
            cluster's risk is shrunk towards the others'.
        beta: The prior of the coefficients β for one unit of each effect, or a number that fixes
            them. The default is t₇(0, 2.5) on standardised effects.
        feedback: Whether the outcome helps to form the clusters. With False they come from the
            covariates alone, and θ and β are drawn given each partition. That draw is approximate: it
            ends a finite inner chain, and the verdict says if that chain often failed its checks.
        spatial: A `ts.CAR`, which adds the effect of each row's area to η.
        main_effects: Covariates x that also add γᵀx to η, as names or globs, or True for all. The
            scale of γ's prior is learned. `Posterior.main_effects` gives the effects.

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
    theta: Prior | Literal["learned"] | None = None
    beta: Prior | None = None
    feedback: bool = True
    spatial: CAR | None = None
    main_effects: bool | str | Sequence[str] | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        """Replace a docstring's line `<inherited>` by the entries of the bases' Args that it does not give itself."""
        super().__init_subclass__(**options)
        if "<inherited>" in (text := inspect.cleandoc(cls.__doc__ or "")):
            of_bases = "\n".join(inspect.cleandoc(base.__doc__ or "") for base in reversed(cls.__mro__[1:]))
            entries = re.findall(r"^(    (\w+): .*\n(?:        .*\n)*)", of_bases + "\n", re.MULTILINE)
            inherited = "".join(entry for entry, name in entries if f"\n    {name}: " not in text)
            cls.__doc__ = text.replace("    <inherited>\n", inherited)

    def __post_init__(self) -> None:
        object.__setattr__(self, "column", one_column("The outcome", self.column))
        object.__setattr__(self, "fixed_effects", column_names("fixed_effects", self.fixed_effects))
        true_or_false("feedback", self.feedback)
        if not isinstance(self.spatial, CAR | None):
            raise InputError(f"spatial must be a ts.CAR(column, neighbours), not {self.spatial!r:.60}.")
        if not isinstance(self.main_effects, bool | None):
            object.__setattr__(self, "main_effects", column_names("main_effects", self.main_effects))
        if isinstance(self.theta, str) and not is_learned(self.theta):
            raise InputError(f"theta must be 'learned', a number or a Pyro distribution, not {self.theta!r}.")
        for name in ("beta",) if is_learned(self.theta) else ("theta", "beta"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_prior(name, getattr(self, name), scalar=False))
        if (dispersion := self.family_traits().dispersion) and getattr(self, dispersion, None) is not None:
            object.__setattr__(self, dispersion, check_prior(dispersion, getattr(self, dispersion), low=0))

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

    def family_traits(self) -> Traits:
        """The family's link, risk, dispersion and data. A subclass changes those of its base with `replace`.

        They are one object so that plain names, such as `link`, stay free in a subclass.

        Returns:
            The traits, which the sampler and every result read.

        Example:
            >>> from dataclasses import replace
            >>> import pyro.distributions as dist
            >>> import torchslice as ts
            >>> class Robust(ts.outcomes.Family):
            ...     def family_traits(self):
            ...         return replace(super().family_traits(), link="identity", dispersion="scale")
            ...     def distribution(self, eta, row):
            ...         return dist.StudentT(4.0, eta, row["scale"])
            >>> ts.fit(ts.Model(outcome=Robust("y")), {"y": [0.2, 5.1, 4.8]}, warmup=5, draws=10).trace["scale"].shape
            torch.Size([4, 10])
        """
        notes = [] if self.feedback else ["The clusters come from the covariates alone, with no feedback."]
        notes += [self.spatial.in_words()] if self.spatial else []
        notes += ["The centre and the spread of the clusters' intercepts are learned."] * is_learned(self.theta)
        if self.main_effects:
            which = "every covariate" if self.main_effects is True else some(list(self.main_effects))
            notes.append(
                f"Main effects, which act alike in all clusters: {which}."
                + " The fixed effects are adjusted for them." * bool(self.fixed_effects)
            )
        return Traits(risk=self._expected, describe=self._describe, encode=self._encode, notes=tuple(notes))

    def _describe(self, table: Table) -> OutcomeSchema:
        filler = table.numbers([self.column]).nanmedian().nan_to_num(1.0)
        return {"filler": float(filler)}

    def _encode(self, schema: OutcomeSchema, table: Table) -> Tensors:
        y = table.numbers([self.column])[:, 0]
        row = trial_row(self, y.nan_to_num(schema["filler"]))
        trial = on_device(self, y.device).distribution(torch.zeros_like(y), row)
        if trial.support is not None:
            check_values(table, self.column, y, trial.support.check(y), f"in the support of {type(trial).__name__}")
        return {"y": y}

    def _expected(self, eta: Tensor, row: Row) -> Tensor:
        return self.distribution(eta, row).mean


def trial_row(family: Family, y: Tensor, dispersion: float = 1.0) -> Tensors:
    """Fields with which to try the family out: the outcomes `y`, its reference row, and any `dispersion`."""
    traits = family.family_traits()
    numbers = {**traits.reference_row} | ({traits.dispersion: dispersion} if traits.dispersion else {})
    return {name: torch.full_like(y, number) for name, number in numbers.items()} | {"y": y}


def outcome_columns(family: Family) -> list[str]:
    """The columns that hold the outcome, and then any column of areas."""
    return [family.column, *family.family_traits().companions, *([family.spatial.column] if family.spatial else [])]


@dataclass(frozen=True, eq=False, kw_only=True)
class Variant(Family):
    """A family with further parameters, as the sampler sees it. The data are read and reported as in `base`."""

    base: Family

    def __post_init__(self) -> None:
        """The base has been checked."""

    def family_traits(self) -> Traits:
        base, kept = self.base.family_traits(), ("link", "risk_name", "reference_row", "survival", "mixture_quantile")
        return replace(super().family_traits(), **{name: getattr(base, name) for name in kept})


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
