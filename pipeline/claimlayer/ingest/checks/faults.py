"""What the checks under sql/checks/ find, put in words."""

from __future__ import annotations

from collections.abc import Callable, Collection

from claimlayer.errors import counted
from claimlayer.ingest.stages import Stages, sql_of

KEY_SEPARATOR = "\x1f"

Locate = Callable[[int], tuple[str, str]]
"""The source and the place in it of a row_id."""

_OR_EXCLUDE = "or leave these rows out with where."
_FILL = 'A blank is not a zero: fill them in, or set losses.blanks = "no_change" if nothing moved.'

# fault: (noun, what is wrong with it, the remedy)
_FAULTS = {
    "no_id": ("row", "with no claim id", f"Fill in the ids, {_OR_EXCLUDE}"),
    "no_claim": ("payment", "with no claim in the [claims] table", f"Add the claims, {_OR_EXCLUDE}"),
    "no_accident_date": ("row", "with no accident date", f"Fill in the dates, {_OR_EXCLUDE}"),
    "no_date": ("amount", "with no date", f"Fill in the dates, {_OR_EXCLUDE}"),
    "before_accident": ("payment", "dated before the accident", f"Correct the dates, {_OR_EXCLUDE}"),
    "blank_paid": ("paid amount", "blank or NA on or before the valuation date", _FILL),
    "blank_incurred": ("incurred amount", "blank or NA on or before the valuation date", _FILL),
    "reported_before_accident": ("claim", "reported before the accident", f"Correct the dates, {_OR_EXCLUDE}"),
    "two_origins": (
        "claim id",
        "with accident dates in different origins",
        "If ids are reused, add the accident date to claim_id; otherwise correct the dates.",
    ),
    "repeated_id": (
        "row",
        "with a duplicate claim id",
        "A wide table has one row a claim: remove the repeats, or add the column that tells them apart to claim_id.",
    ),
    "join_multiplies": (
        "row",
        "with a duplicate claim id, so that the join would multiply the claim's payments",
        "Keep one row a claim, for instance with claims.where.",
    ),
    "bad_exposure": ("row", "with a blank or negative exposure", f"Correct them, {_OR_EXCLUDE}"),
}
_NO_CHANGE = "Each counts as no change since the last amount."
_WARNINGS = {
    "blank_paid": (*_FAULTS["blank_paid"][:2], _NO_CHANGE),
    "blank_incurred": (*_FAULTS["blank_incurred"][:2], _NO_CHANGE),
    "blank_case_reserve": ("case reserve", "blank or NA", 'Each counts as zero; see losses.blanks = "no_change".'),
    "unchanged_case_reserve": ("case reserve", "blank or NA", f"{_NO_CHANGE} On a closed claim it is zero."),
    "reported_after_amount": (
        "claim",
        "with an amount dated before the report date",
        "Each counts as reported on the date of that amount.",
    ),
    "no_report_date": ("claim", "with no report date", "Each counts as reported at its first record."),
    "first_record_later": (
        "claim",
        "reported by the valuation date but first recorded after it",
        "The covariates come from that record, so check that they were known when the claim was reported.",
    ),
    "covariates_change": (
        "claim",
        "whose covariates change over time, or whose segment does",
        "Each is taken as first reported. If the rows are separate coverages, add that column to claim_id.",
    ),
    "dates_change": ("claim", "whose accident or report date changes", "Each is taken as first reported."),
    "repeated_snapshot": (
        "row",
        "with the same claim id and date as another",
        "They are added together. If they are duplicates, remove them.",
    ),
    "vanished": (
        "claim",
        "missing from the last loss run, having vanished after an earlier one",
        "Their last values are carried forward.",
    ),
}


def run_check(
    stages: Stages, check: str, locate: Locate, *, tolerated: Collection[str] = (), silent: Collection[str] = ()
) -> None:
    """Add a fault or a warning for each kind of offending row, with its count, amount and first example."""
    found = stages.run(
        "select fault, count(*), fsum(amount), min(row_id), arg_min((claim_id::varchar, detail), row_id) "
        f"from ({sql_of(f'checks/{check}')}) group by fault order by fault",
        about=f"checks/{check}",
    )
    (has_ids,) = stages.row("select getvariable('has_ids')")
    for fault, count, amount, row, (claim, detail) in found:
        if fault in silent:
            continue
        is_fault = fault in _FAULTS and fault not in tolerated
        noun, problem, remedy = (_FAULTS if is_fault else _WARNINGS)[fault]
        label, place = locate(row)
        example = [place, has_ids and claim and f"claim {claim.replace(KEY_SEPARATOR, '/')}", detail]
        total = f", for {amount:,.2f} paid" if amount else ""
        (stages.faults if is_fault else stages.warnings).append(
            f"{label}: {counted(count, noun)} {problem}{total} (first: {', '.join(filter(None, example))}). {remedy}"
        )
