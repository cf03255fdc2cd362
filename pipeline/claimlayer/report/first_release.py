"""Gives a run folder of release 1.0.0 the exhibits that the report now shows, as far as its tables allow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from claimlayer.book.segment import ALL
from claimlayer.report.views import Tables
from claimlayer.review.outcome import Outcome


def with_exhibits(outcome: Outcome) -> Outcome:
    """Add the summary and the development factors to a run that lacks them. Any other is returned as it is."""
    tables = outcome.tables
    if outcome.record["command"] != "run" or "summary" in tables:
        return outcome
    added = {"summary": _summary(tables["estimates"])}
    if "factors" in tables:
        added["link_averages"] = _link_averages(tables, outcome.record)
        added["link_ratios"] = _link_ratios(tables["completed"], added["link_averages"])
    return Outcome(tables | added, outcome.record)


def _summary(estimates: pl.DataFrame) -> pl.DataFrame:
    """The headline method's rows. That release kept no premium and no case reserves, so those columns are blank."""
    for_whole_book = estimates.filter(segment=ALL)["method"]
    method = for_whole_book[0] if len(for_whole_book) else pl.col("method").first().over("segment")
    blank = pl.lit(None, pl.Float64)
    return estimates.filter(pl.col("method") == method).select(
        "segment",
        "origin",
        premium=blank,
        paid="latest",
        case_reserve=blank,
        incurred=blank,
        ibnr=blank,
        reserve="reserve",
        ultimate="ultimate",
        loss_ratio=blank,
    )


def _link_averages(tables: Tables, record: Mapping[str, Any]) -> pl.DataFrame:
    """The selected links, from factors.csv."""
    no_part_origin = pl.DataFrame(schema={"segment": pl.String, "earned_share": pl.Float64})
    shares = tables.get("part_origin", no_part_origin).unique("segment", keep="last")
    links = tables["factors"].join(
        shares.select("segment", "earned_share"), on="segment", how="left", maintain_order="left"
    )
    next_age = pl.col("age").shift(-1).over("segment").cast(pl.String).fill_null("ult")
    return links.select(
        "segment",
        "age",
        measure=pl.lit(record["settings"]["basis"]),
        ages=pl.format("{}-{}", "age", next_age),
        selected="link",
        source=pl.when("is_given").then(pl.lit("typed")).otherwise(pl.lit("volume")),
        to_ultimate=pl.col("link").cum_prod(reverse=True).over("segment"),
        earned_share=pl.col("earned_share").fill_null(record["book"]["earned_share"]),
    )


def _link_ratios(completed: pl.DataFrame, averages: pl.DataFrame) -> pl.DataFrame:
    """Each observed cell with the ratio that starts there, from completed.csv, whose weights are where ratios end."""
    cells = completed.with_columns(losses=pl.when(~pl.col("is_projected")).then("losses"))
    next_losses = pl.col("losses").shift(-1).over("segment", "origin")
    next_weight = pl.col("weight").shift(-1).over("segment", "origin")
    cells = cells.with_columns(
        measure=pl.lit(averages["measure"][0]),
        link=pl.when(pl.col("losses") != 0).then(next_losses / pl.col("losses")),
        weight=pl.when(next_losses.is_not_null()).then(next_weight),
    )
    observed = cells.drop_nulls("losses").drop("method", "is_projected")
    return observed.join(averages.select("segment", "age", "ages"), on=["segment", "age"], maintain_order="left")
