"""Each claim's state and stake at each age, and their sums under any weights. The package's docstring has the terms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.spillable import SpillableList
from claimlayer.book.weighted_sums import Entries, WeightedSums
from claimlayer.book.weighting import Weights
from claimlayer.claim_models.joint.scale import Scale, latest_amounts

LIVE, UNRESERVED, CLOSED, LATE = STATES = range(4)
PAID = 4  # a layer's targets are the stakes of the states, and then the payments
N_TARGETS = 5


class Standing(NamedTuple):
    """Some claims' states and stakes. One that is not yet reported has the state LATE, and no stake of its own."""

    state: Ints
    stake: Floats


def standing_of(paid: Floats, case_reserve: Floats | None, is_open: Mask, scale: Floats) -> Standing:
    """The standing of reported claims. A closed one's case reserve is stale, and is passed over."""
    size = np.abs(paid) + scale
    if case_reserve is None:
        return Standing(np.where(is_open, LIVE, CLOSED), size)
    is_live = is_open & (case_reserve != 0)
    state = np.where(is_live, LIVE, np.where(is_open, UNRESERVED, CLOSED))
    return Standing(state, np.where(is_live, case_reserve, size))


class LiveRecords(NamedTuple):
    """One layer's LIVE claims by covariate row, each rows x replicates: their stakes, payments and next LIVE stakes."""

    offset: Floats
    paid: Floats
    kept: Floats


@dataclass(frozen=True)
class Holdings:
    """The claims on the valuation date, x replicates.

    live: by cell, which is an origin and a covariate row, the LIVE stakes.
    stakes: origins x states, the stakes of every state.
    paid, amounts: by origin, the paid losses, and the losses from which the scale was fitted.
    """

    live: Floats
    stakes: Floats
    paid: Floats
    amounts: Floats


@dataclass(frozen=True)
class Sums:
    """What a fit needs, x replicates. `offsets` is layers x states, and `targets` layers x states x targets."""

    offsets: Floats
    targets: Floats
    live: list[LiveRecords]
    holdings: Holdings


class _Table(Enum):
    STEPS = auto()  # by layer, state before and state after
    LIVE_STEPS = auto()  # by layer and row
    REPORTS = auto()  # by origin and the age of the report
    HELD = auto()  # by origin and state
    LIVE_CELLS = auto()  # by origin and row


class _Quantity(Enum):
    BEFORE = auto()
    AFTER = auto()
    PAID = auto()
    SCALE = auto()
    AMOUNT = auto()


