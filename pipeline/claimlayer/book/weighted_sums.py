"""Weighted sums over claims, for any weights.

Whatever a linear model needs from a resample is a set of sums, each of some claims' values times their weights. That
is one sparse matrix, sums x claims, times the weights. The matrix is built once, a block of claims at a time, and a
replicate then costs one multiplication for each value that is not zero.

Sums are arranged in tables. A table has a sorted array of whole-number keys, and one or more quantities that are
summed for each key. The model names its tables and quantities, and says what its keys mean.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from claimlayer.book.segment import ClaimBlock, Segment
from claimlayer.book.weighting import Counts, Weights
from claimlayer.numerics.arrays import Floats, Ints, Mask, compiled, distinct_places, zeros_to_add_to
from claimlayer.runtime.spillable import SpillableList


@dataclass(frozen=True)
class Entries:
    """What one block's claims add to one table.

    `is_present` and each array in `values` are claims x columns. The entry of a claim and a column goes to the key
    `claim_key[claim] + column_key[column]`; `claim_key` may also be claims x columns. A key exists once any entry is
    present for it, even with a value of zero.
    """

    table: Enum
    claim_key: Ints
    column_key: Ints
    is_present: Mask
    values: Mapping[Any, Floats | Mask]  # by quantity, which is a member of the model's own Enum


@dataclass(frozen=True)
class _BlockMatrix:
    """A block's part of the matrix. Slot s adds `values[k]` for the claim `claims[k]`, for k from `starts[s]`."""

    n_claims: int
    starts: Ints
    claims: Ints
    values: Floats

    @property
    def size(self) -> int:
        return self.starts.nbytes + self.claims.nbytes + self.values.nbytes


@dataclass(frozen=True)
class _SlotRun:
    """A run of a block's slots: one quantity of one table, at these keys."""

    table: Enum
    quantity: Enum
    keys: Ints


class WeightedSums:
    """The matrix of a segment. `keys[table]` are a table's sorted keys, and `size` is the number of sums."""

    def __init__(
        self, segment: Segment, entries_of: Callable[[ClaimBlock], Iterable[Entries]], required_keys: Mapping[Any, Ints]
    ) -> None:
        """`entries_of` must change nothing. `required_keys` exist even if no claim has them."""
        assert segment.blocks is not None
        self._matrices: SpillableList[_BlockMatrix] = segment.blocks.sibling()
        runs_by_block = []
        for _, (matrix, runs) in segment.blocks_with(lambda block: _compress(len(block), entries_of(block))):
            self._matrices.append(matrix, matrix.size)
            runs_by_block.append(runs)

        keys_seen = defaultdict(list, {table: [keys] for table, keys in required_keys.items()})
        quantities: dict[tuple[Enum, Enum], None] = {}
        for runs in runs_by_block:
            for run in runs:
                keys_seen[run.table].append(run.keys)
                quantities[run.table, run.quantity] = None
        self.keys = {table: _sorted_distinct(np.concatenate(parts)) for table, parts in keys_seen.items()}

        self.size = 0
        self._rows: dict[tuple[Enum, Enum], slice] = {}
        for table, quantity in quantities:
            self._rows[table, quantity] = slice(self.size, self.size + len(self.keys[table]))
            self.size += len(self.keys[table])
        self._row_of_slot = [np.concatenate([self._rows_of(run) for run in runs]) for runs in runs_by_block]

    def _rows_of(self, run: _SlotRun) -> Ints:
        return np.asarray(self._rows[run.table, run.quantity].start + np.searchsorted(self.keys[run.table], run.keys))

    def multiply(self, weights: Weights) -> Floats:
        """Return every sum for some weights, as sums x replicates. `pick` takes one quantity out of the result."""
        sums = zeros_to_add_to(self.size, weights.count)
        for block, (matrix, row_of_slot) in enumerate(zip(self._matrices, self._row_of_slot, strict=True)):
            counts = weights.of_claims(block, matrix.n_claims)
            _add_weighted(matrix.starts, matrix.claims, matrix.values, row_of_slot, counts, sums)
        return sums

    def pick(self, sums: Floats, table: Enum, quantity: Enum) -> Floats:
        """Keys x replicates of one quantity; zeros if no claim adds to it."""
        if (table, quantity) in self._rows:
            return sums[self._rows[table, quantity]]
        return np.zeros((len(self.keys[table]), sums.shape[1]))


