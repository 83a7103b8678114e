"""Dates and durations that are written as text.

In a date such as `01/02/2021`, the order of day and month is taken from the column's other dates, or for new rows from
the training table. Dates with points have the day first.
"""

import datetime
import re
from typing import NamedTuple

import pandas as pd

DAY = pd.Timedelta(days=1)
MILLISECONDS_A_DAY = 86_400_000
"""Times are told apart to the millisecond, which is all that a spreadsheet or a Stata file holds."""
DAY_FIRST, MONTH_FIRST = "day first", "month first"
DAYS_A_YEAR = 365.25
EPOCH = datetime.datetime(1970, 1, 1)
UNCLEAR_YEARS = range(40, 69)
"""Years of two digits that could be a birth in the 1900s or a date to come. Lower ones are 20xx, and higher 19xx."""

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: month for month, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)}
_CLOCK = (
    r"(?:(?:T|,? |:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[AP]M)?"
    r" ?(?:Z|UTC|(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        rf"(?P<first>\d\d?)(?P<mark>[-/])(?P<next>\d\d?)(?P=mark){_YEAR}",
        rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?{_YEAR}",  # where dates have points, the day comes first
        rf"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- /]?(?P<month>[a-z]{{3,9}})\.?,?[- /]?{_YEAR}",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{4})",
        r"(?P<year>\d{4})-(?P<month>\d\d)",
    )
]
_DURATION = re.compile(r"(?:(-?\d+) days?,? \+?|(-))?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)", re.ASCII)


class Date(NamedTuple):
    """A date in days since 1970, under each order of day and month. It is None under an order that is impossible."""

    day_first: float | None
    month_first: float | None
    short_year: int | None
    """The year, if it is written with two digits."""

    def in_order(self, order: str) -> float | None:
        """The days under this order of day and month, or under the other if this one is impossible."""
        first, other = (self.month_first, self.day_first) if order == MONTH_FIRST else self[:2]
        return other if first is None else first


def parse_date(text: str) -> Date | None:
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if match is None:
        return None
    parts = match.groupdict()
    year, short_year = int(parts["year"]), None
    if len(parts["year"]) == 2:
        year, short_year = year + (2000 if year < UNCLEAR_YEARS.stop else 1900), year
    if "first" in parts:
        first, second = int(parts["first"]), int(parts["next"])
        readings = _days(year, second, first, parts), _days(year, first, second, parts)
    else:
        month = int(parts["month"]) if parts["month"].isdigit() else _MONTHS.get(parts["month"].lower(), 0)
        days = _days(year, month, int(parts.get("day", 1)), parts)
        readings = days, days
    return None if readings == (None, None) else Date(*readings, short_year)


def is_season(text: str) -> bool:
    """Whether `text` may name two years, as `2011-12` does, rather than a month."""
    match = re.fullmatch(r"\d\d(\d\d)-(\d\d)", text)
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2])


def _days(year: int, month: int, day: int, clock: dict[str, str]) -> float | None:
    hour = int(clock["hour"] or 0)
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].upper() == "PM")
    offset = 60 * int(clock["zone_hours"] or 0) + int(clock["zone_minutes"] or 0)
    try:
        moment = datetime.datetime(year, month, day, hour, int(clock["minute"] or 0))
    except ValueError:
        return None
    seconds = float(clock["second"] or 0) - 60 * (-offset if clock["sign"] == "-" else offset)
    return ((moment - EPOCH).total_seconds() + seconds) / DAY.total_seconds()


def parse_duration(text: str) -> float | None:
    """The days in `8 days 06:00:00` or `36:00:00`, as pandas, Python and spreadsheets write durations."""
    match = _DURATION.fullmatch(text)
    if match is None:
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in match.group(1, 3, 4, 5))
    return (-1 if match[2] else 1) * (((24 * days + hours) * 60 + minutes) * 60 + seconds) / DAY.total_seconds()
