"""Every segment's distributions turned into tables, with their total."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL
from claimlayer.errors import InputError, listing
from claimlayer.numerics.frames import Rows, Table, with_first_column
from claimlayer.ranges import combine
from claimlayer.ranges.catalogue import SHIFTED, range_methods, shifts_the_total
from claimlayer.ranges.distribution import Distribution
from claimlayer.ranges.residual_checks import tail_tables
from claimlayer.review import output_tables
from claimlayer.review.cash_flows import risk_margin
from claimlayer.review.outcome import Findings, Rank
from claimlayer.review.queries import query_ranges
from claimlayer.runtime.streams import Stream
from claimlayer.study.study import Study

_MOST_CORRELATED = 50  # segments, for the table of their pairs


def add_ranges(study: Study, book: BookData, drawn: Mapping[str, dict[str, Distribution]], findings: Findings) -> None:
    """Add the tables of every range. `drawn` is by method and then by segment.

    A method has a total only if every segment has it.
    """
    drawn, is_segmented = dict(drawn), len(book.segments) > 1
    if shifts_the_total(study, book):
        sources, drawn[SHIFTED] = drawn[SHIFTED], {}
        with findings.refusing(ALL, SHIFTED):
            drawn[SHIFTED] = _shifted_to_total(study, book, sources)
    for method, by_segment in drawn.items():
        if is_segmented and len(by_segment) == len(book.segments):
            drawn[method] = _with_total(study, method, by_segment, findings)
        elif is_segmented and by_segment:
            lacking = listing([name for name in book.segment_names if name not in by_segment], most=5)
            findings.warn(
                ALL,
                f"The whole book has no {method} range, as there is none for these segments: {lacking}. Join thin "
                "segments to others, or leave them out with losses.where.",
                rank=Rank.QUERY,
            )
    _add_tables_and_doubts(study, book, drawn, findings)


def _add_tables_and_doubts(
    study: Study, book: BookData, drawn: Mapping[str, dict[str, Distribution]], findings: Findings
) -> None:
    """Report each segment's ranges, and the whole book's. A doubt about the headline's range is a query."""
    is_segmented = len(book.segments) > 1
    methods, discounting = range_methods(study), _discounting(findings)
    headline = (study.model.methods or [None])[0]
    around_headline = [name for name in drawn if methods[name].kind == "outcome" and methods[name].estimate == headline]
    headline_range = next(iter(around_headline), None)
    for segment in [*book.segment_names, ALL] if is_segmented else book.segment_names:
        ranges = {method: by_segment[segment] for method, by_segment in drawn.items() if segment in by_segment}
        for method, distribution in ranges.items():
            margin = risk_margin(study.report, distribution, discounting.get(segment, 1.0))
            for name, table in _tables(book, method, methods[method].measures, distribution, margin):
                findings.add(segment, name, table)
            findings.warn(segment, *(f"{method}: {warning}" for warning in distribution.warnings))
            for doubt in distribution.doubts():
                if method == headline_range:
                    text = f"{method}: the headline range is in doubt: {doubt}"
                    findings.query(segment, text, "", effect=distribution.moments()[1][-1])
                else:
                    findings.warn(segment, f"{method}: {doubt}")
        if segment != ALL or not is_segmented:
            rivals = [method for method in ranges if methods[method].kind == "outcome" and method != SHIFTED]
            query_ranges(segment, book.origins, {method: ranges[method] for method in rivals}, findings)


def _with_total(
    study: Study, method: str, by_segment: dict[str, Distribution], findings: Findings
) -> dict[str, Distribution]:
    """The segments' distributions in the order that the study's dependence gives them, and their sum under ALL."""
    dependence = study.ranges.dependence
    rng = Stream(study.ranges.seed).split("copula").generator()
    segments = combine.resorted(list(by_segment.values()), dependence, rng)
    found = dict(zip(by_segment, segments, strict=True))
    with findings.refusing(ALL, method):
        found[ALL] = combine.added(segments, dependence)
    is_synchronised = dependence.method == "synchronised" and segments[0].residual_cells
    if dependence.correlation is None and not is_synchronised:
        findings.warn(
            ALL,
            "The range of the total takes the segments as independent, which is usually too narrow. See "
            "ranges.dependence.",
        )
    if len(segments) <= _MOST_CORRELATED and segments[0].has_draws:
        findings.add(ALL, "correlations", _correlations(method, list(by_segment), segments))
    return found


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


def _tables(
    book: BookData, method: str, measures: str, distribution: Distribution, margin: Rows
) -> Iterator[tuple[str, Table]]:
    """One distribution's rows of each output table, with that table's name."""
    yield "ranges", output_tables.ranges(book.origins, method, distribution)
    yield "percentiles", output_tables.percentiles(book.origins, method, distribution)
    yield "range_summary", output_tables.range_summary(method, measures, distribution)
    if distribution.has_draws:
        for of_origin in output_tables.draws(book.origins, method, distribution):
            yield "draws", of_origin
    if distribution.parts:
        yield "risk_parts", output_tables.risk_parts(book.origins, method, distribution)
    for name, table in {**distribution.tables, **tail_tables(distribution), "risk_margin": margin}.items():
        yield name, with_first_column("method", method, table)


def _correlations(method: str, names: list[str], segments: list[Distribution]) -> pl.DataFrame:
    """Spearman's correlation between the totals of each pair of segments. A total that never varies has none."""
    matrix = np.corrcoef([combine.ranks(segment.totalled[-1]) for segment in segments])
    varies = [segment.moments()[1][-1] > 0 for segment in segments]
    rows = [
        (method, names[one], names[other], matrix[one, other] if varies[one] and varies[other] else None)
        for one, other in itertools.combinations(range(len(segments)), 2)
    ]
    schema = {"method": pl.String, "first": pl.String, "second": pl.String, "rank_correlation": pl.Float64}
    return pl.DataFrame(rows, schema, orient="row")
