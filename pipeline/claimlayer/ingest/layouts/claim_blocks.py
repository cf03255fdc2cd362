"""Sums the records into blocks of claims, in stretches that each fit the memory limit.

Think of all blocks laid end to end as one flat array of cells, with each claim's ages side by side. A record's cell is
then its claim's offset plus its age, so records can be added in any order and need no sorting. One stretch of that
array is filled at a time, and cut into blocks.

Amounts are added as whole multiples of a small decimal unit. Such sums are exact, so the order of the
source's rows changes nothing, and a payment that is recovered in full leaves exactly zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

import numpy as np
import polars as pl

from claimlayer.book.segment import ClaimBlock
from claimlayer.ingest.stages import Stages
from claimlayer.numerics.arrays import Floats, Ints, zeros_to_add_to
from claimlayer.periods import Grid

BLOCK_CLAIMS = 16_384  # the most in a block, which bounds the memory that work on one block needs
_DIGITS = 14  # kept of the largest amount; a double holds almost 16, so sums have room to grow
_MOST_DECIMALS = 15  # however small the amounts are, so that the scale is an exact double
_BYTES_PER_CELL = 8


def units_per_amount(largest: float) -> float:
    """Return the power of ten by which amounts are scaled before they are rounded to whole numbers."""
    whole_digits = math.ceil(math.log10(largest or 1.0))
    return 10.0 ** min(_DIGITS - whole_digits, _MOST_DECIMALS)


@dataclass(frozen=True)
class ClaimPlacement:
    """Where each claim goes. Every array has one entry for each claim, sorted by segment and then by origin.

    order: the claim's number in the table `claims`.
    origin: counted from the first origin of `grid`, which is the whole Book's.
    """

    grid: Grid
    order: Ints
    segment: Ints
    origin: Ints
    accident_day: Ints
    report_age: Ints
    claim_id: pl.Series

    def claims_of(self, segment: int) -> slice:
        """Return the part of the arrays that holds a segment's claims."""
        start, stop = np.searchsorted(self.segment, np.array([segment, segment + 1], self.segment.dtype))
        return slice(int(start), int(stop))

    def block_edges(self) -> list[int]:
        """Return the first claim of each block, and last the number of claims. A block has one segment and origin."""
        n_claims = len(self.order)
        changes = np.flatnonzero((np.diff(self.segment) != 0) | (np.diff(self.origin) != 0)) + 1
        edges: list[int] = []
        for start, stop in pairwise([0, *changes.tolist(), n_claims]):
            edges.extend(range(start, stop, BLOCK_CLAIMS))
        return [*edges, n_claims]


@dataclass(frozen=True)
class FilledBlock:
    """A block with its segment's number, and each measure's latest total for the control totals."""

    segment: int
    block: ClaimBlock
    latest_totals: dict[str, float]


