"""report.html: one file that needs no network and runs no script."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import jinja2
import polars as pl

from claimlayer.analysis.outcome import Outcome
from claimlayer.book.segment import ALL
from claimlayer.errors import counted
from claimlayer.report import charts, views
from claimlayer.report.blocks import Block, Chart, Section, Table, Text
from claimlayer.report.headline import headline
from claimlayer.report.sections import segment_sections
from claimlayer.report.words import shortened

_DETAILED_SEGMENTS, _TABLED_SEGMENTS = 3, 250
_FIRST_WARNINGS = 5
_NOTEBOOK_SECTIONS = 4


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("claimlayer.report"), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )


def page(outcome: Outcome, *, for_notebook: bool = False) -> str:
    tables, record = outcome.tables, outcome.record
    is_backtest = record["command"] == "backtest"
    sections = list(_backtest_sections(tables) if is_backtest else _run_sections(tables, record["book"]["segments"]))
    sections = sections[:_NOTEBOOK_SECTIONS] if for_notebook else [*sections, _checks(tables, record)]
    settings, book = record["settings"], record["book"]
    facts = [
        f"{settings['basis'].capitalize()} basis",
        *[counted(book["claims"], "claim")] * bool(book["claims"]),
        *[counted(len(book["segments"]), "segment")] * (len(book["segments"]) > 1),
        f"origins {book['origins'][0]} to {book['origins'][-1]}",
    ]
    warnings = [shortened(warning) for warning in record["warnings"]]
    return (
        _templates()
        .get_template("report.html")
        .render(
            is_whole=not for_notebook,
            title=settings["report"]["title"]
            or ("Backtest" if is_backtest else f"Reserve at {settings['valuation_date']}"),
            facts=", ".join(facts + [f"valued at {settings['valuation_date']}"] * bool(settings["report"]["title"])),
            figures=headline(tables),
            warnings=warnings[:_FIRST_WARNINGS],
            more_warnings=warnings[_FIRST_WARNINGS:],
            sections=sections,
            version=record["versions"]["claimlayer"],
        )
    )


def _run_sections(tables: views.Tables, segments: list[str]) -> Iterator[Section]:
    if len(segments) == 1:
        yield from segment_sections(
            views.of_segment(tables, segments[0]) | {name: tables[name] for name in tables.keys() & {"truth"}}
        )
        return
    totals = views.side_by_side(tables["estimates"].filter(origin="total"), "segment")
    by_size = totals.filter(pl.col("segment") != ALL).sort(pl.nth(2).abs(), descending=True, nulls_last=True)["segment"]
    if "range_summary" in tables:
        totals = _with_own_ranges(totals, tables)
    yield Section("Segments", [Table(totals)])
    yield from segment_sections(views.of_segment(tables, ALL))
    for name in by_size[:_DETAILED_SEGMENTS]:
        yield Section(f"Segment {name}", [], segment_sections(views.of_segment(tables, name)))
    if others := sorted(by_size[_DETAILED_SEGMENTS:_TABLED_SEGMENTS]):
        own = tables["estimates"].partition_by("segment", as_dict=True)
        blocks: list[Block] = [Text("The three largest are above. The workbook has every table for every segment.")]
        yield Section(
            "Other segments",
            blocks + [Table(views.side_by_side(own[(name,)], "origin"), name, is_folded=True) for name in others],
        )


def _with_own_ranges(totals: pl.DataFrame, tables: views.Tables) -> pl.DataFrame:
    """Beside each segment's first estimate, the first range of its outcome that was drawn around that estimate."""
    first = totals.select("segment", "latest", reserve=pl.nth(2))
    rounding = 1e-9 * (pl.col("reserve").abs() + pl.col("latest").abs())
    around = (
        tables["range_summary"]
        .filter(views.is_for_this_book(tables), pl.col("method") != "merz_wuthrich")
        .join(first, on="segment", maintain_order="left")
        .filter((pl.col("estimate") - pl.col("reserve")).abs() <= rounding)
        .unique("segment", keep="first")
    )
    if around.is_empty():
        return totals
    return totals.join(around.select("segment", "cv", "p5", "p95"), on="segment", how="left", maintain_order="left")


def _backtest_sections(tables: views.Tables) -> Iterator[Section]:
    scored, summary = tables["backtest"], tables["backtest_summary"]
    explained = (
        "Every method was refitted on what was known at each date, and scored on what followed, within the ages that "
        "it could project."
    )
    chart: list[Block] = (
        [Chart("Each method's errors", charts.outcomes(scored))] if scored["actual"].abs().sum() else []
    )
    yield Section("Scores", [Text(explained), Table(summary), *chart])
    critical = dict(summary.select("method", "d_critical").rows())
    plots: list[Block] = [
        Chart(f"The p-p plot of {own['method'][0]}", charts.pp_plot(own, critical[own["method"][0]]))
        for own in tables["backtest_pp"].partition_by("method")
    ]
    if plots:
        reading = (
            "A calibrated range keeps its points between the dashed lines. Points below them mean that it is too "
            "high; an S shape, too narrow."
        )
        yield Section("Calibration", [Text(reading), *plots])
    yield Section("Outcomes", [Table(scored), Table(tables["backtest_origins"], "By origin", is_folded=True)])
    if "backtest_claim_errors" in tables:
        yield Section("Errors by claim", [Table(tables["backtest_claim_errors"])])


def _checks(tables: views.Tables, record: Mapping[str, Any]) -> Section:
    warned = f" Read the {counted(len(record['warnings']), 'warning')} at the top." * bool(record["warnings"])
    blocks: list[Block] = [
        Text(f"The checks on the data found no fault that stops a run.{warned}"),
        Table(
            views.control_totals(record), "Control totals: the source, less what was left out, is the book", decimals=2
        ),
    ]
    if "refusals" in tables:
        blocks.append(Table(tables["refusals"], "Methods that gave no figure"))
    return Section(
        "Data and settings", [*blocks, Table(views.settings(record), "Settings, inputs and versions", is_folded=True)]
    )
