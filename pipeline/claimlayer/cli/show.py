"""Results on standard output. Text from the data is printed as it is, never as markup."""

from __future__ import annotations

import re
import sys
from collections.abc import Sequence
from pathlib import Path

import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table

from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL
from claimlayer.errors import counted
from claimlayer.report.result import Result
from claimlayer.report.views import side_by_side
from claimlayer.report.words import as_text, describe_difference, heading, shortened

_MOST_ROWS, _MOST_WARNINGS = 25, 15


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 120)


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)


def say(text: str, style: str | None = None) -> None:
    _console().print(_printable(text), style=style, soft_wrap=not sys.stdout.isatty())


def table(title: str, frame: pl.DataFrame, *, decimals: int | None = None) -> None:
    """A long table shows its first and last rows."""
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, kind in frame.schema.items():
        shown.add_column(heading(name), justify="right" if kind.is_numeric() else "left", overflow="fold")
    rows = [list(map(_printable, row)) for row in as_text(frame, decimals)]
    for row in rows if len(rows) <= _MOST_ROWS else [*rows[:10], ["..."], *rows[-11:]]:
        shown.add_row(*row, style="bold" if row[0] in ("total", ALL) else None)
    say(title, "bold")
    _console().print(shown)
    say("")


def warnings(found: Sequence[str], *, most: int = _MOST_WARNINGS) -> None:
    for warning in found[:most]:
        say(f"Warning: {shortened(warning)}", "yellow")
    if len(found) > most:
        say(f"{counted(len(found) - most, 'more warning')} are in run.json.", "yellow")
    if found:
        say("")


def book(checked: BookData, more_warnings: Sequence[str]) -> None:
    claims = f"{counted(checked.n_claims, 'claim')}, " * bool(checked.n_claims)
    say(
        f"No faults. At {checked.valuation_date}: {claims}{counted(len(checked.segment_names), 'segment')}, origins "
        f"{checked.origins[0]} to {checked.origins[-1]}, ages {checked.ages[0]} to {checked.ages[-1]} months.\n"
    )
    table("Control totals", checked.control_totals, decimals=2)
    warnings([*checked.warnings, *more_warnings], most=sys.maxsize)


def run(result: Result, out: Path | None) -> None:
    tables, record = result.tables, result.record
    estimates, valuation = tables["estimates"], record["settings"]["valuation_date"]
    is_segmented = estimates["segment"].n_unique() > 1
    rows = "segment" if is_segmented else "origin"
    chosen = estimates.filter(origin="total") if is_segmented else estimates
    table(f"Reserve at {valuation}", side_by_side(chosen, rows))
    if record["settings"]["model"]["tail"] == "fitted" and "factors" in tables:
        tails = tables["factors"].unique("segment", keep="last", maintain_order=True)
        table("The chain ladder's fitted tail", tails.select("segment", "age", "link"))
    _explanation(tables)
    if "range_summary" in tables:
        _ranges(tables["range_summary"], is_segmented)
    if "risk_parts" in tables:
        table(
            "Standard deviation of each part of the risk",
            tables["risk_parts"].filter(segment=ALL, origin="total").drop("segment", "origin"),
        )
    if "ranking" in tables and len(ranked := tables["ranking"].filter(segment=ALL)) > 1:
        order = ", ".join(ranked["method"])
        say(f"On the same resamples, from least variance to most: {order}. This says nothing of bias.\n")
    if "truth" in tables:
        table("Against what the simulated claims went on to pay", tables["truth"])
    warnings(record["warnings"])
    say(f"Results are in {out}: open report.html or reserves.xlsx.")


def backtest(result: Result, out: Path | None) -> None:
    tables = result.tables
    scored = tables["backtest"]
    table("Predicted against what followed", scored.drop("segment") if scored["segment"].n_unique() == 1 else scored)
    table("Scores over all segments and dates", tables["backtest_summary"], decimals=1)
    say(
        "Errors are shares of the actual. A D over its critical value rejects a range. With under 20 outcomes D shows "
        "little, so read the percentiles.\n"
    )
    if "backtest_claim_errors" in tables:
        table("Errors by claim", tables["backtest_claim_errors"])
    warnings(result.warnings)
    say(f"Results are in {out}: open report.html or reserves.xlsx.")


def _explanation(tables: dict[str, pl.DataFrame]) -> None:
    if len(walk := tables["mix"].filter(segment=ALL)):
        table("From the chain ladder to the layered reserve", walk.drop("segment"))
        for row in tables["mix_difference"].filter(segment=ALL).drop_nulls().to_dicts():
            say(f"{describe_difference(row)}\n")
    if "screen" in tables:
        table(
            "Columns that drift and predict development",
            tables["screen"].select("segment", "covariate", "matters", "reserve_effect"),
        )
    if "what_if" in tables:
        table("The reserve at another mix", tables["what_if"].filter(origin="total").drop("origin"))


def _ranges(summary: pl.DataFrame, is_segmented: bool) -> None:
    columns = ("method", "mean", "sd", "cv", "p5", "p95")
    table("Ranges of the total reserve", summary.select(*["segment"] * is_segmented, *columns))
    for row in summary.unique("method", keep="last", maintain_order=True).to_dicts():
        say(f"{row['method']}: {row['measures']}")
        if row["replicates"] and row["segment"] == ALL:
            say(
                f"  Mean less estimate {row['mean_less_estimate']:+,.0f}; Monte Carlo error {row['mc_error']:,.0f}; "
                f"fallbacks in {row['fallbacks']:,} of {row['replicates']:,} replicates.",
                "dim",
            )
    say("")
