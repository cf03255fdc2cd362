"""The layout of report.html, which is one file that needs no network and runs no script."""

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
from claimlayer.report.blocks import Block, ChartBlock, PageSection, TableBlock, TextBlock
from claimlayer.report.headline import headline
from claimlayer.report.sections import segment_sections
from claimlayer.report.words import ROUNDING, shortened

# These keep the page small however many segments there are. The workbook has them all.
_DETAILED_SEGMENTS = 3  # the largest, which get every chart and table
_TABLED_SEGMENTS = 250  # up to this many get at least their reserves by origin
_FIRST_WARNINGS = 5  # the rest are folded away, so that the key figures stay on the first screen
_NOTEBOOK_SECTIONS = 5  # a notebook shows only the start of the report, which is quicker to draw

_LEAD_RESERVE = pl.nth(2)  # the first method's column in a table from `views.side_by_side`


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("claimlayer.report"), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )


def page(outcome: Outcome, *, for_notebook: bool = False) -> str:
    """Write the report as HTML. For a notebook it is a fragment, with only the first sections."""
    tables, record = outcome.tables, outcome.record
    if record["command"] == "backtest":
        sections = list(_backtest_sections(tables))
    else:
        sections = list(_run_sections(tables, record["book"]["segments"]))
    if for_notebook:
        sections = sections[:_NOTEBOOK_SECTIONS]
    else:
        sections.append(_checks(tables, record))
    warnings = [shortened(warning) for warning in record["warnings"]]
    template = _templates().get_template("report.html")
    return template.render(
        is_whole=not for_notebook,
        title=_title(record),
        facts=_facts(record),
        figures=headline(tables),
        warnings=warnings[:_FIRST_WARNINGS],
        more_warnings=warnings[_FIRST_WARNINGS:],
        sections=sections,
        version=record["versions"]["claimlayer"],
    )


def _title(record: Mapping[str, Any]) -> str:
    settings = record["settings"]
    if settings["report"]["title"]:
        return str(settings["report"]["title"])
    if record["command"] == "backtest":
        return "Backtest"
    return f"Reserve at {settings['valuation_date']}"


def _facts(record: Mapping[str, Any]) -> str:
    """Describe the book in the line under the title."""
    settings, book = record["settings"], record["book"]
    facts = [f"{settings['basis'].capitalize()} basis"]
    if book["claims"]:
        facts.append(counted(book["claims"], "claim"))
    if len(book["segments"]) > 1:
        facts.append(counted(len(book["segments"]), "segment"))
    facts.append(f"origins {book['origins'][0]} to {book['origins'][-1]}")
    if settings["report"]["title"]:  # the user's title need not give the date
        facts.append(f"valued at {settings['valuation_date']}")
    return ", ".join(facts)


def _run_sections(tables: views.Tables, segments: list[str]) -> Iterator[PageSection]:
    """Lay out a run. With several segments, their totals come first, then the whole book, and then each segment."""
    if len(segments) == 1:
        segment_tables = views.of_segment(tables, segments[0])
        if "truth" in tables:  # the demo's table, which has no segment column
            segment_tables["truth"] = tables["truth"]
        yield from segment_sections(segment_tables)
        return
    totals = views.side_by_side(tables["estimates"].filter(origin="total"), "segment")
    by_size = totals.filter(pl.col("segment") != ALL).sort(_LEAD_RESERVE.abs(), descending=True, nulls_last=True)
    largest_first = by_size["segment"]
    if "range_summary" in tables:
        totals = _with_segment_ranges(totals, tables)
    yield PageSection("Segments", [TableBlock(totals)])
    yield from segment_sections(views.of_segment(tables, ALL))
    for name in largest_first[:_DETAILED_SEGMENTS]:
        yield PageSection(f"Segment {name}", [], segment_sections(views.of_segment(tables, name)))
    others = sorted(largest_first[_DETAILED_SEGMENTS:_TABLED_SEGMENTS])
    if others:
        yield _other_segments(tables["estimates"], others)


