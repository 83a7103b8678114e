"""The design matrix of the main effects. It holds the cells as they were observed, and never a drawn one.

Each of its rows is a *term*, which is centred at its training mean:

- A number has one term, in sds, with its wild values bounded.
- Two levels have one term. More have one each, and if they are numbers also one for the trend in their order.
- A column that had missing cells has a term that marks them. A missing cell is at the centre of all other terms.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchslice.covariates.regressors import Regressor
from torchslice.data.scaling import centre_and_scale
from torchslice.data.table import count_levels
from torchslice.data.values import Level
from torchslice.errors import InputError
from torchslice.schema import LevelsSchema, MainEffectsSchema, NumberSchema

MAX_TERMS = 5_000
"""Their curvature is a square matrix, which is decomposed at a cost that is cubic in them."""
_WILD_SDS, _WILD_RATIO = 8.0, 4.0
"""Wild values begin this many robust sds from the median, and this many times as far as the value before them."""
_MIN_ORDINARY_VALUES = 5
"""With fewer distinct values before a gap, nothing says what is ordinary."""
_NORMAL_DECILE_RANGE = 2.563
_MIN_LEVEL_SHARE = 0.001
"""A rarer level has no term of its own, since the prior would all but decide its effect."""
_MIN_TREND_SCALE = math.sqrt(0.5)
"""In steps between levels. Two neighbouring levels then differ under the prior as two with their own terms do."""


def _last_ordinary(distinct: np.ndarray, median: float, sd: float) -> float | None:
    """The last of the ascending values before the wild ones at their upper end, or None if none is wild."""
    distances = distinct[_MIN_ORDINARY_VALUES - 1 :] - median
    gaps = (distances[:-1] > 0) & (distances[1:] > np.maximum(_WILD_SDS * sd, _WILD_RATIO * distances[:-1]))
    return float(distinct[_MIN_ORDINARY_VALUES - 1 + gaps.argmax()]) if gaps.any() else None


def _describe_number(regressor: Regressor) -> NumberSchema:
    values = regressor.values.detach().numpy()
    seen = values[~np.isnan(values)]
    missing, seen = 1 - len(seen) / len(values), seen if len(seen) else np.zeros(1)
    distinct, (first, median, ninth) = np.unique(seen), np.quantile(seen, [0.1, 0.5, 0.9])
    robust = (ninth - first) / _NORMAL_DECILE_RANGE
    below, above = _last_ordinary(-distinct[::-1], -median, robust), _last_ordinary(distinct, median, robust)
    low, high = float(distinct[0]) if below is None else -below, float(distinct[-1]) if above is None else above
    centre, sd, constant = map(float, centre_and_scale(torch.from_numpy(seen.clip(low, high))[:, None]))
    if constant:
        centre, sd, high = low, 0.0, low
    return {
        "name": regressor.name,
        "missing": missing,
        "bounds": [low - sd * (below is None), high + sd * (above is None)],
        "centre": centre,
        "sd": sd,
        "scale": regressor.unit or sd or 1.0,
    }


def _describe_levels(regressor: Regressor) -> LevelsSchema:
    assert regressor.levels is not None
    counts, rows = count_levels(regressor.values, len(regressor.levels)), len(regressor.values)
    return {"name": regressor.name, "missing": 1 - sum(counts) / rows, "levels": regressor.levels, "counts": counts}


def describe_main_effects(columns: list[str], regressors: Sequence[Regressor]) -> MainEffectsSchema | None:
    """None if nothing varies. Where the terms would be too many, the rarest levels go without their own."""
    schema: MainEffectsSchema = {
        "columns": columns,
        "numbers": [_describe_number(each) for each in regressors if each.levels is None],
        "levels": [_describe_levels(each) for each in regressors if each.levels is not None],
        "least_rows": math.ceil(_MIN_LEVEL_SHARE * len(regressors[0].values)),
    }
    counts = np.array([count for each in schema["levels"] if _seen(each).sum() > 2 for count in each["counts"]])
    others = MainDesign(schema | {"least_rows": len(regressors[0].values) + 1}).size
    if (room := MAX_TERMS - others) < 0:
        raise InputError(
            f"The main effects make {others:,} coefficients, past the limit of {MAX_TERMS:,}. "
            "Name fewer columns in main_effects (--main-effects)."
        )
    if (counts >= schema["least_rows"]).sum() > room:
        schema["least_rows"] = int(np.sort(counts)[::-1][room]) + 1
    return schema if MainDesign(schema).variance else None


def _seen(described: LevelsSchema) -> np.ndarray:
    return np.array(described["counts"]) > 0


def _is_marked(described: NumberSchema | LevelsSchema) -> bool:
    return 0 < described["missing"] < 1


def _coding(described: LevelsSchema, least_rows: int) -> np.ndarray:
    """`[terms, levels + 1]`: the terms at each level, and last at a missing cell."""
    counts, levels, seen = np.array(described["counts"]), described["levels"], _seen(described)
    shares, terms = counts / max(counts.sum(), 1), [np.zeros((0, len(levels)))]
    are_numbers = all(isinstance(level, int | float) for level in levels)
    if seen.sum() == 2 or (seen.sum() > 2 and are_numbers):
        values = np.array(levels if are_numbers else range(len(levels)), dtype=float)
        trend = np.interp(values, np.sort(values[seen]), np.arange(seen.sum()))
        trend = (trend - shares @ trend) * (seen | are_numbers)
        terms.append(trend[None] / max(math.sqrt(shares @ trend**2), _MIN_TREND_SCALE))
    if seen.sum() > 2:
        own = np.flatnonzero(counts >= least_rows)
        terms.append(((own[:, None] == np.arange(len(levels))) - shares[own, None]) * seen)
    coding = np.pad(np.concatenate(terms), ((0, 0), (0, 1)))
    marker = (np.arange(len(levels) + 1) == len(levels)) - described["missing"]
    return np.vstack([coding, marker]) if _is_marked(described) else coding


@dataclass(frozen=True)
class Effect:
    """A reported effect, which is `weights` times the coefficients of the `terms`."""

    name: str
    column: str
    level: Level | None
    terms: slice
    weights: np.ndarray
    sd: float
    """Of the column, or of the indicator of the level."""


class MainDesign:
    """The terms are those of the numbers, then their marks of a missing cell, and then each column with levels."""

    def __init__(self, schema: MainEffectsSchema) -> None:
        self.numbers, self.levels = schema["numbers"], schema["levels"]
        self.marked = [index for index, each in enumerate(self.numbers) if _is_marked(each)]
        self.codings = [_coding(each, schema["least_rows"]) for each in self.levels]
        self.size = len(self.numbers) + len(self.marked) + sum(map(len, self.codings))
        self.variance: float = sum(
            (1 - each["missing"]) * ((each["sd"] / each["scale"]) ** 2 + each["missing"]) for each in self.numbers
        ) + sum(
            float((coding**2 @ _shares(each)).sum()) for coding, each in zip(self.codings, self.levels, strict=True)
        )
        """The sum of the terms' variances in the training table."""

    def encode(self, regressors: Sequence[Regressor], dtype: torch.dtype) -> Tensor:
        """`[terms, rows]` on the CPU. Gradients flow back to the numbers."""
        pieces = []
        if self.numbers:
            values = torch.stack([each.values for each in regressors if each.levels is None])
            constants = [[*each["bounds"], each["centre"], each["scale"], each["missing"]] for each in self.numbers]
            low, high, centre, scale, missing = values.new_tensor(constants).T[..., None]
            absent = values.isnan()
            pieces.append(((values.where(~absent, centre).clamp(low, high) - centre) / scale).to(dtype))
            pieces.append((absent[self.marked].double() - missing[self.marked]).to(dtype))
        codes = (each.values for each in regressors if each.levels is not None)
        pieces += [torch.from_numpy(coding).to(dtype)[:, own] for coding, own in zip(self.codings, codes, strict=True)]
        return torch.cat(pieces)

    def effects(self) -> Iterator[Effect]:
        """A slope for each number, and each level against the first. A missing cell is set against the centre."""
        marks = {index: len(self.numbers) + place for place, index in enumerate(self.marked)}
        for index, number in enumerate(self.numbers):
            if number["sd"]:
                name, slope = number["name"], np.array([1 / number["scale"]])
                yield Effect(name, name, None, slice(index, index + 1), slope, number["sd"])
            if index in marks:
                yield _of_missing(number, marks[index])
        start = len(self.numbers) + len(self.marked)
        for described, coding in zip(self.levels, self.codings, strict=True):
            name, terms, shares = described["name"], slice(start, start + len(coding)), _shares(described)
            seen, start = np.flatnonzero(_seen(described)), terms.stop
            for index in seen[1:]:
                level, sd = described["levels"][index], math.sqrt(shares[index] * (1 - shares[index]))
                if (contrast := coding[:, index] - coding[:, seen[0]]).any():
                    yield Effect(f"{name}={level}", name, level, terms, contrast, sd)
            if _is_marked(described):
                yield _of_missing(described, terms.stop - 1)


def _shares(described: LevelsSchema) -> np.ndarray:
    """Of all rows, at each level and last missing."""
    counts, missing = np.array(described["counts"]), described["missing"]
    return np.append((1 - missing) * counts / max(counts.sum(), 1), missing)


def _of_missing(described: NumberSchema | LevelsSchema, term: int) -> Effect:
    name, sd = described["name"], math.sqrt(described["missing"] * (1 - described["missing"]))
    return Effect(f"{name} is missing", name, None, slice(term, term + 1), np.ones(1), sd)
