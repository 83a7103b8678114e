"""Dates and durations that Stata, SPSS, SAS and R store as numbers. Only a column's format tells what they count."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

_DAY = 86_400
_LONGEST = 10_000 * 366 * _DAY
"""No date or duration lies more seconds than this from its origin."""


class Serial(NamedTuple):
    origin: str | None
    """The date that zero stands for. A duration has none."""
    seconds: float = 0
    """The length of one step."""
    per_year: int = 0
    """The steps in a year, if they are weeks, months, quarters or halves."""


_1960 = "1960-01-01"
_SAS_DATES = (
    r"(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|DATE|DAY|DOWNAME|JULDAY|JULIAN|MON(NAME|TH|YY)|QTRR?|YEAR|YYMON"
    r"|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|(E|B|IS)8601DA|NLDATE(?!M($|[^DN]))\w*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
    r"|MINGUO|NENGO|H(EB)?DATE"
)
_SAS_MOMENTS = r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(D[NTXZ]|LX)|NLDATM\w*|EURDFDT"
_FORMATS = {
    "Stata": {
        r"%-?t?d.*": Serial(_1960, _DAY),
        r"%-?t[cC].*": Serial(_1960, 0.001),
        r"%-?tw.*": Serial(_1960, per_year=52),
        r"%-?tm.*": Serial(_1960, per_year=12),
        r"%-?tq.*": Serial(_1960, per_year=4),
        r"%-?th.*": Serial(_1960, per_year=2),
    },
    "SPSS": {
        r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*": Serial("1582-10-14", 1),
        r"[DM]?TIME[\d.]*": Serial(None, 1),
    },
    "SAS": {
        rf"(?i:{_SAS_DATES})[\d.]*": Serial(_1960, _DAY),
        rf"(?i:{_SAS_MOMENTS})[\d.]*": Serial(_1960, 1),
        r"(?i:TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(E|B|IS)8601TM|NLTIM(E|AP))[\d.]*": Serial(None, 1),
    },
}
"""Stata's %ty is not among them, because it holds the year itself."""


def serial_of(package: str, display: str | None) -> Serial | None:
    """What the numbers count under this display format, or None if they are plain numbers."""
    return next((serial for form, serial in _FORMATS[package].items() if re.fullmatch(form, display or "")), None)


def as_times(counts: pd.Series, serial: Serial, name: str, notes: list[str]) -> pd.Series:
    """The dates or durations. A count that can be neither, such as R's `Inf`, is missing, with a note."""
    steps = counts.to_numpy(dtype=np.float64, na_value=np.nan)
    wild = np.abs(steps) > _LONGEST / (serial.seconds or 366 * _DAY / serial.per_year)
    if wild.any():
        notes.append(
            f"Column {name!r} has {steps[wild][0]} in row {wild.argmax() + 1:,}, which is no date or duration. "
            f"Such cells ({wild.sum():,}) are read as missing."
        )
    absent = wild | np.isnan(steps)
    steps = np.where(absent, 0, steps)
    if serial.per_year:
        years, periods = np.divmod(np.floor(steps).astype(np.int64), serial.per_year)
        length = np.timedelta64(7, "D") if serial.per_year == 52 else np.timedelta64(12 // serial.per_year, "M")
        times = (np.datetime64(serial.origin, "Y") + years + periods * length).astype("datetime64[us]")
    else:
        whole, part = np.divmod(steps * serial.seconds, 1)
        times = whole.astype("timedelta64[s]") + np.rint(part * 1e6).astype("timedelta64[us]")
        times = times + np.datetime64(serial.origin) if serial.origin else times
    return pd.Series(times, index=counts.index).mask(absent)
