"""What one cell means: a number, a level, or nothing."""

import math
import re
import unicodedata
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

Level = bool | int | float | str
MISSING = ("", "NA", "NaN", "N/A", ".", "nan", "n/a", "#N/A", "<NA>")
SPREADSHEET_ERRORS = frozenset(
    {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!"}
    | {"#WERT!", "#BEZUG!", "#ZAHL!", "#NV", "#VALEUR!", "#NOMBRE!", "#¡DIV/0!", "#¡VALOR!", "#¡REF!", "#N/D"}
)
"""What a spreadsheet writes for a formula that failed, in English, German, French and Spanish. All mean missing."""

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '’])(\d{{2,3}}\1)*\d{{3}}([{mark}]\d*)?", re.ASCII)
    for mark, other in (".,", ",.")
}


def tidy(text: str) -> str:
    """`text` in one Unicode form, with each run of white space as one space and none at the ends."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").split())


def parse_number(text: str, decimal: str) -> float | None:
    """The number that tidy `text` spells with this decimal mark, thousands separators allowed."""
    text = text.replace("\u2212", "-")
    if grouped := _GROUPED[decimal].fullmatch(text):
        text = text.replace(grouped[1], "")
    elif decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def has_leading_zero(text: str) -> bool:
    """Whether `text` is digits such as `02134`, which are a code: no number is written so."""
    return len(text) > 1 and text[0] == "0" and text.isascii() and text.isdigit()


def needed_decimal(cells: Collection[str]) -> str | None:
    """The decimal mark that most cells need in order to be numbers, or None if no cell needs either."""
    readable = {mark: {cell for cell in cells if parse_number(cell, mark) is not None} for mark in ".,"}
    points, commas = readable["."] - readable[","], readable[","] - readable["."]
    if not points and not commas:
        return None
    return "." if len(points) >= len(commas) else ","


def as_level(value: Any) -> Level:
    """A plain Python value, in which `1`, `1.0` and `"1.0"` are the same."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, np.float32 | np.float16):
        value = float(str(value))
    if not isinstance(value, Real):
        text = tidy(str(value))
        if text.casefold() in ("true", "false"):
            return text.casefold() == "true"
        if not _PLAIN.fullmatch(text) or len(text) > 300:
            return text
        value = int(text) if text.lstrip("+-").isdigit() else float(text)
        if isinstance(value, int) or not math.isfinite(value):
            return value if isinstance(value, int) else text
    number = float(value)
    return int(number) if number.is_integer() else number


def level_key(level: Level) -> tuple[int, float, str]:
    """A key that is equal for all spellings of one level, and sorts numbers before text."""
    if isinstance(level, str) and _PLAIN.fullmatch(level):  # a code such as 01 also answers to its number
        level = as_level(level)
    return (1, 0, level.casefold()) if isinstance(level, str) else (0, level, "")
