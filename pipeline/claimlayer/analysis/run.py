"""The main job: every method of a study, on every segment of its Book."""

from __future__ import annotations

import numpy as np
from threadpoolctl import threadpool_limits

from claimlayer.analysis import cash_flows, tables
from claimlayer.analysis.explain import explain
from claimlayer.analysis.matching import check_against
from claimlayer.analysis.methods import ESTIMATES, draw_range, lead_method, with_methods
from claimlayer.analysis.outcome import Findings, Outcome, record_of
from claimlayer.analysis.range_results import add_ranges
from claimlayer.analysis.workbench import Workbench
from claimlayer.errors import InputError
from claimlayer.ingest.book import Book
from claimlayer.ingest.read import read_book
from claimlayer.layers.direct import Direct
from claimlayer.layers.inference import Inference
from claimlayer.layers.layered import Layered
from claimlayer.resampling.case import SummedFit
from claimlayer.resampling.distribution import Distribution
from claimlayer.resampling.runner import Runner
from claimlayer.study.study import Study

_READING = "Reading and checking"


def run_study(study: Study, runner: Runner, book: Book | None = None) -> Outcome:
    study = with_methods(study)
    runner.progress(_READING, 0, 1)
    book = book or read_book(study)
    runner.progress(_READING, 1, 1)
    check_against(study, book)
    findings = Findings()
    drawn: dict[str, dict[str, Distribution]] = {method: {} for method in study.ranges.methods or ()}
    with threadpool_limits(1):
        for done, segment in enumerate(book._segments, start=1):
            work = Workbench(segment, study, runner, ESTIMATES)
            estimated = []
            for method in study.model.methods or ():
                with findings.refusing(segment.name, method):
                    estimate(work, method, findings)
                    estimated.append(method)
            with findings.refusing(segment.name, "The explanation"):
                explain(work, estimated, findings)
            for method in study.ranges.methods or ():
                with findings.refusing(segment.name, method):
                    drawn[method][segment.name] = draw_range(work, method)
            runner.progress("Segments", done, len(book.segments))
    findings.stop_if_refused_everywhere([*(study.model.methods or ()), "what_if"], len(book.segments))
    if len(book.segments) > 1:
        findings.add_total("estimates", ("method", "origin"), len(book.segments))
        findings.add_total("cash_flows", ("method", "period_end"), len(book.segments))
        findings.add_total("mix", ("step",), len(book.segments))
    add_ranges(study, book, drawn, findings)
    found = tables.with_empty(findings.tables())
    if "range_summary" in found and (ranking := tables.ranking(found["range_summary"]))["method"].n_unique() > 1:
        found["ranking"] = ranking
    return Outcome(found, record_of("run", study, book, findings.warnings()))


def estimate(work: Workbench, method: str, findings: Findings) -> None:
    name, fit = work.segment.name, work.fit(method)
    if not np.isfinite(fit.point.future).all():
        raise InputError("its projection overflows, so some link must be extreme.")
    findings.add(name, "estimates", tables.estimates(work, method))
    findings.add(name, "cash_flows", cash_flows.cash_flows(work, method))
    if work.segment.earned < 1:
        findings.warn(
            name,
            f"The valuation date falls inside origin {work.segment.grid.origins[-1]}, so its ultimate is cut to "
            f"{work.segment.earned:.1%}, for the accidents up to that date. To project the whole period, set "
            'calendar.last_origin = "whole".',
        )
    if isinstance(fit, SummedFit):
        findings.warn(name, *fit.method.warnings)
        return
    if method == lead_method(work.study):
        findings.add(name, "claims", tables.claims(fit))
        if work.study.report.projections:
            findings.add(name, "projections", tables.projections(fit))
    if isinstance(fit, Direct):
        findings.add(name, "direct_coefficients", fit.coefficients())
        findings.warn(name, *fit.warnings)
    if isinstance(fit, Layered):
        inference = Inference(fit)
        findings.add(name, "coefficients", inference.coefficients())
        findings.warn(name, *inference.warnings())
        if fit.tuning is not None:
            findings.add(name, "shrinkage", fit.tuning)
