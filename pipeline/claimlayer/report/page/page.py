"""The layout of report.html, which is one file that needs no network and runs no script."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import jinja2
import polars as pl

from claimlayer.book.segment import ALL
from claimlayer.errors import counted
from claimlayer.report import front, views
from claimlayer.report.first_release import with_exhibits
from claimlayer.report.headline import headline
from claimlayer.report.number_formats import ROUNDING
from claimlayer.report.page import fit_charts
from claimlayer.report.page.blocks import Block, ChartBlock, PageSection, TableBlock, TextBlock, sections_of
from claimlayer.report.page.review_sections import development, summary
from claimlayer.report.page.sections import EVIDENCE_SECTIONS
from claimlayer.report.page.technical_sections import TECHNICAL_SECTIONS
from claimlayer.report.words import shortened
from claimlayer.review.outcome import Outcome

# These keep the page small however many segments there are. The workbook has them all.
_DETAILED_SEGMENTS = 3  # the largest, which get every chart and table
_TABLED_SEGMENTS = 250  # up to this many get at least their reserves by origin
_SEGMENTS_WITH_FACTORS = 10  # of those others
_FIRST_MATTERS = 5  # on the first page; the list of warnings has the rest
_NOTEBOOK_SECTIONS = 5  # a notebook shows only the start of the report, which is quicker to draw

_LEAD_RESERVE = pl.nth(2)  # the first method's column in a table from `views.side_by_side`


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("claimlayer.report.page"), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )


def page(outcome: Outcome, *, for_notebook: bool = False) -> str:
    """Write the report as HTML. For a notebook it is a fragment, with only the first sections."""
    outcome = with_exhibits(outcome)
    tables, record = outcome.tables, outcome.record
    is_run = record["command"] == "run"
    if is_run:
        evidence, technical = _run_sections(tables, record["book"]["segments"])
    else:
        evidence, technical = list(backtest_sections(tables)), []
    if for_notebook:
        evidence, technical = evidence[:_NOTEBOOK_SECTIONS], []
    else:
        technical.append(_checks(tables, record))
    matters = front.matters(record)
    return (
        _templates()
        .get_template("report.html")
        .render(
            is_whole=not for_notebook,
            is_run=is_run,
            title=front.title(record),
            facts=front.facts(record),
            figures=headline(outcome),
            summary=TableBlock(front.summary_table(tables)) if is_run else None,
            matters=matters[:_FIRST_MATTERS],
            warnings=[shortened(warning) for warning in record["warnings"]],
            evidence=evidence,
            technical=technical,
            version=record["versions"]["claimlayer"],
        )
    )


def _run_sections(tables: views.Tables, segments: list[str]) -> tuple[list[PageSection], list[PageSection]]:
    """The evidence, and the technical matter. With several segments the whole book comes first in each."""
    whole = whole_book_tables(tables, segments)
    evidence = sections_of(EVIDENCE_SECTIONS, whole)
    technical = sections_of(TECHNICAL_SECTIONS, whole)
    if len(segments) == 1:
        if len(whole["summary"]) == len(front.summary_table(tables)):  # the first page has the summary already
            del evidence[0]
        return evidence, technical

    totals = views.side_by_side(tables["estimates"].filter(origin="total"), "segment")
    by_size = totals.filter(pl.col("segment") != ALL).sort(_LEAD_RESERVE.abs(), descending=True, nulls_last=True)
    largest_first = by_size["segment"]
    if "range_summary" in tables:
        totals = _with_segment_ranges(totals, tables)
    evidence.insert(0, PageSection("Segments", [TableBlock(totals, "Reserves by each method")]))

    for name in largest_first[:_DETAILED_SEGMENTS]:
        of_segment = views.of_segment(tables, name)
        of_segment.pop("judgements", None)  # they are listed once, for the whole book
        evidence.append(PageSection(f"Segment {name}", [], sections_of(EVIDENCE_SECTIONS, of_segment)))
        if parts := sections_of(TECHNICAL_SECTIONS, of_segment):
            technical.append(PageSection(f"Segment {name}: the fits", [], parts))
    if others := sorted(largest_first[_DETAILED_SEGMENTS:_TABLED_SEGMENTS]):
        evidence.append(_other_segments(tables, others))
    return evidence, technical


def whole_book_tables(tables: views.Tables, segments: list[str]) -> views.Tables:
    """The tables that the sections on the whole book are made from. A lone segment is the whole book."""
    if len(segments) == 1:
        whole = views.of_segment(tables, segments[0])
        for name in ("truth", "judgements"):
            if name in tables:
                whole[name] = tables[name].drop("segment", strict=False)
        return whole
    whole = views.of_segment(tables, ALL)
    if "judgements" in tables:
        whole["judgements"] = tables["judgements"]
    if "movement_claims" in tables:
        size = pl.coalesce("incurred_change", "paid_change").abs() + pl.col("restated").abs().fill_null(0.0)
        whole["movement_claims"] = tables["movement_claims"].sort(size, descending=True, maintain_order=True)
    return whole


def _other_segments(tables: views.Tables, names: list[str]) -> PageSection:
    """Give each of the smaller segments its summary and, if they are few, its development factors."""
    blocks: list[Block] = [TextBlock("The three largest are above. The workbook has every table for every segment.")]
    if len(names) <= _SEGMENTS_WITH_FACTORS:
        parts = []
        for name in names:
            of_segment = views.of_segment(tables, name)
            parts.append(PageSection(name, [*summary(of_segment), *development(of_segment, with_charts=False)]))
        return PageSection("Other segments", blocks, parts)
    for rows in tables["summary"].filter(pl.col("segment").is_in(names)).partition_by("segment"):
        shown = views.without_empty_columns(rows.drop("segment"))
        blocks.append(TableBlock(shown, rows["segment"][0], is_folded=True))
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
    joined = totals.join(around.select("segment", "cv", "p5", "p95"), on="segment", how="left", maintain_order="left")
    up_to_reserve, other_methods = totals.columns[:3], totals.columns[3:]
    return joined.select(*up_to_reserve, "cv", "p5", "p95", *other_methods)


def backtest_sections(tables: views.Tables) -> Iterator[PageSection]:
    """Lay out a backtest: the scores, the calibration of the ranges, and then each outcome."""
    scored, scores = tables["backtest"], tables["backtest_summary"]
    explained = (
        "Every method was refitted on what was known at each date, and scored on what followed, within the ages that "
        "it could project."
    )
    blocks: list[Block] = [TextBlock(explained), TableBlock(scores)]
    if scored["actual"].abs().sum():
        blocks.append(ChartBlock("errors", "Each method's errors", fit_charts.outcomes(scored)))
    yield PageSection("Scores", blocks)
    critical_values = dict(scores.select("method", "d_critical").rows())
    plots: list[Block] = []
    for points in tables["backtest_pp"].partition_by("method"):
        method = points["method"][0]
        plots.append(
            ChartBlock(f"pp_{method}", f"The p-p plot of {method}", fit_charts.pp_plot(points, critical_values[method]))
        )
        plots.append(
            ChartBlock(
                f"percentiles_{method}",
                f"The histogram of the percentiles under {method}",
                fit_charts.percentile_histogram(points),
            )
        )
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
    caption = "Control totals: the source, less what was left out, is the book"
    blocks: list[Block] = [TextBlock(verdict), TableBlock(views.control_totals(record), caption, decimals=2)]
    if "set_aside" in tables:
        blocks.append(TableBlock(tables["set_aside"], "Rows that were set aside for a fault", decimals=2))
    if "refusals" in tables:
        blocks.append(TableBlock(tables["refusals"], "Methods that gave no figure"))
    blocks.append(
        TableBlock(
            views.settings(record, only_given=True),
            "Settings other than the defaults, inputs and versions",
            is_folded=True,
        )
    )
    return PageSection("Data and settings", blocks)
