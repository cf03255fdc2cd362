"""The forms that a change may take.

A path gives a level, in logs, for each calendar period from the first diagonal to the last future one. A change is one
of a few shapes, times a size. Which shape it has, and so when it began, is left to the data.
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np

from claimlayer.numerics.arrays import Floats, Ints
from claimlayer.periods import Grid, month_of

# The chance of each kind of change before the data is seen. Most books are steady in any one respect, and with this
# figure the three tests together raise a false alarm on fewer than one steady book in ten.
PRIOR_CHANCE = 0.3
# The standard deviations of a change's size, if there is one. They are what an actuary would call a marked change.
LEVEL_SD = 0.2  # of settlement speed or of case adequacy, from its start to the valuation date
RATE_SD = 0.06  # of the yearly rate
SHIFT_SD = 0.4  # of the number or the size of an origin's claims
MOST_YEARS_AGO = 10  # a change that began earlier has left too little before it to be seen, and matters little


@dataclass(frozen=True)
class Timeline:
    """A grid's calendar periods, numbered from 0 at its first diagonal. The last is that of the last origin's tail."""

    grid: Grid

    @property
    def latest(self) -> int:
        """The period that ends on the valuation date."""
        return int(self.grid.elapsed[0]) - 1

    @cached_property
    def period_of(self) -> Ints:
        """Origins x (ages + 1): each cell's period. A tail that is overdue falls in the next one."""
        periods = self.grid.periods_ahead + self.latest
        return np.column_stack([periods, np.maximum(periods[:, -1], self.latest) + 1])

    @property
    def period_years(self) -> float:
        return self.grid.calendar.development_months / 12

    @cached_property
    def years(self) -> Floats:
        """By period: from the valuation date to its end, so negative in the past."""
        return np.asarray((np.arange(self.period_of.max() + 1) - self.latest) * self.period_years)

    def in_cells(self, paths: Floats, *, periods_before: int = 0) -> Floats:
        """From periods x ... to origins x ages x ...: some paths in each cell's period, or in an earlier one."""
        return np.asarray(paths[(self.period_of[:, :-1] - periods_before).clip(min=0)])

    def in_origins(self, paths: Floats) -> Floats:
        """From periods x ... to origins x ages x ...: some paths in the first period of each cell's origin."""
        return np.repeat(self.in_cells(paths)[:, :1], self.grid.n_ages, axis=1)

    def starts(self, spacing: float) -> Floats:
        """The times at which a change may have begun, `spacing` years apart, with two periods of history before."""
        longest = min(-self.years[0] - self.period_years, MOST_YEARS_AGO)
        return -spacing * np.arange(1, int(longest / spacing + 1e-9) + 1)

    def carried_to(self, later: Timeline, path: Floats) -> Floats:
        """A path by these periods, at the ends of a later timeline's. Beyond its own it goes on in a straight line."""
        years_between = (month_of(later.grid.valuation_date) - month_of(self.grid.valuation_date)) / 12
        years = later.years + years_between
        last_slope = (path[-1] - path[-2]) / self.period_years
        return np.asarray(np.interp(years, self.years, path) + last_slope * np.maximum(years - self.years[-1], 0))

    def date_at(self, years: float) -> date:
        """The first day after the month end that lies some years from the valuation date."""
        month = self.grid.valuation_date.year * 12 + self.grid.valuation_date.month + round(12 * years)
        return date(month // 12, month % 12 + 1, 1)


@dataclass(frozen=True)
class Shapes:
    """The shapes that one kind of change may take. The first stands for no change.

    paths: periods x shapes, each for a size of 1.
    starts: by shape, the years from the valuation date to its start.
    is_gradual: by shape, whether it builds up or comes as a step.
    size_sd: the prior standard deviation of the size.
    """

    paths: Floats
    starts: Floats
    is_gradual: Floats
    prior: Floats
    size_sd: float


def _shapes(paths: list[Floats], starts: Floats, is_gradual: Floats, shares: Floats, size_sd: float) -> Shapes:
    """Put "no change" before some shapes, which share the prior chance of a change in proportion to `shares`."""
    by_shape = np.column_stack([np.zeros(len(paths[0])), *paths[1:]])
    prior = np.append(1 - PRIOR_CHANCE, PRIOR_CHANCE * shares / shares.sum()) if len(shares) else np.ones(1)
    return Shapes(by_shape, np.append(0.0, starts), np.append(False, is_gradual), prior, size_sd)


def no_shapes(timeline: Timeline) -> Shapes:
    """For a kind of change that is not looked for."""
    return _shapes([timeline.years], np.zeros(0), np.zeros(0, bool), np.zeros(0), 1.0)


def level_shapes(timeline: Timeline, *, with_steps: bool = True) -> Shapes:
    """A level that steps at some date, drifts from some date, or has drifted all along. Its size is the move so far.

    The three forms are equally likely beforehand. A drift goes on after the valuation date.
    """
    years = timeline.years
    dates = timeline.starts(max(timeline.period_years, 0.5))
    if not len(dates):
        return no_shapes(timeline)
    steps = dates if with_steps else dates[:0]
    drifts = np.append(dates[1:], years[0])  # a drift over the last interval alone would be a step
    paths = [years, *(years > start + 1e-9 for start in steps), *(np.maximum(1 - years / start, 0) for start in drifts)]
    shares = np.concatenate([np.ones(len(steps)) / len(dates), np.ones(len(drifts) - 1) / len(dates), [1.0]])
    is_gradual = np.arange(len(shares)) >= len(steps)
    return _shapes(paths, np.append(steps, drifts), is_gradual, shares, LEVEL_SD)


def origin_shapes(timeline: Timeline) -> Shapes:
    """A level that steps between one origin and the next. Each origin has the level of its first period."""
    first_periods = timeline.period_of[2:, 0]  # two origins come before any step
    dates = timeline.years[first_periods] - timeline.period_years
    dates = dates[dates >= -MOST_YEARS_AGO][::-1]
    paths = [timeline.years, *(timeline.years > start + 1e-9 for start in dates)]
    return _shapes(paths, dates, np.zeros(len(dates), bool), np.ones(len(dates)), SHIFT_SD)


def price_shapes(timeline: Timeline) -> Shapes:
    """Prices, in the middle of each period, whose yearly rate of growth moves by the size at some date and stays."""
    middles = timeline.years - timeline.period_years / 2
    dates = timeline.starts(0.5)
    dates = dates[dates < middles[timeline.latest]]  # a later change has touched no period's prices yet
    paths = [middles, *(np.maximum(middles - start, 0) for start in dates)]
    return _shapes(paths, dates, np.zeros(len(dates), bool), np.ones(len(dates)), RATE_SD)
