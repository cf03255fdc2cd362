"""Divides an origin that was not over at the earlier date into the accidents up to then, and those since.

The earlier run projected that origin from the accidents that had happened by the same day of every origin. The same is
done again here, on today's data, so the two figures differ only by what has happened to those accidents.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from claimlayer.analysis.registry import SELECTED
from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.arrays import ratio
from claimlayer.errors import InputError
from claimlayer.review.split import without_typed_factors


def ultimate_of_earlier_accidents(now: SegmentAnalysis, then: SegmentAnalysis, method: str) -> float:
    """Today's ultimate for what `then` covered of its last origin. Refuses if the accidents cannot be told apart."""
    earlier = then.as_read
    origin = now.segment.grid.origins.index(earlier.grid.origins[-1])
    if method == SELECTED:
        if not np.isnan(now.choices.typed[origin]):
            raise InputError("a typed ultimate has no accidents.")
        weights = {member: by_origin[origin] for member, by_origin in now.choices.weights.items() if by_origin[origin]}
        return sum(weight * ultimate_of_earlier_accidents(now, then, member) for member, weight in weights.items())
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

    paid, of_whole, of_early = now.triangle.paid_to_date[origin], whole.reserve(method), early.reserve(method)
    early_paid, reserve = early.triangle.paid_to_date[origin], now.reserve(method)[origin]
    # Typed links are a whole origin's, and move both parts of it alike.
    ultimate = (early_paid + of_early[origin]) * ratio(paid + reserve, paid + of_whole[origin], 1.0)
    return float(early_paid + np.clip(ultimate - early_paid, min(reserve, 0.0), max(reserve, 0.0)))
