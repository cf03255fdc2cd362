"""How the ensemble's reserve for an origin is shared among its claims.

One member is the guide: the joint model where it can be, as it knows most about each claim. A claim starts with what
the guide gives it. Where the ensemble is lower, every claim is scaled down. Where it is higher, the rest goes to the
open claims, in proportion to their own, so that a closed claim never carries more than closed claims have cost.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.numerics.arrays import Floats, ratio


class ClaimSharing:
    """`guided` gives a block's increments by the guide, and `reported` is the ensemble's by origin.

    Both have a column for each age and one for the tail.
    """

    def __init__(self, segment: Segment, guided: Callable[[ClaimBlock], Floats], reported: Floats) -> None:
        self._guided = guided
        by_guide, totals = np.zeros(reported.shape), np.zeros((segment.grid.n_origins, 4))
        for block, increments in segment.blocks_with(guided):
            by_guide[block.origin] += increments.sum(axis=0)
            totals[block.origin] += self._claims_on_rest(block, increments).sum(axis=0)
        self._kept = np.clip(ratio(reported.sum(axis=1), by_guide.sum(axis=1), 1.0), 0, 1)
        self._rest = reported - self._kept[:, None] * by_guide
        self._rule = (totals > 0).argmax(axis=1)
        self._totals = totals[np.arange(len(totals)), self._rule]

    @staticmethod
    def _claims_on_rest(block: ClaimBlock, increments: Floats) -> Floats:
        """Claims x 4 ways to share out the rest. An origin takes the first that gives any of its claims a share."""
        own, status = np.abs(increments).sum(axis=1), block.status
        is_open = np.ones(len(block)) if status is None else status[:, -1]
        return np.column_stack([own * is_open, is_open, np.abs(block.paid[:, -1]), np.ones(len(block))])

    def increments(self, block: ClaimBlock) -> Floats:
        """Claims x (ages + 1)."""
        increments, origin = self._guided(block), block.origin
        share = self._claims_on_rest(block, increments)[:, self._rule[origin]] / self._totals[origin]
        return np.asarray(self._kept[origin] * increments + np.outer(share, self._rest[origin]))
