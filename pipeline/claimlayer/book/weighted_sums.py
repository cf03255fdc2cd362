"""Weighted sums over claims. Whatever a model needs from a resample is one sparse matrix times the weights."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from claimlayer.arrays import Floats, Ints, Mask
from claimlayer.book.spillable import SpillableList
from claimlayer.book.weighting import Weights
from claimlayer.glm.kernels import scatter


@dataclass(frozen=True)
class Entries:
    """What a block's claims add to one table, whose sums are keyed by claim_key + column_key.

    `present` is claims x columns, and so is each array of `values`, which gives one sum for every key.
    """

    table: str
    claim_key: Ints
    column_key: Ints
    present: Mask
    values: Mapping[str, Floats | Mask]


@dataclass(frozen=True)
class _Matrix:
    starts: Ints
    slots: Ints
    values: Floats


class WeightedSums:
    """`keys[table]` are the sorted keys of a table; `totals` gives their sums for any weights."""

    def __init__(
        self, blocks: Iterable[Iterable[Entries]], shelf: SpillableList[_Matrix], more_keys: Mapping[str, Ints]
    ) -> None:
        self._matrices = shelf
        local_keys = []
        for entries in blocks:
            matrix, keys = _compress(entries)
            shelf.append(matrix, matrix.starts.nbytes + matrix.slots.nbytes + matrix.values.nbytes)
            local_keys.append(keys)
        found = defaultdict(list, {table: [keys] for table, keys in more_keys.items()})
        names: dict[tuple[str, str], None] = {}
        for table, name, own in (item for keys in local_keys for item in keys):
            found[table].append(own)
            names[table, name] = None
        self.keys = {table: _distinct(np.concatenate(parts)) for table, parts in found.items()}
        ends = np.cumsum([len(self.keys[table]) for table, _ in names])
        self._slices = {name: slice(end - len(self.keys[name[0]]), end) for name, end in zip(names, ends, strict=True)}
        self.size = int(ends[-1])
        self._places = [
            np.concatenate(
                [self._slices[table, name].start + np.searchsorted(self.keys[table], own) for table, name, own in keys]
            )
            for keys in local_keys
        ]

    def totals(self, weights: Weights) -> Totals:
        out = np.zeros((self.size, weights.count))
        for block, (matrix, places) in enumerate(zip(self._matrices, self._places, strict=True)):
            scatter(
                matrix.starts,
                matrix.slots,
                matrix.values,
                places,
                weights.of_claims(block, len(matrix.starts) - 1),
                out,
            )
        return Totals(self.keys, {name: out[part] for name, part in self._slices.items()}, weights.count)


@dataclass(frozen=True)
class Totals:
    keys: Mapping[str, Ints]
    sums: dict[tuple[str, str], Floats]
    count: int

    def __getitem__(self, name: tuple[str, str]) -> Floats:
        """Keys x replicates; zeros where no claim has that sum."""
        if name not in self.sums:
            self.sums[name] = np.zeros((len(self.keys.get(name[0], ())), self.count))
        return self.sums[name]


def _compress(entries: Iterable[Entries]) -> tuple[_Matrix, list[tuple[str, str, Ints]]]:
    """One block's matrix, stored claim by claim, and the keys of its slots."""
    slots, values, keys, used_slots = [], [], [], 0
    for entry, slot, own_keys in _numbered(entries):
        for name, value in entry.values.items():
            slots.append(slot + used_slots)
            values.append(np.where(entry.present, value, 0.0))
            keys.append((entry.table, name, own_keys))
            used_slots += len(own_keys)
    all_values = np.hstack(values)
    nonzero = all_values != 0
    starts = np.concatenate([[0], np.cumsum(nonzero.sum(axis=1))]).astype(np.int32)
    return _Matrix(starts, np.hstack(slots)[nonzero], all_values[nonzero]), keys


def _numbered(entries: Iterable[Entries]) -> Iterator[tuple[Entries, Ints, Ints]]:
    for entry in entries:
        if entry.present.any():
            distinct, cell = np.unique(entry.claim_key, return_inverse=True)
            width = len(entry.column_key)
            position = cell[:, None] * width + np.arange(width)
            used = np.zeros(len(distinct) * width, bool)
            used[position[entry.present]] = True
            keys = (distinct[:, None].astype(np.int64) + entry.column_key).ravel()[used]
            yield entry, (np.cumsum(used, dtype=np.int32) - 1)[position], keys


def _distinct(keys: Ints) -> Ints:
    """As np.unique, whose hashing is ten times slower than this sort."""
    keys = np.sort(keys)
    return np.asarray(keys[np.diff(keys, prepend=-1) != 0])
