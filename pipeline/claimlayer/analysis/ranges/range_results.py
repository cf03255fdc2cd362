"""Every segment's distributions turned into tables, with their total."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np
import polars as pl

from claimlayer.analysis import output_tables as tables
from claimlayer.analysis.cash_flows import risk_margin
from claimlayer.analysis.outcome import Findings
from claimlayer.analysis.queries import query_ranges
from claimlayer.analysis.ranges.residual_checks import tail_tables
from claimlayer.analysis.registry import range_methods, shifts_the_total
from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL
from claimlayer.errors import InputError
from claimlayer.resampling import combine
from claimlayer.resampling.analytic import Analytic
from claimlayer.resampling.distribution import Distribution
from claimlayer.resampling.streams import Stream
from claimlayer.study.study import Study

_MOST_CORRELATED = 50  # segments, for the table of their pairs


def add_ranges(study: Study, book: BookData, drawn: Mapping[str, dict[str, Distribution]], findings: Findings) -> None:
    """`drawn` is by method and then by segment. A method has a total only if every segment has it."""
    dependence, by_segment = study.ranges.dependence, {method: dict(own) for method, own in drawn.items()}
    is_segmented = len(book.segment_names) > 1
    if shifts_the_total(study, book):
        sources, by_segment["shifted"] = by_segment["shifted"], {}
        with findings.refusing(ALL, "shifted"):
            by_segment["shifted"] = _shifted_to_total(study, book, sources)
    for method, own in by_segment.items():
        if is_segmented and len(own) == len(book.segment_names):
            parts = combine.resorted(
                list(own.values()), dependence, Stream(study.ranges.seed).split("copula").generator()
            )
            own.update(zip(book.segment_names, parts, strict=True))
            with findings.refusing(ALL, method):
                own[ALL] = combine.added(parts, dependence)
            if dependence.correlation is None and not (dependence.method == "synchronised" and parts[0].residual_cells):
                findings.warn(
                    ALL,
                    "The range of the total takes the segments as independent, which is usually too narrow. See "
                    "ranges.dependence.",
                )
            if len(parts) <= _MOST_CORRELATED and not isinstance(parts[0], Analytic):
                findings.add(ALL, "correlations", _correlations(method, book.segment_names, parts))
    discounting = _discounting(findings)
    methods = range_methods(study)
    for segment in [*book.segment_names, ALL] if is_segmented else book.segment_names:
        ranges = {method: own[segment] for method, own in by_segment.items() if segment in own}
        for method, distribution in ranges.items():
            margin = risk_margin(study.report, distribution, discounting.get(segment, 1.0))
            if methods[method].kind == "sampling":  # its percentiles are not this book's
                margin = margin.clear()
            _add(findings, book, segment, method, methods[method].measures, distribution, margin)
        rivals = {
            method: own for method, own in ranges.items() if methods[method].kind == "outcome" and method != "shifted"
        }
        if segment != ALL or not is_segmented:
            query_ranges(segment, book.origins, rivals, findings)


def _shifted_to_total(study: Study, book: BookData, sources: dict[str, Distribution]) -> dict[str, Distribution]:
    shift = study.ranges.shift
    assert shift is not None and isinstance(shift.to, dict)
    if len(sources) < len(book.segment_names):
        raise InputError(f"ranges.shift.to is for all segments together, and some have no {shift.of} range.")
    targets = np.array([shift.to.get(origin, np.nan) for origin in book.origins])
    return dict(zip(sources, combine.shifted_together(list(sources.values()), targets, shift.kind), strict=True))


def _discounting(findings: Findings) -> dict[str, float]:
    """For each segment: its first estimate discounted, over that estimate."""
    flows = findings.table("cash_flows").filter(pl.col("method") == pl.col("method").first().over("segment"))
    payments = flows.group_by("segment").agg("discounted", "amount")
    return {segment: sum(discounted) / sum(amount) for segment, discounted, amount in payments.rows() if sum(amount)}


def _add(
    findings: Findings,
    book: BookData,
    segment: str,
    method: str,
    measures: str,
    distribution: Distribution,
    margin: pl.DataFrame,
) -> None:
    findings.add(segment, "ranges", tables.ranges(book.origins, method, distribution))
    findings.add(segment, "range_summary", tables.range_summary(method, measures, distribution))
    if not isinstance(distribution, Analytic):
        findings.add(segment, "draws", tables.draws(book.origins, method, distribution))
    if distribution.parts:
        findings.add(segment, "risk_parts", tables.risk_parts(book.origins, method, distribution))
    for name, table in (distribution.tables | tail_tables(distribution) | {"risk_margin": margin}).items():
        findings.add(segment, name, table.select(pl.lit(method).alias("method"), pl.all()))
    findings.warn(segment, *(f"{method}: {warning}" for warning in [*distribution.warnings, *distribution.doubts()]))


def _correlations(method: str, segments: list[str], parts: list[Distribution]) -> pl.DataFrame:
    """Spearman's, between the segments' totals."""
    matrix = np.corrcoef([combine.ranks(part.totalled[-1]) for part in parts])
    varies = [bool(part.moments()[1][-1]) for part in parts]
    pairs = itertools.combinations(range(len(parts)), 2)
    rows = [
        (method, segments[one], segments[other], matrix[one, other] if varies[one] and varies[other] else None)
        for one, other in pairs
    ]
    return pl.DataFrame(
        rows,
        {"method": pl.String, "first": pl.String, "second": pl.String, "rank_correlation": pl.Float64},
        orient="row",
    )
