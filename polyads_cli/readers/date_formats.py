"""What the display formats of Stata, SAS and SPSS, and the periods of pandas, say that a number stands for."""

import json
import re
from dataclasses import dataclass
from datetime import date
from typing import Literal

from polyads_cli.formula.values import DAY, SECOND, Calendar, days_from_1970

_1960 = days_from_1970(date(1960, 1, 1))
_DAYS = Calendar("day", 1, _1960)
_SECONDS = Calendar("microsecond", SECOND, _1960 * DAY)
_SPSS_SECONDS = Calendar("microsecond", SECOND, days_from_1970(date(1582, 10, 14)) * DAY)
_STATA = {
    "c": Calendar("microsecond", 1000, _1960 * DAY),
    "C": Calendar("microsecond", 1000, _1960 * DAY, counts_leap_seconds=True),
    "d": _DAYS,
    "w": Calendar("week", 1, -10 * 52),
    "m": Calendar("month", 1, -10 * 12),
    "q": Calendar("month", 3, -10 * 12),
    "h": Calendar("month", 6, -10 * 12),
    "y": Calendar("month", 12, -1970 * 12),
}
_STATA_PLAIN = ("%tc", "%tC", "%td", "%d", "%tdD_m_Y", "%tdCCYY-NN-DD")
_STATA_CLOCKS = ("%tcHH:MM:SS", "%tcHH:MM")

_SAS_PLAIN_DAYS = "WEEKDAT[EX]|(MMDDYY|DDMMYY)[BCDNPS]?|YYMMDD[BDNPS]?|DATE|(IS|[EB])8601DA"
_SAS_PLAIN_SECONDS = "DATETIME|(IS|[EB])8601DT|DATEAMPM|MDYAMPM|B8601DN|DTDATE"
_SAS_CLOCKS = "TIME|HHMM|TOD|TIMEAMPM|(IS|[EB])8601TM"
# In the names of the national formats, three letters give the language: EURDFDD, DEUDFMY, FRADFWKX.
_SAS_DAYS = (
    "YYMMDDC|(MMYY|YYMM|YYQR?|YYWEEK[UVW])[BCDNPS]?|YYQZ|MONYY|YYMON|YEAR|QTRR?|MONTH|MONNAME|DAY|DOWNAME|WEEKDAY|"
    "WEEK[UVW]|WORDDAT[EX]|JULIAN|JULDAY|PDJUL[GI]|NENGO|MINGUO|HDATE|HEBDATE|NLDATE[A-Z]*|ND8601DA|"
    "[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_SECONDS = "DT(MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|(IS|ND|[EB])8601(D[NTXZ]|LX)|[A-Z]{3}DFDT"

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_TICKS = {"h": 3600 * SECOND, "min": 60 * SECOND, "s": SECOND, "ms": 1000, "us": 1, "ns": 0.001}
_OLD_TICKS = {"H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


@dataclass(frozen=True)
class DateFormat:
    """How a column is read: as dates, as times of day, or as numbers that become dates where they meet one.

    Which of these a format gets is fixed for good, since it decides what the column's terms are called.
    """

    calendar: Calendar
    read_as: Literal["dates", "clock", "numbers"]


def stata_format(display: str) -> DateFormat | None:
    match = re.match(r"%-?(?:t([cCdwmqhy])|d)", display)
    if not match:
        return None
    calendar = _STATA[match[1] or "d"]
    if display in _STATA_CLOCKS:
        return DateFormat(calendar, "clock")
    return DateFormat(calendar, "dates" if display in _STATA_PLAIN else "numbers")


def sas_format(display: str) -> DateFormat | None:
    return _by_name(
        display,
        (_SAS_PLAIN_DAYS, DateFormat(_DAYS, "dates")),
        (_SAS_PLAIN_SECONDS, DateFormat(_SECONDS, "dates")),
        (_SAS_CLOCKS, DateFormat(_SECONDS, "clock")),
        (_SAS_DAYS, DateFormat(_DAYS, "numbers")),
        (_SAS_SECONDS, DateFormat(_SECONDS, "numbers")),
    )


def spss_format(display: str) -> DateFormat | None:
    return _by_name(
        display,
        ("[AEJS]?DATE|MOYR|QYR|WKYR|DATETIME|YMDHMS", DateFormat(_SPSS_SECONDS, "dates")),
        ("TIME", DateFormat(_SECONDS, "clock")),
    )


def _by_name(display: str, *formats: tuple[str, DateFormat]) -> DateFormat | None:
    """The format whose pattern fits a name such as MONYY7. without its width."""
    name = re.sub(r"[0-9]*(\.[0-9]*)?$", "", display.strip().upper())
    return next((found for pattern, found in formats if re.fullmatch(pattern, name)), None)


def period_calendar(metadata: str | bytes | None) -> Calendar | None:
    """The calendar of Arrow's type pandas.period. A multiple, as in 2M, does not change what is counted."""
    try:
        unit, _, end = json.loads(metadata or "")["freq"].lstrip("0123456789").partition("-")
        if unit in ("Y", "A", "Q"):  # A fiscal year is named after its end.
            return Calendar("month", 3 if unit == "Q" else 12, _MONTHS.index(end or "DEC") - 11)
        if unit == "W":  # Week 1 is the first to end on or after Sunday 4 January 1970.
            return Calendar("day", 7, (_WEEKDAYS.index(end or "SUN") + 1) % 7 - 10)
        simple = {"M": Calendar("month"), "D": Calendar("day"), "B": Calendar("weekday")}
        return simple.get(unit) or Calendar("microsecond", _TICKS[_OLD_TICKS.get(unit, unit)])
    except (ValueError, LookupError, TypeError, AttributeError):
        return None
