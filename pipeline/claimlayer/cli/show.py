"""Results on standard output. Text from the data is printed as it is, never as markup."""

from __future__ import annotations

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table

from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL, latest_of
from claimlayer.errors import GraveWarning, counted, listing
from claimlayer.report import front
from claimlayer.report.headline import headline
from claimlayer.report.number_formats import as_text, decimals_for, figure
from claimlayer.report.views import side_by_side
from claimlayer.report.words import describe_difference, heading, shortened
from claimlayer.review.outcome import Outcome

if TYPE_CHECKING:
    from claimlayer.report.result import Result

# These keep a table, and the list of warnings, within about one screen. The run folder has them whole.
_MOST_ROWS = 25
_FIRST_ROWS, _LAST_ROWS = 10, 11  # of a longer table: ten from each end, and the total
_MOST_AGES = 8
_MOST_WARNINGS = 15
_FIRST_WARNINGS = 5  # of a run, unless its details are asked for
_PIPE_WIDTH = 120  # columns, where there is no terminal to ask


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else _PIPE_WIDTH)


def _printable(text: str) -> str:
    """Blank out control characters other than the newline, so that text from the data cannot drive the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)


def say(text: str, style: str | None = None) -> None:
    """Print a line of plain text."""
    _console().print(_printable(text), style=style, soft_wrap=not sys.stdout.isatty())


def table(title: str, frame: pl.DataFrame, *, decimals: int | None = None) -> None:
    """Print a table under its title. A long one shows only its first and last rows."""
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, dtype in frame.schema.items():
        shown.add_column(heading(name), justify="right" if dtype.is_numeric() else "left", overflow="fold")
    rows = [list(map(_printable, row)) for row in as_text(frame, decimals)]
    if len(rows) > _MOST_ROWS:
        rows = [*rows[:_FIRST_ROWS], ["..."], *rows[-_LAST_ROWS:]]
    for row in rows:
        shown.add_row(*row, style="bold" if row[0] in ("total", ALL) else None)
    say(title, "bold")
    _console().print(shown)
    say("")


def warnings(messages: Sequence[str], *, most: int = _MOST_WARNINGS) -> None:
    """Print the first `most` warnings, and count the rest."""
    for warning in messages[:most]:
        say(f"Warning: {shortened(warning)}", "yellow")
    if len(messages) > most:
        say(f"The report and run.json have {counted(len(messages) - most, 'more warning')}.", "yellow")
    if messages:
        say("")


def book(checked: BookData, more_warnings: Sequence[str]) -> None:
    """Print what `check` read: the book's size, its control totals and every warning."""
    claims = f"{counted(checked.n_claims, 'claim')}, " if checked.n_claims else ""
    say(
        f"No faults. At {checked.valuation_date}: {claims}{counted(len(checked.segment_names), 'segment')}, origins "
        f"{checked.origins[0]} to {checked.origins[-1]}, ages {checked.ages[0]} to {checked.ages[-1]} months.\n"
    )
    table("Control totals", checked.control_totals, decimals=2)
    warnings([*checked.warnings, *more_warnings], most=sys.maxsize)


def triangle_as_read(read: BookData) -> None:
    """Print the losses to date by origin and age, summed over the segments, and then their totals."""
    grid, segments = read.grid, read.segments
    cells, latest = np.full((grid.n_origins, grid.n_ages), np.nan), np.zeros(grid.n_origins)
    for segment in segments:
        origins, amounts = grid.origins_of(segment.grid), segment.with_ages(grid.n_ages).paid
        has_ended = (np.arange(grid.n_ages) >= segment.grid.n_ages) & grid.observed[origins]
        amounts = np.where(has_ended, segment.paid_to_date[:, None], amounts)
        cells[origins] = np.where(np.isnan(amounts), cells[origins], np.nan_to_num(cells[origins]) + amounts)
        latest[origins] += segment.paid_to_date
    columns = {str(age): cells[:, place] for place, age in enumerate(grid.ages)}
    title = "Paid" if segments[0].has_paid else "Incurred"
    title += f" to date as read, at {read.valuation_date}, by age in months"
    if grid.n_ages > _MOST_AGES:
        columns = dict([*columns.items()][: _MOST_AGES - 1] + [*columns.items()][-1:])
        title += f" (the first {_MOST_AGES - 1} ages and the last, of {grid.n_ages})"
    shown = pl.DataFrame({"origin": list(grid.origins), **columns, "to date": latest}).fill_nan(None)
    table(title, shown, decimals=decimals_for(float(np.abs(latest).max())))
    totals = [f"{'paid' if segments[0].has_paid else 'incurred'} {latest.sum():,.2f}"]
    if segments[0].has_paid and segments[0].incurred is not None:
        totals.append(f"incurred {sum(latest_of(np.asarray(one.incurred)).sum() for one in segments):,.2f}")
    if read.n_claims:
        totals.append(counted(read.n_claims, "claim"))
    if len(segments) > 1:
        totals.append(f"{counted(len(segments), 'segment')} ({listing(read.segment_names, most=4)})")
    say(f"Totals: {'; '.join(totals)}.")
    for warning in read.warnings:
        if isinstance(warning, GraveWarning) and warning not in read.absurdities:
            say(f"Warning: {warning}", "yellow")


