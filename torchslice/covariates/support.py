"""The values that a continuous column can take: its rounding step and its ends. Simulated cells are moved onto them.

This applies to a continuous outcome, and to a covariate with a logarithm, a resolution or a learned prior. Any other
covariate is simply normal.
"""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace

import numpy as np

from torchslice.covariates.inspection import Inspection
from torchslice.schema import BlockSchema

_MIN_ROWS = 20
"""Fewer rows may all be positive, or all whole, by chance."""
_MIN_ROWS_AT_AN_END = 5
"""So many rows at the least or the greatest value make it a floor or a ceiling, as on a five-point scale."""
_DECIMAL_STEPS = (1.0, 0.1, 0.01, 0.001)
_TOLERANCE = 1e-3
"""In steps. It allows for decimals that were stored as float32."""


@dataclass(frozen=True)
class Support:
    """Values are `origin` plus a multiple of any `step`. One that reaches an edge becomes the value of that end."""

    step: float = 0.0
    origin: float = 0.0
    lower_edge: float = -math.inf
    lowest: float = -math.inf
    upper_edge: float = math.inf
    highest: float = math.inf

    def nearest(self, values: np.ndarray) -> np.ndarray:
        if self.step:
            values = self.origin + self.step * np.round((values - self.origin) / self.step)
            values = values.round(9 - math.floor(math.log10(self.step)))  # 0.3, and not 0.30000000000000004
        values = np.where(values <= self.lower_edge, self.lowest, values)
        return np.where(values >= self.upper_edge, self.highest, values) + 0.0  # which turns -0 into 0

    def clip(self, means: np.ndarray) -> np.ndarray:
        """A mean lies between the ends, but need not be on the step."""
        return means.clip(min(self.lower_edge, self.lowest), self.highest)


def _is_on_step(values: np.ndarray, step: float, origin: float) -> bool:
    steps = (values - origin) / step
    return bool(np.abs(steps - steps.round()).max() < _TOLERANCE)


def _rounding(values: np.ndarray, resolution: float | None, decimals: bool) -> Support:
    """The `resolution` if the distinct `values` lie on it, and otherwise their last decimal place."""
    trials = [(resolution, 0.0), (resolution, float(values[0]))] if resolution else []
    trials += [(step, 0.0) for step in _DECIMAL_STEPS if decimals and step < 2 * np.diff(values).min()]
    return next((Support(*trial) for trial in trials if _is_on_step(values, *trial)), Support())


def find_support(column: Inspection, resolution: float | None = None, logged: bool = False) -> Support:
    """The support that the values suggest. With under two distinct ones, they suggest none."""
    if len(column.values) < 2:
        return Support()
    values, counts, enough = column.values, column.counts, column.rows >= _MIN_ROWS
    support = _rounding(values, resolution, enough)
    if resolution not in (None, support.step, column.step) and not logged:
        return Support()  # a resolution that the values contradict asks for smoothing
    least, greatest = column.extremes
    if least == values[0] and counts[0] >= _MIN_ROWS_AT_AN_END:
        support = replace(support, lower_edge=float(values[:2].mean()), lowest=least)
    elif least >= 0 and (enough or logged):
        support = replace(support, lower_edge=0.0, lowest=least)
    if greatest == values[-1] and counts[-1] >= _MIN_ROWS_AT_AN_END:
        support = replace(support, upper_edge=float(values[-2:].mean()), highest=greatest)
    elif enough and least >= 0 and greatest <= 1:  # a proportion
        support = replace(support, upper_edge=1.0, highest=greatest)
    return support


def describe_supports(schema: BlockSchema, inspections: Mapping[str, Inspection], learned: bool) -> None:
    steps, logs = schema.get("resolutions", {}), schema.get("logs", {})
    for name, column in inspections.items():
        if learned or name in steps or name in logs:
            schema.setdefault("supports", {})[name] = list(astuple(find_support(column, steps.get(name), name in logs)))


def supports_of(schema: BlockSchema) -> dict[str, Support]:
    """By column of a block. An older stored run has no record of them, but knows the ends of most columns."""
    if "supports" in schema:
        return {name: Support(*fields) for name, fields in schema["supports"].items()}
    steps, supports = schema.get("resolutions", {}), {}
    for name in steps | schema.get("logs", {}):
        if known := schema.get("ranges", {}).get(name) or schema.get("histograms", {}).get(name, {}).get("edges"):
            support = _rounding(np.array([known[0], known[-1]]), steps.get(name), decimals=False)
            supports[name] = replace(support, lower_edge=0.0, lowest=known[0]) if known[0] >= 0 else support
    return supports
