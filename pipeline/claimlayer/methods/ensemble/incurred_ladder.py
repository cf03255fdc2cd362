"""The incurred chain ladder as a member of the ensemble, which needs its reserve as payments by age.

An origin's reserve is its incurred losses times the volume-weighted links, less what it has paid. That is paid out as
case reserves have been: in each step, the share of what was paid and then held that was paid. What is left after the
last age is the tail, so the tail changes no total.
"""

from __future__ import annotations

from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from claimlayer.book.links import link_sums
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighting import UnitWeights, Weights
from claimlayer.errors import InputError
from claimlayer.methods.claim_method import ClaimMethod
from claimlayer.methods.claim_states.cell_sums import CellSums
from claimlayer.methods.claim_states.counting import Counting
from claimlayer.methods.projection import Projection, Refit
from claimlayer.methods.protocol import CELL_KEYS
from claimlayer.methods.triangles.ladder import usable_pairs
from claimlayer.methods.triangles.possible import least_reserves
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.numerics.arrays import Floats, Ints, ramp, ratio
from claimlayer.study.model_section import ModelSection


class _Sum(Enum):
    PAID = auto()
    INCURRED = auto()
    NEW = auto()


class _Triangles(NamedTuple):
    """Origins x ages x replicates: losses to date, and the incurred losses of the claims reported in each cell."""

    paid: Floats
    incurred: Floats
    new: Floats


class IncurredLadder(ClaimMethod):
    """The incurred chain ladder, fitted. `support` is from 0 to 1: how far the book has case reserves to go by."""

    basis = "paid"
    honours = CELL_KEYS

    def __init__(self, segment: Segment, model: ModelSection) -> None:
        if segment.blocks is None or segment.incurred is None:
            raise InputError("it needs incurred losses: give losses.incurred or losses.case_reserve.")
        super().__init__(segment, model)
        counting = Counting.of(segment)
        self._small_amount = counting.small_amount
        self._triangle = Triangle(segment)
        self._usable = usable_pairs(Triangle(segment.on_basis("incurred")), model)
        self._least_reserves = least_reserves(segment)[:, None]
        self._sums = CellSums(segment, _Sum, _changes)
        self._actual = self._triangles(UnitWeights())
        held = np.abs(self._actual.incurred - self._actual.paid)[segment.grid.observed].sum()
        self.support = counting.reserve_share * float(ramp(held, 0.0, counting.typical_claim))

    def _triangles(self, weights: Weights) -> _Triangles:
        sums = self._sums.under(weights)
        return _Triangles(sums[_Sum.PAID].cumsum(axis=1), sums[_Sum.INCURRED].cumsum(axis=1), sums[_Sum.NEW])

    @cached_property
    def point(self) -> Projection:
        return self._project(self._actual, self._actual)

    def resample(self, weights: Weights) -> Refit:
        resampled = self._triangles(weights)
        return Refit(self._project(resampled, resampled), self._project(resampled, self._actual))

    def _project(self, history: _Triangles, held: _Triangles) -> Projection:
        """Develop the latest losses of `held` by the links of `history`."""
        latest_age = self.segment.grid.reached - 1
        before, after = link_sums(history.incurred, self._usable)
        links = 1 + (after - before) / np.maximum(before, self._small_amount)
        new_share = link_sums(history.new, self._usable).after / np.maximum(after, self._small_amount)

        paid, incurred = held.paid[:, -1], held.incurred[:, -1]
        ultimate = incurred * _to_ultimate(links)[latest_age]
        reserve = np.maximum(ultimate - paid, self._least_reserves)
        late = ultimate * (1 - _to_ultimate(1 - new_share.clip(0, 1))[latest_age])
        timing = self._timing(history)
        unreported = late.clip(0, reserve.clip(min=0))[:, None] * timing
        return Projection(paid, reserve[:, None] * timing, np.zeros(links.shape[1], bool), unreported)

    def _timing(self, history: _Triangles) -> Floats:
        """Origins x (ages + 1) x replicates: the share of each origin's reserve that is paid at each age, and after."""
        paid_before, paid_after = link_sums(history.paid, self._usable)
        payments = (paid_after - paid_before).clip(min=0)
        held = (link_sums(history.incurred, self._usable).after - paid_after).clip(min=0)
        lacking = np.maximum(self._small_amount - payments - held, 0.0)  # where nothing is held, the rest is paid
        paid_shares = (payments + lacking) / (payments + held + lacking)

        grid = self.segment.grid
        timing = np.zeros((grid.n_origins, grid.n_ages + 1, history.paid.shape[2]))
        unpaid = np.ones_like(timing[:, 0])
        for age, share in enumerate(paid_shares, start=1):
            timing[:, age] = unpaid * share * (grid.reached <= age)[:, None]
            unpaid -= timing[:, age]
        timing[:, -1] = unpaid
        return timing

    def claim_paths(self, block: ClaimBlock, ages: Ints) -> Floats:
        """An origin's reserve on reported claims is shared by their incurred losses."""
        point = self.point
        reported = (point.future - np.asarray(point.unreported))[block.origin, :, 0].cumsum()
        share = ratio(block.losses("incurred")[:, -1:], self._actual.incurred[block.origin, -1, 0])
        return np.asarray(block.paid[:, -1:] + share * reported[ages])

    def warnings(self) -> list[str]:
        reserves = self.point.future.sum(axis=1)
        held = self._actual.incurred[:, -1] - self._actual.paid[:, -1]
        is_raised = ((reserves <= self._least_reserves) & (held > self._small_amount))[:, 0]
        if not is_raised.any():
            return []
        return [
            f"ensemble: the incurred chain ladder takes origins {', '.join(self._triangle.origins_where(is_raised))} "
            "below what they have paid, by more than the book's recoveries allow. It is held at that limit."
        ]

    def thin_warnings(self) -> list[str]:
        return []


def _changes(block: ClaimBlock) -> dict[Enum, Floats]:
    """Claims x ages of what each period adds to each sum."""
    incurred, ages = block.losses("incurred"), np.arange(block.paid.shape[1])
    return {
        _Sum.PAID: np.diff(block.paid, prepend=0.0),
        _Sum.INCURRED: np.diff(incurred, prepend=0.0),
        _Sum.NEW: incurred * (ages == block.report_age[:, None]),
    }


def _to_ultimate(links: Floats) -> Floats:
    """From links x replicates to ages x replicates: the product of the links from each age on."""
    return np.vstack([np.cumprod(links[::-1], axis=0)[::-1], np.ones((1, links.shape[1]))])
