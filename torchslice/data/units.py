"""Recognising units of measurement, and numbers that are typed with one."""

import re

_CURRENCY = r"(?:US|[ACR])?\$|[€£¥₹]|USD|EUR|GBP|CHF"
_SIMPLE = (
    r"[kcdmµμunp]?(?:m|g|l|L|s|mol|Hz|Pa|J|W|V|Eq|IU)|U|kcal|cal|mmHg|bpm|ppm|ppb|dB|cc|lbs?|oz|ft|in|mi|mph|ha|"
    r"h|d|y|°[CF]?|%|‰|(?i:kg|cm|(?:sec|second|min|minute|hr|hour|day|wk|week|mo|month|yr|year|gram|met(?:er|re)|"
    r"lit(?:er|re)|mile|pound|dollar|euro|degree|point|count|unit|cell|beat)s?|inch(?:es)?|percent)"
)
_POWER = rf"(?:{_SIMPLE}|{_CURRENCY})(?:\^?[23]|[²³])?"
_UNIT = re.compile(rf"{_POWER}(?:/{_POWER})*")
_NUMBER = r"\d(?:[\d.,'’ ]*\d)?(?:[eE][+-]?\d+)?|[.,]\d+"
_SUFFIXED = re.compile(rf"([+−-]?(?:{_NUMBER})) ?((?:[^\W\d_]|[%‰°$€£¥₹])[\w%°/^$]*)?")
_PREFIXED = re.compile(rf"([+−-]?)({_CURRENCY}) ?([+−-]?(?:{_NUMBER}))")
_BRACKETED = re.compile(rf"((?:{_CURRENCY})?) ?\( ?([^()]+?) ?\)( ?(?:%|{_CURRENCY})|)")
_TRAILING_MINUS = re.compile(rf"({_NUMBER})[−-]")
_SINGULAR = re.compile(r"second|minute|hour|day|week|month|year|yr|hr|lb|mile|point|unit", re.IGNORECASE)


def is_unit(text: str) -> bool:
    """Whether `text` is a common unit, such as `mm`, `%`, `$` or `kg/m2`."""
    return bool(_UNIT.fullmatch(text))


def split_unit(text: str) -> tuple[str, str] | None:
    """The number and the word or sign beside it, which is empty for a bare number. None if `text` is neither."""
    if match := _BRACKETED.fullmatch(text):  # an accountant's negative number
        parts = split_unit("".join(match.groups()))
        return (f"-{parts[0]}", parts[1]) if parts and parts[0][0] not in "+−-" else None
    if match := _TRAILING_MINUS.fullmatch(text):
        return f"-{match[1]}", ""
    if match := _PREFIXED.fullmatch(text):
        return match[1] + match[3], match[2]
    if match := _SUFFIXED.fullmatch(text):
        unit = match[2] or ""
        return match[1], f"{unit}s" if _SINGULAR.fullmatch(unit) else unit  # "1 day" goes with "2 days"
    return None
