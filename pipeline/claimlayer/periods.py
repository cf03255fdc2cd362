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

from claimlayer.arrays import Ints, Mask
from claimlayer.errors import FIRST_YEAR, LAST_YEAR, MAX_PERIODS, InputError

MONTHS = {"year": 12, "half": 6, "quarter": 3, "month": 1}

_YEAR = re.compile(r"(?:[a-z]y ?)?(?:\d{4} ?[/-] ?)?(?P<year>\d{4})(?:\.0+)?")
_PARTS = (
    re.compile(r"(?:[a-z]y ?)?(?P<year>\d{4})[ /-]?(?P<kind>[qh])(?P<part>\d)"),
    re.compile(r"(?P<kind>[qh])(?P<part>\d)[ /-]?(?P<year>\d{4})"),
)
_MONTH = (
    re.compile(r"(?P<year>\d{4})(?:[m/-]|(?=\d\d$))(?P<month>\d{1,2})"),
    re.compile(r"(?P<month>\d{1,2})[./-](?P<year>\d{4})"),
)


def month_of(day: date) -> int:
    return day.year * 12 + day.month - 1


def month_start(month: int) -> date:
    return date(month // 12, month % 12 + 1, 1)


def month_end(month: int) -> date:
    return month_start(month + 1) - timedelta(days=1)


def is_month_end(day: date) -> bool:
    return day == month_end(month_of(day))


@dataclass(frozen=True)
class Calendar:
    """Period lengths in months. A year is named after the calendar year in which it ends."""

    origin_months: int = 12
    development_months: int = 12
    year_end_month: int = 12

    @property
    def shift(self) -> int:
        """Months from January to the start of the year."""
        return self.year_end_month % 12

    def origin_of(self, day: date) -> int:
        return (month_of(day) - self.shift) // self.origin_months

    def origin_start(self, origin: int) -> int:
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
        start = self.origin_start(origin)
        if self.origin_months == 1:
            return f"{month_start(start):%Y-%m}"
        year, month = divmod(start - self.shift, 12)
        part = {12: "", 6: f"H{month // 6 + 1}", 3: f"Q{month // 3 + 1}"}[self.origin_months]
        return f"{year + bool(self.shift)}{part}"

    def period(self, text: str) -> tuple[date, date] | None:
        """The first and last day of a period written as 2019, 2019H2, 2019Q3 or 2019-07."""
        text = text.strip().lower()
        found = next(filter(None, (form.fullmatch(text) for form in (_YEAR, *_PARTS, *_MONTH))), None)
        if found is None or not FIRST_YEAR <= int(found["year"]) <= LAST_YEAR:
            return None
        year, parts = int(found["year"]), found.groupdict()
        if "month" in parts:
            start, length, place = year * 12, 1, int(parts["month"])
        else:
            start = year * 12 + self.year_end_month - 12
            length, place = {"y": 12, "h": 6, "q": 3}[parts.get("kind", "y")], int(parts.get("part", 1))
        if not 1 <= place <= 12 // length:
            return None
        return month_start(start + (place - 1) * length), month_end(start + place * length - 1)


@dataclass(frozen=True)
class Grid:
    """The origins and ages of one book. Both are indexed from 0."""

    calendar: Calendar
    valuation_date: date
    first_origin: int
    n_origins: int
    n_ages: int
    history_start: date | None = None
    short_months: int = 0  # by which the valuation date falls short of the last diagonal, where that is annualised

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
        """The grid from `first_origin` up to the valuation date."""
        months = month_of(valuation_date) - calendar.origin_start(first_origin)
        n_ages = months // calendar.development_months + 1
        n_origins = calendar.origin_of(valuation_date) - first_origin + 1
        return cls(calendar, valuation_date, first_origin, n_origins, min(n_ages, most_ages or n_ages))

    @classmethod
    def covering(cls, grids: Sequence[Grid]) -> Grid:
        """The grid of a Book, which holds every origin and age of its segments' grids."""
        first = min(grid.first_origin for grid in grids)
        after = max(grid.first_origin + grid.n_origins for grid in grids)
        return replace(grids[0], first_origin=first, n_origins=after - first, n_ages=max(grid.n_ages for grid in grids))

    def origins_of(self, part: Grid) -> slice:
        """Where the origins of a segment's grid stand among these."""
        start = part.first_origin - self.first_origin
        return slice(start, start + part.n_origins)

    @property
    def _last_month(self) -> int:
        return month_of(self.valuation_date) + self.short_months

    @cached_property
    def origins(self) -> list[str]:
        return [self.calendar.label(self.first_origin + origin) for origin in range(self.n_origins)]

    @cached_property
    def ages(self) -> list[int]:
        """Months from the start of an origin to each of its evaluation dates."""
        step = self.calendar.development_months
        first = (self._last_month - self.calendar.shift) % step + 1
        return [first + age * step for age in range(self.n_ages)]

    @cached_property
    def elapsed(self) -> Ints:
        """Evaluation dates that each origin has passed, which may be more than there are ages."""
        calendar = self.calendar
        starts = calendar.origin_start(self.first_origin) + np.arange(self.n_origins) * calendar.origin_months
        return (self._last_month - starts) // calendar.development_months + 1

    @cached_property
    def reached(self) -> Ints:
        """Ages that each origin has reached."""
        return np.minimum(self.elapsed, self.n_ages)

    @cached_property
    def periods_ahead(self) -> Ints:
        """Origins x ages: development periods from the valuation date; 0 is the latest diagonal."""
        return np.arange(1, self.n_ages + 1) - self.elapsed[:, None]

    @cached_property
    def observed(self) -> Mask:
        """Origins x ages: the cells evaluated from the start of history to the valuation date."""
        earliest = 1 - int(self.elapsed[0])
        while self.history_start and earliest < 0 and self.period_end(earliest) < self.history_start:
            earliest += 1
        return (self.periods_ahead <= 0) & (self.periods_ahead >= earliest)

    @property
    def elapsed_share(self) -> float:
        """How much of the last origin's period had passed on the valuation date."""
        start = self.calendar.origin_start(self.first_origin + self.n_origins - 1)
        first, after = month_start(start), month_start(start + self.calendar.origin_months)
        if is_month_end(self.valuation_date):
            return min(1.0, (month_of(self.valuation_date) + 1 - start) / self.calendar.origin_months)
        return min(1.0, ((self.valuation_date - first).days + 1) / (after - first).days)

    @property
    def valuation_day(self) -> int:
        """The valuation date's place in its origin, on the scale of `ClaimBlock.accident_day`."""
        return self.calendar.day_in_origin(self.valuation_date)

    def period_end(self, periods_ahead: int) -> date:
        """The evaluation date that many development periods after the valuation date."""
        end = month_end(self._last_month + periods_ahead * self.calendar.development_months)
        if is_month_end(self.valuation_date):
            return end
        return end.replace(day=min(end.day, self.valuation_date.day))
