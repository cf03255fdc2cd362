"""The main job: every method of a study, on every segment of its Book."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import polars as pl

from claimlayer.analysis import cash_flows, output_tables
from claimlayer.analysis.assumptions.verdicts import add_tests
from claimlayer.analysis.explain.explanation import explain
from claimlayer.analysis.matching import check_against, with_methods
from claimlayer.analysis.outcome import Findings, Outcome, Rank, record_of
from claimlayer.analysis.queries import query_estimates, query_negative_parts
from claimlayer.analysis.ranges.catalogue import SHIFTED, draw_range, range_methods, ranges_of_kind, shifts_the_total
from claimlayer.analysis.ranges.range_results import add_ranges
from claimlayer.analysis.registry import METHODS, lead_method
from claimlayer.analysis.reuse import book_of
from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.analysis.unused import idle_selections, unused_settings
from claimlayer.arrays import on_one_thread
from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL, Segment
from claimlayer.errors import InputError
from claimlayer.resampling.distribution import Distribution
from claimlayer.resampling.runner import Runner
from claimlayer.study.study import Study, memory_bytes, without_sources

_READING = "Reading and checking"


class Reviewer(Protocol):
    """Further work, which needs each segment's fits while they are still at hand. See `claimlayer.review`."""

    def begin(self, study: Study, book: BookData, runner: Runner) -> None:
        """Called once the data is read, and before anything is fitted."""

    @staticmethod
    def add_segment(work: SegmentAnalysis, methods: list[str], findings: Findings) -> Any:
        """`methods` are those that gave an estimate for the segment, the headline first.

        It may run in another process, so it returns whatever `finish` needs besides the findings.
        """

    def finish(
        self, study: Study, book: BookData, findings: Findings, by_segment: dict[str, Any]
    ) -> dict[str, pl.DataFrame]:
        """Called once the estimates are added up. Returns the tables that are not in `findings`."""


class _SegmentResult(NamedTuple):
    findings: Findings
    drawn: dict[str, Distribution]
    for_reviewer: Any


@dataclass(frozen=True)
class _SegmentTask:
    """All the work on any one segment. It holds no claims, so it is cheap to send to another process."""

    study: Study
    outline: BookData
    review: Callable[[SegmentAnalysis, list[str], Findings], Any] | None

    def __call__(self, segment: Segment, runner: Runner) -> _SegmentResult:
        work, findings, drawn = SegmentAnalysis(segment, self.outline, self.study, runner), Findings(), {}
        estimated = _estimate_and_explain(work, findings)
        for method in self.study.ranges.methods or ():
            with findings.refusing(segment.name, method):
                drawn[method] = _draw_on_book_origins(work, method)
                followed = range_methods(self.study)[method].estimate
                if followed and followed not in (self.study.model.methods or ()):
                    findings.warn(segment.name, *_account_of(work, followed).unused, rank=Rank.UNUSED_SETTING)
        for_reviewer = self.review(work, estimated, findings) if self.review else None
        findings.warn(ALL, *runner.cache_notes())
        return _SegmentResult(findings, drawn, for_reviewer)


def run_study(study: Study, runner: Runner, book: BookData | None = None, reviewer: Reviewer | None = None) -> Outcome:
    """Estimate, explain and draw the ranges of each segment, and then add the segments up.

    A method's refusal is recorded and the run goes on, unless the study is at fault or no estimate is left.
    """
    study = with_methods(study)
    runner.progress(_READING, 0, 1)
    book = book or book_of(study, runner.cache)
    runner.progress(_READING, 1, 1)
    check_against(study, book)
    methods, n_segments = study.model.methods or (), len(book.segments)

    if reviewer:
        reviewer.begin(study, book, runner)

    findings = Findings()
    findings.warn(ALL, *unused_settings(study, book), rank=Rank.UNUSED_SETTING)
    task = _SegmentTask(without_sources(study), book.outline(), reviewer.add_segment if reviewer else None)
    with on_one_thread(with_claims=book.n_claims > 0):
        results = runner.share_out(
            "Segments", task, book.segments, is_small=lambda segment: segment.is_small, memory=memory_bytes(study)
        )
    drawn: dict[str, dict[str, Distribution]] = {method: {} for method in study.ranges.methods or ()}
    for name, result in zip(book.segment_names, results, strict=True):
        findings.extend(result.findings)
        for method, distribution in result.drawn.items():
            drawn[method][name] = distribution

    findings.stop_if_study_is_at_fault([*methods, "what_if"], n_segments)
    if not findings.has("estimates"):
        raise findings.refusal_of(methods)
    if n_segments > 1:
        findings.add_total("estimates", ("method", "origin"), n_segments)
        findings.add_total("cash_flows", ("method", "period_end"), n_segments)
        findings.add_total("mix", ("step",), n_segments)
        findings.add_total("ensemble_walk", ("step",), n_segments)
    add_ranges(study, book, drawn, findings)

    with on_one_thread(with_claims=book.n_claims > 0):
        by_segment = {name: result.for_reviewer for name, result in zip(book.segment_names, results, strict=True)}
        reviewed = reviewer.finish(study, book, findings, by_segment) if reviewer else {}
    findings.warn(ALL, *runner.cache_notes())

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


class _Account(NamedTuple):
    """What a fit says of itself."""

    tables: dict[str, pl.DataFrame]
    unused: list[str]
    warnings: list[str]


def _account_of(work: SegmentAnalysis, method: str) -> _Account:
    def ask() -> tuple[dict[str, pl.DataFrame], list[str], list[str]]:
        fit = work.fit(method)
        return fit.tables(), fit.unused_settings(), fit.warnings()

    return _Account(*(work.kept(("account", method), ask, of=method) if METHODS[method].needs_claims else ask()))


def estimate(work: SegmentAnalysis, method: str, findings: Findings) -> None:
    """Add one method's tables and warnings for a segment. Raises InputError if the method refuses it."""
    name = work.segment.name
    if not np.isfinite(work.point(method).future).all():
        raise InputError("its projection overflows, so some link must be extreme.")
    flows = cash_flows.cash_flows(work, method)  # first, so that a refusal leaves no estimate without them
    findings.add(name, "estimates", output_tables.estimates(work, method))
    findings.add(name, "cash_flows", flows)
    if METHODS[method].needs_claims:
        claims = None
        if method == lead_method(work.study):
            claims = work.kept(("claims", method), lambda: output_tables.claims(work.fit(method)), of=method)
        query_negative_parts(work.view_of(method), method, claims, findings)
        if claims is not None:
            findings.add(name, "claims", claims)
            if work.study.report.projections:
                findings.add(name, "projections", output_tables.projections(work.fit(method)))
    account = _account_of(work, method)
    for table_name, table in account.tables.items():
        findings.add(name, table_name, table)
    findings.warn(name, *account.unused, rank=Rank.UNUSED_SETTING)
    findings.warn(name, *account.warnings)
