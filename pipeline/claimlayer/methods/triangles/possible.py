"""The least that an origin's reserve can be."""

from __future__ import annotations

import numpy as np

from claimlayer.book.segment import Segment
from claimlayer.numerics.arrays import Floats, ramp, ratio

RECOVERY_SHARE = 0.1  # of the payments; in a book that recovers this much, an origin may recover all that it has paid


def recovered_share(segment: Segment) -> Floats:
    """What has been recovered, over what has been paid out. It is read from the claims, where there are any."""
    return segment.remembered(recovered_share, lambda: _measure_recoveries(segment))


def _measure_recoveries(segment: Segment) -> Floats:
    paid_out = recovered = np.zeros(())
    for paid in (block.paid for block in segment.blocks) if segment.blocks else [segment.paid]:
        amounts = np.nan_to_num(np.diff(paid, axis=1, prepend=0.0))
        paid_out = paid_out + amounts.clip(min=0).sum(axis=(0, 1))
        recovered = recovered - amounts.clip(max=0).sum(axis=(0, 1))
    return ratio(recovered, np.maximum(paid_out, recovered))


def least_reserves(segment: Segment) -> Floats:
    """By origin: zero in a book without recoveries, and down to minus what it has paid in one with many."""
    return -np.abs(segment.paid_to_date) * ramp(recovered_share(segment), 0.0, RECOVERY_SHARE)
