"""Tables rearranged for reading."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from claimlayer.report.words import flattened

Tables = Mapping[str, pl.DataFrame]


def of_segment(tables: Tables, segment: str) -> dict[str, pl.DataFrame]:
    """The tables that have rows for a segment, without their segment column."""
    own = {
        name: table.filter(segment=segment).drop("segment")
        for name, table in tables.items()
        if "segment" in table.columns
    }
    return {name: table for name, table in own.items() if len(table)}


def is_for_this_book(tables: Tables) -> pl.Expr:
    """The rows of a table of ranges that do not come from a case bootstrap, whose percentiles belong to other books.

    A run gives those no risk margin. The first release did, so its folders are told by the name as well.
    """
    with_margin = tables["risk_margin"]["method"].to_list() if "risk_margin" in tables else []
    return pl.col("method").is_in(with_margin) & ~pl.col("method").str.starts_with("case")


def side_by_side(estimates: pl.DataFrame, rows: str) -> pl.DataFrame:
    """A column for each method. The first is followed by its reported and unreported parts, if any is unreported."""
    lead = estimates.filter(method=estimates["method"][0])
    parts = ["reported", "unreported"] * bool(lead["unreported"].abs().sum())
    wide = estimates.unique(rows, maintain_order=True).select(rows, "latest")
    reserves = estimates.pivot("method", index=rows, values="reserve")
    wide = wide.join(reserves, on=rows, maintain_order="left").join(
        lead.select(rows, *parts), on=rows, how="left", maintain_order="left"
    )
    return wide.select(rows, "latest", reserves.columns[1], *parts, *reserves.columns[2:])


def control_totals(record: Mapping[str, Any]) -> pl.DataFrame:
    return pl.DataFrame(record["control_totals"])


def settings(record: Mapping[str, Any]) -> pl.DataFrame:
    inputs = [
        (f"input {number}", ", ".join(f"{key} {value}" for key, value in own.items()))
        for number, own in enumerate(record["inputs"][:20], start=1)
    ]
    rows = [*flattened(record["settings"]), *inputs, *flattened(record["versions"], "version of ")]
    return pl.DataFrame(rows, ["setting", "value"], orient="row")
