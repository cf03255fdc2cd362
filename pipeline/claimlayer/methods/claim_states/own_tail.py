"""A tail for claims that are still open and paying at the last age, where no case reserve says what they will cost.

They go on paying as they did at the last ages, until they close. That is an annuity, worth 1 / (the rate at which the
payments fall) periods' payments. It counts only as far as several claims have shared those payments, so that a thin
late age makes no tail. Nor is it longer than the history, as a young book cannot show that claims last for years.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from claimlayer.book.segment import Segment
from claimlayer.methods.claim_states.counting import Counting
from claimlayer.numerics.arrays import Floats, Mask, ramp

TAIL_CLAIMS = 3.0  # open and paying at the last age; one makes no tail, and this many make the whole of it
TAIL_YEARS = 12.0  # of payments: the most that a claim is expected to make after the last age
TAIL_RATE_YEARS = 3  # of the last ages, whose rates go on in the tail


@dataclass(frozen=True)
class OwnTail:
    """`evidence` is from 0 to 1. `last_layers` are those whose rates go on."""

    evidence: float
    most_periods: float
    last_layers: slice

    @classmethod
    def of(cls, segment: Segment, usable: Mask) -> OwnTail:
        """`usable` is origins x layers. Only the claims in the last layer's usable cells are evidence."""
        counting, payments, roots = Counting.of(segment), 0.0, 0.0
        for block in segment.blocks or ():
            if usable.shape[1] and usable[block.origin, -1]:
                last_payment = (block.paid[:, -1] - block.paid[:, -2]).clip(min=0)
                is_open = counting.shares(block).is_open[:, -1]
                payments += is_open @ last_payment
                roots += is_open @ (np.sqrt(last_payment) * counting.share_for(last_payment))
        # This is the number of claims if they paid alike, and nearly 1 if one of them paid nearly everything.
        n_paying = roots**2 / max(payments, counting.small_amount)
        period_years = segment.grid.calendar.development_months / 12
        last_layers = slice(-max(round(TAIL_RATE_YEARS / period_years), 1), None)
        most_periods = min(TAIL_YEARS / period_years, segment.grid.n_ages)
        return cls(float(ramp(n_paying, 1.0, TAIL_CLAIMS)), most_periods, last_layers)

    def periods(self, falling_rate: Floats | float) -> Floats:
        """How many periods' payments are left, if they fall by this share in each."""
        return np.asarray(self.evidence / np.maximum(falling_rate, 1 / self.most_periods))
