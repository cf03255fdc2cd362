"""Reads dates and periods as people spell them.

A column has few distinct dates however long it is, so each is read once in Python and joined back in SQL.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import date, timedelta

from claimlayer.errors import FIRST_YEAR, LAST_YEAR
from claimlayer.periods import Calendar

TIME_OF_DAY = r"(?i)[ T:,]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?(z|utc|gmt|[+-]\d\d(:?\d\d)?)?$"

# Oracle writes 12.00.00.000000000 AM. Only a digit before it tells that from a date after a weekday.
_DOTTED_TIME = r"(?i)(\d) +\d\d?\.\d\d\.\d\d([.,]\d+)? ?([ap]m)? ?(z|utc|gmt|[+-]\d\d(:?\d\d)?)?$"

# Dates that systems write for none: the zeros of Excel, Access, SAS and Unix, and the usual far future.
FEWEST_PROOFS = 3  # distinct values, by which a column can show that it is not written as the study says
PLACEHOLDERS = (
    *(date(year, 1, 1) for year in (1900, 1901, 1904, 1950, 1960, 1970, 2099, 2100)),
    *(date(1900, 1, 2), date(1969, 12, 31), date(2049, 12, 31), date(2078, 12, 31), date(2079, 6, 6)),
    *(date(2099, 12, 31), date(2100, 12, 31), date(2199, 12, 31)),
)

# Each month in English, French, German, Spanish, Italian, Dutch and Portuguese, without accents.
_MONTH_NAMES = (
    "january janvier januar janner enero gennaio januari janeiro",
    "february fevrier februar febrero febbraio februari fevereiro",
    "march mars marz mrz marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro",
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_YEAR_FIRST = re.compile(r"(\d{4})[-/. ] ?(\d{1,2})[-/. ] ?(\d{1,2})\.?|(\d{4})(\d\d)(\d\d)(?:\.0+)?")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/. ]) ?(\d{1,2})\2 ?(\d{4}|\d\d)")
_DAY, _NAME, _GAP = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,10})", r"[-/., ]*"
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
_SAS_NUMBER = re.compile(r"(?:(\d{4,5})|(\d{9,10}))(?:[.,]\d+)?")  # days, or seconds
_SAS_EPOCH, _SECONDS_A_DAY = date(1960, 1, 1), 86_400
_LAST_DOUBTFUL_SERIAL = 29_220  # the end of 1979 to Excel, and of 2039 to SAS
_FOREIGN_QUARTER = re.compile(r"(?<![a-z])(?:t|k|qtr ?)([1-4])(?!\d)")  # trimestre, kwartaal
_QUARTER_FIRST = re.compile(r"([1-4]) ?[qt][ /-]?(\d{4}|\d\d)|q([1-4])[ /'-]+(\d\d)")  # 1Q21, 1T2021, Q1-21
_SPLIT_YEAR = re.compile(r"(?i)(?:[a-z]y ?)?((?:19|20)\d\d|(?<=y)\d\d|(?<=y )\d\d) ?[/-] ?(\d\d)")
_LINE_NUMBER = re.compile(r"^\d\d?\. +(?=(19|20)\d\d$)")  # as in a form's "2. 2015"
_QUARTER_CODE = re.compile(r"((?:19|20)\d\d)([1-4])(?:\.0+)?")
_FEWEST_QUARTER_CODES = 5  # so many day numbers would all end in 1 to 4 once in a hundred times
_WIDEST_SERIALS = 40 * 365  # days; of moments that are written to two decimals
_SERIAL_YEAR_LIMIT = 2100  # a later serial is more likely a placeholder, such as 99999
_CENTURY_PIVOT = 50  # two-digit years run from 1950 to 2049


def without_time(text_sql: str) -> str:
    """Return SQL for some text without the time of day that ends it."""
    return f"regexp_replace(regexp_replace({text_sql}, '{TIME_OF_DAY}', ''), '{_DOTTED_TIME}', '\\1')"


def respelled(values: Sequence[str], *, may_be_quarters: bool = True) -> list[str]:
    """Rewrite periods that only a whole column shows to be such: 2011/12 among years, or 20211 among quarters."""
    values = [_LINE_NUMBER.sub("", value) for value in values]
    years = [_SPLIT_YEAR.fullmatch(value) for value in values]
    matches = [match for match in years if match]
    if len(matches) > 1 and all((int(match[1]) + 1) % 100 == int(match[2]) for match in matches):
        return [str(_full_year(match[1]) + 1) if match else value for value, match in zip(values, years, strict=True)]
    quarters = [_QUARTER_CODE.fullmatch(value) for value in values]
    n_numbers = sum(bool(_SERIAL.fullmatch(value)) for value in values)
    counts = {4 * int(match[1]) + int(match[2]) for match in quarters if match}
    are_consecutive = len(counts) > 2 and max(counts) - min(counts) == len(counts) - 1
    are_codes = n_numbers == sum(map(bool, quarters)) and (n_numbers >= _FEWEST_QUARTER_CODES or are_consecutive)
    if may_be_quarters and are_codes:
        return [f"{match[1]}Q{match[2]}" if match else value for value, match in zip(values, quarters, strict=True)]
    return list(values)


def doubtful_serial(values: Iterable[str]) -> str | None:
    """An example, if a column's day numbers are all so low that they more likely count from 1960 than from 1900."""
    serials = [match for value in values if (match := _SERIAL.fullmatch(value))]
    if serials and all(int(match[1]) <= _LAST_DOUBTFUL_SERIAL for match in serials):
        return serials[0][0]
    return None


