"""A segment's claims, collapsed exactly into the sums that the layers need.

A layer's score equations use only the sums of target and offset within each record, and the projection is linear in
each cell's losses. So nothing is lost by summing, and with categorical covariates a fit costs the same for any number
of claims. `Cells.steps` says what each claim contributes, and `Cells.sums` adds that up under a resample's weights.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighted_sums import Entries, WeightedSums
from claimlayer.book.weighting import Weights
from claimlayer.methods.layers.columns import DEVELOPED, KINDS, NIL, POLICY, LayerRecords
from claimlayer.methods.layers.covariate_rows import CovariateRows
from claimlayer.numerics.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Steps:
    """The steps from one age to the next that a block's claims took as one kind. Arrays are claims x layers.

    row: by claim, its covariate row as a record of this kind.
    is_present: where the claim was of this kind at the start of a step that the fit may learn from.
    offset: the losses before the step, the paper's C(j-1); or 1, from zero.
    target: the losses after it, the paper's C(j).
    leaves_zero: from zero, whether the claim was no longer of this kind after the step.
    """

    kind: int
    row: Ints
    is_present: Mask
    offset: Floats
    target: Floats
    leaves_zero: Mask | None = None


@dataclass(frozen=True)
class LayerSums:
    """What one layer is fitted on, in some replicates.

    offset, target: records x replicates. From zero, the offset is a count of claims or policies.
    leavers: from-zero records x replicates, how many of that count left their kind.
    new_losses, new_nil_claims: by replicate, the losses of the claims reported in the step, and how many had none.
    """

    offset: Floats
    target: Floats
    leavers: Floats
    new_losses: Floats
    new_nil_claims: Floats


@dataclass(frozen=True)
class Holdings:
    """What the cells hold, each as cells x views x replicates. The last two have only the cells that can hold them."""

    losses: Floats
    nil_claims: Floats
    policies: Floats

    def of_kind(self, kind: int) -> Floats:
        return (self.losses, self.nil_claims, self.policies)[kind]


@dataclass(frozen=True)
class Sums:
    """Everything that some replicates' weights decide: each layer's data, and the holdings on the valuation date."""

    layers: list[LayerSums]
    holdings: Holdings

    @property
    def n_replicates(self) -> int:
        return int(self.holdings.losses.shape[2])


@dataclass(frozen=True)
class ProjectedCells:
    """The cells, in order of origin: each one's origin, report lag and covariate row.

    An origin's claim-free policies have cells of their own, marked by `is_policy`, in which their losses emerge.
    `nil` and `policies` are the places of the cells that hold nil claims, or will, and of those that hold policies.
    """

    origin: Ints
    lag: Ints
    row: Ints
    is_policy: Mask
    nil: Ints
    policies: Ints

    def __len__(self) -> int:
        return len(self.origin)

    def holding(self, kind: int) -> Ints:
        """The places of the cells that can hold a kind."""
        return (np.arange(len(self)), self.nil, self.policies)[kind]


class _Table(Enum):
    """The tables of weighted sums, by what their keys are."""

    RECORDS = auto()  # a layer, a kind and a row
    FROM_ZERO_RECORDS = auto()  # the same
    LAYERS = auto()
    CELLS = auto()  # an origin, a lag and a row
    NIL_CELLS = auto()  # the same


class _Quantity(Enum):
    OFFSET = auto()
    TARGET = auto()
    LEAVERS = auto()
    LOSSES = auto()
    NIL_CLAIMS = auto()


class Cells:
    """`usable` is origins x layers: the steps that the fit may learn from.

    `is_proportional` is the route with no indicators. `is_by_lag` is that which keeps report lags apart, for the chain
    ladder on them, as there are late reports and no policies.
    """

    def __init__(self, segment: Segment, rows: CovariateRows, usable: Mask, *, is_proportional: bool) -> None:
        assert segment.blocks is not None
        self.segment = segment
        self.rows = rows
        self.usable = usable
        self.is_proportional = is_proportional
        has_late_reports = any(block.report_age.any() for block in segment.blocks)
        self.is_by_lag = has_late_reports and not is_proportional and not rows.policies

        self.n_layers = segment.grid.n_ages - 1
        self._policy_lag = segment.grid.n_ages  # later than any claim's, so policies come last in their origin
        self._record_shape = max(self.n_layers, 1), len(KINDS), rows.count
        self._cell_shape = segment.grid.n_origins, self._policy_lag + 1, rows.count

        # Policies that never had a claim are in no block, so their records and cells are added here.
        self._policy_group = policy_records = policy_cells = np.zeros(0, np.int64)
        if policies := rows.policies:
            layer, self._policy_group = np.nonzero(usable[policies.origin].T)
            policy_records = self._record_key(layer, POLICY, policies.row[self._policy_group])
            policy_cells = self._cell_key(policies.origin, self._policy_lag, policies.row)
        required_keys: dict[Enum, Ints] = {
            _Table.RECORDS: policy_records,
            _Table.FROM_ZERO_RECORDS: policy_records,
            _Table.LAYERS: np.arange(self.n_layers),
            _Table.CELLS: policy_cells,
            _Table.NIL_CELLS: policy_cells,
        }
        self._sums = WeightedSums(segment, self._entries, required_keys)
        self._policy_places = self._place_in(_Table.RECORDS, policy_records)

        origin, lag, row = np.unravel_index(self._sums.keys[_Table.CELLS], self._cell_shape)
        nil_places = self._place_in(_Table.CELLS, self._sums.keys[_Table.NIL_CELLS])
        policy_places = self._place_in(_Table.CELLS, policy_cells)
        self.projected = ProjectedCells(origin, lag, row, lag == self._policy_lag, nil_places, policy_places)
        self._records_of_layer = self._split_by_layer(_Table.RECORDS)
        self._from_zero_of_layer = self._split_by_layer(_Table.FROM_ZERO_RECORDS)

    def steps(self, block: ClaimBlock) -> Iterator[Steps]:
        """Yield a block's steps, for each kind in use. This is where a claim's offset and target are defined."""
        losses = block.losses(self.segment.basis)
        before, after = losses[:, :-1], losses[:, 1:]
        is_usable = self.usable[block.origin, : before.shape[1]]
        row = self.rows.of_claim[block.claims]
        if self.is_proportional:  # what emerges from zero adds to the target, and nothing to the offset
            yield Steps(DEVELOPED, row, is_usable & ((before != 0) | (after != 0)), offset=before, target=after)
            return
        yield Steps(DEVELOPED, row, is_usable & (before != 0), offset=before, target=after)

        one = np.broadcast_to(1.0, before.shape)  # the paper's log offset of zero
        if before.all() and not self.rows.policies:  # no claim was ever at zero
            return
        is_reported = block.is_reported
        is_nil = is_reported[:, :-1] & (before == 0)
        yield Steps(NIL, row, is_usable & is_nil, offset=one, target=after, leaves_zero=after != 0)
        if self.rows.policies:  # until it is reported, a claim is a claim-free policy
            policy_row, is_unreported = self.rows.policies.policy_row[row], ~is_reported[:, :-1]
            yield Steps(POLICY, policy_row, is_usable & is_unreported, one, after, leaves_zero=is_reported[:, 1:])

    def sums(self, weights: Weights) -> Sums:
        """Add up the claims and policies under some replicates' weights. The holdings have one view."""
        sums = self._sums.multiply(weights)

        def pick(table: _Table, quantity: _Quantity) -> Floats:
            return self._sums.pick(sums, table, quantity)

        offset, target = pick(_Table.RECORDS, _Quantity.OFFSET), pick(_Table.RECORDS, _Quantity.TARGET)
        policies = np.zeros((0, weights.count))
        if self.rows.policies:
            policies = weights.of_policies(self.rows.policies.count)
            np.add.at(offset, self._policy_places, policies[self._policy_group])
        leavers = pick(_Table.FROM_ZERO_RECORDS, _Quantity.LEAVERS)
        new_losses, new_nil_claims = pick(_Table.LAYERS, _Quantity.LOSSES), pick(_Table.LAYERS, _Quantity.NIL_CLAIMS)
        layers = [
            LayerSums(offset[records], target[records], leavers[from_zero], new_losses[layer], new_nil_claims[layer])
            for layer, (records, from_zero) in enumerate(
                zip(self._records_of_layer, self._from_zero_of_layer, strict=True)
            )
        ]
        losses, nil_claims = pick(_Table.CELLS, _Quantity.LOSSES), pick(_Table.NIL_CELLS, _Quantity.NIL_CLAIMS)
        return Sums(layers, Holdings(losses[:, None], nil_claims[:, None], policies[:, None]))

    @property
    def n_sums(self) -> int:
        """How many numbers `sums` holds for each replicate."""
        return self._sums.size

    @property
    def has_nil_claims(self) -> bool:
        """Whether any claim is, was or may become reported with nothing to date."""
        return bool(len(self.projected.nil) or len(self._sums.keys[_Table.FROM_ZERO_RECORDS]))

    def records(self, layer: int) -> LayerRecords:
        """The records that a layer is fitted on, in the order of its sums."""
        keys = self._sums.keys[_Table.RECORDS][self._records_of_layer[layer]]
        _, kind, row = np.unravel_index(keys, self._record_shape)
        return LayerRecords(kind, row)

    def record_places(self, layer: Ints, kind: int, row: Ints) -> Ints:
        """Where some records stand, when every layer's records are put end to end."""
        return self._place_in(_Table.RECORDS, self._record_key(layer, kind, row))

    def cell_of(self, block: ClaimBlock) -> Ints:
        """Each claim's place among the projected cells."""
        return self._place_in(_Table.CELLS, self._cell_keys(block))

    # The weighted sums know a record or a cell by one number, its place in the full array of all possible ones.

    def _record_key(self, layer: Ints | int, kind: int, row: Ints | int) -> Ints:
        return np.asarray(np.ravel_multi_index((layer, kind, row), self._record_shape))

    def _cell_key(self, origin: Ints | int, lag: Ints | int, row: Ints) -> Ints:
        return np.asarray(np.ravel_multi_index((origin, lag, row), self._cell_shape))

    def _cell_keys(self, block: ClaimBlock) -> Ints:
        return self._cell_key(block.origin, block.report_age if self.is_by_lag else 0, self.rows.of_claim[block.claims])

    def _place_in(self, table: _Table, keys: Ints) -> Ints:
        return np.searchsorted(self._sums.keys[table], keys)

    def _split_by_layer(self, table: _Table) -> list[slice]:
        first_keys = self._record_key(np.arange(self.n_layers), DEVELOPED, 0)
        edges = [*self._place_in(table, first_keys), len(self._sums.keys[table])]
        return [slice(edges[layer], edges[layer + 1]) for layer in range(self.n_layers)]

    def _entries(self, block: ClaimBlock) -> Iterator[Entries]:
        """What a block's claims add to each table."""
        losses = block.losses(self.segment.basis)
        layers = np.arange(losses.shape[1] - 1)
        layer_keys = self._record_key(layers, DEVELOPED, 0)
        for steps in self.steps(block):
            place = self._record_key(0, steps.kind, steps.row), layer_keys, steps.is_present
            yield Entries(_Table.RECORDS, *place, {_Quantity.OFFSET: steps.offset, _Quantity.TARGET: steps.target})
            if steps.leaves_zero is not None:
                yield Entries(_Table.FROM_ZERO_RECORDS, *place, {_Quantity.LEAVERS: steps.leaves_zero})

        is_new = (block.report_age[:, None] == layers + 1) & self.usable[block.origin, layers]
        of_new_claims: dict[Enum, Floats] = {_Quantity.LOSSES: losses[:, 1:], _Quantity.NIL_CLAIMS: losses[:, 1:] == 0}
        yield Entries(_Table.LAYERS, np.zeros(len(block), int), layers, is_new, of_new_claims)

        latest, cell_keys, one_column = losses[:, -1:], self._cell_keys(block), np.zeros(1, int)
        yield Entries(_Table.CELLS, cell_keys, one_column, np.ones(latest.shape, bool), {_Quantity.LOSSES: latest})
        if not self.is_proportional:
            yield Entries(
                _Table.NIL_CELLS, cell_keys, one_column, latest == 0, {_Quantity.NIL_CLAIMS: np.ones(latest.shape)}
            )
