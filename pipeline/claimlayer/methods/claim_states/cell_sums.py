"""Triangles of whatever a model counts of its claims, under any replicates' weights."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighted_sums import Entries, WeightedSums
from claimlayer.book.weighting import Weights
from claimlayer.numerics.arrays import Floats


class _Table(Enum):
    CELLS = auto()  # by origin and age


class CellSums:
    """Some quantities of a segment's claims, summed by origin and age.

    `changes_of` gives a block's claims x ages for each of the `quantities`. They should be changes, and not amounts to
    date: zeros are not stored, and most claims have few changes.
    """

    def __init__(
        self, segment: Segment, quantities: type[Enum], changes_of: Callable[[ClaimBlock], dict[Enum, Floats]]
    ) -> None:
        assert segment.blocks is not None
        self._shape = segment.paid.shape
        self._quantities = quantities

        def entries(block: ClaimBlock) -> list[Entries]:
            cells = block.origin * segment.grid.n_ages + np.arange(block.paid.shape[1])
            alike, everywhere = np.zeros(len(block), int), np.ones(block.paid.shape, bool)
            return [Entries(_Table.CELLS, alike, cells, everywhere, changes_of(block))]

        every_cell = {_Table.CELLS: np.arange(segment.paid.size)}
        self._sums = WeightedSums(segment, entries, every_cell)

    def under(self, weights: Weights) -> dict[Enum, Floats]:
        """By quantity, origins x ages x replicates."""
        sums = self._sums.multiply(weights)
        return {
            quantity: self._sums.pick(sums, _Table.CELLS, quantity).reshape(*self._shape, weights.count)
            for quantity in self._quantities
        }
