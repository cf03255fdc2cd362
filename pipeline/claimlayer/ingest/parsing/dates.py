"""Reads dates and periods as people spell them.

A column has few distinct dates however long it is, so each is read once in Python and joined back in SQL.
"""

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
_NAMED_MONTH_FORMS = tuple(
    re.compile(_GAP.join(parts))
    for parts in (
        (_DAY, _NAME, r"(?P<year>\d{4}|\d\d)"),  # 3-Apr-20
        (_NAME, r"(?P<year>\d{4})"),  # Apr 2020
        (_NAME, _DAY + r"[-/., ]", r"(?P<year>\d{4}|\d\d)"),  # April 3, 2020
        (r"(?P<year>\d{4})", _NAME, _DAY),  # 2020-Apr-03
        (r"(?P<year>\d{4})", _NAME),  # 2020 Apr
        (_NAME + "-" + r"(?P<year>\d\d)",),  # Apr-20
    )
)
_SERIAL = re.compile(r"(\d{5})(?:[.,]\d+)?")
_EXCEL_EPOCH = date(1899, 12, 30)
_SERIAL_YEAR_LIMIT = 2100  # a later serial is more likely a placeholder, such as 99999
_CENTURY_PIVOT = 50  # two-digit years run from 1950 to 2049


def orders_shown(values: Iterable[str]) -> dict[str, str]:
    """Return an example of each order, "dmy" or "mdy", that the values prove.

    A value that reads both ways is kept under "either", or under "dotted" if it is written like 03.04.2020.
    """
    examples: dict[str, str] = {}
    for value in values:
        if order := _order_of(value):
            examples.setdefault(order, value)
    if "dotted" in examples and "mdy" not in examples:  # 03.04.2020 is day-first wherever it is the custom
        examples.setdefault("dmy", examples["dotted"])
    return examples


def _order_of(value: str) -> str | None:
    """Say what one value shows of the order of day and month; None if the order makes no difference to it."""
    match = _YEAR_LAST.fullmatch(value)
    if not match:
        return None
    first, separator, second = int(match[1]), match[2], int(match[3])
    if first == second or min(first, second) > 12:
        return None
    if first > 12:
        return "dmy"
    if second > 12:
        return "mdy"
    return "dotted" if separator == "." else "either"


def read_date(text: str, calendar: Calendar, order: str) -> tuple[date, date] | None:
    """Return the first and last day that the text covers, or None where it is no date within the allowed years."""
    text = _WEEKDAY.sub("", " ".join(text.lower().split()))
    if period := calendar.period(text):
        return period
    if match := _SERIAL.fullmatch(text):
        serial_date = _EXCEL_EPOCH + timedelta(days=int(match[1]))
        return (serial_date, serial_date) if serial_date.year < _SERIAL_YEAR_LIMIT else None
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day = [int(group) for group in match.groups() if group]
        return _single_day(year, month, day)
    if match := _YEAR_LAST.fullmatch(text):
        first, second = int(match[1]), int(match[3])
        day, month = (first, second) if order == "dmy" else (second, first)
        return _single_day(_full_year(match[4]), month, day)
    for form in _NAMED_MONTH_FORMS:
        if match := form.fullmatch(text):
            year, month = _full_year(match["year"]), _month_number(match["month"])
            if "day" in match.groupdict():
                return _single_day(year, month, int(match["day"]))
            return calendar.period(f"{year}-{month}")
    return None


def _month_number(abbreviation: str) -> int:
    """Return the month whose name begins so, or 0, which no date accepts."""
    for number, name in enumerate(_MONTH_NAMES, start=1):
        if name.startswith(abbreviation):
            return number
    return 0


def _full_year(digits: str) -> int:
    year = int(digits)
    if len(digits) == 4:
        return year
    return 2000 + year if year < _CENTURY_PIVOT else 1900 + year


def _single_day(year: int, month: int, day: int) -> tuple[date, date] | None:
    """Return a day as a span of one day, or None if there is no such day within the allowed years."""
    if not FIRST_YEAR <= year <= LAST_YEAR:
        return None
    try:
        only_day = date(year, month, day)
    except ValueError:
        return None
    return only_day, only_day
