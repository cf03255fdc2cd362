"""Proposes a study for a file, by trying its plausible readings and judging what comes of each.

    1. Each table in the source is read, those with the likeliest titles first.
    2. For a table, each guess that has rivals is tried their way too: another column, or amounts to date or not.
    3. Readings that give the same reserve are one. Of the rest, one that looks far more like losses wins.
    4. If several are left, the key that parts them is "?", and its question shows a few values of each.

A guess that the reading bears out loses its mark, so that the marks which are left are worth reading.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from difflib import SequenceMatcher
from itertools import permutations
from pathlib import Path
from typing import Any

from claimlayer.errors import InputError, listing
from claimlayer.ingest.propose.likeness import LIKELY, is_earlier_copy
from claimlayer.ingest.propose.many_sheets import claims_on_every_sheet, triangles_on_every_sheet
from claimlayer.ingest.propose.pairing import payments_with_claims, with_partner
from claimlayer.ingest.propose.places import CELLS, PLACE_KEYS, SHEET, SOURCE, Place, places_in
from claimlayer.ingest.propose.readings import Reading, drafted
from claimlayer.ingest.propose.rivals import WANTED, asking, leaders_among, progress, reading_of
from claimlayer.ingest.propose.settings import Proposal
from claimlayer.ingest.propose.titles import Holds, holds_by
from claimlayer.ingest.sources.workbooks import EVERY_SHEET
from claimlayer.study.addresses import is_address
from claimlayer.study.section import UNKNOWN
from claimlayer.study.table_sections import is_frame

TO_MEND = "TO MEND: "  # begins a note of a fault that is left

_SHOWN_FAULTS = 3
_MOST_TABLES = 60  # that are read; the likeliest come first
_MOST_FALLS_IF_PAID = 0.15  # of the steps
_PARTNERS = (Holds.INCURRED, Holds.OTHER_INCURRED, Holds.CASE_RESERVES, Holds.UNNAMED)


def propose(source: Any, *, sheet: str | None = None, table: str | None = None) -> Proposal:
    """Propose a study for a file, an address or a frame. One that cannot be read as proposed still gets its draft."""
    given = {"losses.sheet": sheet, "losses.table": table}
    return best_reading([source], {key: value for key, value in given.items() if value is not None}).proposal


def plain_proposal(source: str) -> Proposal:
    """The draft for a run on a bare data file. Nothing is tried, so whatever names leave open stays a guess."""
    places = places_in({SOURCE: _located(source)})
    visible = [place for place in places if not place.is_hidden] or places
    place = min(visible, key=lambda place: (place.holds > Holds.OTHER_INCURRED, not place.has_ages))
    proposal = drafted(place, {SOURCE: _located(source)}).without_offers()
    if place.holds > Holds.OTHER_INCURRED and place.title and place.has_ages:
        proposal.explain("losses.layout", f"its title is {place.title}")
    return proposal


def best_reading(sources: Sequence[Any], given: Mapping[str, Any]) -> Reading:
    """The reading to propose, under the settings that are given. Its Book is there if nothing stops it being read."""
    every_table = _Tables([place for source in sources for place in places_in({SOURCE: _located(source)})])
    tables = every_table
    if given:
        starts = [{SOURCE: _located(source), **given} for source in (sources[:1] if SOURCE in given else sources)]
        tables = _Tables([place for start in starts for place in places_in(start)])
    reading = _chosen(tables)
    if "losses.layout" not in reading.proposal.settings:  # it could not even be opened
        raise InputError(*reading.faults)
    if reading.is_viable and not reading.proposal.has_blanks:
        reading = _with_incurred(reading, every_table)
    return _finished(reading)


def _located(source: Any) -> Any:
    return source if is_frame(source) or is_address(source) else Path(source).absolute().as_posix()


class _Tables:
    """A source's tables, each read when it is first asked for."""

    def __init__(self, places: Sequence[Place]) -> None:
        self.places = sorted(places, key=lambda place: (place.is_hidden, place.holds, not place.has_ages))
        self._readings: dict[int, list[Reading]] = {}

    def readings(self, place: Place) -> list[Reading]:
        """That of the place as a whole or, if that fails, those of its parts which do not."""
        if id(place) not in self._readings:
            whole = reading_of(place)
            is_of_claims = not whole.is_triangle and whole.faults and "losses.date" in whole.proposal.settings
            is_folder = any(part.ways[0][SOURCE] != place.ways[0][SOURCE] for part in place.parts)
            parts = []
            if not whole.is_viable and not (is_folder and is_of_claims):
                parts = [reading for part in place.parts[:_MOST_TABLES] for reading in self.readings(part)]
            self._readings[id(place)] = parts if any(part.is_viable for part in parts) else [whole]
        return self._readings[id(place)]

    def of_likeliest(self) -> list[Reading]:
        """Every reading, until the titles that are left rank below one that was read well."""
        found: list[Reading] = []
        for place in self.places[:_MOST_TABLES]:
            rank = place.is_hidden, min(place.holds, Holds.INCURRED) if place.has_ages else Holds.PAID
            is_outranked = any(reading.is_viable and _rank(reading) < rank for reading in found)
            if not is_outranked:
                found += self.readings(place)
        return found


