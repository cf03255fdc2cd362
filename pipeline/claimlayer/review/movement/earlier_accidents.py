"""Divides an origin that was not over at the earlier date into the accidents up to then, and those since.

The earlier run projected that origin from the accidents that had happened by the same day of every origin. The same is
done again here, on today's data, so the two figures differ only by what has happened to those accidents.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from claimlayer.errors import InputError
from claimlayer.methods.registry import SELECTED
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.arrays import ratio
from claimlayer.review.reinsurance.split import without_typed_factors


def ultimate_of_earlier_accidents(
    now: SegmentAnalysis, then: SegmentAnalysis, method: str, share_of_time: float
) -> tuple[float, list[str]]:
    """Return today's ultimate for what `then` covered of its last origin, and notes on how it was found.

    Where a method cannot tell the accidents apart, they take `share_of_time` of its ultimate, and a note says why.
    Each member of a selection is divided on its own, so that one which cannot be does not coarsen the others.
    """
    label = then.as_read.grid.origins[-1]
    origin = now.segment.grid.origins.index(label)
    if method == SELECTED and np.isnan(now.choices.typed[origin]):
        ultimate, notes = 0.0, []
        for member, weights in now.choices.weights.items():
            if weights[origin]:
                of_member, member_notes = ultimate_of_earlier_accidents(now, then, member, share_of_time)
                ultimate += weights[origin] * of_member
                notes += member_notes
        return ultimate, notes

    try:
        return _by_accident_dates(now, then, method, origin), []
    except InputError as error:
        note = (
            f"The movement divides {method}'s ultimate for {label} between experience and new origins by time, and "
            f"not by the dates of its accidents: {error}"
        )
        whole_ultimate = now.triangle.paid_to_date[origin] + now.reserve(method)[origin]
        return float(share_of_time * whole_ultimate), [note]


def _by_accident_dates(now: SegmentAnalysis, then: SegmentAnalysis, method: str, origin: int) -> float:
    """Fit the method to the accidents that came as early in every origin. Refuses if they cannot be told apart."""
    earlier = then.as_read
    if method == SELECTED:
        raise InputError("a typed ultimate has no accidents.")
    if now.segment.blocks is None or earlier.dated_share != earlier.earned:
        raise InputError("its accidents are not dated finely enough.")

    whole = without_typed_factors(now, method, keeps_tail=True)
    part = now.as_read.accidents_up_to(earlier.grid.valuation_day).segment
    if not part.n_claims:
        raise InputError("no accident came so early in any origin.")
    if part.premium is not None and earlier.premium is not None:
        ladder = then.view_of(method).ladder
        premium = part.premium * ladder.earned_share
        if part.is_premium_earned:  # today's last origin is not over either
            premium[-1] = now.view_of(method).ladder.premium(needed=False)[-1] * ladder.earned_share
        premium[origin] = earlier.premium[-1] * (earlier.earned if earlier.is_premium_earned else ladder.earned_share)
        part = replace(part, premium=premium)
    early = whole.changed(segment=replace(part, earned=1.0, is_premium_earned=False), earlier=whole)

    paid, early_paid = now.triangle.paid_to_date[origin], early.triangle.paid_to_date[origin]
    reserve = now.reserve(method)[origin]
    # Typed links are a whole origin's, and move both parts of it alike.
    effect_of_typed_links = ratio(paid + reserve, paid + whole.reserve(method)[origin], 1.0)
    ultimate = (early_paid + early.reserve(method)[origin]) * effect_of_typed_links
    return float(early_paid + np.clip(ultimate - early_paid, min(reserve, 0.0), max(reserve, 0.0)))
