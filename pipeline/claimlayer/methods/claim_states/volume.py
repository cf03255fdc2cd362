"""How many of an origin's claims have yet to make their first payment.

There are three views of an origin's final number of paying claims, and each fails in its own way:

    by payments    those that have paid, developed by the chain ladder      too low in a slow year
    by reports     those that have paid or are open, in the usual ratio     too high in a flood of empty notices
    by neighbours  the earlier origins' numbers, carried forward            wrong when the volume truly changes

The middle one is taken, so it needs two to fail together to mislead it. The first allows for the months in which the
origin's accidents fell: a storm in the last month has had no time to pay.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from claimlayer.book.links import link_sums
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.methods.claim_states.counting import Counting
from claimlayer.numerics.arrays import Floats, Mask, ramp, ratio
from claimlayer.periods import Grid
from claimlayer.runtime.threads import Additions, add_up

NEIGHBOURS = 5  # the earlier origins from which a number is carried forward
YOUNG_SHARE = 0.1  # of its claims; an origin with fewer yet to pay goes more and more by its payments alone
_LEAST_SHARE = 1e-3  # that is taken to have paid, so that no number is developed without limit


@dataclass(frozen=True)
class Volume:
    """By origin, the three views of its final number of paying claims, and the number that is used.

    later: origins x ages, the claims that are expected to make their first payment in each future cell.
    maturity: origins x ages, what a paying claim pays in a cell, over the usual, for its accidents being early or late.
    """

    by_payments: Floats
    by_reports: Floats
    by_neighbours: Floats
    used: Floats
    later: Floats
    maturity: Floats


def fit_volume(segment: Segment, usable: Mask) -> Volume:
    """`usable` is origins x links: the steps from which the pattern of first payments may be learnt."""
    grid = segment.grid
    paying_by_month, standing_by_month, paid_by_month = _counts_by_month(segment)
    paying, standing = paying_by_month.sum(axis=2), standing_by_month.sum(axis=2)
    before, after = link_sums(paying[:, :, None], usable)
    kept = ratio(before[:, 0] + _LEAST_SHARE**3, after[:, 0] + _LEAST_SHARE**3)
    pattern = np.append(np.cumprod(kept[::-1])[::-1], 1.0)  # by age, the share of the final number that has paid

    latest_age = grid.reached - 1
    paid_so_far, share_so_far = paying[np.arange(grid.n_origins), latest_age], pattern[latest_age]
    developed = paid_so_far / np.maximum(share_so_far, _LEAST_SHARE)
    by_payments, by_reports, by_neighbours, used = (developed.copy() for _ in range(4))
    for origin, age in enumerate(latest_age.tolist()):
        earlier = np.flatnonzero(grid.observed[:origin, age])
        if not len(earlier):
            continue
        by_payments[origin] /= _for_accident_months(
            paying_by_month[earlier, age].sum(axis=0),
            standing_by_month[earlier, age].sum(axis=0),
            standing_by_month[origin, age],
        )
        by_reports[origin] = standing[origin, age] * developed[earlier].sum() / max(standing[earlier, age].sum(), 1.0)
        by_neighbours[origin] = _carried_forward(used[:origin])
        middle = np.median([by_payments[origin], by_reports[origin], by_neighbours[origin]])
        youth = ramp(1 - share_so_far[origin], 0.0, YOUNG_SHARE)
        used[origin] = max(developed[origin] + youth * (middle - developed[origin]), paid_so_far[origin])

    is_future = np.arange(grid.n_ages) > latest_age[:, None]
    timing = np.diff(pattern, prepend=0.0) * is_future
    later = (used - paid_so_far)[:, None] * ratio(timing, timing.sum(axis=1, keepdims=True))
    maturity = _maturity(grid, paid_by_month, paying_by_month)
    return Volume(by_payments, by_reports, by_neighbours, used, later, maturity)


def _maturity(grid: Grid, paid_by_month: Floats, paying_by_month: Floats) -> Floats:
    """It differs from 1 only in the cells in which accidents were still happening."""
    maturity = np.ones(grid.observed.shape)
    is_young = np.array(grid.ages) < grid.calendar.origin_months + grid.calendar.development_months
    for age in np.flatnonzero(is_young).tolist():
        origins = np.flatnonzero(grid.observed[:, age])
        paid, paying = paid_by_month[origins, age], paying_by_month[origins, age]
        for place, origin in enumerate(origins):
            of_others = np.delete(paid, place, axis=0).sum(axis=0), np.delete(paying, place, axis=0).sum(axis=0)
            maturity[origin, age] = _for_accident_months(*of_others, paying[place])
    return maturity


def _counts_by_month(segment: Segment) -> tuple[Floats, Floats, Floats]:
    """Origins x ages x accident months: claims that have paid; those or the open; and the payments, in typical claims.

    No payment counts for more than one such claim, so that a large one says nothing of its month.
    """
    counting, n_months = Counting.of(segment), segment.grid.calendar.origin_months
    paying, standing, paid = np.zeros((3, *segment.paid.shape, n_months))

    def additions(block: ClaimBlock) -> Additions:
        shares = counting.shares(block)
        cells = block.origin, slice(block.paid.shape[1])
        in_month = np.eye(n_months)[np.clip(block.accident_day // 32, 0, n_months - 1)]
        yield paying[cells], shares.has_paid.T @ in_month
        yield standing[cells], np.maximum(shares.has_paid, shares.is_open).T @ in_month
        payments = np.diff(block.paid, axis=1, prepend=0.0) / counting.typical_claim
        yield paid[cells], payments.clip(0, 1).T @ in_month

    add_up(additions, segment.blocks or ())
    return paying, standing, paid


def _for_accident_months(outcomes: Floats, claims: Floats, own_claims: Floats) -> float:
    """The outcome to expect for each claim of an origin, given its accident months, over the usual one.

    Each argument is by month. The first two are of other origins, at the same age.
    """
    usual = (outcomes.sum() + _LEAST_SHARE) / (claims.sum() + _LEAST_SHARE)
    by_month = (outcomes + _LEAST_SHARE * usual) / (claims + _LEAST_SHARE)
    own, of_others = (
        (counts @ by_month + _LEAST_SHARE * usual) / (counts.sum() + _LEAST_SHARE) for counts in (own_claims, claims)
    )
    return float(own / of_others)


def _carried_forward(numbers: Floats) -> float:
    """The next origin's number, by the median growth and then the median level, so that one odd origin is ignored."""
    latest = numbers[-NEIGHBOURS:] + 1  # one more claim, so that an empty origin has a rate of growth
    growth = np.median(latest[1:] / latest[:-1]) if len(latest) > 1 else 1.0
    carried = latest * growth ** np.arange(len(latest), 0, -1)
    return max(float(np.median(carried[-3:])) - 1, 0.0)
