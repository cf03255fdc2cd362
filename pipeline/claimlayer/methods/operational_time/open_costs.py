"""What an open claim pays in a period: a curve in age, times a price index, times its origin's level.

It is a Poisson GLM on the cells' payments, with the average number of open claims as the offset. The curve is a linear
spline in logs, whose bends are drawn toward none, so that a thin late age follows the ages before it. The index is a
straight line in logs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from claimlayer.methods.operational_time.credibility import credible_level
from claimlayer.methods.trends.paths import Timeline
from claimlayer.numerics.arrays import Floats, Mask, ramp, ratio
from claimlayer.numerics.ridge import relativities

SLOPE_SD = 1.0  # of the curve's first slope, in logs
BEND_SD = 0.2  # of the change in the curve's slope from one year of age to the next, in logs
USUAL_INFLATION = 0.03  # yearly, in logs; the index of a book too small to show its own is drawn toward this
INFLATION_SD = 0.04  # of books' yearly inflation about that
SIZE_SHIFT = 0.5  # an origin's cost for each claim is in doubt by this share of any shift in its number of claims
LEAST_EXPOSURE = 0.25  # open claims at an age and after it; with fewer the curve levels off, and with none it is flat
_MOST_KNOTS = 16  # with more ages they are spread out, closest at the early ages, where payments change fastest
_LEAST_SCATTER = 0.1  # of that which the claims imply; cells that scatter less than this are not wholly random
_SPARE_CELLS = 5  # beyond the coefficients; fewer may lie near a free curve by luck
_ALMOST_NONE = 1e-9  # of the payments: a prior just strong enough to keep an age with none finite
_ROUNDS = 3  # in which the curve and the origins' levels are fitted in turn


class Costs(NamedTuple):
    """A fit in some replicates, which are the last axis.

    coefficients: by column. The first is the level, and the last the yearly trend.
    levels: by origin, its cost for each claim over that of the curve and the index.
    per_open_claim: origins x ages, the product of them all.
    """

    coefficients: Floats
    levels: Floats
    per_open_claim: Floats


class CostModel:
    """The GLM of one segment. Its priors are measured once, on the actual claims."""

    def __init__(
        self, timeline: Timeline, paid: Floats, squares: Floats, exposure: Floats, is_learnt: Mask, count_shifts: Floats
    ) -> None:
        """`paid`, the `squares` of the claims' payments and `exposure` are origins x ages. The shifts are by origin."""
        self.design = _curve_and_trend(timeline, (exposure * is_learnt).sum(axis=0))
        self._is_learnt = is_learnt
        self._suspected = SIZE_SHIFT * count_shifts[:, None]
        paid, self._squares = paid * is_learnt, squares * is_learnt
        self._one_payment = _ALMOST_NONE * paid.sum() + self._squares.sum() / paid.sum() / 100
        # By age: the variance of a cell's payments over their mean.
        self._dispersions = (self._squares.sum(axis=0) + self._one_payment**2) / (paid.sum(axis=0) + self._one_payment)

        n_columns = self.design.shape[2]
        weakest = np.full(n_columns, _ALMOST_NONE * paid.sum())
        free = self._curve(self._coefficients(paid[..., None], exposure[..., None], weakest))[..., 0] * exposure
        dispersion = _dispersion(paid, self._squares, free * is_learnt, int(is_learnt.sum()) - n_columns)
        bend_sds = [BEND_SD * timeline.period_years**0.5] * (n_columns - 3)
        self._precision = weakest + dispersion / np.array([np.inf, SLOPE_SD, *bend_sds, INFLATION_SD]) ** 2

    def fit(self, paid: Floats, exposure: Floats) -> Costs:
        """From origins x ages x replicates. The curve and the origins' levels are fitted in turn."""
        levels = np.ones((len(paid), paid.shape[2]))
        coefficients = self._coefficients(paid, exposure, self._precision)
        for _ in range(_ROUNDS):
            levels = self._origin_levels(paid, self._curve(coefficients) * exposure)
            coefficients = self._coefficients(paid, exposure * levels[:, None], self._precision)
        return Costs(coefficients, levels, self._curve(coefficients) * levels[:, None])

    def _curve(self, coefficients: Floats) -> Floats:
        """Origins x ages x replicates. A free curve may run away in the cells beyond the data."""
        return np.asarray(np.exp((self.design @ coefficients).clip(max=300)))

    def _coefficients(self, paid: Floats, exposure: Floats, precision: Floats) -> Floats:
        paid, exposure = paid[self._is_learnt], exposure[self._is_learnt]
        centre = np.zeros((len(precision), paid.shape[1]))
        centre[-1] = USUAL_INFLATION
        found = relativities(self.design[self._is_learnt], paid, exposure, precision, centre=centre)
        found[0] += np.log(np.maximum(ratio(paid.sum(axis=0), exposure.sum(axis=0)), 1e-300))
        return found

    def _origin_levels(self, paid: Floats, expected: Floats) -> Floats:
        """Each origin's payments over those expected, as far as they are credible.

        Their variance is the mean of what is usual at its ages and of its own claims' squares. With the second, one
        large payment is never taken for a change in every claim.
        """
        paid, expected = (cells * self._is_learnt[..., None] for cells in (paid, expected))
        total = expected.sum(axis=1) + self._one_payment
        level = (paid.sum(axis=1) + self._one_payment) / total
        usual_squares = (expected * self._dispersions[:, None]).sum(axis=1) * np.maximum(level, 1.0)
        own_squares = self._squares.sum(axis=1, keepdims=True) + self._one_payment**2
        return credible_level(level, (usual_squares + own_squares) / (2 * total**2), self._suspected)


def _curve_and_trend(timeline: Timeline, exposure: Floats) -> Floats:
    """Origins x ages x columns: a constant, the age, the change of slope at each knot, and the years to the cell.

    `exposure` is by age. The age stands still where no claims are left, so that no slope is carried beyond the data.
    """
    n_origins, n_ages = timeline.grid.n_origins, timeline.grid.n_ages
    steps = ramp(exposure[::-1].cumsum()[::-1], 0.0, LEAST_EXPOSURE)
    age = np.tile(np.append(0.0, steps[1:].cumsum()), (n_origins, 1))
    knots = np.arange(1.0, n_ages - 1)
    if len(knots) >= _MOST_KNOTS:
        knots = np.unique(np.rint(np.geomspace(1, n_ages - 1, _MOST_KNOTS)))[1:] - 1
    bends = np.maximum(age[..., None] - knots, 0)
    return np.dstack([np.ones_like(age), age, bends, timeline.in_cells(timeline.years)])


def _dispersion(paid: Floats, squares: Floats, free: Floats, n_spare: int) -> float:
    """The variance of a cell's payments over their mean, as its claims imply it.

    It fades where the cells lie almost exactly on the `free` curve, so a book that repeats itself is fitted exactly.
    """
    of_claims = float(ratio(squares.sum(), paid.sum()))
    if n_spare < _SPARE_CELLS:
        return of_claims
    scatter = ratio(((paid - free) ** 2).sum(), squares.sum())
    return of_claims * float(ramp(scatter, 0.0, _LEAST_SCATTER))
