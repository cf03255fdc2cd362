"""Draws up the control totals, which show that every row and amount is in the Book, or left out for a reason.

The source is summed by SQL and the Book from its arrays. The two share no arithmetic, so a lost or doubled amount shows
as a difference.
"""

from __future__ import annotations

import math

import polars as pl

from claimlayer.ingest.parsing.data_rows import TOTALS
from claimlayer.ingest.stages import Stages

SCHEMA = {"measure": pl.String, "item": pl.String, "amount": pl.Float64, "rows": pl.Int64}
_HALF_A_CENT = 0.005  # a smaller difference is shown as 0.00
_DOUBLE_PRECISION = 1e-14  # relative; a very large total cannot be held to the cent
_STATED_ROUNDING = 1.0  # a file's total may be shown in whole units
_STATED_PRECISION = 1e-6  # or be summed from amounts with more decimals than its rows show
_TOTAL_LEVELS = (1, 2, 3)  # a grand total, and up to two levels of subtotals, which each add up to it again


def control_totals(
    stages: Stages, measure: str, book: float, *, standing: float | None, rounding: float
) -> pl.DataFrame:
    """Split the source's total of a measure into the Book and each reason for leaving an amount out.

    `book` is summed from the Book's arrays. `standing` is the source's total of the latest values, where amounts are
    to date. `rounding` is the most that the Book's fixed-point sums can differ by. A larger difference is a fault.
    """
    stages.set(measure=measure)
    totals = stages.select("marts/source_totals")
    amounts = {reason: math.fsum(daily) for reason, _, daily in totals}
    counts = {"book" if reason == "known" else reason: int(n_rows) for reason, n_rows, _ in totals}
    (n_loaded,) = stages.row("select count(*) from losses_source")
    counts |= {"source": n_loaded, "difference": n_loaded - sum(counts.values())}
    if counts["difference"] and not stages.faults:
        stages.faults.append(
            f"{counts['difference']:,} of the source's {n_loaded:,} rows are not accounted for. "
            "This is a fault in claimlayer, not in the data: please report it."
        )
    source = math.fsum(amounts.values())
    known = amounts.pop("known", 0.0)
    if standing is not None:
        amounts["replaced by a later value to date"] = known - standing
    _check_totals_rows(stages, measure, source, amounts)
    _warn_of_origins_before_history(stages, measure, amounts)
    difference = source - math.fsum(amounts.values()) - book
    if abs(difference) > max(_HALF_A_CENT, rounding, _DOUBLE_PRECISION * abs(source)):
        stages.faults.append(
            f"The Book's {measure} total, {book:,.2f}, is {difference:,.2f} away from the source's. "
            "This is a fault in claimlayer, not in the data: please report it."
        )
    rows = [("source", source), *amounts.items(), ("book", book), ("difference", difference)]
    # Adding 0.0 turns -0.0 into 0.0.
    rounded = [(measure, item, round(amount, 2) + 0.0, counts.get(item)) for item, amount in rows]
    return pl.DataFrame(rounded, SCHEMA, orient="row")


def _check_totals_rows(stages: Stages, measure: str, source: float, amounts: dict[str, float]) -> None:
    """Warn if a file's totals rows disagree with its other rows, which suggests that some were lost on the way."""
    stated = amounts.get(TOTALS, 0.0)
    rows = source - stated
    tolerance = max(_STATED_ROUNDING, _STATED_PRECISION * abs(rows))
    if stated and all(abs(stated - levels * rows) > tolerance for levels in _TOTAL_LEVELS):
        stages.warnings.append(
            f"The file's totals rows give {stated:,.2f} {measure}, but its other rows add up to {rows:,.2f}. "
            "Check that the extract is complete."
        )


def _warn_of_origins_before_history(stages: Stages, measure: str, amounts: dict[str, float]) -> None:
    """Warn that the origins which `staging/records` leaves out get no reserve, and say how much they have paid."""
    for reason, amount in amounts.items():
        if "history_start" in reason and measure == "paid":
            stages.warnings.append(
                f"The {reason} lack their early payments, so they are left out, with {amount:,.2f} paid. "
                "No reserve is estimated for them."
            )