def _compress(n_claims: int, block_entries: Iterable[Entries]) -> tuple[_BlockMatrix, list[_SlotRun]]:
    """Store a block's entries slot by slot without their zeros, and say which sum each slot stands for."""
    parts, runs = [], []
    for entries in block_entries:
        if not entries.is_present.any():
            continue
        slot, keys = _number_keys(entries)
        for quantity, value in entries.values.items():
            values = np.empty(slot.shape)  # of one type and order, so that the loop is compiled once
            values[:] = value
            parts.append(_sorted_by_slot(slot, len(keys), values))
            runs.append(_SlotRun(entries.table, quantity, keys))
    counts, claims, values = map(np.concatenate, zip(*parts, strict=True))
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
    return _BlockMatrix(n_claims, starts, claims.astype(np.uint16 if n_claims < 2**16 else np.uint32), values), runs


@compiled(nogil=True)
def _sorted_by_slot(slot: Ints, n_slots: int, values: Floats) -> tuple[Ints, Ints, Floats]:
    """How many entries each slot has, and the claim and value of each. Zeros and those of slot -1 are left out."""
    n_claims, n_columns = slot.shape
    counts = np.zeros(n_slots, np.int32)
    for claim in range(n_claims):
        for column in range(n_columns):
            if slot[claim, column] >= 0 and values[claim, column] != 0:
                counts[slot[claim, column]] += 1
    next_place, n_kept = np.empty(n_slots, np.int32), 0
    for number in range(n_slots):
        next_place[number] = n_kept
        n_kept += counts[number]
    claims, kept = np.empty(n_kept, np.int32), np.empty(n_kept)
    for claim in range(n_claims):
        for column in range(n_columns):
            number = slot[claim, column]
            if number >= 0 and values[claim, column] != 0:
                claims[next_place[number]], kept[next_place[number]] = claim, values[claim, column]
                next_place[number] += 1
    return counts, claims, kept


def _number_keys(entries: Entries) -> tuple[Ints, Ints]:
    """Number the keys that are present from 0. Returns each entry's number, or -1 if absent, and those keys."""
    distinct, claim_place = distinct_places(entries.claim_key)
    claim_places = np.empty(entries.is_present.shape, np.int32)
    claim_places[:] = claim_place.reshape(len(claim_place), -1)
    is_used = _number_in_place(claim_places, np.array(entries.is_present, order="C"), len(distinct))
    return claim_places, (distinct[:, None].astype(np.int64) + entries.column_key).ravel()[is_used]


@compiled(nogil=True)
def _number_in_place(places: Ints, is_present: Mask, n_places: int) -> Mask:
    """Number the pairs of a place and a column that are present, and write those numbers over `places`.

    Returns whether each pair is present, with the columns of one place side by side.
    """
    n_claims, n_columns = places.shape
    is_used = np.zeros(n_places * n_columns, np.bool_)
    for claim in range(n_claims):
        for column in range(n_columns):
            is_used[places[claim, column] * n_columns + column] |= is_present[claim, column]
    numbers, n_used = np.empty(len(is_used), np.int32), 0
    for pair in range(len(is_used)):
        numbers[pair] = n_used
        n_used += is_used[pair]
    for claim in range(n_claims):
        for column in range(n_columns):
            pair = places[claim, column] * n_columns + column
            places[claim, column] = numbers[pair] if is_present[claim, column] else -1
    return is_used


def _sorted_distinct(keys: Ints) -> Ints:
    """The same as np.unique, whose hashing is ten times slower than this sort."""
    keys = np.sort(keys)
    return np.asarray(keys[np.diff(keys, prepend=-1) != 0])


@compiled(nogil=True, fastmath={"contract"})
def _add_weighted(starts: Ints, claims: Ints, values: Floats, row_of_slot: Ints, weights: Counts, sums: Floats) -> None:
    """sums[row_of_slot[s], r] += values[k] x weights[claims[k], r], for k from starts[s] up to starts[s + 1].

    Compiled, and free of the interpreter's lock, so that threads can share one copy of the claims. Four entries are
    added at once, as most of the time goes on reading and writing the sums.
    """
    n_replicates = weights.shape[1]
    for slot in range(len(starts) - 1):
        row, k, end = np.uint64(row_of_slot[slot]), starts[slot], starts[slot + 1]
        while k + 4 <= end:
            a, b, c, d = claims[k], claims[k + 1], claims[k + 2], claims[k + 3]
            of_a, of_b, of_c, of_d = values[k], values[k + 1], values[k + 2], values[k + 3]
            for r in range(n_replicates):
                sums[row, r] += (
                    of_a * np.int32(weights[a, r])
                    + of_b * np.int32(weights[b, r])
                    + of_c * np.int32(weights[c, r])
                    + of_d * np.int32(weights[d, r])
                )
            k += 4
        for last in range(k, end):
            a, of_a = claims[last], values[last]
            for r in range(n_replicates):
                sums[row, r] += of_a * np.int32(weights[a, r])
