"""What an outcome family is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchslice.covariates.base import column_names
from torchslice.data.table import Table
from torchslice.errors import InputError
from torchslice.factor import Schema
from torchslice.numerics.differences import central_differences
from torchslice.numerics.groups import Tensors
from torchslice.numerics.newton import clip_step
from torchslice.numerics.priors import Prior, check_prior

Row = Mapping[str, Tensor]
"""`y` and whatever else a family reads of a row, as tensors that broadcast against `eta`."""


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """The distribution of the outcome `column` given its linear predictor `eta`.

    `theta` and `beta` are priors in the data's own units, or numbers that fix the values. Left out,
    each is t₇(0, 2.5) on standardised values. A family of one's own needs only `distribution`;
    writing `log_likelihood` and `derivatives` as well makes it faster.
    """

    column: str
    _: KW_ONLY
    fixed_effects: str | Sequence[str] = ()
    theta: Prior | None = None
    beta: Prior | None = None

    _dispersion: ClassVar[str | None] = None
    """The field that holds the prior of a positive parameter that all clusters share."""
    _float32_safe: ClassVar[bool] = False
    """A row tells little, so its log likelihood is small: float32 is enough, and launches can wait."""
    _log_link: ClassVar[bool] = False
    """The log likelihood is aη - b exp(η), and the mean is a power of exp(η)."""
    _quantity: ClassVar[str] = "mean"
    """What `_expected` is, in words."""

    def __post_init__(self) -> None:
        names = column_names("The outcome", self.column)
        if len(names) != 1:
            raise InputError(f"The outcome must be one column's name, not {self.column!r}.")
        object.__setattr__(self, "column", names[0])
        object.__setattr__(self, "fixed_effects", column_names("fixed_effects", self.fixed_effects))
        for name in ("theta", "beta"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_prior(name, getattr(self, name), scalar=False))
        if self._dispersion and getattr(self, self._dispersion) is not None:
            object.__setattr__(
                self, self._dispersion, check_prior(self._dispersion, getattr(self, self._dispersion), low=0)
            )

    @abstractmethod
    def distribution(self, eta: Tensor, row: Row) -> Distribution:
        """The distribution of `row["y"]`."""

    def log_likelihood(self, eta: Tensor, row: Row) -> Tensor:
        """log p(y | eta), constants included."""
        return self.distribution(eta, row).log_prob(row["y"])

    def derivatives(self, eta: Tensor, row: Row) -> tuple[Tensor, Tensor]:
        """The first derivative in `eta`, and minus the second, which must not be negative.

        They shape proposals only, so rough values cost speed and never exactness.
        """
        step = 1e-3
        below, at, above = (self.log_likelihood(eta + shift, row) for shift in (-step, 0.0, step))
        gradient, curvature = central_differences(below, at, above, step)
        return gradient, curvature.clamp_min(0)

    def _columns(self) -> list[str]:
        """The columns that hold the outcome."""
        return [self.column]

    def _describe(self, table: Table) -> Schema:
        """What encoding needs. The user's y is `centre` + `unit` · y, and so is η if `linear`."""
        filler = table.numbers([self.column]).nanmedian().nan_to_num(1.0)
        return {"filler": float(filler)}

    def _encode(self, schema: Schema, table: Table) -> Tensors:
        """The fields of each row, `[rows]`. `y` is NaN where the outcome is missing."""
        y = table.numbers([self.column])[:, 0]
        trial = self.distribution(torch.zeros_like(y), {"y": y.nan_to_num(schema["filler"])})
        if trial.support is not None:
            check_values(table, self.column, y, trial.support.check(y), f"in the support of {type(trial).__name__}")
        return {"y": y}

    def _reference_row(self) -> dict[str, float]:
        """The fields of a row of which nothing is known."""
        return {}

    def _expected(self, eta: Tensor, row: Row) -> Tensor:
        return self.distribution(eta, row).mean

    def _default_dispersion(self, one: Tensor) -> Distribution:
        """`one` carries the device and dtype."""
        raise NotImplementedError

    def _damp(self, step: Tensor) -> Tensor:
        """A Newton step for θ that does not overshoot."""
        # Under a log link, this turns the Newton step into the exact way to the mode.
        return step.clamp(-0.99, 1e4).log1p_() if self._log_link else clip_step(step)

    def _drift(self, schema: Schema, dispersion: Tensor) -> Tensor | float:
        """Where the data hold θ + drift nearly fixed as the dispersion moves."""
        return 0.0


class FamilyHooks:
    """How the rest of the package reaches a family's protected members.

    Those have underscore names so that every plain name is free in a user's own subclass.
    """

    def __init__(self, family: Family) -> None:
        self.dispersion, self.float32_safe = family._dispersion, family._float32_safe
        self.log_link, self.quantity = family._log_link, family._quantity
        self.columns, self.describe, self.encode = family._columns, family._describe, family._encode
        self.reference_row, self.expected = family._reference_row, family._expected
        self.default_dispersion, self.damp, self.drift = family._default_dispersion, family._damp, family._drift


def check_values(table: Table, column: str, values: Tensor, valid: Tensor, rule: str) -> None:
    wrong = ~valid & ~values.isnan()
    if bool(wrong.any()):
        row = int(wrong.nonzero()[0])
        raise InputError(f"Column {column!r} must be {rule}, but {table.place(row)} has {values[row].item():g}.")


def read_counts(table: Table, column: str) -> Tensor:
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
