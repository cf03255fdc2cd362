"""A run from start to end. `run_study` is the whole of it, and `_review_segment` is its middle step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from datetime import date
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeAlias

import polars as pl

from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL, Segment
from claimlayer.ingest.cached import book_of
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.arrays import on_one_thread
from claimlayer.ranges.catalogue import ranges_of_kind
from claimlayer.ranges.distribution import Distribution
from claimlayer.review import exhibits, output_tables
from claimlayer.review.assumption_tests import add_tests
from claimlayer.review.estimates import add_estimate, add_queries
from claimlayer.review.explain.explanation import explain
from claimlayer.review.explain.walk import whole_book_walk
from claimlayer.review.judgements_table import judgements_table
from claimlayer.review.matching import check_against, with_methods
from claimlayer.review.movement.movement import Movement
from claimlayer.review.movement.previous import PreviousRun
from claimlayer.review.outcome import Findings, Outcome, Rank, record_of
from claimlayer.review.range_results import add_ranges, draw_ranges, resample_claims
from claimlayer.review.reinsurance.large_losses import add_large_losses
from claimlayer.review.reinsurance.net import CededRange, add_net_totals, add_reinsurance
from claimlayer.review.stacking import in_parts, stacks_of
from claimlayer.review.unused import unused_settings
from claimlayer.runtime.runner import Runner
from claimlayer.runtime.threads import passes_on
from claimlayer.study.study import Study, memory_bytes, without_sources

_READING = "Reading and checking"
# The tables that get rows for the whole book, and the columns by which the segments' rows are matched.
_SUMMED_BY = {
    "estimates": ("method", "origin"),
    "cash_flows": ("method", "period_end"),
    "ensemble_walk": ("step",),
    "large_losses": ("method", "origin"),
}


class _ReviewedSegment(NamedTuple):
    """The tables and warnings of a segment or a stack, with the draws that the range of the total still needs."""

    names: tuple[str, ...]
    findings: Findings
    ranges: dict[str, Distribution]
    ceded_range: CededRange | None


_Step: TypeAlias = Callable[[SegmentAnalysis], _ReviewedSegment]


def run_study(
    study: Study,
    runner: Runner,
    book: BookData | None = None,
    previous: Outcome | None = None,
    guesses: Sequence[str] = (),
) -> Outcome:
    """Carry out a study. `book` is its data, if that has been read, and `previous` an earlier run to compare with.

    `guesses` are those that its file still marks, which are repeated beside the reserve.

    A method's refusal is recorded and the run goes on, unless the study is at fault or no estimate is left.
    """
    # 1. Read the data, and check the settings against it.
    earlier = PreviousRun.of(previous, study) if previous else None
    study = with_methods(study)
    runner.progress(_READING, 0, 1)
    book = book or book_of(study, runner.cache)
    runner.progress(_READING, 1, 1)
    check_against(study, book)
    movement = Movement(earlier, study, book, runner) if earlier else None
    findings = Findings(book.segment_names)
    findings.warn(ALL, *unused_settings(study, book), rank=Rank.UNUSED_SETTING)

    with on_one_thread(with_claims=book.n_claims > 0):
        # 2. Review each segment.
        reviewed = _for_each_segment(_review_segment, study, book, runner)
        for segment in reviewed:
            findings.extend(segment.findings)
        _stop_without_estimates(study, book, findings)

        # 3. Add the segments up.
        if len(book.segments) > 1:
            _add_totals(findings, len(book.segments))
        add_ranges(study, book, {segment.names: segment.ranges for segment in reviewed}, findings)
        add_net_totals(study, book, findings, {segment.names[0]: segment.ceded_range for segment in reviewed})

        # 4. State the headline, the judgements behind it, and how it has moved.
        of_book = {"summary": exhibits.summary(book, findings.table("estimates"))}
        judgements = judgements_table(study)
        if not judgements.is_empty():
            of_book["judgements"] = judgements
        if movement:
            of_book |= movement.tables(of_book["summary"], findings)

    # 5. Gather the tables, and the record of the run.
    findings.warn(ALL, *runner.cache_notes())
    tables = output_tables.with_empty(findings.tables()) | of_book
    tables |= _ranking(tables) | book.tables
    record = record_of("run", study, book, findings) | {"run_date": str(date.today())}
    if guesses:
        record["guesses"] = list(guesses)
    if earlier:
        record["previous"] = {"valuation_date": str(earlier.valuation_date), "method": earlier.method}
    return Outcome(tables, record)


def ranges_alone(study: Study, book: BookData, runner: Runner) -> Findings:
    """Draw a study's ranges, and do none of the rest of a run. Its lists of methods must be filled in."""
    findings = Findings(book.segment_names)
    findings.warn(ALL, *unused_settings(study, book), rank=Rank.UNUSED_SETTING)
    reviewed = _for_each_segment(_ranges_of_segment, study, book, runner)
    for segment in reviewed:
        findings.extend(segment.findings)
    add_ranges(study, book, {segment.names: segment.ranges for segment in reviewed}, findings, only_ranges=True)
    return findings