def amount_among(values: Sequence[str], *, is_named_as_money: bool) -> str | None:
    """An example, if what would be read as day numbers are amounts: they have cents, and no real dates' spread."""
    with_cents = [value for value in values if re.fullmatch(r"\d{5}[.,]\d\d?", value) and int(value[6:])]
    if len(with_cents) < max(FEWEST_PROOFS, len(values) / 2):
        return None
    days = [int(value[:5]) for value in with_cents]
    return with_cents[0] if is_named_as_money or max(days) - min(days) > _WIDEST_SERIALS else None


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


def plainly_shows(values: Iterable[str], order: str) -> bool:
    """Say whether too many values prove an order to be slips of the hand. In a real column, three in five do."""
    shown = [found for value in values if (found := _order_of(value))]
    return shown.count(order) >= max(FEWEST_PROOFS, len(shown) / 4)


def _order_of(value: str) -> str | None:
    """Say what one value shows of the order of day and month; None if the order makes no difference to it."""
    match = _YEAR_LAST.fullmatch(value)
    if not match:
        return None
    first, separator, second = int(match[1]), match[2], int(match[3])
    if first == second or not 0 < min(first, second) <= 12:
        return None
    if first > 12:
        return "dmy"
    if second > 12:
        return "mdy"
    return "dotted" if separator == "." else "either"


def read_date(text: str, calendar: Calendar, order: str, day_numbers: str | None = None) -> tuple[date, date] | None:
    """Return the first and last day that the text covers, or None where it is no date within the allowed years."""
    text = _WEEKDAY.sub("", " ".join(text.lower().split()))
    if not text.isascii():
        text = re.sub(r"^(\d{4}) ?(年度?|년)$", r"\1", text)
        text = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    if match := _QUARTER_FIRST.fullmatch(text):
        text = f"{_full_year(match[2] or match[4])}q{match[1] or match[3]}"
    if period := calendar.period(_FOREIGN_QUARTER.sub(r"q\1", text)):
        return period
    if day_numbers == "sas" and (match := _SAS_NUMBER.fullmatch(text)):
        days = int(match[1]) if match[1] else int(match[2]) // _SECONDS_A_DAY
        counted = _SAS_EPOCH + timedelta(days=days)
        return _single_day(counted.year, counted.month, counted.day)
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
    numbers = [number for number, names in enumerate(_MONTH_NAMES, start=1) if f" {abbreviation}" in f" {names}"]
    return numbers[0] if len(numbers) == 1 else 0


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
