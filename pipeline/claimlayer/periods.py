"""The calendar: origins, ages and the dates on which a book is evaluated.

A month is a whole number, 12 x year + month - 1. Evaluation dates are counted back from the
valuation date in whole development periods, so every diagonal is equally long.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from claimlayer.errors import FIRST_YEAR, LAST_YEAR, MAX_PERIODS, InputError

MONTHS = {"year": 12, "half": 6, "quarter": 3, "month": 1}

_MONTHS_BY_LETTER = {"y": 12, "h": 6, "q": 3}

# The spellings of a period, in lower case: 2019, fy2019 or 2018/2019; 2019q3 or h2 2019; 2019-07, 201907 or 7/2019.
_YEAR_PATTERN = re.compile(r"(?:[a-z]y ?)?(?:\d{4} ?[/-] ?)?(?P<year>\d{4})(?:\.0+)?")
_HALF_OR_QUARTER_PATTERNS = (
    re.compile(r"(?:[a-z]y ?)?(?P<year>\d{4})[ /-]?(?P<kind>[qh])(?P<part>\d)"),
    re.compile(r"(?P<kind>[qh])(?P<part>\d)[ /-]?(?P<year>\d{4})"),
)
_MONTH_PATTERNS = (
    re.compile(r"(?P<year>\d{4})(?:[m/-]|(?=\d\d$))(?P<month>\d{1,2})"),
    re.compile(r"(?P<month>\d{1,2})[./-](?P<year>\d{4})"),
)


def _match_period(text: str) -> re.Match[str] | None:
    """Match text against each spelling of a period in turn."""
    for pattern in (_YEAR_PATTERN, *_HALF_OR_QUARTER_PATTERNS, *_MONTH_PATTERNS):
        if match := pattern.fullmatch(text):
            return match
    return None


def month_of(day: date) -> int:
    """Number a date's month, counting from January of the year 0."""
    return day.year * 12 + day.month - 1


