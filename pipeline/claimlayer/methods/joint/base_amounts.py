"""Each claim's base amounts at each age, and their sums under any weights. The package's docstring has the terms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighted_sums import Entries, WeightedSums
from claimlayer.book.weighting import Weights
from claimlayer.methods.claim_states.counting import Counting, Waiting
from claimlayer.methods.joint.scale import Scale, latest_amounts
from claimlayer.numerics.arrays import Floats, Ints, Mask

OPEN, UNRESERVED, CLOSED, LATE = STATES = range(4)
PAID = -1  # a layer's targets are the base amounts of the states, and last the payments


class ClaimState(NamedTuple):
    """Some claims' shares in each state but LATE, and their base amounts in it. The state is the first axis."""

    shares: Floats
    base_amounts: Floats

    def at(self, age: int) -> ClaimState:
        """From states x claims x ages, the state at one age."""
        return ClaimState(self.shares[..., age], self.base_amounts[..., age])

    @property
    def has_money(self) -> Floats:
        """The share of each claim that is not LATE."""
        return np.asarray(self.shares.sum(axis=0))


def claim_state_of(block: ClaimBlock, counting: Counting, scale: Floats) -> ClaimState:
    """States x claims x ages. `scale` is by claim. A closed claim's case reserve is stale, and is passed over."""
    claims = counting.shares(block)
    is_open = np.minimum(claims.is_open, claims.has_money)
    in_hand = np.minimum(claims.in_hand, claims.has_money)
    shares = np.array([is_open, in_hand - is_open, claims.has_money - in_hand])
    base_amounts = shares * (np.abs(block.paid) + scale[:, None])
    base_amounts[OPEN] += counting.reserve_share * (claims.held - base_amounts[OPEN])
    return ClaimState(shares, base_amounts)


class OpenRecords(NamedTuple):
    """One layer's OPEN claims by covariate row, as rows x replicates: base amounts, payments, and what stays OPEN."""

    offset: Floats
    paid: Floats
    kept: Floats


@dataclass(frozen=True)
class Holdings:
    """The claims on the valuation date, x replicates.

    open_by_cell: by origin and covariate row, the OPEN base amounts.
    base_amounts: origins x states, the base amounts of every state.
    paid, amounts: by origin, the paid losses, and the losses from which the scale was fitted.
    """

    open_by_cell: Floats
    base_amounts: Floats
    paid: Floats
    amounts: Floats


@dataclass(frozen=True)
class Sums:
    """What a fit needs, x replicates.

    offsets: layers x states. targets: layers x states x targets.
    volumes: origins x ages, the LATE base amount at each age.
    """

    offsets: Floats
    targets: Floats
    open_records: list[OpenRecords]
    volumes: Floats
    holdings: Holdings


class _Table(Enum):
    STEPS = auto()  # by layer and the state before it
    OPEN_STEPS = auto()  # by layer and row
    VOLUMES = auto()  # by origin and age
    HELD = auto()  # by origin
    OPEN_CELLS = auto()  # by origin and row


class _Quantity(Enum):
    BEFORE = auto()
    OPEN = auto()
    UNRESERVED = auto()
    CLOSED = auto()
    PAID = auto()
    SCALE = auto()
    AMOUNT = auto()


_QUANTITY_OF_STATE = {OPEN: _Quantity.OPEN, UNRESERVED: _Quantity.UNRESERVED, CLOSED: _Quantity.CLOSED}


