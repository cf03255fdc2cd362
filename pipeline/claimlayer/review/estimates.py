"""A method's estimate for one segment as tables and warnings, and the questions that a reviewer would ask of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from claimlayer.book.stacks import refuse
from claimlayer.methods.registry import lead_method
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.frames import Table
from claimlayer.review import cash_flows, output_tables
from claimlayer.review.outcome import Findings, Rank
from claimlayer.review.queries import query_estimates, query_negative_parts
from claimlayer.review.unused import idle_selections


def add_estimate(work: SegmentAnalysis, method: str, findings: Findings) -> None:
    """Add one method's tables and warnings for a segment. Raises InputError if the method refuses it."""
    name = work.segment.names
    is_finite = np.isfinite(work.point(method).future[..., 0]).all(axis=(0, 1))
    refuse(name, ~is_finite, "its projection overflows, so some link must be extreme.")
    flows = cash_flows.cash_flows(work, method)  # first, so that a refusal leaves no estimate without them
    findings.add(name, "estimates", output_tables.estimates(work, method))
    findings.add(name, "cash_flows", flows)
    if work.method(method).needs_claims:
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


def add_queries(work: SegmentAnalysis, methods: list[str], findings: Findings) -> None:
    """Say what a reviewer would ask of a segment's estimates, and which selections did nothing there."""
    findings.warn(work.segment.names, *idle_selections(work), rank=Rank.UNUSED_SETTING)
    query_estimates(work, methods, findings)
    if methods and work.segment.earned < 1:
        findings.warn(work.segment.names, _part_origin_rule(work))


def warn_of_unused_settings(work: SegmentAnalysis, method: str, findings: Findings) -> None:
    """Say which settings found nothing to act on, in a method that was fitted only for its range."""
    findings.warn(work.segment.names, *_account_of(work, method).unused, rank=Rank.UNUSED_SETTING)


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

    tables: dict[str, Table]
    unused: list[str]
    warnings: list[str]


def _account_of(work: SegmentAnalysis, method: str) -> _Account:
    def ask() -> tuple[dict[str, Table], list[str], list[str]]:
        fit = work.fit(method)
        tables = {name + work.method(method).table_suffix: table for name, table in fit.tables().items()}
        return tables, fit.unused_settings(), fit.warnings()

    if work.method(method).needs_claims:
        return _Account(*work.kept(("account", method), ask, of=method))
    return _Account(*ask())
