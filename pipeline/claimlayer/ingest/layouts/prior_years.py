"""Carries a triangle's rows such as "2018 & prior" beside it.

Such a row mixes origins of many ages, so it can give no link and take none. What is known of its reserve is its case
reserves, which are reported beside the reserve and not in it.
"""

from __future__ import annotations

import re

import polars as pl

from claimlayer.book.segment import ALL
from claimlayer.errors import GraveWarning, listing
from claimlayer.ingest.layouts.records import MEASURES, StagedRecords
from claimlayer.ingest.parsing.data_rows import PRIOR_YEARS
from claimlayer.ingest.stages import Stages

SCHEMA = {"segment": pl.String, "label": pl.String, "paid": pl.Float64, "case_reserve": pl.Float64}


def prior_years(stages: Stages, records: StagedRecords, segments: list[str]) -> pl.DataFrame:
    """For each such label in each segment: its payments and its case reserves, as they were last given."""
    if not stages.has(PRIOR_YEARS):
        return pl.DataFrame(schema=SCHEMA)
    losses, table = records.losses, records.losses_parser.table
    texts = [losses.accident_date, losses.date or losses.age or losses.accident_date, *segments]
    columns = ", ".join(f"trim(source.{table.column(name)}::varchar)" for name in texts if name)
    rows = stages.run(
        f"select {columns}, losses.date, {', '.join(MEASURES)} "
        f"from losses join {table.relation} as source using (row_id) where left_out = ? order by row_id",
        [PRIOR_YEARS],
    )
    histories: dict[tuple[str, str], list[list[float]]] = {}
    for label, _, *keys, _, paid, incurred, case_reserve in sorted(rows, key=lambda row: _when(row[-4], row[1])):
        history = histories.setdefault(("/".join(map(str, keys)) or ALL, label), [[], [], []])
        for amounts, given in zip(history, (paid, incurred, case_reserve), strict=True):
            amounts += [amount for amount in (given if isinstance(given, list) else [given]) if amount is not None]

    def latest(amounts: list[float], *, is_to_date: bool) -> float | None:
        if not amounts:
            return None
        return amounts[-1] if is_to_date else sum(amounts)

    found = []
    for (segment, label), (payments, incurred_losses, case_reserves) in histories.items():
        paid, incurred = (latest(amounts, is_to_date=losses.to_date) for amounts in (payments, incurred_losses))
        case_reserve = latest(case_reserves, is_to_date=True)
        if paid is not None and incurred is not None and losses.paid != losses.incurred:
            case_reserve = incurred - paid
        if paid is not None or case_reserve is not None:
            found.append((segment, label, paid, case_reserve))
    return pl.DataFrame(found, SCHEMA, orient="row")


def _when(day: object, spelled: str | None) -> tuple[bool, str, list[int]]:
    """Put a row in order of time, by its date if that was read, and otherwise by the numbers in its date or age."""
    return day is not None, str(day), [int(number) for number in re.findall(r"\d+", spelled or "")]


def prior_years_warnings(rows: pl.DataFrame) -> list[str]:
    """Say what the reserve leaves out."""
    if rows.is_empty():
        return []
    labels = listing([repr(label) for label in rows["label"].unique(maintain_order=True)])
    held = "The data does not give its case reserves, so add what you hold for it."
    if rows["case_reserve"].is_not_null().any():
        held = f"Its case reserves of {rows['case_reserve'].sum():,.2f} are beside the reserve, and not in it."
    return [GraveWarning(f"The row {labels} is no single origin, so it is not projected. {held}")]
