"""One column, as its distinct values and each row's index into them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchslice.data.values import Level, as_level, level_key, parse_number, tidy


@dataclass(frozen=True)
class Column:
    codes: np.ndarray
    """Each row's index into `values`, or -1 where it is missing."""
    values: list[Level]
    """The distinct values. Two entries may be equal, because they are tidied after they are told apart."""
    declared: bool = False
    """The values are a pandas categorical's categories: all are levels, in this order."""
    ambiguous: str | None = None
    """A value such as 1,234, if it is a number under either decimal mark and nothing tells which is meant."""

    @classmethod
    def of(cls, cells: pd.Series, missing: frozenset[Level], decimal: str | None) -> "Column":
        if isinstance(cells.dtype, pd.CategoricalDtype):
            return cls(cells.cat.codes.to_numpy(), [as_level(value) for value in cells.cat.categories], declared=True)
        codes, distinct = pd.factorize(cells)
        raw = [tidy(value) if isinstance(value, str) else value for value in np.asarray(distinct)]
        kept = [index for index, value in enumerate(raw) if as_level(value) not in missing]
        renumber = np.full(len(raw) + 1, -1, dtype=np.min_scalar_type(-len(raw) - 1))
        renumber[kept] = np.arange(len(kept))
        values, ambiguous = read_numbers([raw[index] for index in kept], decimal)
        return cls(renumber[codes], values, ambiguous=ambiguous)

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes[self.codes >= 0], minlength=len(self.values))

    def spellings(self) -> list[list[Level]]:
        """The levels in order, each as its spellings with the commonest first."""
        if self.declared:
            return [[value] for value in dict.fromkeys(self.values)]
        tally: dict[tuple[int, float, str], dict[Level, int]] = {}
        for value, count in zip(self.values, self.counts(), strict=True):
            if count:
                ways = tally.setdefault(level_key(value), {})
                ways[value] = ways.get(value, 0) + count
        return [sorted(ways, key=lambda way: (-ways[way], str(way))) for _, ways in sorted(tally.items())]


def read_numbers(raw: Sequence[object], decimal: str | None) -> tuple[list[Level], str | None]:
    """Read the text cells as numbers under the one decimal mark that fits the column best.

    Returns the values, and an example of an ambiguous number if the mark cannot be decided.
    """
    texts = [value for value in raw if isinstance(value, str)]
    readings = {mark: {text: parse_number(text, mark) for text in texts} for mark in ".,"}
    failures = {mark: sum(number is None for number in numbers.values()) for mark, numbers in readings.items()}
    mark = min(".,", key=lambda mark: (failures[mark], mark != decimal))
    if failures[mark] > len(raw) / 2:  # a column of text, in which "1,2" is no number
        return [as_level(value) for value in raw], None
    if decimal is None and failures["."] == failures[","]:
        unclear = next((text for text in texts if readings["."][text] != readings[","][text]), None)
        if unclear is not None and not failures[mark]:
            return [value if isinstance(value, str) else as_level(value) for value in raw], unclear
    numbers = readings[mark]
    # Long integers are identifiers or codes, which a float would round into one another.
    plain = (
        value if not isinstance(value, str) or value.isdigit() or numbers[value] is None else numbers[value]
        for value in raw
    )
    return [as_level(value) for value in plain], None
