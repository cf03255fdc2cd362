"""How paying claims close. Arrays are origins x ages x replicates.

A closure rate is the number of claims that closed in a cell, less those that reopened, over the average number open in
it. That average is half of those open at its start, those that made their first payment in it, and those open at its
end. So a rate of 2 closes every claim. A cell's rate is that of its age, times the pace of its calendar period.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from claimlayer.methods.operational_time.credibility import credible_level
from claimlayer.methods.trends.paths import Timeline
from claimlayer.numerics.arrays import Floats, Mask, ramp, ratio, sum_by

FEWEST_OPEN = 10.0  # an age with fewer open claims makes up the number with claims that close as at the age before
SLOWEST_PACE = 0.25  # of the usual one; a stall is not taken to make claims that much dearer or longer still
PACE_TREND_SD = 0.03  # yearly, in logs, before the data is seen
_ROUNDS = 6  # in which the ages' rates and the periods' paces are fitted in turn
_LEAST_SCATTER = 0.01  # of that of Poisson counts
_ALL_CLOSE = 2.0


class Counts(NamedTuple):
    """The claims that made their first payment in each cell, and those open at its end."""

    new: Floats
    open: Floats

    @property
    def at_risk(self) -> Floats:
        """Those that could close in a cell."""
        return np.asarray(self.new + np.pad(self.open[:, :-1], ((0, 0), (1, 0), (0, 0))))

    @property
    def closed(self) -> Floats:
        return np.asarray(self.at_risk - self.open)

    @property
    def exposure(self) -> Floats:
        """The average number open in a cell."""
        return np.asarray((self.at_risk + self.open) / 2)


class Closure(NamedTuple):
    """Every cell's closure rate, and the pace in it: how fast claims closed in its period, against the usual."""

    rates: Floats
    pace: Floats


def fit_closure(timeline: Timeline, counts: Counts, is_learnt: Mask) -> Closure:
    """The pace is a trend, times each period's own departure from that as far as it is credible. The latest goes on."""
    period, years = timeline.period_of[:, :-1], timeline.years[:, None]
    closed, exposure = (cells * is_learnt[..., None] for cells in (counts.closed, counts.exposure))

    def by_period(cells: Floats) -> Floats:
        return sum_by(period.ravel(), cells.reshape(period.size, -1), len(years))

    # A book whose origins all close alike has nothing to smooth.
    usual_closures = _rates_by_age(closed, exposure, 1.0) * exposure
    scatter = ratio(((closed - usual_closures) ** 2).sum(axis=(0, 1)), np.abs(usual_closures).sum(axis=(0, 1)))
    fewest_open = 1 + (FEWEST_OPEN - 1) * ramp(scatter, 0.0, _LEAST_SCATTER)

    actual, trend, pace = by_period(closed), np.zeros(closed.shape[2]), np.ones_like(closed)
    for _ in range(_ROUNDS):
        usual = by_period(_rates_by_age(closed, exposure * pace, fewest_open).clip(min=0) * exposure)
        centred = years - ratio((usual * years).sum(axis=0), usual.sum(axis=0))
        trend = trend + _trend_step(trend, centred, actual, usual)
        on_trend = np.exp(trend * centred)
        expected = usual * on_trend + 1  # the extra closure keeps a period with next to none on the trend
        paces = (on_trend * credible_level((actual + 1) / expected, 1 / expected)).clip(min=SLOWEST_PACE)
        pace = paces[np.minimum(period, timeline.latest)]
    return Closure(_rates_by_age(closed, exposure * pace, fewest_open) * pace, pace)


def _rates_by_age(closed: Floats, exposure: Floats, fewest_open: Floats | float) -> Floats:
    """Ages x replicates. An age with too few open claims makes up the number with some that close as at the last."""
    closed, exposure = closed.sum(axis=0), exposure.sum(axis=0)
    rates, rate_before = np.zeros_like(closed), ratio(closed.sum(axis=0), exposure.sum(axis=0))
    for age in range(len(rates)):
        lacking = np.maximum(fewest_open - exposure[age], 0.0)
        rates[age] = rate_before = (closed[age] + lacking * rate_before) / (exposure[age] + lacking)
    return np.asarray(rates)


def _trend_step(trend: Floats, years: Floats, closed: Floats, usual: Floats) -> Floats:
    """One step of Newton's method for the trend of a Poisson GLM, under a normal prior. Rows are periods."""
    expected = usual * np.exp(trend * years)
    expected *= ratio(closed.sum(axis=0), expected.sum(axis=0)).clip(min=0)
    score = ((closed - expected) * years).sum(axis=0) - trend / PACE_TREND_SD**2
    return np.asarray(score / ((expected * years**2).sum(axis=0) + PACE_TREND_SD**-2))


def survival_at(rates: Floats) -> Floats:
    """The share of the claims at risk in a cell that are open at its end."""
    rates = rates.clip(-_ALL_CLOSE / 2, _ALL_CLOSE)
    return np.asarray((2 - rates) / (2 + rates))


def rolled(new: Floats, still_open: Floats | float, survival: Floats, future: Mask) -> Counts:
    """Fill in the numbers open in the `future` cells, from those open before them and the new claims."""
    is_open = np.zeros(np.broadcast_shapes(new.shape, survival.shape)) + still_open
    for age in range(future.shape[1]):
        at_risk = new[:, age] + (is_open[:, age - 1] if age else 0.0)
        is_open[:, age] = np.where(future[:, age, None], at_risk * survival[:, age], is_open[:, age])
    return Counts(new, is_open)
