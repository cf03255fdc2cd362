"""What the origins' claims show of a shift in their number or their size, as after a new deductible or a storm.

Steady growth and steady inflation are no shift. Only claims that have paid are looked at, or are expected to.
"""

from __future__ import annotations

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.methods.changes.claim_evidence import Mix, averages
from claimlayer.methods.claim_states.counting import Counting
from claimlayer.methods.claim_states.volume import fit_volume
from claimlayer.methods.trends.paths import Timeline
from claimlayer.methods.trends.weighing import Kind, Series
from claimlayer.numerics.arrays import Floats, Mask, ramp, ratio

# The first origins may hold only stray or misdated records. A book has begun once it has had this many paying claims,
# and this share of them all. Its origins count in full from twice that.
FIRST_CLAIMS = 3.0
FIRST_SHARE = 0.003


def number_series(segment: Segment, is_used: Mask) -> Series:
    """The log of each origin's final number of paying claims, put in its first cell."""
    timeline, usable = Timeline(segment.grid), is_used[:, 1:]
    volume = fit_volume(segment, usable)
    seen = volume.used - volume.later.sum(axis=1)
    figure, variance = np.full((2, *is_used.shape), np.nan)
    figure[:, 0] = np.log(volume.used + 1)
    beginning = max(FIRST_CLAIMS, FIRST_SHARE * seen.sum())
    has_begun = ramp(seen.cumsum(), beginning, 2 * beginning)
    variance[:, 0] = ratio(1.0, (seen + 1) * has_begun * is_used[:, 0], np.inf)
    years = timeline.in_origins(timeline.years)
    return Series(
        figure,
        variance,
        {Kind.NUMBER: timeline.in_origins},
        has_one_cell_a_period=True,
        usual=np.dstack([np.ones_like(years), years]),
    )


def size_series(segment: Segment, mix: Mix, is_used: Mask) -> Series:
    """The mean log of the first payments that are made in each cell."""
    timeline, counting = Timeline(segment.grid), Counting.of(segment)

    def first_payments(block: ClaimBlock) -> tuple[Floats, Floats]:
        paid = np.abs(block.paid)
        is_new = np.diff(np.maximum.accumulate(counting.share_for(paid), axis=1), axis=1, prepend=0.0)
        logs = np.zeros(paid.shape)
        logs[is_new > 0] = np.log(paid[is_new > 0] / counting.typical_claim)
        return logs, is_new

    cells = averages(segment, mix, is_used, first_payments)
    n_origins, n_ages = is_used.shape
    by_age = np.broadcast_to(np.eye(n_ages), (n_origins, n_ages, n_ages))[..., cells.n_counted.any(axis=0)]
    return Series(
        cells.mean,
        ratio(cells.variance, cells.n_counted, np.inf),
        {Kind.SIZE: timeline.in_origins},
        usual=np.dstack([by_age, timeline.in_origins(timeline.years)]),
    )
