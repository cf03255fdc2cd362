"""The main job: every method of a study, on every segment of its Book."""

from __future__ import annotations

import numpy as np
from threadpoolctl import threadpool_limits

from claimlayer.analysis import cash_flows
from claimlayer.analysis import output_tables as tables
from claimlayer.analysis.explain.explanation import explain
from claimlayer.analysis.matching import check_against
from claimlayer.analysis.outcome import Findings, Outcome, Rank, record_of
from claimlayer.analysis.queries import query_estimates, query_negative_parts
from claimlayer.analysis.ranges.range_results import add_ranges
from claimlayer.analysis.registry import ESTIMATES, draw_range, lead_method, shifts_the_total, with_methods
from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.analysis.unused import idle_selections, unused_settings
from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL
from claimlayer.claim_models.direct import Direct
from claimlayer.errors import InputError
from claimlayer.ingest.read import read_data
from claimlayer.layers.inference import Inference
from claimlayer.layers.layered import Layered
from claimlayer.resampling.case_bootstrap import ClaimFit, SummedFit
from claimlayer.resampling.distribution import Distribution
from claimlayer.resampling.runner import Runner
from claimlayer.study.study import Study

_READING = "Reading and checking"


def run_study(study: Study, runner: Runner, book: BookData | None = None) -> Outcome:
    """A method's refusal is recorded and the run goes on, unless the study is at fault or no estimate is left."""
    study = with_methods(study)
    runner.progress(_READING, 0, 1)
    book = book or read_data(study)
    runner.progress(_READING, 1, 1)
    check_against(study, book)
    findings = Findings()
    findings.warn(ALL, *unused_settings(study, book), rank=Rank.UNUSED_SETTING)
    drawn: dict[str, dict[str, Distribution]] = {method: {} for method in study.ranges.methods or ()}
    with threadpool_limits(1):
        for done, segment in enumerate(book.segments, start=1):
            work = SegmentAnalysis(segment, book, study, runner, ESTIMATES)
            estimated = []
            for method in study.model.methods or ():
                with findings.refusing(segment.name, method, rank=Rank.NO_ESTIMATE):
                    estimate(work, method, findings)
                    estimated.append(method)
            review(work, estimated, findings)
            explain(work, estimated, findings)
            for method, by_segment in drawn.items():
                with findings.refusing(segment.name, method):
                    by_segment[segment.name] = _draw_on_book_origins(work, method)
            runner.progress("Segments", done, len(book.segment_names))
    findings.stop_if_study_is_at_fault([*(study.model.methods or ()), "what_if"], len(book.segment_names))
    if not findings.has("estimates"):
        raise findings.refusal_of(study.model.methods or ())
    if len(book.segment_names) > 1:
        findings.add_total("estimates", ("method", "origin"), len(book.segment_names))
        findings.add_total("cash_flows", ("method", "period_end"), len(book.segment_names))
        findings.add_total("mix", ("step",), len(book.segment_names))
    add_ranges(study, book, drawn, findings)
    found = tables.with_empty(findings.tables())
    if "range_summary" in found and (ranking := tables.ranking(found["range_summary"]))["method"].n_unique() > 1:
        found["ranking"] = ranking
    return Outcome(found, record_of("run", study, book, findings))


def _draw_on_book_origins(work: SegmentAnalysis, method: str) -> Distribution:
    """A shift of the total needs every segment, so its source is drawn here, and `add_ranges` moves it."""
    shift = work.study.ranges.shift
    if method == "shifted" and shift and shifts_the_total(work.study, work.book):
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
    name, fit = work.segment.name, work.fit(method)
    if not np.isfinite(fit.point.future).all():
        raise InputError("its projection overflows, so some link must be extreme.")
    flows = cash_flows.cash_flows(work, method)
    findings.add(name, "estimates", tables.estimates(work, method))
    findings.add(name, "cash_flows", flows)
    if isinstance(fit, SummedFit):
        findings.warn(name, *fit.unpaid.warnings)
        return
    claims = tables.claims(fit) if method == lead_method(work.study) else None
    query_negative_parts(work, method, claims, findings)
    if claims is not None:
        findings.add(name, "claims", claims)
        if work.study.report.projections:
            findings.add(name, "projections", tables.projections(fit))
    _add_claim_model(name, fit, findings)


def _add_claim_model(name: str, fit: ClaimFit, findings: Findings) -> None:
    """The coefficients and warnings of a claim-level fit, and what more its fit for a part origin warns of."""
    model, warnings, early_warnings = fit.whole, [], []
    if isinstance(model, Direct):
        findings.add(name, "direct_coefficients", model.coefficients())
        findings.warn(name, *model.idle_settings(), rank=Rank.UNUSED_SETTING)
        warnings = model.warnings
    if isinstance(model, Layered):
        inference = Inference(model)
        findings.add(name, "coefficients", inference.coefficients())
        findings.warn(name, *inference.idle_settings(), rank=Rank.UNUSED_SETTING)
        warnings = inference.warnings()
        if model.tuning is not None:
            findings.add(name, "shrinkage", model.tuning)
    if isinstance(fit.early, Direct):
        early_warnings = fit.early.thin_warnings
    if isinstance(fit.early, Layered):
        early_warnings = Inference(fit.early).thin_warnings()
    origin = fit.segment.grid.origins[-1]
    more = [f"In the fit for origin {origin}, {warning}" for warning in early_warnings if warning not in warnings]
    findings.warn(name, *warnings, *fit.warnings, *more)