def _rank(reading: Reading) -> tuple[bool, Holds]:
    """Lower is likelier. A table that neither its title nor its figures speak for comes after incurred losses."""
    is_weak = reading.holds == Holds.UNNAMED and reading.likeness.score < LIKELY
    return reading.place.is_hidden, Holds.WORKINGS if is_weak else reading.holds


def _chosen(tables: _Tables) -> Reading:
    """Choose among the tables, or ask."""
    readings = tables.of_likeliest()
    if len(readings) == 1 and not readings[0].proposal.settings.keys() & {SHEET, CELLS}:
        return readings[0]
    if stacked := claims_on_every_sheet(readings):
        return stacked
    viable = [reading for reading in readings if reading.is_viable]
    if not viable and (joined := payments_with_claims(readings)):
        return joined
    # A grid that is titled as paid is the one to read, even if it must first be mended.
    faulty = [one for one in readings if one.book is None and one.is_triangle and one.place.has_ages and one.faults]
    faulty = [one for one in faulty if holds_by(one.place.titles[0]) == Holds.PAID and not one.place.is_hidden]
    if not viable or (faulty and min(map(_rank, viable)) > (False, Holds.PAID)):
        return _explained(max(faulty or readings, key=lambda one: progress(one)[:2]), readings)
    best_rank = min(map(_rank, viable))
    leaders = leaders_among([reading for reading in viable if _rank(reading) == best_rank])
    leaders = [one for one in leaders if not any(is_earlier_copy(one.book, other.book) for other in leaders)]
    if best_rank[1] == Holds.UNNAMED:
        leaders = _of_untitled(leaders, tables)
    if len(leaders) == 1:
        return _explained(leaders[0], readings)
    if stacked := triangles_on_every_sheet(leaders):
        return stacked
    keys = [key for key in PLACE_KEYS if len({str(leader.proposal.settings.get(key)) for leader in leaders}) > 1]
    return asking(
        keys, "the table of losses, as these give different reserves", [_with_incurred(one, tables) for one in leaders]
    )


def _of_untitled(leaders: list[Reading], tables: _Tables) -> list[Reading]:
    """An untitled table is the paid one if another is its incurred. Beside a titled incurred one, it must be so."""
    titled = [place for place in tables.places if place.holds == Holds.INCURRED and not place.is_hidden]
    incurred = [one for place in titled for one in tables.readings(place) if one.is_viable]
    if incurred:
        paid = [leader for leader in leaders if any(with_partner(leader, other) for other in incurred)]
        return paid or leaders_among([*incurred, *leaders])
    if len(leaders) == 2:
        for paid_one, other in permutations(leaders):
            if with_partner(paid_one, other):
                return [paid_one]
    return leaders


