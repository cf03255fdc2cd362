"""A run's tables and record, rearranged for reading."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, get_args

import polars as pl

from claimlayer.ranges.catalogue import NOT_FOR_THIS_BOOK, ranges_of_kind
from claimlayer.report.words import flattened
from claimlayer.study.section import Section
from claimlayer.study.study import Study

Tables = Mapping[str, pl.DataFrame]

_MOST_INPUTS = 20  # a folder of data may hold thousands of files; run.json lists them all


def of_segment(tables: Tables, segment: str) -> dict[str, pl.DataFrame]:
    """Take one segment's rows from each table that has any, and drop the segment column."""
    found = {}
    for name, table in tables.items():
        if "segment" in table.columns and (is_own := table["segment"] == segment).any():
            # `filter` would first copy the whole table of claims.
            found[name] = table.drop("segment") if is_own.all() else table.drop("segment")[is_own.arg_true()]
    return found


def is_for_this_book(tables: Tables) -> pl.Expr:
    """Select the ranges that describe this book's outcome, from a table with a column `method`.

    A case bootstrap does not: its percentiles belong to other books that might have been written. Nor does a blend or a
    shift of one, as its description says. Release 1.1.0 gave those no risk margin instead.
    """
    with_margin = tables["risk_margin"]["method"].to_list() if "risk_margin" in tables else []
    of_other_books = ranges_of_kind("sampling")
    if "range_summary" in tables:
        described = tables["range_summary"].filter(pl.col("measures").str.ends_with(NOT_FOR_THIS_BOOK))
        of_other_books += described["method"].to_list()
    return pl.col("method").is_in(with_margin) & ~pl.col("method").is_in(of_other_books)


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


def without_empty_columns(table: pl.DataFrame) -> pl.DataFrame:
    return table.select(column for column in table if column.null_count() < len(table))


def _defaults(section: type[Section]) -> dict[str, Any]:
    """Each key's default as a run's record would have it."""
    found: dict[str, Any] = {}
    for key, field in section.model_fields.items():
        kinds = [kind for kind in (field.annotation, *get_args(field.annotation)) if isinstance(kind, type)]
        if inner := [kind for kind in kinds if not get_args(kind) and issubclass(kind, Section)]:
            found[key] = _defaults(inner[0])
        elif not field.is_required():
            default = field.get_default(call_default_factory=True)
            found[key] = list(default) if isinstance(default, tuple) else default
    return found


def control_totals(record: Mapping[str, Any]) -> pl.DataFrame:
    """Make a table of the control totals in a run's record."""
    return pl.DataFrame(record["control_totals"], infer_schema_length=None)


def settings(record: Mapping[str, Any], *, only_given: bool = False) -> pl.DataFrame:
    """List a run's settings, inputs and versions as a table of two columns. `only_given` leaves out the defaults."""
    rows = flattened(record["settings"])
    if only_given:
        defaults = set(flattened(_defaults(Study)))
        rows = [
            row for row in rows if row not in defaults and row[0] != "judgement" and not row[0].startswith("selection.")
        ]
    for number, source in enumerate(record["inputs"][:_MOST_INPUTS], start=1):
        rows.append((f"input {number}", ", ".join(f"{key} {value}" for key, value in source.items())))
    rows += flattened(record["versions"], "version of ")
    return pl.DataFrame(rows, ["setting", "value"], orient="row")
