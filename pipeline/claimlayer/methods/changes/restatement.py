"""A segment's claims as they would have been without some changes, and the way back for what is projected from them.

This is Berquist and Sherman's remedy, claim by claim. Each past payment and case reserve is divided by its cell's
factor, so that every diagonal is like the latest. Any method can then be fitted as if nothing had changed, and its
future payments are multiplied by their own cells' factors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment, summed_to_triangles
from claimlayer.methods.trends.paths import Timeline
from claimlayer.numerics.arrays import Floats, ratio
from claimlayer.runtime.spillable import SpillableList


def prices_of_case_reserves(prices: Floats) -> Floats:
    """By period, from the prices in the middle of each. A case reserve is set between then and the period's end."""
    return np.asarray(prices + np.diff(prices, axis=0, append=prices[-1:]) / 4)


@dataclass(frozen=True)
class Restatement:
    """Origins x (ages + 1), or that x replicates: the factors of each cell's payments and of its case reserves."""

    payments: Floats
    case_reserves: Floats

    @classmethod
    def of(cls, timeline: Timeline, prices: Floats, adequacy: Floats) -> Restatement:
        """From two paths, by period."""
        paths = prices, prices_of_case_reserves(prices) + adequacy - adequacy[timeline.latest]
        return cls(*(np.exp(path - prices[timeline.latest])[timeline.period_of] for path in paths))

    def with_pace(self, timeline: Timeline, speed: Floats, links: Floats) -> Restatement:
        """Allow for origins that develop faster than others, as in Meyers' changing settlement rate.

        An origin whose first period has the speed s has the logs of the `links` multiplied by exp(-s). The middle
        origin keeps its pattern, and each cell's factor is its origin's increment over that one's.
        """
        first_periods = timeline.period_of[:, 0]
        pace = np.exp(speed[first_periods[len(first_periods) // 2]] - speed[first_periods])
        logs = np.cumsum(np.log(np.insert(np.where(links > 0, links, 1.0), 0, 1.0, axis=0)), axis=0)
        logs = logs.reshape(*logs.shape, *[1] * (speed.ndim - links.ndim))
        increments, usual = np.diff(np.exp(pace[:, None] * logs), axis=1), np.diff(np.exp(logs), axis=0)
        factors = np.ones_like(self.payments)
        factors[:, 1:-1] = ratio(increments, usual, 1.0)
        factors[:, -1] = factors[:, -2]
        return replace(self, payments=self.payments * np.where(factors > 0, factors, 1.0))

    @property
    def changes_nothing(self) -> bool:
        return bool((self.payments == 1).all() and (self.case_reserves == 1).all())

    def restated_block(self, block: ClaimBlock) -> ClaimBlock:
        """A block's claims, restated. Their status stays as it was."""
        if self.changes_nothing:
            return block
        cells = block.origin, slice(block.paid.shape[1])
        paid = (np.diff(block.paid, axis=1, prepend=0.0) / self.payments[cells]).cumsum(axis=1)
        case_reserve = block.case_reserve
        incurred = None if case_reserve is None else paid + case_reserve / self.case_reserves[cells]
        return replace(block, paid=paid, incurred=incurred)

    def restated(self, segment: Segment) -> Segment:
        """A segment's claims, or its triangles if it has none, restated."""
        if self.changes_nothing:
            return segment
        if segment.blocks is None:
            paid, incurred = self.restated_triangles(segment.paid, segment.incurred)
            return replace(segment, paid=paid, incurred=incurred)
        blocks: SpillableList[ClaimBlock] = segment.blocks.sibling()
        for block in map(self.restated_block, segment.blocks):
            blocks.append(block, block.size)
        paid, incurred, _ = summed_to_triangles(segment.grid, blocks)
        return replace(segment, paid=paid, incurred=incurred, blocks=blocks)

    def restated_triangles(self, paid: Floats, incurred: Floats | None) -> tuple[Floats, Floats | None]:
        """Losses to date, shaped like the factors but for the tail. An origin's first cell holds all before it."""
        is_seen = ~np.isnan(paid)
        last_seen = np.maximum.accumulate(np.where(is_seen, np.indices(paid.shape)[1], 0), axis=1)
        increments = np.diff(np.nan_to_num(np.take_along_axis(paid, last_seen, axis=1)), axis=1, prepend=0.0)
        restated = np.where(is_seen, (increments / self.payments[:, :-1]).cumsum(axis=1), np.nan)
        return restated, None if incurred is None else restated + (incurred - paid) / self.case_reserves[:, :-1]
