"""The numbers of claims: how they are reported, and how they close. Arrays are origins x ages x replicates.

A closure rate is the number of claims that closed in a cell, less those that reopened, over the average number open in
it. That average is half of those open at its start, those newly reported, and those open at its end. So a rate of 2
closes every claim.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from claimlayer.arrays import Floats, Mask, ratio
from claimlayer.changes.paths import Timeline
from claimlayer.triangles.ladder import link_sums

_STEPS = 8  # of Newton's method for the trend, which has one parameter and is nearly quadratic
_TREND_SD = 0.05  # yearly, in logs, before the data is seen; it matters only with a handful of claims
_ALL_CLOSE = 2.0


class Counts(NamedTuple):
    """The claims newly reported in each cell, and those open at its end."""

    new: Floats
    open: Floats

    @property
    def at_risk(self) -> Floats:
        """Those that could close in a cell."""
        return np.asarray(self.new + np.pad(self.open[:, :-1], ((0, 0), (1, 0), (0, 0))))

    @property
    def exposure(self) -> Floats:
        """The average number open in a cell."""
        return np.asarray((self.at_risk + self.open) / 2)


@dataclass(frozen=True)
class Closure:
    """Every cell's closure rate.

    trend: by replicate, the rates' yearly growth, in logs.
    is_learnt: origins x ages, the cells from which they were learnt.
    """

    rates: Floats
    trend: Floats
    is_learnt: Mask

    @property
    def survival(self) -> Floats:
        """The share of the claims at risk in a cell that are open at its end."""
        return np.asarray((2 - self.rates) / (2 + self.rates))

    def reports(self, counts: Counts, future: Mask) -> Floats:
        """The claims newly reported in every cell: those seen, and in `future` those that the chain ladder expects."""
        reported = counts.new.cumsum(axis=1)
        before, after = link_sums(reported, self.is_learnt[:, 1:])
        for age, link in enumerate(ratio(after, before, 1.0), start=1):
            reported[future[:, age], age] = reported[future[:, age], age - 1] * link
        return np.diff(reported, axis=1, prepend=0.0)

    def rolled(self, new: Floats, still_open: Floats | float, future: Mask) -> Counts:
        """Fill in the numbers open in the `future` cells, from those open before them and the new reports."""
        survival = self.survival
        is_open = np.zeros(np.broadcast_shapes(new.shape, survival.shape)) + still_open
        for age in range(future.shape[1]):
            at_risk = new[:, age] + (is_open[:, age - 1] if age else 0.0)
            is_open[:, age] = np.where(future[:, age, None], at_risk * survival[:, age], is_open[:, age])
        return Counts(new, is_open)


def fit_closure(timeline: Timeline, counts: Counts, is_learnt: Mask) -> Closure:
    """A Poisson GLM with a rate for each age and one trend. An age with no open claim takes the rate before it."""
    learnt = is_learnt[..., None]
    closed, exposure = (counts.at_risk - counts.open) * learnt, counts.exposure * learnt
    years = timeline.in_cells(timeline.years[:, None])
    years = years - ratio((exposure * years).sum(axis=0), exposure.sum(axis=0))
    trend = np.zeros(closed.shape[2])
    for step in range(_STEPS + 1):
        trended = exposure * np.exp(trend * years)
        by_age = ratio(closed.sum(axis=0), trended.sum(axis=0))
        if step == _STEPS:
            break
        expected = trended * by_age.clip(min=0)
        centred = years - ratio((expected * years).sum(axis=0), expected.sum(axis=0))
        score = ((closed * (by_age > 0) - expected) * centred).sum(axis=(0, 1))
        information = (expected * centred**2).sum(axis=(0, 1))
        trend += (score - trend / _TREND_SD**2) / (information + 1 / _TREND_SD**2)
    rates = by_age * np.exp(trend * years)
    for age in range(1, rates.shape[1]):
        rates[:, age] = np.where(exposure[:, age].any(axis=0), rates[:, age], rates[:, age - 1])
    # Where every claim closed at an age, as at the end of a run-off, no trend can make it fewer.
    is_final = ((counts.open * learnt).sum(axis=0) == 0) & exposure.any(axis=0)
    return Closure(np.where(is_final, _ALL_CLOSE, rates.clip(-_ALL_CLOSE / 2, _ALL_CLOSE)), trend, is_learnt)
