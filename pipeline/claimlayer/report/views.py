"""A run's tables and record, rearranged for reading."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from claimlayer.analysis.ranges.catalogue import ranges_of_kind
from claimlayer.report.words import flattened

Tables = Mapping[str, pl.DataFrame]

_MOST_INPUTS = 20  # a folder of data may hold thousands of files; run.json lists them all


def of_segment(tables: Tables, segment: str) -> dict[str, pl.DataFrame]:
    """Take one segment's rows from each table that has any, and drop the segment column."""
    filtered = {
        name: table.filter(segment=segment).drop("segment")
        for name, table in tables.items()
        if "segment" in table.columns
    }
    return {name: table for name, table in filtered.items() if len(table)}


def is_for_this_book(tables: Tables) -> pl.Expr:
    """Select the ranges that describe this book's outcome, from a table with a column `method`.

    A case bootstrap does not: its percentiles belong to other books that might have been written. A run gives such a
    range no risk margin, which is how it is recognised. A stored folder may have a margin for it, so the catalogue
    is asked too.
    """
    with_margin = tables["risk_margin"]["method"].to_list() if "risk_margin" in tables else []
    return pl.col("method").is_in(with_margin) & ~pl.col("method").is_in(ranges_of_kind("sampling"))


def is_of_ultimate(tables: Tables) -> pl.Expr:
    """Select those of this book's ranges that run to the ultimate, and not only over the next year."""
    return is_for_this_book(tables) & ~pl.col("method").is_in(ranges_of_kind("one_year"))


def side_by_side(estimates: pl.DataFrame, row_key: str) -> pl.DataFrame:
    """Lay out the reserves with a column for each method, and a row for each value of the column `row_key`.

    The columns are the key, paid to date, the first method, its reported and unreported parts if anything is
    unreported, and then the other methods.
    """
    lead = estimates.filter(method=estimates["method"][0])
    parts = ["reported", "unreported"] if lead["unreported"].abs().sum() else []
    latest = estimates.unique(row_key, maintain_order=True).select(row_key, "latest")
    reserves = estimates.pivot("method", index=row_key, values="reserve")
    lead_method, *other_methods = reserves.columns[1:]
    wide = latest.join(reserves, on=row_key, maintain_order="left")
    wide = wide.join(lead.select(row_key, *parts), on=row_key, how="left", maintain_order="left")
    return wide.select(row_key, "latest", lead_method, *parts, *other_methods)


def control_totals(record: Mapping[str, Any]) -> pl.DataFrame:
    """Make a table of the control totals in a run's record."""
    return pl.DataFrame(record["control_totals"], infer_schema_length=None)


def settings(record: Mapping[str, Any]) -> pl.DataFrame:
    """List a run's settings, inputs and versions as a table of two columns."""
    rows = flattened(record["settings"])
    for number, source in enumerate(record["inputs"][:_MOST_INPUTS], start=1):
        rows.append((f"input {number}", ", ".join(f"{key} {value}" for key, value in source.items())))
    rows += flattened(record["versions"], "version of ")
    return pl.DataFrame(rows, ["setting", "value"], orient="row")
