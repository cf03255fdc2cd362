"""Dates and periods as people spell them. A column has few distinct ones, so they are read in Python."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import date, timedelta

from claimlayer.errors import FIRST_YEAR, LAST_YEAR
from claimlayer.periods import Calendar

TIME_OF_DAY = r"(?i)[ T:,]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?(z|utc|gmt|[+-]\d\d(:?\d\d)?)?$"

_MONTH_NAMES = "january february march april may june july august september october november december".split()  # noqa: SIM905
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_YEAR_FIRST = re.compile(r"(\d{4})[-/. ] ?(\d{1,2})[-/. ] ?(\d{1,2})\.?|(\d{4})(\d\d)(\d\d)(?:\.0+)?")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/. ]) ?(\d{1,2})\2 ?(\d{4}|\d\d)")
_DAY, _NAME, _GAP = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})", r"[-/., ]*"
_NAMED = tuple(
    re.compile(_GAP.join(parts))
    for parts in (
        (_DAY, _NAME, r"(?P<year>\d{4}|\d\d)"),
        (_NAME, r"(?P<year>\d{4})"),
        (_NAME, _DAY + r"[-/., ]", r"(?P<year>\d{4}|\d\d)"),
        (r"(?P<year>\d{4})", _NAME, _DAY),
        (r"(?P<year>\d{4})", _NAME),
        (_NAME + "-" + r"(?P<year>\d\d)",),
    )
)
_SERIAL = re.compile(r"(\d{5})(?:[.,]\d+)?")
_EXCEL_EPOCH = date(1899, 12, 30)


def orders_shown(values: Iterable[str]) -> dict[str, str]:
    """An example of each order that the values prove, and under 'either' of one that proves none."""
    shown: dict[str, str] = {}
    for value in values:
        if found := _YEAR_LAST.fullmatch(value):
            first, second = int(found[1]), int(found[3])
            if first != second and min(first, second) <= 12:
                order = "dmy" if first > 12 else "mdy" if second > 12 else "dotted" if found[2] == "." else "either"
                shown.setdefault(order, value)
    if "dotted" in shown and "mdy" not in shown:  # 03.04.2020 is day-first wherever it is the custom
        shown.setdefault("dmy", shown["dotted"])
    return shown


def read_date(text: str, calendar: Calendar, order: str) -> tuple[date, date] | None:
    """The first and last day that the text covers, or None where it is no date within the allowed years."""
    text = _WEEKDAY.sub("", " ".join(text.lower().split()))
    if period := calendar.period(text):
        return period
    if found := _SERIAL.fullmatch(text):
        day = _EXCEL_EPOCH + timedelta(days=int(found[1]))
        return (day, day) if day.year < 2100 else None
    if found := _YEAR_FIRST.fullmatch(text):
        return _day(*map(int, filter(None, found.groups())))
    if found := _YEAR_LAST.fullmatch(text):
        first, second = int(found[1]), int(found[3])
        return _day(_year(found[4]), *((second, first) if order == "dmy" else (first, second)))
    for form in _NAMED:
        if found := form.fullmatch(text):
            month = next((n for n, name in enumerate(_MONTH_NAMES, 1) if name.startswith(found["month"])), 0)
            if "day" in found.groupdict():
                return _day(_year(found["year"]), month, int(found["day"]))
            return calendar.period(f"{_year(found['year'])}-{month}")
    return None


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 50 else 1900)


def _day(year: int, month: int, day: int) -> tuple[date, date] | None:
    try:
        return (date(year, month, day),) * 2 if FIRST_YEAR <= year <= LAST_YEAR else None
    except ValueError:
        return None
