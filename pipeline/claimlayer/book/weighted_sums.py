"""Weighted sums over claims, for any weights.

Whatever a linear model needs from a resample is a set of sums, each of some claims' values times their weights. That
is one sparse matrix, sums x claims, times the weights. The matrix is built once, a block of claims at a time, and a
replicate then costs one multiplication for each value that is not zero.

Sums are arranged in tables. A table has a sorted array of whole-number keys, and one or more quantities that are
summed for each key. The model names its tables and quantities, and says what its keys mean.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
import scipy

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
        self,
        blocks: Iterable[Iterable[Entries]],
        matrices: SpillableList[_BlockMatrix],
        required_keys: Mapping[Any, Ints],
    ) -> None:
        """`matrices` is an empty list to keep the blocks in. `required_keys` exist even if no claim has them."""
        self._matrices = matrices
        runs_by_block = []
        for entries in blocks:
            matrix, runs = _compress(entries)
            matrices.append(matrix, matrix.size)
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


def _compress(block_entries: Iterable[Entries]) -> tuple[_BlockMatrix, list[_SlotRun]]:
    """Store a block's entries slot by slot without their zeros, and say which sum each slot stands for."""
    slots, values, runs = [], [], []
    n_slots = 0
    for entries in block_entries:
        if not entries.is_present.any():
            continue
        slot, keys = _number_keys(entries)
        for quantity, value in entries.values.items():
            slots.append(slot + n_slots)
            values.append(np.where(entries.is_present, value, 0.0))
            runs.append(_SlotRun(entries.table, quantity, keys))
            n_slots += len(keys)
    all_values = np.hstack(values)
    is_kept = all_values != 0
    starts = np.concatenate([[0], np.cumsum(is_kept.sum(axis=1))]).astype(np.int32)
    n_claims = len(all_values)
    by_slot = scipy.sparse.csr_array(
        (all_values[is_kept], np.hstack(slots)[is_kept], starts), (n_claims, n_slots)
    ).tocsc()
    claims = by_slot.indices.astype(np.uint16 if n_claims < 2**16 else np.uint32)
    return _BlockMatrix(n_claims, by_slot.indptr.astype(np.int32), claims, by_slot.data), runs


def _number_keys(entries: Entries) -> tuple[Ints, Ints]:
    """Number the keys that are present from 0. Returns each entry's number, claims x columns, and those keys."""
    distinct, claim_place = distinct_places(entries.claim_key)
    n_columns = len(entries.column_key)
    place = claim_place.reshape(len(claim_place), -1) * n_columns + np.arange(n_columns)
    is_used = np.zeros(len(distinct) * n_columns, bool)
    is_used[place[entries.is_present]] = True
    keys = (distinct[:, None].astype(np.int64) + entries.column_key).ravel()[is_used]
    return (np.cumsum(is_used, dtype=np.int32) - 1)[place], keys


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