def _for_each_segment(step: _Step, study: Study, book: BookData, runner: Runner) -> list[_ReviewedSegment]:
    """Share the segments among the cores. The task holds no claims, so it is cheap to send to another process."""
    task = partial(_on_stack, step, without_sources(study), book.outline(with_triangles=bool(study.model.pool)))
    reviewed = runner.share_out(
        "Segments", task, stacks_of(study, book), is_small=lambda segment: segment.is_small, memory=memory_bytes(study)
    )
    return list(chain.from_iterable(reviewed))


def _on_stack(step: _Step, study: Study, outline: BookData, stack: Segment, runner: Runner) -> list[_ReviewedSegment]:
    with passes_on(1 if stack.is_small else runner.threads_within(memory_bytes(study))):
        return in_parts(lambda segment: step(SegmentAnalysis(segment, outline, study, runner)), stack)


def _ranges_of_segment(work: SegmentAnalysis) -> _ReviewedSegment:
    findings = Findings()
    return _ReviewedSegment(work.segment.names, findings, draw_ranges(work, findings), None)


def _review_segment(work: SegmentAnalysis) -> _ReviewedSegment:
    """Do all that needs the fits of a segment, or of a stack of triangles, while they are at hand."""
    study, segment, findings = work.study, work.segment, Findings()

    estimated = []  # the methods that give a figure, with the headline first
    for method in study.model.methods or ():
        with findings.refusing(segment.names, method, rank=Rank.NO_ESTIMATE):
            add_estimate(work, method, findings)
            estimated.append(method)
    if estimated:
        add_tests(work, estimated, findings)
    add_queries(work, estimated, findings)
    resample_claims(work, estimated)
    explain(work, estimated, findings)
    ranges = draw_ranges(work, findings)
    exhibits.add_exhibits(work, estimated, findings)

    ceded_range = None
    if estimated and study.large_losses:
        add_large_losses(work, estimated, findings)
    if estimated and study.reinsurance:
        ceded_range = add_reinsurance(work, estimated, findings)
    findings.warn(ALL, *work.runner.cache_notes())
    return _ReviewedSegment(segment.names, findings, ranges, ceded_range)


def _stop_without_estimates(study: Study, book: BookData, findings: Findings) -> None:
    """Raise if every segment refused some setting, or if no method gave any figure."""
    methods = study.model.methods or ()
    findings.stop_if_study_is_at_fault([*methods, "what_if"], len(book.segments))
    if not findings.has("estimates"):
        raise findings.refusal_of(methods)


def _add_totals(findings: Findings, n_segments: int) -> None:
    """Give tables their rows for the whole book, as far as every segment has them."""
    for table_name, keys in _SUMMED_BY.items():
        findings.add_total(table_name, keys, n_segments)
    if findings.has("mix") and findings.table("mix")["segment"].n_unique() == n_segments:
        findings.add(ALL, "mix", whole_book_walk(findings.table("mix")))


def _ranking(tables: dict[str, pl.DataFrame]) -> dict[str, pl.DataFrame]:
    """Give the table `ranking`, if the claims were resampled under more than one method."""
    if "range_summary" not in tables:
        return {}
    ranking = output_tables.ranking(tables["range_summary"], ranges_of_kind("sampling"))
    return {"ranking": ranking} if ranking["method"].n_unique() > 1 else {}
