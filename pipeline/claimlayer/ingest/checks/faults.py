"""Runs the checks under sql/checks/, and puts what they find in words.

A check selects the offending rows as (fault, row_id, claim_id, amount, detail). `fault` is a key of the tables here,
which hold the wording and decide whether it stops the run. To add a check, write its select and its entry.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import polars as pl

from claimlayer.errors import counted
from claimlayer.ingest.checks.bad_rows import record_faulty, ways_round
from claimlayer.ingest.stages import Stages

KEY_SEPARATOR = "\x1f"  # between the parts of a composite id: a control character, which no real id holds
BLANK_AMOUNTS = ("blank_paid", "blank_incurred")  # faults that some layouts and settings tolerate

Locate = Callable[[int], tuple[str, str]]
"""Gives a row_id's source, and its place there."""


@dataclass(frozen=True)
class _Wording:
    """The parts of a message: what is counted, what is wrong with it, and the remedy or the rule that was applied."""

    noun: str
    problem: str
    advice: str


_OR_EXCLUDE = "{ways_round}"
_OF_WHOLE_CLAIMS = ("reported_before_accident", "two_origins")  # these set aside every row of the claim
_FILL = 'A blank is not a zero: fill them in, or set losses.blanks = "no_change" if nothing moved.'

_FAULTS = {
    "no_id": _Wording("row", "with no claim id", f"Fill in the ids, {_OR_EXCLUDE}"),
    "no_claim": _Wording("payment", "with no claim in the [claims] table", f"Add the claims, {_OR_EXCLUDE}"),
    "no_accident_date": _Wording("row", "with no accident date", f"Fill in the dates, {_OR_EXCLUDE}"),
    "no_date": _Wording("amount", "with no date", f"Fill in the dates, {_OR_EXCLUDE}"),
    "before_accident": _Wording("payment", "dated before the accident", f"Correct the dates, {_OR_EXCLUDE}"),
    "blank_paid": _Wording("paid amount", "blank or NA on or before the valuation date", _FILL),
    "blank_incurred": _Wording("incurred amount", "blank or NA on or before the valuation date", _FILL),
    "reported_before_accident": _Wording("claim", "reported before the accident", f"Correct the dates, {_OR_EXCLUDE}"),
    "two_origins": _Wording(
        "claim id",
        "with accident dates in different origins",
        f"If ids are reused, add the accident date to claim_id. Otherwise correct the dates, {_OR_EXCLUDE}",
    ),
    "repeated_id": _Wording(
        "row",
        "with a duplicate claim id",
        "A wide table has one row a claim: remove the repeats, or add the column that tells them apart to claim_id.",
    ),
    "join_multiplies": _Wording(
        "row",
        "with a duplicate claim id, so that the join would multiply the claim's payments",
        "Keep one row a claim, for instance with claims.where.",
    ),
    "bad_exposure": _Wording("row", "with a blank or negative exposure", f"Correct them, {_OR_EXCLUDE}"),
}
_NO_CHANGE = "Each counts as no change since the last amount."
_WARNINGS = {
    "blank_paid": replace(_FAULTS["blank_paid"], advice=_NO_CHANGE),
    "blank_incurred": replace(_FAULTS["blank_incurred"], advice=_NO_CHANGE),
    "blank_case_reserve": _Wording(
        "case reserve", "blank or NA", 'Each counts as zero; see losses.blanks = "no_change".'
    ),
    "unchanged_case_reserve": _Wording("case reserve", "blank or NA", f"{_NO_CHANGE} On a closed claim it is zero."),
    "reported_after_amount": _Wording(
        "claim",
        "with an amount dated before the report date",
        "Each counts as reported on the date of that amount.",
    ),
    "no_report_date": _Wording("claim", "with no report date", "Each counts as reported at its first record."),
    "first_record_later": _Wording(
        "claim",
        "reported by the valuation date but first recorded after it",
        "The covariates come from that record, so check that they were known when the claim was reported.",
    ),
    "covariates_change": _Wording(
        "claim",
        "whose covariates change over time, or whose segment does",
        "Each is taken as first reported. If the rows are separate coverages, add that column to claim_id.",
    ),
    "dates_change": _Wording("claim", "whose accident or report date changes", "Each is taken as first reported."),
    "repeated_snapshot": _Wording(
        "row",
        "with the same claim id and date as another",
        "They are added together. If they are duplicates, remove them.",
    ),
    "vanished": _Wording(
        "claim",
        "missing from the last loss run, having vanished after an earlier one",
        "Their last values are carried forward.",
    ),
}


def run_check(
    stages: Stages,
    check: str,
    locate: Locate,
    *,
    tolerated: Collection[str] = (),
    silent: Collection[str] = (),
    key: str = "losses",
) -> None:
    """Add a fault or a warning for each kind of offending row, with its count, amount and first example.

    The faults in `tolerated` become warnings, and those in `silent` are not reported. `key` is the study's
    section for the rows, other than those of [claims].
    """
    stages.view(f"checks/{check}", "offending_rows")
    summary = stages.select("marts/check_summary", about=f"checks/{check}")
    stopping = []
    for fault, count, amount, row_id, claim_id, detail in summary:
        if fault in silent:
            continue
        if fault in _FAULTS and fault not in tolerated:
            wording, messages = _FAULTS[fault], stages.faults
            stopping.append((fault, wording.problem.removeprefix("with "), fault in _OF_WHOLE_CLAIMS))
        else:
            wording, messages = _WARNINGS[fault], stages.warnings
        label, place = locate(row_id)
        example = [place]
        if claim_id:
            example.append(f"claim {claim_id.replace(KEY_SEPARATOR, '/')}")
        if detail:
            example.append(detail)
        total = f", for {amount:,.2f} paid" if amount else ""
        messages.append(
            f"{label}: {counted(count, wording.noun)} {wording.problem}{total} "
            f"(first: {', '.join(example)}). "
            + wording.advice.format(ways_round=ways_round("claims" if row_id < 0 else key))
        )
    if stopping:
        stages.load("fault_wordings", pl.DataFrame(stopping, ["fault", "reason", "is_of_claim"], orient="row"))
        stages.view("staging/rows_at_fault")
        record_faulty(stages, key, "from rows_at_fault where row_id >= 0")
        record_faulty(stages, "claims", "select -1 - row_id, reason, about from rows_at_fault where row_id < 0")
