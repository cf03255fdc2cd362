"""Every segment's distributions turned into tables, with their total."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np
import polars as pl

from claimlayer.analysis import tables
from claimlayer.analysis.cash_flows import risk_margin
from claimlayer.analysis.methods import range_methods
from claimlayer.analysis.outcome import Findings
from claimlayer.analysis.residual_checks import tail_tables
from claimlayer.ingest.book import ALL, Book
from claimlayer.resampling import combine
from claimlayer.resampling.analytic import Analytic
from claimlayer.resampling.distribution import Distribution
from claimlayer.resampling.streams import Stream
from claimlayer.study.study import Study

_MOST_CORRELATED = 50  # segments, for the table of their pairs


def add_ranges(study: Study, book: Book, drawn: Mapping[str, dict[str, Distribution]], findings: Findings) -> None:
    """`drawn` is by method and then by segment. A method has a total only if every segment has it."""
    dependence, by_segment = study.ranges.dependence, {method: dict(own) for method, own in drawn.items()}
    is_segmented = len(book.segments) > 1
    for method, own in by_segment.items():
        if is_segmented and len(own) == len(book.segments):
            parts = combine.resorted(
                list(own.values()), dependence, Stream(study.ranges.seed).split("copula").generator()
            )
            own.update(zip(book.segments, parts, strict=True))
            with findings.refusing(ALL, method):
                own[ALL] = combine.added(parts, dependence)
            if dependence.correlation is None and not (dependence.method == "synchronised" and parts[0].residual_cells):
                findings.warn(
                    ALL,
                    "The range of the total takes the segments as independent, which is usually too narrow. See "
                    "ranges.dependence.",
                )
            if len(parts) <= _MOST_CORRELATED and not isinstance(parts[0], Analytic):
                findings.add(ALL, "correlations", _correlations(method, book.segments, parts))
    discounting = _discounting(findings)
    measures = {method: own.measures for method, own in range_methods(study).items()}
    for segment, method in itertools.product([*book.segments, *[ALL] * is_segmented], by_segment):
        if distribution := by_segment[method].get(segment):
            margin = risk_margin(study.report, distribution, discounting.get(segment, 1.0))
            _add(findings, book, segment, method, measures[method], distribution, margin)


def _discounting(findings: Findings) -> dict[str, float]:
    """For each segment: its first estimate discounted, over that estimate."""
    flows = findings.table("cash_flows").filter(pl.col("method") == pl.col("method").first().over("segment"))
    payments = flows.group_by("segment").agg("discounted", "amount")
    return {segment: sum(discounted) / sum(amount) for segment, discounted, amount in payments.rows() if sum(amount)}


def _add(
    findings: Findings,
    book: Book,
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
