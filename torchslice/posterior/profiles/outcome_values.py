"""The outcomes of some rows as plain numbers, whatever the family, and their average over any of those rows."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from torchslice.data.table import Table
from torchslice.outcomes.family import Family
from torchslice.schema import OutcomeSchema

Z = 1.96
"""The standard errors on each side of a 95% interval."""

Kind = Literal["binary", "classes", "share", "count", "survival", "quantile", "number"]


def wilson(share: Any, rows: Any, z: float) -> tuple[Any, Any]:
    """The centre and half the width of Wilson's interval, for numbers or Series."""
    pull = z**2 / rows
    half = np.sqrt(np.maximum(pull * share * (1 - share), 0) + pull**2 / 4)
    return (share + pull / 2) / (1 + pull), half / (1 + pull)


@dataclass(frozen=True)
class OutcomeValues:
    """A risk is a sum of `y` over a sum of `per`, which holds any trials, exposures or survival times.

    For a survival time `y` marks the events, and for classes it holds their codes.
    """

    kind: Kind
    y: np.ndarray
    per: np.ndarray
    quantile: float | None = None

    @classmethod
    def of(cls, family: Family, schema: OutcomeSchema, table: Table) -> "OutcomeValues":
        traits = family.family_traits()
        fields = {name: each.detach().cpu().numpy() for name, each in traits.encode(schema, table).items()}
        y, unit = fields["y"], schema.get("unit", 1.0)
        per = fields.get("trials", fields.get("exposure", np.ones_like(y)))
        if traits.survival:
            return cls("survival", np.where(np.isnan(y), np.nan, fields["event"]), unit * np.exp(y))
        if "levels" in schema:
            return cls("classes" if traits.per_level else "binary", y, per)
        y = table.numbers([family.column])[:, 0].detach().numpy()
        if traits.quantile:
            return cls("quantile", y, per, traits.quantile)
        counted = traits.link == "log" and not (y < 0).any()
        return cls("share" if "trials" in fields else "count" if counted else "number", y, per)

    @property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.y) & (self.per > 0)

    @property
    def strata(self) -> np.ndarray:
        """Each row's class, or whether it had the event. It is 0 throughout for other outcomes."""
        has_classes = self.kind in ("binary", "classes", "survival")
        return np.nan_to_num(self.y * has_classes).astype(np.int64)

    def take(self, rows: np.ndarray) -> "OutcomeValues":
        return OutcomeValues(self.kind, self.y[rows], self.per[rows], self.quantile)

    def of_class(self, code: int) -> "OutcomeValues":
        return OutcomeValues("binary", np.where(self.known, self.y == code, np.nan), self.per)

    def average(self, weights: np.ndarray | None = None) -> list[float]:
        """The risk and the ends of its 95% confidence interval, for rows that are all known."""
        weights = np.ones_like(self.y) if weights is None else weights
        rows = weights.sum() ** 2 / np.square(weights).sum()
        if self.quantile:
            reach = Z * np.sqrt(self.quantile * (1 - self.quantile) / rows) * np.array([0, -1, 1])
            shares = (self.quantile + reach).clip(0, 1)
            return np.quantile(self.y, shares, weights=weights, method="inverted_cdf").tolist()
        total = weights @ self.per
        mean = float(weights @ self.y / total)
        if self.kind == "binary":
            centre, reach = wilson(mean, rows, Z)
            return [mean, min(float(centre - reach), mean), max(float(centre + reach), mean)]
        half = Z * float(np.linalg.norm(weights * (self.y - mean * self.per)) / total)
        return [mean, mean - half if self.kind == "number" else max(mean - half, 0.0), mean + half]
