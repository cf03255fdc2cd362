"""Unreported claims without a policy table: a chain ladder on projected ultimates, by report lag.

A warehouse has no row for a claim that is not yet reported. But the reported claims' ultimates, summed by origin and by
the lag at which they were reported, make a triangle, and its future cells are the ultimates of the claims to come.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from claimlayer.book.links import link_sums
from claimlayer.book.segment import Segment
from claimlayer.methods.triangles.ladder import develop
from claimlayer.numerics.arrays import Floats, Ints, Mask, ratio

_MOST_GROWTH = 4.0  # a part origin's reported losses over those of all earlier origins together, at the same lag


def _part_origin_weight(segment: Segment, usable: Mask) -> float | None:
    """Full where the earlier origins had a claim with losses each, on average, by a part origin's age."""
    lag = segment.grid.reached[-1] - 1
    if segment.grid.elapsed_share == 1 or lag >= usable.shape[1] or not usable[:, lag].any():
        return None
    n_claims = sum(
        int(np.count_nonzero(block.losses(segment.basis)[block.report_age <= lag, -1]))
        for block in segment.blocks or ()
        if usable[block.origin, lag]
    )
    return min(n_claims / int(usable[:, lag].sum()), 1.0) ** 2


@dataclass(frozen=True)
class LateReports:
    """`timing` is lags x (ages + 1): how an ultimate reported at each lag is paid out. It is not resampled.

    `part_origin_weight` is how far a part origin's next link can be trusted for the number of claims behind it.
    """

    usable: Mask
    latest_age: Ints
    timing: Floats
    part_origin_weight: float | None

    @classmethod
    def of(cls, segment: Segment, usable: Mask, projected: Floats) -> LateReports:
        """Learn the timing from past increments and from `projected`, lags x (ages + 1), the future ones."""
        paid_out = projected.copy()
        for block in segment.blocks or ():
            losses = block.losses(segment.basis)
            for lag in np.unique(block.report_age):
                paid_out[lag, : losses.shape[1]] += np.diff(losses[block.report_age == lag].sum(axis=0), prepend=0.0)
        timing = ratio(paid_out, paid_out.sum(axis=1, keepdims=True), np.eye(*paid_out.shape))
        return cls(usable, segment.grid.reached - 1, timing, _part_origin_weight(segment, usable))

    def by_lag(self, ultimates: Floats) -> Floats:
        """Origins x lags x replicates: the ultimates yet to be reported, from those reported at each lag."""
        cumulative = ultimates.cumsum(axis=1)
        sums = link_sums(cumulative, self.usable)
        before, after = sums
        reported, links, lag = cumulative[:, -1], sums.links, self.latest_age[-1]
        late = develop(reported, self.latest_age, links)
        if self.part_origin_weight is not None:
            # Early in a period, hardly any claim of the earlier origins may have been reported by the same day. A link
            # from so little says nothing, and gives way to the average amount that was reported next.
            supported = np.minimum(ratio(_MOST_GROWTH * before[lag], np.abs(reported[-1]), 1.0), 1.0)
            weight = self.part_origin_weight * np.where(before[lag] > 0, supported**2, 0.0)
            average = ratio(after[lag] - before[lag], self.usable[:, lag].sum())
            step = weight * late[-1, lag + 1] + (1 - weight) * average
            late[-1] = develop((reported[-1] + step)[None], np.array([lag + 1]), links)[0]
            late[-1, lag + 1] = step
        return late

    def by_age(self, ultimates: Floats) -> Floats:
        """Origins x (ages + 1) x replicates: their payments."""
        return self.timing.T @ self.by_lag(ultimates)
