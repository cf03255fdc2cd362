"""From the marts' rows to blocks of claims, in passes that each fit the memory limit.

Amounts are added as whole multiples of a small decimal unit. Such sums are exact, so the order of the
source's rows changes nothing, and a payment that is recovered in full leaves exactly zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from claimlayer.arrays import Floats, Ints
from claimlayer.book.segment import ClaimBlock
from claimlayer.ingest.stages import Stages
from claimlayer.periods import Grid

BLOCK_CLAIMS = 16_384
_DIGITS = 14  # kept of the largest amount; a double holds almost 16, so sums have room to grow


def units_per_amount(largest: float) -> float:
    return 10.0 ** min(_DIGITS - math.ceil(math.log10(largest or 1.0)), 15)


@dataclass(frozen=True)
class Placing:
    """Where each claim goes. The arrays are in the order of segments; `order` gives their claim numbers."""

    grid: Grid
    order: Ints
    segment: Ints
    origin: Ints
    accident_day: Ints
    report_age: Ints
    claim_id: pl.Series

    def claims_of(self, segment: int) -> slice:
        """Where a segment's claims stand."""
        first, last = np.searchsorted(self.segment, np.array([segment, segment + 1], self.segment.dtype))
        return slice(int(first), int(last))

    def edges(self) -> list[int]:
        """The first claim of each block, and the number of claims."""
        changes = np.flatnonzero((np.diff(self.segment) != 0) | (np.diff(self.origin) != 0)) + 1
        runs = pairwise([0, *changes.tolist(), len(self.order)])
        return [start for first, last in runs for start in range(first, last, BLOCK_CLAIMS)] + [len(self.order)]


def claim_blocks(
    stages: Stages, placing: Placing, to_date: Mapping[str, bool], *, units: float, memory: int
) -> Iterator[tuple[int, ClaimBlock, dict[str, float]]]:
    """Each block with its segment and its latest totals. `to_date` says of each measure how it is given."""
    edges = np.array(placing.edges())
    widths = placing.grid.reached[placing.origin[edges[:-1]]]
    offsets = np.concatenate([[0], np.cumsum(widths * np.diff(edges))])
    offset_of_claim = np.empty(len(placing.order), np.int64)
    for (first, last), offset, width in zip(pairwise(edges), offsets, widths, strict=False):
        offset_of_claim[placing.order[first:last]] = offset + width * np.arange(last - first)
    passes = offsets[:-1] // max(memory // (8 * len(to_date)), 1)
    for current in np.unique(passes):
        blocks = np.flatnonzero(passes == current)
        low, high = int(offsets[blocks[0]]), int(offsets[blocks[-1] + 1])
        flat = {
            measure: _gather(stages, measure, is_to_date, offset_of_claim, low, high, units)
            for measure, is_to_date in to_date.items()
        }
        for block in blocks:
            first, last = edges[block : block + 2].tolist()
            cells = slice(offsets[block] - low, offsets[block + 1] - low)
            values = {measure: array[cells].reshape(last - first, -1) for measure, array in flat.items()}
            yield _block(placing, first, last, values, to_date, units)
        del flat, values


def _gather(
    stages: Stages, measure: str, is_to_date: bool, offset_of_claim: Ints, low: int, high: int, units: float
) -> Floats:
    """The cells from `low` to `high`. Amounts to date are NaN where a claim has no record."""
    stages.set(measure=measure)
    stages.view("marts/amounts")
    flat, seen = np.zeros(high - low), np.zeros(high - low if is_to_date else 0, bool)
    is_whole = low == 0 and high > offset_of_claim.max()
    for batch in stages.batches("marts/standing" if is_to_date else "marts/movements"):
        claim, age, amount = (column.to_numpy() for column in batch.columns)
        cell = offset_of_claim[claim] + age - low
        if not is_whole:
            inside = (cell >= 0) & (cell < high - low)
            cell, amount = cell[inside], amount[inside]
        np.add.at(flat, cell, np.rint(amount * units))
        if is_to_date:
            seen[cell] = True
    if is_to_date:
        flat[~seen] = np.nan
    return flat


def _block(
    placing: Placing, first: int, last: int, values: dict[str, Floats], to_date: Mapping[str, bool], units: float
) -> tuple[int, ClaimBlock, dict[str, float]]:
    segment, origin = int(placing.segment[first]), int(placing.origin[first])
    report_age = np.minimum(placing.report_age[first:last], placing.grid.reached[origin] - 1).astype(np.int16)
    status = values.pop("is_open", None)
    is_open = None
    if status is not None:  # a reported claim is open until a record says otherwise
        is_open = (_carried_forward(status, 1.0) > 0) & (np.arange(status.shape[1]) >= report_age[:, None])
    totals = {
        measure: _carried_forward(array, 0.0) if to_date[measure] else array.cumsum(axis=1)
        for measure, array in values.items()
    }
    incurred = totals["paid"] + totals["case_reserve"] if "case_reserve" in totals else totals.get("incurred")
    segment_start = placing.claims_of(segment).start
    block = ClaimBlock(
        origin - int(placing.origin[segment_start]),
        first - segment_start,
        placing.claim_id[first:last],
        placing.accident_day[first:last],
        report_age,
        totals["paid"] / units,
        None if incurred is None else incurred / units,
        is_open,
    )
    return segment, block, {measure: float(array[:, -1].sum() / units) for measure, array in totals.items()}


def _carried_forward(values: Floats, before_first: float) -> Floats:
    last_seen = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(values.shape[1])), axis=1)
    return np.asarray(np.nan_to_num(np.take_along_axis(values, last_seen, axis=1), nan=before_first))
