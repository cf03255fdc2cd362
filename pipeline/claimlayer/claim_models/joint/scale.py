"""What a usual claim costs in each origin, given its covariates.

It stands in for a fixed sum of money wherever a claim has no amount of its own to develop, and so follows inflation
and a changing mix. It is one GLM of the claims' losses to date, on the covariates and a trend by origin. An origin's
own departure from that trend counts as far as its claims make it credible.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from claimlayer.arrays import Floats, Ints, ratio
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.glm.ridge import ScaledDesign, relativities
from claimlayer.triangles.ladder import link_sums
from claimlayer.triangles.triangle import Triangle

_TREND_SD = 0.1  # yearly; a fitted trend is drawn toward none as far as its standard error is large beside this
_LEAST_USUAL = 0.1  # of a typical claim, for a book whose open claims have paid next to nothing
_ONE_CLAIM = 1e-3  # of a typical claim: the weight of the prior, just enough to keep a level with no losses finite


@dataclass(frozen=True)
class Scale:
    """A claim's scale is `by_origin[origin]` x exp(its row of the design @ `coefficients`).

    expected: by origin, the losses to date that the scales lead one to expect.
    """

    by_origin: Floats
    coefficients: Floats
    expected: Floats

    def of(self, origin: Ints | int, design: Floats) -> Floats:
        return np.asarray(self.by_origin[origin] * np.exp(design @ self.coefficients))


def latest_amounts(block: ClaimBlock) -> Floats:
    """Each claim's losses to date, with any case reserve, and without their sign."""
    return np.abs(block.losses("incurred")[:, -1])


def fit_scale(segment: Segment, design: ScaledDesign, row_of_claim: Ints) -> Scale:
    grid, n_rows = segment.grid, len(design.raw)
    amounts = np.concatenate([latest_amounts(block) for block in segment.blocks or ()])
    claim_origin = segment.origin_of_claims
    cells, cell = np.unique(claim_origin.astype(np.int64) * n_rows + row_of_claim, return_inverse=True)
    origin, row = np.divmod(cells, n_rows)
    target, offset = np.bincount(cell, amounts), np.bincount(cell) * _developed(segment)[origin]
    years = (np.arange(grid.n_origins) - (grid.n_origins - 1) / 2) * grid.calendar.origin_months / 12

    columns = design.of_rows(row)
    stack = scipy.sparse.hstack if scipy.sparse.issparse(columns) else np.hstack
    matrix = stack([columns, years[origin, None]])
    matrix = scipy.sparse.csr_array(matrix) if scipy.sparse.issparse(matrix) else matrix
    fitted = relativities(matrix, (target * (offset > 0))[:, None], offset[:, None], _ONE_CLAIM * amounts.mean())[:, 0]
    relativity = np.exp(columns @ fitted[:-1])

    actual = np.bincount(origin, target, grid.n_origins)
    exposure = np.bincount(origin, offset * relativity, grid.n_origins)
    trend = np.exp(_credible_trend(float(fitted[-1]), years, actual, exposure) * years)
    expected = _scaled_to(exposure * trend, actual)
    squares = np.bincount(claim_origin, amounts**2, grid.n_origins)
    departure = _credible_departures(actual, expected, squares)
    level = trend * departure
    usual = _usual_amount(segment) / np.average(level[origin] * relativity, weights=np.bincount(cell))
    return Scale(usual * level, design.unscaled(fitted[:-1]), expected * departure)


def _developed(segment: Segment) -> Floats:
    """By origin: how far the average reported claim's losses have come, by the chain ladder on those averages."""
    assert segment.counts is not None
    triangle = Triangle(segment)
    losses = segment.paid if segment.incurred is None else segment.incurred
    reported = np.nan_to_num(segment.counts.reported)
    averages = ratio(np.abs(np.nan_to_num(losses)), reported)
    weights = np.minimum(reported[:, :-1], reported[:, 1:]) * triangle.pairs
    before, after = link_sums(averages[:, :, None], weights)
    shares = np.where(after > 0, ratio(before, after), 1.0)[:, 0]
    return np.asarray(np.append(np.cumprod(shares[::-1])[::-1], 1.0)[segment.grid.reached - 1])


def _scaled_to(expected: Floats, actual: Floats) -> Floats:
    """`expected`, made to add up to the actual amounts of the origins of which anything is expected."""
    return np.asarray(expected * ratio(actual[expected > 0].sum(), expected.sum()))


def _credible_trend(trend: float, years: Floats, actual: Floats, exposure: Floats) -> float:
    """The trend's standard error comes from the origins' scatter about it. Two origins have none, and keep it whole."""
    expected = _scaled_to(exposure * np.exp(trend * years), actual)
    n_spare = np.count_nonzero(expected) - 2
    if n_spare < 1:
        return trend
    dispersion = ratio((actual - expected) ** 2, expected).sum() / n_spare
    information = expected @ (years - np.average(years, weights=expected)) ** 2
    return float(trend * _TREND_SD**2 / (_TREND_SD**2 + dispersion / information))


def _credible_departures(actual: Floats, expected: Floats, squares: Floats) -> Floats:
    """By origin, Buhlmann and Straub's estimate of its level over the trend's. `squares` are those of its claims."""
    is_seen = expected > 0
    if np.count_nonzero(is_seen) < 3:
        return np.ones(len(actual))
    departure = ratio(actual, expected, 1.0) - 1
    noise = ratio(squares.sum() / expected.sum(), expected)
    between = max(float(np.average(departure**2 - noise, weights=expected)), 0.0)
    return np.asarray(1 + departure * ratio(between, between + noise) * is_seen)


def _usual_amount(segment: Segment) -> float:
    """What an open claim has paid on average. As a part of a size, it gives the claim's own payments half the say."""
    paid = count = 0.0
    for block in segment.blocks or ():
        is_open = block.status
        assert is_open is not None
        paid += np.abs(block.paid[is_open]).sum()
        count += is_open.sum()
    return max(float(ratio(paid, count)), _LEAST_USUAL * segment.typical_claim) or 1.0
