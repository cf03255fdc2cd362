"""The main job: every method of a study, on every segment of its Book."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from claimlayer.analysis import cash_flows, output_tables
from claimlayer.analysis.assumptions.verdicts import add_tests
from claimlayer.analysis.explain.explanation import explain
from claimlayer.analysis.matching import check_against, with_methods
from claimlayer.analysis.outcome import Findings, Outcome, Rank, record_of
from claimlayer.analysis.queries import query_estimates, query_negative_parts
from claimlayer.analysis.ranges.catalogue import SHIFTED, draw_range, range_methods, ranges_of_kind, shifts_the_total
from claimlayer.analysis.ranges.range_results import add_ranges
from claimlayer.analysis.registry import METHODS, lead_method
from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.analysis.unused import idle_selections, unused_settings
from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL
from claimlayer.errors import InputError
from claimlayer.ingest.read import read_data
from claimlayer.resampling.distribution import Distribution
from claimlayer.resampling.runner import Runner
from claimlayer.study.study import Study

_READING = "Reading and checking"


class Reviewer(Protocol):
    """Further work, which needs each segment's fits while they are still at hand. See `claimlayer.review`."""

    def begin(self, study: Study, book: BookData, runner: Runner) -> None:
        """Called once the data is read, and before anything is fitted."""

    def add_segment(self, work: SegmentAnalysis, methods: list[str], findings: Findings) -> None:
        """`methods` are those that gave an estimate for the segment, the headline first."""

    def finish(self, study: Study, book: BookData, findings: Findings) -> dict[str, pl.DataFrame]:
        """Called once the estimates are added up. Returns the tables that are not in `findings`."""


def run_study(study: Study, runner: Runner, book: BookData | None = None, reviewer: Reviewer | None = None) -> Outcome:
    """Estimate, explain and draw the ranges of each segment, and then add the segments up.

    A method's refusal is recorded and the run goes on, unless the study is at fault or no estimate is left.
    """
    study = with_methods(study)
    runner.progress(_READING, 0, 1)
    book = book or read_data(study)
    runner.progress(_READING, 1, 1)
    check_against(study, book)
    methods, n_segments = study.model.methods or (), len(book.segments)

    if reviewer:
        reviewer.begin(study, book, runner)

    findings = Findings()
    findings.warn(ALL, *unused_settings(study, book), rank=Rank.UNUSED_SETTING)
    drawn: dict[str, dict[str, Distribution]] = {method: {} for method in study.ranges.methods or ()}
    with threadpool_limits(1):
        for done, segment in enumerate(book.segments, start=1):
            work = SegmentAnalysis(segment, book, study, runner)
            estimated = _estimate_and_explain(work, findings)
            for method, by_segment in drawn.items():
                with findings.refusing(segment.name, method):
                    by_segment[segment.name] = _draw_on_book_origins(work, method)
                    if (followed := range_methods(study)[method].estimate) and followed not in methods:
                        findings.warn(segment.name, *work.fit(followed).unused_settings(), rank=Rank.UNUSED_SETTING)
            if reviewer:
                reviewer.add_segment(work, estimated, findings)
            runner.progress("Segments", done, n_segments)

    findings.stop_if_study_is_at_fault([*methods, "what_if"], n_segments)
    if not findings.has("estimates"):
        raise findings.refusal_of(methods)
    if n_segments > 1:
        findings.add_total("estimates", ("method", "origin"), n_segments)
        findings.add_total("cash_flows", ("method", "period_end"), n_segments)
        findings.add_total("mix", ("step",), n_segments)
    add_ranges(study, book, drawn, findings)

    with threadpool_limits(1):
        reviewed = reviewer.finish(study, book, findings) if reviewer else {}

    tables = output_tables.with_empty(findings.tables()) | reviewed
    if "range_summary" in tables:
        ranking = output_tables.ranking(tables["range_summary"], ranges_of_kind("sampling"))
        if ranking["method"].n_unique() > 1:
            tables["ranking"] = ranking
    return Outcome(tables | book.tables, record_of("run", study, book, findings))


def _estimate_and_explain(work: SegmentAnalysis, findings: Findings) -> list[str]:
    estimated = []
    for method in work.study.model.methods or ():
        with findings.refusing(work.segment.name, method, rank=Rank.NO_ESTIMATE):
            estimate(work, method, findings)
            estimated.append(method)
    if estimated:
        add_tests(work, estimated, findings)
    review(work, estimated, findings)
    explain(work, estimated, findings)
    return estimated


def _draw_on_book_origins(work: SegmentAnalysis, method: str) -> Distribution:
    """A shift of the total needs every segment, so its source is drawn here, and `add_ranges` moves it."""
    shift = work.study.ranges.shift
    if method == SHIFTED and shift and shifts_the_total(work.study, work.book):
        method = shift.of
    return draw_range(work, method).among(work.place, len(work.book.origins))


def review(work: SegmentAnalysis, methods: list[str], findings: Findings) -> None:
    """Say what a reviewer would ask of a segment's estimates, and which selections did nothing there."""
    findings.warn(work.segment.name, *idle_selections(work), rank=Rank.UNUSED_SETTING)
    query_estimates(work, methods, findings)
    if methods and work.segment.earned < 1:
        findings.warn(work.segment.name, _part_origin_rule(work))


def _part_origin_rule(work: SegmentAnalysis) -> str:
    segment = work.segment
    if segment.early:
        rule = "Its development is learned from the accidents that had happened by the same day of earlier origins."
    else:
        rule = f"Accidents are taken to be even through the period, of which {segment.earned:.1%} has passed."
    if segment.early and all((block.accident_day == 1).all() for block in segment.blocks or ()):
        rule += " Every accident is dated on its origin's first day; if those dates stand for periods, write periods."
    return (
        f"The valuation date falls inside origin {segment.grid.origins[-1]}, so only its accidents up to that date are "
        f'reserved for. {rule} To project the whole period, set calendar.last_origin = "whole".'
    )


def estimate(work: SegmentAnalysis, method: str, findings: Findings) -> None:
    """Add one method's tables and warnings for a segment. Raises InputError if the method refuses it."""
    name, fit = work.segment.name, work.fit(method)
    if not np.isfinite(fit.point.future).all():
        raise InputError("its projection overflows, so some link must be extreme.")
    flows = cash_flows.cash_flows(work, method)  # first, so that a refusal leaves no estimate without them
    findings.add(name, "estimates", output_tables.estimates(work, method))
    findings.add(name, "cash_flows", flows)
    if METHODS[method].needs_claims:
        claims = output_tables.claims(fit) if method == lead_method(work.study) else None
        query_negative_parts(work.view_of(method), method, claims, findings)
        if claims is not None:
            findings.add(name, "claims", claims)
            if work.study.report.projections:
                findings.add(name, "projections", output_tables.projections(fit))
    for table_name, table in fit.tables().items():
        findings.add(name, table_name, table)
    findings.warn(name, *fit.unused_settings(), rank=Rank.UNUSED_SETTING)
    findings.warn(name, *fit.warnings())