class Stakes:
    """A segment's stakes.

    rows_of_layer: for each layer, the covariate rows of its LiveRecords.
    cell_origin, cell_row: those of the cells of `Holdings.live`, in order of origin.
    """

    def __init__(self, segment: Segment, usable: Mask, design: Floats, row_of_claim: Ints, scale: Scale) -> None:
        assert segment.blocks is not None
        self._segment = segment
        self._usable = usable
        self._design = design
        self._row_of_claim = row_of_claim
        self._scale = scale
        n_origins, n_layers = usable.shape
        n_states = len(STATES)
        required = {
            _Table.STEPS: np.arange(n_layers * n_states**2),
            _Table.REPORTS: np.arange(n_origins * (n_layers + 1)),
            _Table.HELD: np.arange(n_origins * n_states),
            _Table.LIVE_STEPS: np.zeros(0, int),
            _Table.LIVE_CELLS: np.zeros(0, int),
        }
        self._sums = WeightedSums(map(self._entries, segment.blocks), segment.blocks.sibling(), required)
        layer, row = np.divmod(self._sums.keys[_Table.LIVE_STEPS], len(design))
        edges = np.searchsorted(layer, np.arange(n_layers + 1))
        self._of_layer = [slice(edges[number], edges[number + 1]) for number in range(n_layers)]
        self.rows_of_layer = [row[records] for records in self._of_layer]
        self.cell_origin, self.cell_row = np.divmod(self._sums.keys[_Table.LIVE_CELLS], len(design))

    @property
    def n_sums(self) -> int:
        return self._sums.size

    def design_of(self, block: ClaimBlock) -> Floats:
        """Claims x columns."""
        return self._design[self._row_of_claim[block.claims]]

    def scale_of(self, block: ClaimBlock) -> Floats:
        """By claim."""
        return self._scale.of(block.origin, self.design_of(block))

    def standing_at(self, block: ClaimBlock, age: int) -> Standing:
        """By claim, at one age."""
        state, stake = self.standing(block, slice(age, age + 1))
        return Standing(state[:, 0], stake[:, 0])

    def standing(self, block: ClaimBlock, ages: slice = slice(None)) -> Standing:
        """Claims x ages."""
        is_open, is_reported = block.status, block.is_reported[:, ages]
        assert is_open is not None
        case_reserve = None
        if self._segment.incurred is not None and block.incurred is not None:
            case_reserve = block.incurred[:, ages] - block.paid[:, ages]
        scale = self.scale_of(block)[:, None]
        state, stake = standing_of(block.paid[:, ages], case_reserve, is_open[:, ages], scale)
        return Standing(np.where(is_reported, state, LATE), stake * is_reported)

    def _entries(self, block: ClaimBlock) -> Iterator[Entries]:
        state, stake = self.standing(block)
        n_states, n_rows, row = len(STATES), len(self._design), self._row_of_claim[block.claims].astype(np.int64)
        layers, paid = np.arange(state.shape[1] - 1), np.diff(block.paid, axis=1)
        is_used = self._usable[block.origin, layers] & (state[:, 1:] != LATE)
        steps = {_Quantity.BEFORE: stake[:, :-1], _Quantity.PAID: paid, _Quantity.AFTER: stake[:, 1:]}
        yield Entries(_Table.STEPS, state[:, :-1] * n_states + state[:, 1:], layers * n_states**2, is_used, steps)
        if self._design.shape[1] > 1:
            live = steps | {_Quantity.AFTER: stake[:, 1:] * (state[:, 1:] == LIVE)}
            yield Entries(_Table.LIVE_STEPS, row, layers * n_rows, is_used & (state[:, :-1] == LIVE), live)

        everyone, origin = np.ones((len(block), 1), bool), np.array([block.origin])
        scale = {_Quantity.SCALE: self.scale_of(block)[:, None]}
        yield Entries(_Table.REPORTS, block.report_age, origin * self._segment.grid.n_ages, everyone, scale)
        held = {_Quantity.AFTER: stake[:, -1:]}
        to_date = {_Quantity.PAID: block.paid[:, -1:], _Quantity.AMOUNT: latest_amounts(block)[:, None]}
        yield Entries(_Table.HELD, state[:, -1], origin * n_states, everyone, held | to_date)
        yield Entries(_Table.LIVE_CELLS, row, origin * n_rows, state[:, -1:] == LIVE, held)

    def sums(self, weights: Weights) -> Sums:
        all_sums = self._sums.multiply(weights)
        (n_origins, n_layers), n_states = self._usable.shape, len(STATES)

        def pick(table: _Table, quantity: _Quantity, *shape: int) -> Floats:
            values = self._sums.pick(all_sums, table, quantity)
            return values.reshape(*shape, weights.count) if shape else values

        before, paid, after = (
            pick(_Table.STEPS, quantity, n_layers, n_states, n_states)
            for quantity in (_Quantity.BEFORE, _Quantity.PAID, _Quantity.AFTER)
        )
        offsets, targets = before.sum(axis=2), np.concatenate([after, paid.sum(axis=2, keepdims=True)], axis=2)
        reported = pick(_Table.REPORTS, _Quantity.SCALE, n_origins, n_layers + 1).cumsum(axis=1)
        offsets[:, LATE] = np.einsum("oj,ojr->jr", self._usable, reported[:, :-1])
        targets[:, LATE, LATE] = np.einsum("oj,ojr->jr", self._usable, reported[:, 1:])

        live = [pick(_Table.LIVE_STEPS, quantity) for quantity in (_Quantity.BEFORE, _Quantity.PAID, _Quantity.AFTER)]
        stakes, to_date, amounts = (
            pick(_Table.HELD, quantity, n_origins, n_states)
            for quantity in (_Quantity.AFTER, _Quantity.PAID, _Quantity.AMOUNT)
        )
        stakes[:, LATE] = reported[:, -1]
        holdings = Holdings(pick(_Table.LIVE_CELLS, _Quantity.AFTER), stakes, to_date.sum(axis=1), amounts.sum(axis=1))
        by_layer = [LiveRecords(*(values[records] for values in live)) for records in self._of_layer]
        return Sums(offsets, targets, by_layer, holdings)


def gap_in_case_reserves(segment: Segment, usable: Mask) -> str | None:
    """Why a segment's case reserves cannot be projected though its status can, if that is so."""
    assert segment.counts is not None and segment.counts.open is not None
    if segment.incurred is None:
        return None
    holds, is_open = np.nan_to_num(segment.incurred - segment.paid) != 0, np.nan_to_num(segment.counts.open) > 0
    is_latest = segment.grid.periods_ahead == 0
    if is_open[:, :-1][usable].any() and not holds[:, :-1][usable].any():
        return "open claims held no case reserves before the latest evaluation"
    if is_open[is_latest].any() and not holds[is_latest].any():
        return "open claims hold no case reserves at the latest evaluation"
    return None


def without_case_reserves(segment: Segment) -> Segment:
    assert segment.blocks is not None
    blocks: SpillableList[ClaimBlock] = segment.blocks.sibling()
    for block in segment.blocks:
        blocks.append(replace(block, incurred=None, is_open=block.status), block.size)
    return replace(segment, incurred=None, blocks=blocks)
