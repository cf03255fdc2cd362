"""What a usual claim costs in each origin, given its covariates.

It stands in for a fixed sum of money wherever a claim has no amount of its own to develop, and so follows inflation
and a changing mix. It is one GLM of the claims' losses to date, on the covariates and a trend by origin. An origin's
own departure from that trend counts as far as its claims make it credible.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from claimlayer.book.links import link_sums
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.methods.claim_states.counting import Counting
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats, Ints, ramp, ratio
from claimlayer.numerics.ridge import ScaledDesign, relativities

TREND_SD = 0.1  # yearly; a fitted trend is drawn toward none as far as its standard error is large beside this
LEAST_USUAL = 0.1  # of a typical claim, for a book whose open claims have paid next to nothing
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


def latest_amounts(block: ClaimBlock, counting: Counting) -> Floats:
    """Each claim's losses to date, with any case reserve that the model goes by, and without their sign."""
    paid = block.paid[:, -1]
    held = (block.losses("incurred")[:, -1] - paid) * (True if block.is_open is None else block.is_open[:, -1])
    return np.asarray(np.abs(paid + counting.reserve_share * held))


def fit_scale(segment: Segment, counting: Counting, design: ScaledDesign, row_of_claim: Ints) -> Scale:
    """Fit the GLM on cells of origin and covariate row, and then add each origin's own departure.

    Only the claims that have money count. A cell's offset is their number, times how far its origin has developed.
    """
    grid, n_rows = segment.grid, len(design.raw)
    census = _Census(segment, counting)
    claim_origin = segment.origin_of_claims
    cells, cell = np.unique(claim_origin.astype(np.int64) * n_rows + row_of_claim, return_inverse=True)
    origin, row = np.divmod(cells, n_rows)
    n_claims = np.bincount(cell, census.has_money)
    target = np.bincount(cell, census.amounts)
    offset = n_claims * _developed(segment, counting, census.with_money)[origin]
    years = (np.arange(grid.n_origins) - (grid.n_origins - 1) / 2) * grid.calendar.origin_months / 12

    columns = design.of_rows(row)
    if scipy.sparse.issparse(columns):
        matrix = scipy.sparse.csr_array(scipy.sparse.hstack([columns, years[origin, None]]))
    else:
        matrix = np.hstack([columns, years[origin, None]])
    weak_prior = _ONE_CLAIM * counting.typical_claim
    fitted = relativities(matrix, (target * (offset > 0))[:, None], offset[:, None], weak_prior)[:, 0]
    relativity = np.exp(columns @ fitted[:-1])

    actual = np.bincount(origin, target, grid.n_origins)
    exposure = np.bincount(origin, offset * relativity, grid.n_origins)
    n_origins = float(np.minimum(np.bincount(origin, n_claims), 1.0).sum())
    trend = np.exp(_credible_trend(float(fitted[-1]), years, actual, exposure, n_origins) * years)
    expected = _scaled_to(exposure * trend, actual)
    squares = np.bincount(claim_origin, census.amounts**2, grid.n_origins)
    departure = 1 + ramp(n_origins, 2, 3) * _credible_departures(actual, expected, squares)
    level = trend * departure
    mean_level = ratio(n_claims @ (level[origin] * relativity), n_claims.sum(), 1.0)
    return Scale(census.usual_amount / mean_level * level, design.unscaled(fitted[:-1]), expected * departure)


class _Census:
    """One pass over the claims.

    amounts, has_money: by claim, at its latest age.
    with_money: origins x ages, how many claims have money.
    usual_amount: what an open claim has paid on average. In a size, it gives a claim's own payments half the say.
    """

    def __init__(self, segment: Segment, counting: Counting) -> None:
        self.amounts, self.has_money = np.zeros((2, segment.n_claims))
        self.with_money = np.zeros(segment.paid.shape)
        paid = n_open = 0.0
        for block, shares in segment.blocks_with(counting.shares):
            self.has_money[block.claims] = shares.has_money[:, -1]
            self.amounts[block.claims] = latest_amounts(block, counting)
            self.with_money[block.origin, : block.paid.shape[1]] += shares.has_money.sum(axis=0)
            is_open = np.minimum(shares.is_open, shares.has_money)
            paid += (np.abs(block.paid) * is_open).sum()
            n_open += is_open.sum()
        self.usual_amount = max(paid / max(n_open, 1.0), LEAST_USUAL * counting.typical_claim)


def _developed(segment: Segment, counting: Counting, n_claims: Floats) -> Floats:
    """By origin: how far the average claim's losses have come, by the chain ladder on those averages."""
    losses = segment.paid
    if segment.incurred is not None:
        losses = losses + counting.reserve_share * (segment.incurred - segment.paid)
    averages = np.abs(np.nan_to_num(losses)) / np.maximum(n_claims, 1.0)
    weights = np.minimum(n_claims[:, :-1], n_claims[:, 1:]) * Triangle(segment).pairs
    before, after = link_sums(averages[:, :, None], weights)
    lacking = np.maximum(counting.small_amount - np.minimum(before, after), 0.0)  # an empty age has a link of 1
    shares = ((before + lacking) / (after + lacking))[:, 0]
    return np.asarray(np.append(np.cumprod(shares[::-1])[::-1], 1.0)[segment.grid.reached - 1])


def _scaled_to(expected: Floats, actual: Floats) -> Floats:
    """`expected`, made to add up to the actual amounts of the origins of which anything is expected."""
    return np.asarray(expected * ratio(actual[expected > 0].sum(), expected.sum()))


def _credible_trend(trend: float, years: Floats, actual: Floats, exposure: Floats, n_origins: float) -> float:
    """The trend's standard error comes from the origins' scatter about it. Two origins have none, and keep it whole."""
    expected = _scaled_to(exposure * np.exp(trend * years), actual)
    if n_origins <= 1 or not expected.any():
        return 0.0
    dispersion = ratio((actual - expected) ** 2, expected).sum() / max(n_origins - 2, 1.0)
    information = expected @ (years - np.average(years, weights=expected)) ** 2
    return float(ramp(n_origins, 1, 2) * trend * TREND_SD**2 / (TREND_SD**2 + dispersion / information))


def _credible_departures(actual: Floats, expected: Floats, squares: Floats) -> Floats:
    """By origin, Buhlmann and Straub's estimate of its level over the trend's, less 1. `squares` are its claims'."""
    if not expected.any():
        return np.zeros(len(actual))
    departure = ratio(actual, expected, 1.0) - 1
    noise = ratio(squares.sum() / expected.sum(), expected)
    between = max(float(np.average(departure**2 - np.minimum(noise, 1.0), weights=expected)), 0.0)
    return np.asarray(departure * ratio(between, between + noise))
