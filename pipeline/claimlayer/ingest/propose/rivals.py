"""Reads one table in each way that is worth trying, and keeps the readings that nothing rules out."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from claimlayer.errors import listing
from claimlayer.ingest.propose.likeness import LIKELY
from claimlayer.ingest.propose.pairing import with_own_incurred
from claimlayer.ingest.propose.places import CELLS, SOURCE, Place
from claimlayer.ingest.propose.readings import Reading, read_as, without_faulty_columns
from claimlayer.ingest.propose.settings import Choice

_MOST_RIVALS = 5  # of one key
_CLEAR_LEAD = 0.3  # in likeness, by which one reading rules out another
WANTED = {
    "losses.cumulative": "true if the amounts are to date, or false if they are increments",
    "losses.layout": '"transactions" if the amounts are payments, or "snapshots" if they are totals to date',
    "losses.transposed": "true if the origins run across, or false if they run down",
    "losses.decimal": "the decimal mark",
    "losses.date_order": '"dmy" if the day comes first, or "mdy" if the month does',
    "losses.paid": "the column of paid losses",
    "losses.accident_date": "the column of accident dates or origin periods",
}


def reading_of(place: Place) -> Reading:
    """Take the first way that reads well. Failing that, a grid may run the other way."""
    tried = []
    for way in place.ways:
        reading = without_faulty_columns(_with_rivals_tried(_read(place, way)))
        is_another_table = place.has_ages and reading.proposal.settings.keys() & {"losses.date", "losses.age"}
        if reading.likeness.score >= LIKELY and not (is_another_table and CELLS not in way and len(place.ways) > 1):
            return reading
        tried.append(reading)
    last = tried[-1].proposal
    is_grid = tried[-1].is_triangle and not last.settings.keys() & {"losses.date", "losses.age"}
    for key in ("losses.cumulative", "losses.transposed") if is_grid else ():
        if key not in last.given and (tried[-1].book or key == "losses.transposed"):
            turned = _read(place, {**place.ways[-1], key: not last.settings.get(key)})
            has_years_as_ages = re.search(r"(19|20)\d\d", str(turned.proposal.settings.get("losses.paid")))
            if turned.likeness.score >= LIKELY and not (
                has_years_as_ages and turned.book and turned.book.study.losses.first_origin
            ):
                turned.proposal.explain(
                    key, "only so does it look like losses developing", is_doubt=tried[-1].is_viable
                )
                return turned
    return max(tried, key=lambda reading: (reading.is_viable, progress(reading)))


def _read(place: Place, given: Mapping[str, Any]) -> Reading:
    return with_own_incurred(read_as(place, given))


def progress(reading: Reading) -> tuple[bool, bool, int]:
    """How near a reading came to being one."""
    is_drafted = "losses.layout" in reading.proposal.settings
    return is_drafted, is_drafted and not reading.proposal.has_blanks, -len(reading.faults)


def _with_rivals_tried(reading: Reading) -> Reading:
    """Try each guess the other ways, and keep the best. Where that is not clear, ask."""
    tried: set[str] = set()
    while untried := [key for key, rivals in reading.proposal.rivals.items() if rivals and key not in tried]:
        key, proposal = untried[0], reading.proposal
        tried.add(key)
        others = [_read(reading.place, {**proposal.given, key: value}) for value in proposal.rivals[key][:_MOST_RIVALS]]
        leaders = leaders_among([reading, *others])
        if len(leaders) > 1:
            return asking([key], WANTED.get(key, "the right column"), leaders) if not proposal.has_blanks else reading
        if leaders and leaders[0] is not reading:
            reading = leaders[0]
            reading.proposal.explain(key, "by what it reads as", is_doubt=proposal.has_blanks)
            reading.proposal.guesses |= {key: why for key, why in proposal.guesses.items() if key in proposal.given}
            reading.proposal.doubts |= proposal.doubts & proposal.given.keys()
    return reading


def leaders_among(readings: Sequence[Reading]) -> list[Reading]:
    """The readings that nothing rules out, with one for each reserve. Of those that agree, the simplest stands."""
    best = max(reading.likeness.score for reading in readings)
    leaders: list[Reading] = []
    for reading in readings:
        if not reading.is_viable or reading.likeness.score < best - _CLEAR_LEAD:
            continue
        alike = [place for place, other in enumerate(leaders) if other.likeness.agrees_with(reading.likeness)]
        if not alike:
            leaders.append(reading)
        elif _complexity(reading) < _complexity(leaders[alike[0]]):
            leaders[alike[0]] = reading
    return leaders


def _complexity(reading: Reading) -> tuple[bool, bool, bool]:
    """Claims say more than their triangle, and a triangle that holds its own projection needs a guess at its date."""
    settings = reading.proposal.settings
    return reading.is_triangle, "valuation_date" in settings, "incurred.columns" in settings


def asking(keys: Sequence[str], wanted: str, readings: Sequence[Reading]) -> Reading:
    """The first reading with some keys left "?". Each choice has all the settings in which its reading differs."""
    proposal, choices = readings[0].proposal.copy(), []
    for reading in readings:
        ours, theirs = proposal.settings, reading.proposal.settings
        differing = [key for key in {**ours, **theirs} if key != SOURCE and ours.get(key) != theirs.get(key)]
        choices.append(Choice({key: theirs.get(key) for key in [*keys, *differing]}, _shown(reading)))
    proposal.ask(keys, wanted, choices)
    return replace(readings[0], proposal=proposal)


def _shown(reading: Reading) -> str:
    title = f"{reading.place.title}; " if reading.place.title else ""
    if reading.book is None:
        return f"{title}it has a fault"
    first_row = [amount for amount in reading.book.segments[0].paid[0].tolist() if not math.isnan(amount)]
    amounts, totals = listing(list(map(_figure, first_row)), most=3), reading.likeness
    return f"{title}first origin {amounts}; {_figure(totals.latest)} to date; chain ladder {_figure(totals.reserve)}"


def _figure(amount: float) -> str:
    return f"{amount:,.0f}" if abs(amount) >= 100 else f"{amount:.3g}"
