"""Control totals: every amount in the source is in the Book, or left out for a named reason."""

from __future__ import annotations

import math

import polars as pl

from claimlayer.ingest.parsing.data_rows import TOTALS
from claimlayer.ingest.stages import Stages

SCHEMA = {"measure": pl.String, "item": pl.String, "amount": pl.Float64}


def control_totals(
    stages: Stages, measure: str, book: float, *, standing: float | None, rounding: float
) -> pl.DataFrame:
    """`book` is summed from the Book's own arrays, and all else from the source by SQL.

    `standing` is the total of the latest values, where amounts are to date. `rounding` is the most that
    the Book's fixed-point sums can differ by.
    """
    found = stages.run(
        f"""
        select coalesce(left_out, if(date <= getvariable('valuation_date'), 'known', 'after the valuation date')),
               list({measure} order by date)
        from record_days where {measure} is not null group by all order by 1
        """
    )
    amounts = {reason: math.fsum(parts) for reason, parts in found}
    source, known = math.fsum(amounts.values()), amounts.pop("known", 0.0)
    if standing is not None:
        amounts["replaced by a later value to date"] = known - standing
    _check_totals_rows(stages, measure, source, amounts)
    difference = source - math.fsum(amounts.values()) - book
    if abs(difference) > max(0.005, rounding, 1e-14 * abs(source)):
        stages.faults.append(
            f"The Book's {measure} total, {book:,.2f}, is {difference:,.2f} away from the source's. This is a fault in "
            "claimlayer, not in the data: please report it."
        )
    rows = [("source", source), *amounts.items(), ("book", book), ("difference", difference)]
    return pl.DataFrame([(measure, item, round(amount, 2) + 0.0) for item, amount in rows], SCHEMA, orient="row")


def _check_totals_rows(stages: Stages, measure: str, source: float, amounts: dict[str, float]) -> None:
    """A file's own total shows whether rows were lost on the way; subtotals repeat it a whole number of times."""
    stated, rows = amounts.get(TOTALS, 0.0), source - amounts.get(TOTALS, 0.0)
    if stated and all(abs(stated - times * rows) > max(1.0, 1e-6 * abs(rows)) for times in (1, 2, 3)):
        stages.warnings.append(
            f"The file's totals rows give {stated:,.2f} {measure}, but its other rows add up to {rows:,.2f}. "
            "Check that the extract is complete."
        )
    for reason, amount in amounts.items():
        if "history_start" in reason and measure == "paid":
            stages.warnings.append(
                f"The {reason} lack their early payments, so they are left out, with {amount:,.2f} paid. "
                "No reserve is estimated for them."
            )
