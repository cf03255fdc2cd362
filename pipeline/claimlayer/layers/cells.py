"""A segment's claims, collapsed exactly into the sums that the layers need.

The table `fit` is keyed by layer and record, and `zero` likewise, for how many records leave zero.
The table `latest` is keyed by cell: an origin, a report lag and a row.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask
from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighted_sums import Entries, Totals, WeightedSums
from claimlayer.book.weighting import Weights
from claimlayer.layers.columns import DEVELOPED, NIL, POLICY
from claimlayer.layers.covariate_rows import Rows


@dataclass(frozen=True)
class Steps:
    """One kind's records in a block, claims x layers: each claim's step from one age to the next."""

    kind: int
    record: Ints
    present: Mask
    offset: Floats
    target: Floats
    leaves: Mask | None = None


@dataclass(frozen=True)
class Population:
    """The cells to be projected, in order of origin. Claim-free policies are the last lag of their origin."""

    origin: Ints
    lag: Ints
    row: Ints
    nil: Ints  # the cells that hold nil claims, or will
    policies: Ints  # the cells of policies


@dataclass(frozen=True)
class State:
    """Cells x views x replicates: losses, nil claims and claim-free policies."""

    amount: Floats
    nil: Floats
    policies: Floats


class Cells:
    def __init__(self, segment: Segment, rows: Rows, usable: Mask, *, proportional: bool) -> None:
        """`usable` is origins x layers: the steps that the fit may learn from."""
        assert segment.blocks is not None
        self.segment, self.rows, self.usable, self.proportional = segment, rows, usable, proportional
        self.n_ages = segment.grid.n_ages
        self.by_lag = not proportional and not rows.policies and any(block.report_age.any() for block in segment.blocks)
        self._policy_layer, self._policy_group = np.nonzero(
            usable[rows.policies.origin].T if rows.policies else usable[:0].T
        )
        policy_keys, policy_cells = np.zeros(0, np.int64), np.zeros(0, np.int64)
        if rows.policies:
            policy_keys = self.fit_key(self._policy_layer, POLICY * rows.count + rows.policies.row[self._policy_group])
            policy_cells = self._cell_key(rows.policies.origin, self.n_ages, rows.policies.row)
        more = {
            "fit": policy_keys,
            "zero": policy_keys,
            "latest": policy_cells,
            "nil": policy_cells,
            "layer": np.arange(self.n_ages - 1),
        }
        self.tally = WeightedSums(map(self._entries, segment.blocks), segment.blocks.sibling(), more)
        keys = self.tally.keys
        self._policy_places = np.searchsorted(keys["fit"], policy_keys)
        group, row = np.divmod(keys["latest"], rows.count)
        origin, lag = np.divmod(group, self.n_ages + 1)
        self.population = Population(
            origin, lag, row, *(np.searchsorted(keys["latest"], own) for own in (keys["nil"], policy_cells))
        )

    def fit_key(self, layer: Ints | int, record: Ints | int) -> Ints:
        return np.asarray(layer, np.int64) * 3 * self.rows.count + record

    def _cell_key(self, origin: Ints | int, lag: Ints | int, row: Ints) -> Ints:
        return (np.asarray(origin, np.int64) * (self.n_ages + 1) + lag) * self.rows.count + row

    def cell_keys(self, block: ClaimBlock) -> Ints:
        return self._cell_key(block.origin, block.report_age if self.by_lag else 0, self.rows.of_claim[block.claims])

    def cell_of(self, block: ClaimBlock) -> Ints:
        return np.searchsorted(self.tally.keys["latest"], self.cell_keys(block))

    def layer_records(self, table: str, layer: int) -> tuple[slice, Ints]:
        """Where a layer stands in a table, and its records."""
        keys = self.tally.keys[table]
        part = slice(*np.searchsorted(keys, self.fit_key(np.array([layer, layer + 1]), 0)))
        return part, keys[part] - self.fit_key(layer, 0)

    def steps(self, block: ClaimBlock) -> Iterator[Steps]:
        losses = block.losses(self.segment.basis)
        before, after = losses[:, :-1], losses[:, 1:]
        usable = self.usable[block.origin, : before.shape[1]]
        row, rows, one = self.rows.of_claim[block.claims], self.rows, np.broadcast_to(1.0, before.shape)
        if self.proportional:
            yield Steps(DEVELOPED, row, usable & ((before != 0) | (after != 0)), before, after)
            return
        yield Steps(DEVELOPED, row, usable & (before != 0), before, after)
        reported = np.arange(losses.shape[1]) >= block.report_age[:, None]
        yield Steps(NIL, NIL * rows.count + row, usable & reported[:, :-1] & (before == 0), one, after, after != 0)
        if rows.policies:
            record = POLICY * rows.count + rows.policies.row_of[row]
            yield Steps(POLICY, record, usable & ~reported[:, :-1], one, after, reported[:, 1:])

    def _entries(self, block: ClaimBlock) -> Iterator[Entries]:
        losses = block.losses(self.segment.basis)
        layers = np.arange(losses.shape[1] - 1)
        for steps in self.steps(block):
            keys = steps.record, self.fit_key(layers, 0), steps.present
            yield Entries("fit", *keys, {"offset": steps.offset, "target": steps.target})
            if steps.leaves is not None:
                yield Entries("zero", *keys, {"leaves": steps.leaves})
        if self.proportional or self.rows.policies or self.by_lag:
            is_new = (block.report_age[:, None] == layers + 1) & self.usable[block.origin, layers]
            values = {"new": losses[:, 1:], "new_nil": losses[:, 1:] == 0}
            yield Entries("layer", np.zeros(len(block), int), layers, is_new, values)
        latest, cell, alone = losses[:, -1:], self.cell_keys(block), np.zeros(1, int)
        yield Entries("latest", cell, alone, np.ones(latest.shape, bool), {"amount": latest})
        if not self.proportional:
            yield Entries("nil", cell, alone, latest == 0, {"claims": np.ones(latest.shape)})

    def totals(self, weights: Weights) -> tuple[Totals, State]:
        """The sums of some replicates, and the state of their claims as one view."""
        totals = self.tally.totals(weights)
        policies = np.zeros((0, weights.count))
        if self.rows.policies:
            policies = weights.of_policies(self.rows.policies.count)
            np.add.at(totals["fit", "offset"], self._policy_places, policies[self._policy_group])
        return totals, State(totals["latest", "amount"][:, None], totals["nil", "claims"][:, None], policies[:, None])