def claim_blocks(
    stages: Stages, placement: ClaimPlacement, is_to_date: Mapping[str, bool], *, units: float, memory: int
) -> Iterator[FilledBlock]:
    """Yield every block in order, holding about `memory` bytes of cells at a time.

    `is_to_date` says of each measure to be read whether its records are amounts to date or increments.
    """
    edges = np.array(placement.block_edges())
    n_ages = placement.grid.reached[placement.origin[edges[:-1]]]
    block_offsets = np.concatenate([[0], np.cumsum(n_ages * np.diff(edges))])
    claim_offsets = np.empty(len(placement.order), np.int64)
    for block, (start, stop) in enumerate(pairwise(edges)):
        claim_offsets[placement.order[start:stop]] = block_offsets[block] + n_ages[block] * np.arange(stop - start)

    cells_per_stretch = max(memory // (_BYTES_PER_CELL * len(is_to_date)), 1)
    firsts = np.unique(block_offsets[:-1] // cells_per_stretch, return_index=True)[1].tolist()
    stretches = list(pairwise([*firsts, len(n_ages)]))
    bounds = block_offsets[[*firsts, -1]]
    by_measure = {
        measure: _summed(_by_stretch(stages, measure, to_date, claim_offsets, bounds), bounds, to_date, units)
        for measure, to_date in is_to_date.items()
    }
    for first, end in stretches:
        flat, low = {measure: next(sums) for measure, sums in by_measure.items()}, block_offsets[first]
        for block in range(first, end):
            start, stop = edges[block : block + 2].tolist()
            cells = slice(block_offsets[block] - low, block_offsets[block + 1] - low)
            values = {measure: array[cells].reshape(stop - start, -1) for measure, array in flat.items()}
            yield _fill_block(placement, slice(start, stop), values, is_to_date, units)
        del flat, values  # before the next stretch allocates its cells


_Records: TypeAlias = Iterator[tuple[Ints, Floats]]
"""Batches of records: their cells, counted from the start of their stretch, and their amounts."""


def _by_stretch(
    stages: Stages, measure: str, is_to_date: bool, claim_offsets: Ints, bounds: Ints
) -> Iterator[_Records]:
    """Yield each stretch's records. The query runs once, for the first, and leaves the others' records in files."""
    paths = [stages.scratch / f"{measure}-{stretch}.records" for stretch in range(1, len(bounds) - 1)]

    def queried() -> _Records:
        stages.set(measure=measure)
        stages.view("marts/amounts")
        for path in paths:
            path.write_bytes(b"")
        for batch in stages.select_batches("marts/standing" if is_to_date else "marts/movements"):
            claim, age, amount = [column.to_numpy() for column in batch.columns]
            cell = claim_offsets[claim] + age
            for path, low, high in zip(paths, bounds[1:], bounds[2:], strict=False):
                if (inside := (cell >= low) & (cell < high)).any():
                    with path.open("ab") as file:
                        np.save(file, (cell[inside] - low).astype(np.min_scalar_type(high - low)))
                        np.save(file, amount[inside])
            inside = cell < bounds[1] if paths else slice(None)
            yield cell[inside], amount[inside]

    def saved(path: Path) -> _Records:
        with path.open("rb") as file:
            while file.peek(1):
                yield np.load(file), np.load(file)
        path.unlink()

    yield queried()
    yield from map(saved, paths)


def _summed(stretches: Iterator[_Records], bounds: Ints, is_to_date: bool, units: float) -> Iterator[Floats]:
    """Yield each stretch's cells, in units. An amount to date is NaN at an age with no record."""
    for records, n_cells in zip(stretches, np.diff(bounds).tolist(), strict=True):
        sums, has_record = zeros_to_add_to(n_cells), np.zeros(n_cells if is_to_date else 0, bool)
        for cell, amount in records:
            np.add.at(sums, cell, np.rint(amount * units))
            if is_to_date:
                has_record[cell] = True
        if is_to_date:
            sums[~has_record] = np.nan
        yield sums
        del sums


def _fill_block(
    placement: ClaimPlacement, claims: slice, values: dict[str, Floats], is_to_date: Mapping[str, bool], units: float
) -> FilledBlock:
    """Turn a block's cells, shaped claims x ages for each measure, into amounts to date and a status."""
    segment, origin = int(placement.segment[claims.start]), int(placement.origin[claims.start])
    report_age = np.minimum(placement.report_age[claims], placement.grid.reached[origin] - 1).astype(np.int16)
    status = values.pop("is_open", None)
    is_open = None
    if status is not None:  # a reported claim is open until a record says otherwise
        is_reported = np.arange(status.shape[1]) >= report_age[:, None]
        is_open = (_carried_forward(status, before_first=1.0) > 0) & is_reported
    totals = {
        measure: _carried_forward(cells, before_first=0.0) if is_to_date[measure] else cells.cumsum(axis=1)
        for measure, cells in values.items()
    }
    incurred = totals["paid"] + totals["case_reserve"] if "case_reserve" in totals else totals.get("incurred")
    segment_start = placement.claims_of(segment).start
    block = ClaimBlock(
        origin - int(placement.origin[segment_start]),
        claims.start - segment_start,
        placement.claim_id[claims],
        placement.accident_day[claims],
        report_age,
        totals["paid"] / units,
        None if incurred is None else incurred / units,
        is_open,
    )
    latest_totals = {measure: float(to_date[:, -1].sum() / units) for measure, to_date in totals.items()}
    return FilledBlock(segment, block, latest_totals)


def _carried_forward(values: Floats, *, before_first: float) -> Floats:
    """Replace each NaN by the last value to its left, or by `before_first` where there is none."""
    last_seen = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(values.shape[1])), axis=1)
    return np.asarray(np.nan_to_num(np.take_along_axis(values, last_seen, axis=1), nan=before_first))
