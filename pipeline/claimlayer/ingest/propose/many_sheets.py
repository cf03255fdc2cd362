"""Finds the sheets of a workbook that are parts of one table, and reads them together."""

from __future__ import annotations

import math
from collections.abc import Sequence

from claimlayer.errors import listing
from claimlayer.ingest.propose import names
from claimlayer.ingest.propose.places import CELLS, PLACE_KEYS, SHEET, Place
from claimlayer.ingest.propose.readings import Reading
from claimlayer.ingest.propose.rivals import progress, reading_of
from claimlayer.ingest.sources.workbooks import EVERY_SHEET


def _on_every_sheet(reading: Reading, reason: str) -> Reading:
    given = {key: value for key, value in reading.proposal.given.items() if key in PLACE_KEYS} | {SHEET: EVERY_SHEET}
    stacked = reading_of(Place((given,), reading.place.titles))
    stacked.proposal.explain(SHEET, reason, is_doubt=stacked.is_triangle)
    return stacked


def _are_parts(readings: Sequence[Reading]) -> bool:
    """Say whether several sheets have one table each, and no name says that one is another measure or an old copy."""
    sheets = [reading.proposal.settings.get(SHEET) for reading in readings]
    is_one_each = len(set(sheets)) == len(sheets) > 1 and None not in sheets
    if not is_one_each or any(CELLS in reading.proposal.settings for reading in readings):
        return False
    return not any(names.measure_named(str(sheet)) or names.is_named(str(sheet), names.OUTDATED) for sheet in sheets)


def claims_on_every_sheet(readings: Sequence[Reading]) -> Reading | None:
    """A listing that goes on from sheet to sheet, or has a loss run on each. No one sheet of it shows what it is."""
    by_columns: dict[frozenset[str], list[Reading]] = {}
    for reading in readings:
        proposal = reading.proposal
        if not reading.is_triangle and not reading.place.is_hidden and "losses.layout" in proposal.settings:
            by_columns.setdefault(frozenset(proposal.headers), []).append(reading)
    alike = max(by_columns.values(), key=len, default=[])
    if not _are_parts(alike):
        return None
    sheets = listing([reading.proposal.settings[SHEET] for reading in alike])
    stacked = _on_every_sheet(alike[0], f"sheets {sheets} have the same columns, and are read as one table")
    return stacked if progress(stacked)[1] else None


def triangles_on_every_sheet(leaders: Sequence[Reading]) -> Reading | None:
    """Triangles of one shape on sheets with names of their own are the segments of a book."""
    sheets = [str(leader.proposal.settings.get(SHEET)) for leader in leaders]
    grids = {leader.book.grid for leader in leaders if leader.book}
    if (
        not _are_parts(leaders)
        or len(grids) > 1
        or any(names.is_named(sheet, names.NUMBERED_SHEET) for sheet in sheets)
    ):
        return None
    stacked = _on_every_sheet(leaders[0], f"sheets {listing(sheets)} are read as segments; or name one of them")
    total = sum(leader.likeness.latest for leader in leaders)
    # One sheet may be the total of the others, and is then left out.
    is_whole = any(math.isclose(stacked.likeness.latest * times, total, rel_tol=1e-3) for times in (1, 2))
    return stacked if stacked.is_viable and is_whole else None
