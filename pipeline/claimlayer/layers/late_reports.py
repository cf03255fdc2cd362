"""Unreported claims without a policy table: a chain ladder on projected ultimates, by report lag."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask, ratio
from claimlayer.ingest.book import Segment
from claimlayer.triangles.chain_ladder import develop, link_sums


@dataclass(frozen=True)
class LateReports:
    """`timing` is lags x (ages + 1): how an ultimate reported at each lag is paid out. It is not resampled."""

    usable: Mask
    latest_age: Ints
    timing: Floats

    @classmethod
    def of(cls, segment: Segment, usable: Mask, projected: Floats) -> LateReports:
        """`projected` is lags x (ages + 1): the future increments of the reported claims."""
        paid_out = projected.copy()
        for block in segment.blocks or ():
            losses = block.losses(segment.basis)
            for lag in np.unique(block.report_age):
                paid_out[lag, : losses.shape[1]] += np.diff(losses[block.report_age == lag].sum(axis=0), prepend=0.0)
        timing = ratio(paid_out, paid_out.sum(axis=1, keepdims=True), np.eye(*paid_out.shape))
        return cls(usable, segment.grid.reached - 1, timing)

    def by_lag(self, ultimates: Floats) -> Floats:
        """Origins x lags x replicates: the ultimates yet to be reported, from those reported at each lag."""
        cumulative = ultimates.cumsum(axis=1)
        before, after = link_sums(cumulative, self.usable)
        return develop(cumulative[:, -1], self.latest_age, ratio(after, before, 1.0))

    def by_age(self, ultimates: Floats) -> Floats:
        """Origins x (ages + 1) x replicates: their payments."""
        return self.timing.T @ self.by_lag(ultimates)
