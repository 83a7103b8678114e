"""Finding the level of a cell that is not spelled as any level is: the same date or amount, or else the nearest."""

from collections.abc import Sequence

import numpy as np

from torchslice.data import dates
from torchslice.data.quantities import Quantity, in_years
from torchslice.data.units import split_unit
from torchslice.data.values import Level, parse_number


def positions(levels: Sequence[Level | None], quantity: Quantity | None) -> np.ndarray:
    """Each level as a number on the scale of `quantity`, or as a plain number without one. NaN if it is neither."""
    return np.array([_position(level, quantity) for level in levels], dtype=np.float64)


def _position(level: Level | None, quantity: Quantity | None) -> float | None:
    if level is None or isinstance(level, bool):
        return None
    if not isinstance(level, str):
        return None if quantity and quantity.is_date else level
    if quantity is None:
        return None
    if quantity.is_date:
        days = (date := dates.parse_date(level)) and date.in_order(quantity.order)
        return None if days is None else in_years(days)
    if quantity.is_time:
        return dates.parse_duration(level)
    number, unit = split_unit(level) or ("", None)
    return parse_number(number, ".") if unit == quantity.unit else None


def nearest(numbers: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each number, the index of the nearest entry of `scale` and the distance to it, which is NaN if none."""
    order = np.argsort(scale)[: max(int(np.isfinite(scale).sum()), 1)]
    ranked = scale[order]
    index = order[np.searchsorted((ranked[1:] + ranked[:-1]) / 2, numbers)]
    return index, np.abs(numbers - scale[index])


def has_nearest(numbers: np.ndarray, scale: np.ndarray, ordered: bool) -> np.ndarray:
    """Which numbers the nearest level may stand for.

    Between the levels, it may only if they are known to be `ordered` or are mostly evenly spaced, as counts are.
    Uneven numbers are likely to be codes, whose neighbours have nothing in common.
    """
    if len(scale) < 2 or not np.isfinite(scale).all():
        return np.zeros(len(numbers), dtype=bool)
    gaps = np.diff(np.sort(scale))
    even = 2 * np.isclose(gaps, gaps.min()).sum() > len(gaps)
    return np.isfinite(numbers) & (ordered | even | (numbers < scale.min()) | (numbers > scale.max()))
