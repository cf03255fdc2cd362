"""The least that an origin's reserve can be."""

from __future__ import annotations

import numpy as np

from claimlayer.arrays import Floats, ramp, ratio
from claimlayer.book.segment import Segment

RECOVERY_SHARE = 0.1  # of the payments; in a book that recovers this much, an origin may recover all that it has paid


def recovered_share(segment: Segment) -> float:
    """What has been recovered, over what has been paid out. It is read from the claims, where there are any."""
    if "recovered share" not in segment.memo:
        paid_out = recovered = 0.0
        for paid in (block.paid for block in segment.blocks) if segment.blocks else [segment.paid]:
            amounts = np.nan_to_num(np.diff(paid, axis=1, prepend=0.0))
            paid_out += amounts.clip(min=0).sum()
            recovered -= amounts.clip(max=0).sum()
        segment.memo["recovered share"] = float(ratio(recovered, max(paid_out, recovered)))
    return float(segment.memo["recovered share"])


def least_reserves(segment: Segment) -> Floats:
    """By origin: zero in a book without recoveries, and down to minus what it has paid in one with many."""
    return -np.abs(segment.paid_to_date) * ramp(recovered_share(segment), 0.0, RECOVERY_SHARE)