class BaseAmounts:
    """A segment's base amounts.

    rows_of_layer: for each layer, the covariate rows of its OpenRecords.
    cell_origin, cell_row: those of the cells of `Holdings.open_by_cell`, in order of origin.
    waiting: the reported claims that are still LATE.
    """

    def __init__(
        self, segment: Segment, counting: Counting, usable: Mask, design: Floats, row_of_claim: Ints, scale: Scale
    ) -> None:
        self._segment = segment
        self._counting = counting
        self._usable = usable
        self._design = design
        self._row_of_claim = row_of_claim
        self._scale = scale
        self.waiting = Waiting(segment)
        n_origins, n_layers = usable.shape
        required = {
            _Table.STEPS: np.arange(n_layers * len(STATES)),
            _Table.VOLUMES: np.arange(n_origins * (n_layers + 1)),
            _Table.HELD: np.arange(n_origins),
            _Table.OPEN_STEPS: np.zeros(0, int),
            _Table.OPEN_CELLS: np.zeros(0, int),
        }
        self._sums = WeightedSums(segment, self._entries, required)
        layer, row = np.divmod(self._sums.keys[_Table.OPEN_STEPS], len(design))
        edges = np.searchsorted(layer, np.arange(n_layers + 1))
        self._of_layer = [slice(edges[number], edges[number + 1]) for number in range(n_layers)]
        self.rows_of_layer = [row[records] for records in self._of_layer]
        self.cell_origin, self.cell_row = np.divmod(self._sums.keys[_Table.OPEN_CELLS], len(design))

    @property
    def n_sums(self) -> int:
        return self._sums.size

    def design_of(self, block: ClaimBlock) -> Floats:
        """Claims x columns."""
        return self._design[self._row_of_claim[block.claims]]

    def scale_of(self, block: ClaimBlock) -> Floats:
        """By claim."""
        return self._scale.of(block.origin, self.design_of(block))

    def claim_state(self, block: ClaimBlock) -> ClaimState:
        """States x claims x ages."""
        return claim_state_of(block, self._counting, self.scale_of(block))

    def _entries(self, block: ClaimBlock) -> Iterator[Entries]:
        """What a block's claims add to each table. Its waiting claims are counted on the way."""
        claim_state = self.claim_state(block)
        has_money = claim_state.has_money
        self.waiting.add(block, has_money)
        yield from self._steps(block, claim_state)

        n_ages, n_rows = block.paid.shape[1], len(self._design)
        alike, origin = np.zeros(len(block), int), np.array([block.origin])
        cells = block.origin * self._segment.grid.n_ages + np.arange(n_ages)
        new_scale = np.diff(has_money, axis=1, prepend=0.0) * self.scale_of(block)[:, None]
        yield Entries(_Table.VOLUMES, alike, cells, np.ones(block.paid.shape, bool), {_Quantity.SCALE: new_scale})

        held = {quantity: claim_state.base_amounts[state, :, -1:] for state, quantity in _QUANTITY_OF_STATE.items()}
        amounts = latest_amounts(block, self._counting)[:, None]
        to_date = {_Quantity.PAID: block.paid[:, -1:], _Quantity.AMOUNT: amounts}
        yield Entries(_Table.HELD, alike, origin, np.ones((len(block), 1), bool), held | to_date)
        row, open_base = self._row_of_claim[block.claims].astype(np.int64), held[_Quantity.OPEN]
        yield Entries(_Table.OPEN_CELLS, row, origin * n_rows, open_base != 0, {_Quantity.OPEN: open_base})

    def _steps(self, block: ClaimBlock, claim_state: ClaimState) -> Iterator[Entries]:
        """What a claim does in a step goes to the states that it was in before it, by its shares in them."""
        layers, alike = np.arange(block.paid.shape[1] - 1), np.zeros(len(block), int)
        is_usable = self._usable[block.origin, layers]
        outcomes = {quantity: claim_state.base_amounts[state, :, 1:] for state, quantity in _QUANTITY_OF_STATE.items()}
        outcomes[_Quantity.PAID] = np.diff(block.paid, axis=1)
        for state, share in enumerate([*claim_state.shares, 1 - claim_state.has_money]):
            values = {quantity: share[:, :-1] * outcome for quantity, outcome in outcomes.items()}
            if state != LATE:
                values[_Quantity.BEFORE] = claim_state.base_amounts[state, :, :-1]
            values = {quantity: value for quantity, value in values.items() if value.any()}
            is_present = is_usable & (share[:, :-1] > 0) & bool(values)
            yield Entries(_Table.STEPS, alike, layers * len(STATES) + state, is_present, values)
            if state == OPEN and self._design.shape[1] > 1:
                row = self._row_of_claim[block.claims].astype(np.int64)
                wanted = _Quantity.BEFORE, _Quantity.PAID, _Quantity.OPEN
                by_row = {quantity: values[quantity] for quantity in wanted if quantity in values}
                yield Entries(_Table.OPEN_STEPS, row, layers * len(self._design), is_present & bool(by_row), by_row)

    def sums(self, weights: Weights) -> Sums:
        """Add up the claims under some replicates' weights."""
        all_sums = self._sums.multiply(weights)
        n_origins, n_layers = self._usable.shape

        def pick(table: _Table, quantity: _Quantity) -> Floats:
            return self._sums.pick(all_sums, table, quantity)

        def by_state(quantity: _Quantity) -> Floats:
            return pick(_Table.STEPS, quantity).reshape(n_layers, len(STATES), weights.count)

        offsets = by_state(_Quantity.BEFORE)
        targets = np.zeros((n_layers, len(STATES), len(STATES) + 1, weights.count))
        for target, quantity in (_QUANTITY_OF_STATE | {PAID: _Quantity.PAID}).items():
            targets[:, :, target] = by_state(quantity)
        volumes = pick(_Table.VOLUMES, _Quantity.SCALE).reshape(n_origins, n_layers + 1, weights.count).cumsum(axis=1)
        offsets[:, LATE] = np.einsum("oj,ojr->jr", self._usable, volumes[:, :-1])
        targets[:, LATE, LATE] = np.einsum("oj,ojr->jr", self._usable, volumes[:, 1:])

        before = pick(_Table.OPEN_STEPS, _Quantity.BEFORE)
        paid = pick(_Table.OPEN_STEPS, _Quantity.PAID)
        kept = pick(_Table.OPEN_STEPS, _Quantity.OPEN)
        open_records = [OpenRecords(before[records], paid[records], kept[records]) for records in self._of_layer]

        base_amounts = [pick(_Table.HELD, quantity) for quantity in _QUANTITY_OF_STATE.values()]
        base_amounts.append(volumes[:, -1])  # LATE's
        holdings = Holdings(
            open_by_cell=pick(_Table.OPEN_CELLS, _Quantity.OPEN),
            base_amounts=np.stack(base_amounts, axis=1),
            paid=pick(_Table.HELD, _Quantity.PAID),
            amounts=pick(_Table.HELD, _Quantity.AMOUNT),
        )
        return Sums(offsets, targets, open_records, volumes, holdings)
