"""What a table holds, by the words above it or the name of its sheet, its file or its column.

A title is a phrase, so it is matched by whole words: "Quarterly report" names no reported losses, and "Payment year"
no payments.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from enum import IntEnum


class Holds(IntEnum):
    """From the likeliest to be the losses that a study should read."""

    PAID = 0
    UNNAMED = 1
    OTHER_PAID = 2  # net of reinsurance, a part of the whole, or worked out from the losses
    INCURRED = 3
    OTHER_INCURRED = 4
    WORKINGS = 5
    CASE_RESERVES = 6
    EXPENSES = 7  # or recoveries
    NO_LOSSES = 8


def _words(stems: str) -> re.Pattern[str]:
    """A pattern for any of some words. An underscore stands for a space, and a star for any letters."""
    choices = "|".join(stems.split()).replace("_", " ").replace("*", "[a-z]*")
    return re.compile(rf"\b(?:{choices})\b")


_PERIOD = "(?:year|yr|period|quarter|qtr|month|lag|delay|date|basis)s?"
_AXIS = re.compile(
    rf"\b(?:(?:payment|paid|report[a-z]*|incurred|occurr[a-z]*) {_PERIOD}|{_PERIOD} (?:of )?(?:payment|paid|incurred|"
    r"reported)|years? in which[a-z ]*|(?:number|no) of (?:years|months|periods|quarters))\b"
)
# What follows these words is in the losses or has been taken out of them, and is not what the table holds.
_BESIDE = re.compile(
    r"\b(?:(?:loss|losses|claims?|indemnity) (?:paid |incurred )?(?:and|plus|incl[a-z]*)|excl[a-z]*|without|gross of|"
    r"incl[a-z]*|net of(?! reins)) (?!paid|incurred|reported)[a-z ]*"
)
_PAID = _words(
    "paid pd payments? pmts? payouts? paiement* paye* regl?ement* regles? *zahlung* bezahlt* gezahlt* pagos? pagad* "
    "pagament* pagat* betaal* betaling* wyplat* utbetal*"
)
_INCURRED = _words("incurred incd rptd incurrid* reported charges? *aufwand* schadelast onere")
# "Reserves" may be part of a whole study's heading, and so counts only as the whole of a title.
_CASE_RESERVES = _words(
    "outstanding* unpaid case_reserves? case_estimates? o_s os psap rbns pendiente* *ruckstellung* "
    "*schadenreserve* riserv*"
)
_NO_LOSSES = _words(
    "counts? numbers? no_of nb nombre anzahl aantal numero freq* averages? avg mean severit* per_claim premiums? "
    "exposures? residu* weights? closed open settled"
)
_EXPENSES = _words("alae ulae lae dcce? expenses? defen[cs]e legal fees? salvage subrog* recover* recours s_s frais")
_WORKINGS = _words(
    "ratios? factors? ldfs? cdfs? links? age_to_age ata percent* pct ultimates? ibnr project* forecast* predict* "
    "fitted expected adjusted restated *inflat* indexed discount* simulat* bootstrap* pseudo resampl* complet* future "
    "net ceded reinsur* ri capped excess old copy backup prior previous draft"
)


def holds_by(*titles: Sequence[str]) -> Holds:
    """Judge by the first title that names a measure. Each is its lines, from the nearest to the table.

    A later title, such as the sheet's name, is asked only for what the earlier ones leave open.
    """
    seen = ""
    for lines in titles:
        phrases = [_phrase(line) for line in lines]
        seen = " . ".join([seen, *phrases])
        if measure := next(filter(None, map(_measure, phrases)), None):
            return _qualified(measure, seen)
        if _NO_LOSSES.search(seen) or _EXPENSES.search(seen):
            break
    return _qualified(None, " . ".join(map(_phrase, titles[0])) if _WORKINGS.search(seen) else seen)


def _phrase(text: str) -> str:
    """Lower-case words without accents, less those that label an axis or say what is included."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).replace("&", " and ").replace("+", " and ").replace("%", " pct ")
    letters = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    words = " ".join(re.sub(r"[\W_\d]+", " ", letters.casefold().replace("ł", "l")).split())
    words = re.sub(r"\b(cum|incr?)(paid|incurred)", r"\2", words)
    return _BESIDE.sub(
        lambda found: " ".join(_PAID.findall(found[0]) + _INCURRED.findall(found[0])), _AXIS.sub("", words)
    )


def _measure(phrase: str) -> str | None:
    is_paid, is_incurred = _PAID.search(phrase), _INCURRED.search(phrase)
    if is_paid and is_incurred:
        # "Incurred (paid plus case reserves)" names what it is first.
        return "incurred" if is_incurred.start() < is_paid.start() and re.search("case|reserve|outst", phrase) else None
    if is_paid:
        return "incurred" if re.search(r"\b(and|plus) (case|outstanding|os|o s)\b", phrase) else "paid"
    if is_incurred:
        return "incurred"
    return "case reserves" if _CASE_RESERVES.search(phrase) or phrase in ("reserve", "reserves") else None


def _qualified(measure: str | None, phrase: str) -> Holds:
    if _NO_LOSSES.search(phrase):
        return Holds.NO_LOSSES
    if _EXPENSES.search(phrase):
        return Holds.EXPENSES
    is_worked = bool(_WORKINGS.search(phrase))
    if measure == "paid":
        return Holds.OTHER_PAID if is_worked else Holds.PAID
    if measure == "incurred":
        return Holds.OTHER_INCURRED if is_worked else Holds.INCURRED
    if measure == "case reserves":
        return Holds.CASE_RESERVES
    return Holds.WORKINGS if is_worked else Holds.UNNAMED
