"""One column, as its distinct values and each row's index into them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchslice.data.values import Level, as_level, has_leading_zero, level_key, parse_number, tidy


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
    texts: Sequence[str | None] = ()
    """Each of `values` as it is written, or None if it is not text."""
    coded: bool = False
    """Whether the numbers are codes, such as `02134`. Their levels are then their text."""

    @classmethod
    def of(cls, cells: pd.Series, missing: frozenset[Level], decimal: str | None) -> "Column":
        if isinstance(cells.dtype, pd.CategoricalDtype):
            values, texts = [as_level(value) for value in cells.cat.categories], _texts(cells.cat.categories)
            coded = _any_leading_zero(texts) or (all(texts) and len(set(values)) < len(set(texts)))  # 1.1 and 1.10
            return cls(cells.cat.codes.to_numpy(), values, declared=True, texts=texts, coded=coded)
        # Given a Series of objects, some versions of pandas turn its dates and durations into NumPy's.
        codes, distinct = pd.factorize(cells.to_numpy() if cells.dtype == object else cells)
        raw = [tidy(value) if isinstance(value, str) else value for value in np.asarray(distinct)]
        kept = [index for index, value in enumerate(raw) if as_level(value) not in missing]
        renumber = np.full(len(raw) + 1, -1, dtype=np.min_scalar_type(-len(raw) - 1))
        renumber[kept] = np.arange(len(kept))
        raw = [raw[index] for index in kept]
        values, ambiguous = read_numbers(raw, decimal)
        texts = [value if isinstance(value, str) else None for value in raw]
        return cls(renumber[codes], values, ambiguous=ambiguous, texts=texts, coded=_any_leading_zero(texts))

    def labels(self) -> list[Level]:
        """Each of `values` as a level."""
        if not self.coded:
            return self.values
        return [text or str(value) for text, value in zip(self.texts, self.values, strict=True)]

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes[self.codes >= 0], minlength=len(self.values))

    def spellings(self) -> list[list[Level]]:
        """The levels in order, each as its spellings with the commonest first."""
        if self.declared:
            return [[label] for label in dict.fromkeys(self.labels())]
        tally: dict[tuple[tuple[int, float, str], str], dict[Level, int]] = {}
        for label, count in zip(self.labels(), self.counts(), strict=True):
            if count:
                ways = tally.setdefault((level_key(label), str(label).casefold() if self.coded else ""), {})
                ways[label] = ways.get(label, 0) + count
        return [sorted(ways, key=lambda way: (-ways[way], str(way))) for _, ways in sorted(tally.items())]

    def merged_numbers(self) -> list[list[str]]:
        """The texts that differ but are one level because they are one number, as `1.1` and `1.10` are."""
        ways: dict[Level, set[str]] = {}
        for text, label in zip(self.texts, self.labels(), strict=False):
            if text and not isinstance(label, str | bool):
                ways.setdefault(label, set()).add(text)
        return [sorted(texts) for texts in ways.values() if len(texts) > 1]


def _texts(values: Iterable[object]) -> list[str | None]:
    return [tidy(value) if isinstance(value, str) else None for value in values]


def _any_leading_zero(texts: Sequence[str | None]) -> bool:
    return any(text and has_leading_zero(text) for text in texts)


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
