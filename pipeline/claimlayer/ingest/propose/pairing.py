"""Finds what goes with the table of losses: a paid triangle's incurred losses, or the claims of some payments."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np

from claimlayer.ingest.propose.places import CELLS, SHEET, SOURCE
from claimlayer.ingest.propose.readings import Reading, corrected
from claimlayer.ingest.propose.titles import Holds
from claimlayer.numerics.arrays import Floats
from claimlayer.study.section import UNKNOWN

_NEARLY = 0.9  # incurred losses are at least this share of paid, in this share of the cells
_LEAST_PAID = 0.3  # of incurred, which the most developed cell of any line reaches
_LEAST_CLOSING = 0.1  # by which paid over incurred rises with age; net over gross does not


def with_partner(paid: Reading, other: Reading) -> Reading | None:
    """The paid reading with the other as its [incurred], if the two fit together as such."""
    if not (paid.is_triangle and other.is_triangle) or other.proposal.has_blanks:
        return None
    if other.holds == Holds.UNNAMED and not other.proposal.settings.get("losses.cumulative"):
        return None  # case reserves fall with age too, and would pass for increments
    for keys in _ways_to_name(paid.proposal.settings, other):
        joined = _with_keys(paid, keys, ": ".join(filter(None, (other.place.title, "it fits the paid losses"))))
        if has_likely_incurred(joined, is_named=other.holds != Holds.UNNAMED):
            return joined
    return None


def _ways_to_name(ours: Mapping[str, Any], other: Reading) -> Iterator[dict[str, Any]]:
    """The keys of [incurred], first without its columns, which are mostly named as the paid ones are."""
    theirs, keys = other.proposal.settings, {}
    is_apart = False
    for key in (SOURCE, SHEET, CELLS):
        is_apart = is_apart or theirs.get(key) != ours.get(key)
        if is_apart and key in theirs:
            keys[key.replace("losses", "incurred")] = theirs[key]
    if other.holds == Holds.CASE_RESERVES:
        keys["incurred.holds"] = "case_reserves"
    elif theirs.get("losses.cumulative") != ours.get("losses.cumulative"):
        keys["incurred.cumulative"] = theirs.get("losses.cumulative")
    if theirs.get("losses.accident_date") not in (None, ours.get("losses.accident_date")):
        keys["incurred.accident_date"] = theirs["losses.accident_date"]
    yield keys
    if columns := theirs.get("losses.incurred") or theirs.get("losses.paid"):
        yield keys | {"incurred.columns": columns}
    if "losses.accident_date" not in theirs:  # a grid with a blank corner finds its origins only if none are named
        yield keys | {"losses.accident_date": None}


def _with_keys(reading: Reading, keys: Mapping[str, Any], reason: str) -> Reading:
    proposal = reading.proposal.copy()
    for place, (key, value) in enumerate(keys.items()):
        if value is None:
            proposal.withdraw(key)
        elif (key, value) != ("incurred.holds", "incurred"):
            proposal.offer(key, value, None if place else reason)
    return Reading.by(reading.place, proposal)


def with_own_incurred(reading: Reading) -> Reading:
    """Take the incurred losses from other rows of a triangle's table, or mend how its column of them is added up."""
    settings = reading.proposal.settings
    if not reading.is_triangle or reading.book is None or reading.has_only_incurred:
        return reading
    if "losses.incurred" in settings and not has_likely_incurred(reading):
        keys = {"incurred.columns": settings["losses.incurred"], "losses.incurred": None}
        keys["incurred.cumulative"] = not settings["losses.cumulative"]
        mended = _with_keys(reading, keys, "these are not added up as the paid losses are")
        return mended if has_likely_incurred(mended) else reading
    if reading.proposal.other_rows and not settings.keys() & {"losses.incurred", "losses.case_reserve"}:
        joined = _with_keys(reading, reading.proposal.other_rows, "by the label of these rows")
        return joined if has_likely_incurred(joined) else reading
    return reading


def has_likely_incurred(reading: Reading, *, is_named: bool = True) -> bool:
    """Say whether the Book's incurred losses lie above its paid ones and near them. Unnamed, they must close in too."""
    if reading.book is None or reading.faults or reading.book.segments[0].incurred is None:
        return False
    segments = [segment.with_ages(reading.book.grid.n_ages) for segment in reading.book.segments]
    paid: Floats = np.vstack([segment.paid for segment in segments])
    incurred: Floats = np.vstack([np.asarray(segment.incurred) for segment in segments])
    is_compared = (paid > 0) & (incurred > 0)
    if not is_compared.any() or np.allclose(paid[is_compared], incurred[is_compared]):
        return False
    ages = is_compared.any(axis=0)
    by_age = np.where(is_compared, paid, 0).sum(axis=0)[ages] / np.where(is_compared, incurred, 0).sum(axis=0)[ages]
    is_above = (incurred[is_compared] >= _NEARLY * paid[is_compared]).mean() >= _NEARLY
    return bool(is_above and by_age.max() >= _LEAST_PAID and (is_named or by_age[-1] - by_age[0] >= _LEAST_CLOSING))


def payments_with_claims(readings: Sequence[Reading]) -> Reading | None:
    """Join payments that lack their accident dates to a table of claims which has them, if there is such a pair."""
    for payments, claims in permutations(readings, 2):
        ours, theirs = payments.proposal.settings, claims.proposal.settings
        lacks_only_accidents = [key for key, value in ours.items() if value is UNKNOWN] == ["losses.accident_date"]
        has_accidents = theirs.get("losses.accident_date", UNKNOWN) != UNKNOWN
        if lacks_only_accidents and has_accidents and "losses.claim_id" in ours.keys() & theirs.keys():
            proposal = payments.proposal.copy()
            proposal.withdraw("losses.accident_date")
            for key in (SOURCE, SHEET, CELLS, "losses.claim_id", "losses.accident_date", "losses.report_date"):
                if key in theirs:
                    reason = "it has the accident dates of these payments" if key == SOURCE else None
                    proposal.choose(key.replace("losses", "claims"), theirs[key], reason)
            joined = Reading.by(payments.place, corrected(proposal))
            if joined.book or joined.faults:
                return joined
    return None