def month_start(month: int) -> date:
    return date(month // 12, month % 12 + 1, 1)


def month_end(month: int) -> date:
    return month_start(month + 1) - timedelta(days=1)


def is_month_end(day: date) -> bool:
    return day == month_end(month_of(day))


@dataclass(frozen=True)
class Calendar:
    """The lengths of the origin and development periods in months, and the month in which the year ends.

    Origins are numbered consecutively from the year 0. A year is named after the calendar year in which it ends.
    """

    origin_months: int = 12
    development_months: int = 12
    year_end_month: int = 12

    @property
    def shift(self) -> int:
        """Months from January to the start of the year."""
        return self.year_end_month % 12

    def origin_of(self, day: date) -> int:
        """Give the number of the origin that holds a date."""
        return (month_of(day) - self.shift) // self.origin_months

    def origin_start(self, origin: int) -> int:
        """Give the number of an origin's first month."""
        return origin * self.origin_months + self.shift

    def day_in_origin(self, day: date) -> int:
        """A date's place in its origin, as 32 x whole months + day, which means the same in every origin.

        A month's last day counts as the 31st, so that 28 February also covers the 29th of a leap year.
        """
        months = (month_of(day) - self.shift) % self.origin_months
        return 32 * months + (31 if is_month_end(day) else day.day)

    def period_end(self, day: date) -> date:
        """The last day of the development period that holds `day`."""
        month = month_of(day)
        return month_end(month + (self.shift - 1 - month) % self.development_months)

    def label(self, origin: int) -> str:
        """Name an origin, as in 2019, 2019H2, 2019Q3 or 2019-07."""
        start = self.origin_start(origin)
        if self.origin_months == 1:
            return f"{month_start(start):%Y-%m}"
        year, month = divmod(start - self.shift, 12)
        if self.shift:
            year += 1  # the financial year ends in the calendar year after the one in which it starts
        suffix = {12: "", 6: f"H{month // 6 + 1}", 3: f"Q{month // 3 + 1}"}[self.origin_months]
        return f"{year}{suffix}"

    def period(self, text: str) -> tuple[date, date] | None:
        """Give the first and last day of a period such as 2019, 2019H2, 2019Q3 or 2019-07; None for other text.

        Years, halves and quarters are those of the financial year. Months are those of the calendar.
        """
        match = _match_period(text.strip().lower())
        if match is None or not FIRST_YEAR <= int(match["year"]) <= LAST_YEAR:
            return None
        year = int(match["year"])
        groups = match.groupdict()
        if "month" in groups:
            year_start = year * 12
            length = 1
            number = int(groups["month"])
        else:
            year_start = year * 12 + self.year_end_month - 12
            length = _MONTHS_BY_LETTER[groups.get("kind", "y")]
            number = int(groups.get("part", 1))
        if not 1 <= number <= 12 // length:
            return None
        return month_start(year_start + (number - 1) * length), month_end(year_start + number * length - 1)


@dataclass(frozen=True)
class Grid:
    """The origins and ages of one book or segment. Both are indexed from 0.

    first_origin: the calendar's number for the origin at index 0.
    history_start: the first date that the records cover, if cells before it were not observed.
    short_months: the months by which the valuation date falls short of the last diagonal, where that is annualised.
    """

    calendar: Calendar
    valuation_date: date
    first_origin: int
    n_origins: int
    n_ages: int
    history_start: date | None = None
    short_months: int = 0

    def __post_init__(self) -> None:
        if max(self.n_origins, self.n_ages) > MAX_PERIODS:
            raise InputError(
                f"From origin {self.calendar.label(self.first_origin)} to {self.valuation_date} there are "
                f"{self.n_origins:,} origins and {self.n_ages:,} ages; the limit is {MAX_PERIODS} of each. "
                "Look for a mistyped year, or choose longer periods under [calendar]."
            )

    @classmethod
    def reaching(
        cls, calendar: Calendar, valuation_date: date, first_origin: int, *, most_ages: int | None = None
    ) -> Grid:
        """Make the grid from `first_origin` up to the valuation date, with no more than `most_ages` ages."""
        months = month_of(valuation_date) - calendar.origin_start(first_origin)
        n_ages = months // calendar.development_months + 1
        n_origins = calendar.origin_of(valuation_date) - first_origin + 1
        if most_ages:
            n_ages = min(n_ages, most_ages)
        return cls(calendar, valuation_date, first_origin, n_origins, n_ages)

    @classmethod
    def covering(cls, grids: Sequence[Grid]) -> Grid:
        """Make the grid of a Book, which holds every origin and age of its segments' grids."""
        first = min(grid.first_origin for grid in grids)
        after = max(grid.first_origin + grid.n_origins for grid in grids)
        return replace(grids[0], first_origin=first, n_origins=after - first, n_ages=max(grid.n_ages for grid in grids))

    def origins_of(self, part: Grid) -> slice:
        """Locate the origins of a segment's grid among this grid's origins."""
        start = part.first_origin - self.first_origin
        return slice(start, start + part.n_origins)

    @property
    def _last_month(self) -> int:
        """The month of the latest diagonal."""
        return month_of(self.valuation_date) + self.short_months

    @cached_property
    def origins(self) -> list[str]:
        """The origins' names, from the oldest."""
        return [self.calendar.label(self.first_origin + origin) for origin in range(self.n_origins)]

    @cached_property
    def ages(self) -> list[int]:
        """Months from the start of an origin to each of its evaluation dates."""
        step = self.calendar.development_months
        first = (self._last_month - self.calendar.shift) % step + 1
        return [first + age * step for age in range(self.n_ages)]

    @cached_property
    def elapsed(self) -> NDArray[np.int64]:
        """Evaluation dates that each origin has passed, which may be more than there are ages."""
        calendar = self.calendar
        starts = calendar.origin_start(self.first_origin) + np.arange(self.n_origins) * calendar.origin_months
        return (self._last_month - starts) // calendar.development_months + 1

    @cached_property
    def reached(self) -> NDArray[np.int64]:
        """Ages that each origin has reached."""
        return np.minimum(self.elapsed, self.n_ages)

    @cached_property
    def periods_ahead(self) -> NDArray[np.int64]:
        """Origins x ages: development periods from the valuation date; 0 is the latest diagonal."""
        return np.arange(1, self.n_ages + 1) - self.elapsed[:, None]

    @cached_property
    def observed(self) -> NDArray[np.bool_]:
        """Origins x ages: the cells evaluated from the start of history to the valuation date."""
        earliest = 1 - int(self.elapsed[0])
        while self.history_start and earliest < 0 and self.period_end(earliest) < self.history_start:
            earliest += 1
        return (self.periods_ahead <= 0) & (self.periods_ahead >= earliest)

    @property
    def elapsed_share(self) -> float:
        """How much of the last origin's period had passed on the valuation date."""
        start = self.calendar.origin_start(self.first_origin + self.n_origins - 1)
        first_day = month_start(start)
        next_first_day = month_start(start + self.calendar.origin_months)
        if is_month_end(self.valuation_date):
            return min(1.0, (month_of(self.valuation_date) + 1 - start) / self.calendar.origin_months)
        return min(1.0, ((self.valuation_date - first_day).days + 1) / (next_first_day - first_day).days)

    @property
    def valuation_day(self) -> int:
        """The valuation date's place in its origin, on the scale of `ClaimBlock.accident_day`."""
        return self.calendar.day_in_origin(self.valuation_date)

    def period_end(self, periods_ahead: int) -> date:
        """Give the evaluation date that lies a number of development periods after the valuation date."""
        end = month_end(self._last_month + periods_ahead * self.calendar.development_months)
        if is_month_end(self.valuation_date):
            return end
        return end.replace(day=min(end.day, self.valuation_date.day))

    def diagonals_in(self, text: str) -> list[int]:
        """The diagonals, as periods ahead, that end within a period such as 2020, or in the month of a date."""
        span = self.calendar.period(text) or self.calendar.period(text[:7])
        return [
            ahead
            for ahead in range(1 - int(self.elapsed[0]), 1)
            if span and span[0] <= self.period_end(ahead) <= span[1]
        ]