def _explained(reading: Reading, among: Sequence[Reading]) -> Reading:
    """Say why a table was taken. That is in doubt if its title does not say, and others were read that differ."""
    keys = [key for key in reversed(PLACE_KEYS) if key in reading.proposal.settings and key != SOURCE] or [SOURCE]
    rivals = [one for one in among if one.is_viable and not one.likeness.agrees_with(reading.likeness)]
    others = [one.place.title or Path(str(one.proposal.settings.get(keys[0], ""))).name for one in rivals]
    reason = reading.place.title or "it looks most like losses developing"
    is_doubt = bool(rivals) and reading.holds == Holds.UNNAMED
    reading.proposal.explain(
        keys[0], f"{reason}; not {listing(others, most=3)}" if others else reason, is_doubt=is_doubt
    )
    return reading


def _with_incurred(reading: Reading, tables: _Tables) -> Reading:
    """Add the table that goes with a paid triangle. Of several, take that with the nearest title and sheet."""
    settings = reading.proposal.settings
    has_incurred = any("incurred" in key or "case_reserve" in key for key in settings)
    if (
        not reading.is_triangle
        or has_incurred
        or reading.holds > Holds.OTHER_PAID
        or settings.get(SHEET) == EVERY_SHEET
    ):
        return reading

    def nearness(other: Reading) -> float:
        ours, theirs = (" ".join(line for lines in one.place.titles for line in lines) for one in (reading, other))
        return SequenceMatcher(None, ours, theirs).ratio()

    for holds in _PARTNERS:
        others = sorted(_holding(holds, tables), key=nearness, reverse=True)
        others = [other for other in others if not other.likeness.agrees_with(reading.likeness)]
        others = [other for other in others if _sheet_of(other) == _sheet_of(reading)] or others
        distinct = [
            other
            for place, other in enumerate(others)
            if not (other.book and any(earlier.likeness.agrees_with(other.likeness) for earlier in others[:place]))
        ]
        fitting = filter(None, (with_partner(reading, other) for other in distinct))
        if joined := next(fitting, None):
            if holds == Holds.UNNAMED or next(fitting, None):
                joined.proposal.doubts.update(key for key in joined.proposal.guesses if key.startswith("incurred."))
            return joined
    return reading


def _sheet_of(reading: Reading) -> tuple[object, object]:
    return str(reading.proposal.settings[SOURCE]), reading.proposal.settings.get(SHEET)


def _holding(holds: Holds, tables: _Tables) -> Iterator[Reading]:
    for place in tables.places[:_MOST_TABLES]:
        if not place.is_hidden and (place.holds == holds or (place.parts and place.holds == Holds.UNNAMED)):
            yield from (reading for reading in tables.readings(place) if reading.holds == holds)


def _finished(reading: Reading) -> Reading:
    """Head the file with what is left to do, and take the mark off each guess that the reading has borne out."""
    proposal = reading.proposal
    proposal.valued_at = reading.book.valuation_date if reading.book else None
    if proposal.has_blanks:
        proposal.notes.append(f'Fill in each "{UNKNOWN}" before running.')
        if reading.likeness.score >= LIKELY:
            proposal.settled = proposal.guesses.keys() - proposal.doubts
        return replace(reading, book=None)
    proposal.notes += [f"{TO_MEND}{fault}" for fault in reading.faults[:_SHOWN_FAULTS]]
    if reading.faults:
        if "losses.cumulative" in proposal.guesses:  # once the faults are mended, a blind guess would give a reserve
            proposal.ask(["losses.cumulative"], WANTED["losses.cumulative"], [])
        return reading
    key = next(key for key in ("losses.paid", "losses.incurred", "losses.layout") if key in proposal.settings)
    falls = reading.likeness.falling_share
    if reading.likeness.score < LIKELY:
        proposal.explain(key, "what this reads does not look like losses developing", is_doubt=True)
        return reading
    if reading.holds > Holds.OTHER_INCURRED:
        proposal.explain(key, "by its title or its name, this may not be the losses", is_doubt=True)
    elif reading.holds == Holds.UNNAMED and reading.is_triangle and falls > _MOST_FALLS_IF_PAID:
        reason = f"read as paid, but {falls:.0%} of its steps fall; if it is incurred, the reserve is IBNR alone"
        proposal.explain(key, reason, is_doubt=True)
    proposal.settled = proposal.guesses.keys() - proposal.doubts
    return reading