def run(result: Result, out: Path | None, *, details: bool = False) -> None:
    """Print the summary, the key figures and the matters for judgement; with `details`, each method and range too."""
    tables, record = result.tables, result.record
    report = record["settings"]["report"]
    units = ", ".join(filter(None, (report["currency"], report["units"])))
    table(
        f"Reserve at {record['settings']['valuation_date']}" + (f" ({units})" if units else ""),
        front.summary_table(tables),
    )
    for key_figure in headline(Outcome(tables, record)):
        if key_figure.label != "Against the chain ladder":
            say(f"{key_figure.label}: {key_figure.value}. {key_figure.note}")
    totals = tables["estimates"].filter(segment=ALL, origin="total")[1:].select("method", "reserve").rows()
    if totals:
        say("Other methods: " + "; ".join(f"{method} {figure(reserve)}" for method, reserve in totals) + ".")
    say("")
    if details:
        _details(tables, record["settings"])
    if "truth" in tables:
        table("Against what the simulated claims went on to pay", tables["truth"])
    weightiest_first = dict.fromkeys([*(matter["warning"] for matter in record["matters"]), *result.warnings])
    warnings(list(weightiest_first), most=sys.maxsize if details else _FIRST_WARNINGS)
    say(f"Results are in {out}: open report.html or reserves.xlsx.")


def _details(tables: dict[str, pl.DataFrame], settings: dict[str, Any]) -> None:
    is_segmented = tables["estimates"]["segment"].n_unique() > 1
    _reserves(tables, settings, is_segmented)
    _explanation(tables)
    if "range_summary" in tables:
        _ranges(tables["range_summary"], is_segmented)
    _risk(tables)


def backtest(result: Result, out: Path | None) -> None:
    """Print a backtest's outcomes, its scores and its warnings."""
    tables = result.tables
    scored = tables["backtest"]
    if scored["segment"].n_unique() == 1:
        scored = scored.drop("segment")
    table("Predicted against what followed", scored)
    table("Scores over all segments and dates", tables["backtest_summary"], decimals=1)
    say(
        "Errors are shares of the actual. A D over its critical value rejects a range. With under 20 outcomes D shows "
        "little, so read the percentiles.\n"
    )
    if "backtest_claim_errors" in tables:
        table("Errors by claim", tables["backtest_claim_errors"])
    warnings(result.warnings)
    say(f"Results are in {out}: open report.html or reserves.xlsx.")


def _reserves(tables: dict[str, pl.DataFrame], settings: dict[str, Any], is_segmented: bool) -> None:
    """Print each method's reserve, by segment if there are several and otherwise by origin, and any fitted tail."""
    if is_segmented:
        reserves = side_by_side(tables["estimates"].filter(origin="total"), "segment")
    else:
        reserves = side_by_side(tables["estimates"], "origin")
    table("Reserve by each method", reserves)
    if settings["model"]["tail"] == "fitted" and "factors" in tables:
        tails = tables["factors"].unique("segment", keep="last", maintain_order=True)
        table("The chain ladder's fitted tail", tails.select("segment", "age", "link"))


def _risk(tables: dict[str, pl.DataFrame]) -> None:
    """Print the parts of the whole book's risk, and the methods in order of their variance."""
    if "risk_parts" in tables:
        parts = tables["risk_parts"].filter(segment=ALL, origin="total").drop("segment", "origin")
        table("Standard deviation of each part of the risk", parts)
    if "ranking" in tables:
        ranked = tables["ranking"].filter(segment=ALL)
        if len(ranked) > 1:
            order = ", ".join(ranked["method"])
            say(f"On the same resamples, from least variance to most: {order}. This says nothing of bias.\n")


def _explanation(tables: dict[str, pl.DataFrame]) -> None:
    """Print the ensemble's weights, the walk from the chain ladder, the screened columns and the other mixes."""
    if "ensemble" in tables:
        for why in tables["ensemble"].filter(segment=ALL, method="ensemble")["why"]:
            say(f"Ensemble: {why}\n")
    if "ensemble_walk" in tables:
        steps = tables["ensemble_walk"].filter(segment=ALL).drop("segment")
        if len(steps):
            table(
                "From the paid chain ladder to the ensemble",
                pl.concat([steps[:1], steps.filter(pl.col("change") != 0)]),
            )
    walk = tables["mix"].filter(segment=ALL)
    if not walk.is_empty():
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
    """Print the range of each total, and then what each method measures."""
    columns = ["method", "mean", "sd", "cv", "p5", "p95"]
    if is_segmented:
        columns.insert(0, "segment")
    table("Ranges of the total reserve", summary.select(columns))
    for row in summary.unique("method", keep="last", maintain_order=True).to_dicts():
        say(f"{row['method']}: {row['measures']}")
        if row["replicates"] and row["segment"] == ALL:
            say(
                f"  Mean less estimate {row['mean_less_estimate']:+,.0f}; Monte Carlo error {row['mc_error']:,.0f}; "
                f"fallbacks in {row['fallbacks']:,} of {row['replicates']:,} replicates.",
                "dim",
            )
    say("")