def _other_segments(estimates: pl.DataFrame, names: list[str]) -> PageSection:
    """Give each of the smaller segments one folded table of its reserves by origin."""
    by_segment = estimates.partition_by("segment", as_dict=True)
    blocks: list[Block] = [TextBlock("The three largest are above. The workbook has every table for every segment.")]
    for name in names:
        blocks.append(TableBlock(views.side_by_side(by_segment[(name,)], "origin"), name, is_folded=True))
    return PageSection("Other segments", blocks)


def _with_segment_ranges(totals: pl.DataFrame, tables: views.Tables) -> pl.DataFrame:
    """Add to each segment's row the first range of its outcome that was drawn around its headline estimate."""
    first = totals.select("segment", "latest", reserve=_LEAD_RESERVE)
    rounding = ROUNDING * (pl.col("reserve").abs() + pl.col("latest").abs())
    around = (
        tables["range_summary"]
        .filter(views.is_of_ultimate(tables))
        .join(first, on="segment", maintain_order="left")
        .filter((pl.col("estimate") - pl.col("reserve")).abs() <= rounding)
        .unique("segment", keep="first")
    )
    if around.is_empty():
        return totals
    return totals.join(around.select("segment", "cv", "p5", "p95"), on="segment", how="left", maintain_order="left")


def _backtest_sections(tables: views.Tables) -> Iterator[PageSection]:
    """Lay out a backtest: the scores, the calibration of the ranges, and then each outcome."""
    scored, summary = tables["backtest"], tables["backtest_summary"]
    explained = (
        "Every method was refitted on what was known at each date, and scored on what followed, within the ages that "
        "it could project."
    )
    blocks: list[Block] = [TextBlock(explained), TableBlock(summary)]
    if scored["actual"].abs().sum():
        blocks.append(ChartBlock("Each method's errors", charts.outcomes(scored)))
    yield PageSection("Scores", blocks)
    critical_values = dict(summary.select("method", "d_critical").rows())
    plots: list[Block] = []
    for points in tables["backtest_pp"].partition_by("method"):
        method = points["method"][0]
        plots.append(ChartBlock(f"The p-p plot of {method}", charts.pp_plot(points, critical_values[method])))
    if plots:
        reading = (
            "A calibrated range keeps its points between the dashed lines. Points below them mean that it is too "
            "high; an S shape, too narrow."
        )
        yield PageSection("Calibration", [TextBlock(reading), *plots])
    yield PageSection(
        "Outcomes", [TableBlock(scored), TableBlock(tables["backtest_origins"], "By origin", is_folded=True)]
    )
    if "backtest_claim_errors" in tables:
        yield PageSection("Errors by claim", [TableBlock(tables["backtest_claim_errors"])])


def _checks(tables: views.Tables, record: Mapping[str, Any]) -> PageSection:
    """Lay out what an auditor asks for: the control totals, the methods that were refused, and the settings."""
    verdict = "The checks on the data found no fault that stops a run."
    if "set_aside" in tables:
        verdict = f"The checks on the data found faults in {counted(len(tables['set_aside']), 'row')}, listed below."
    if record["warnings"]:
        verdict += f" Read the {counted(len(record['warnings']), 'warning')} at the top."
    caption = "Control totals: the source, less what was left out, is the book"
    blocks: list[Block] = [TextBlock(verdict), TableBlock(views.control_totals(record), caption, decimals=2)]
    if "set_aside" in tables:
        blocks.append(TableBlock(tables["set_aside"], "Rows that were set aside for a fault", decimals=2))
    if "refusals" in tables:
        blocks.append(TableBlock(tables["refusals"], "Methods that gave no figure"))
    blocks.append(TableBlock(views.settings(record), "Settings, inputs and versions", is_folded=True))
    return PageSection("Data and settings", blocks)
