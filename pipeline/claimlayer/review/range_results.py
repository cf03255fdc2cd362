"""Every segment's distributions turned into tables, with their total."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import polars as pl

from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL
from claimlayer.book.stacks import Remark, prefixed
from claimlayer.errors import InputError, listing
from claimlayer.methods.registry import CHAIN_LADDER, LAYERED, SELECTED
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.arrays import Floats
from claimlayer.numerics.frames import Rows, Table, with_first_column
from claimlayer.ranges import combine
from claimlayer.ranges.case_bootstrap import resample_together
from claimlayer.ranges.catalogue import SHIFTED, draw_range, range_methods, shifts_the_total
from claimlayer.ranges.distribution import Distribution
from claimlayer.ranges.residual_checks import tail_tables
from claimlayer.review import output_tables
from claimlayer.review.cash_flows import risk_margin
from claimlayer.review.estimates import warn_of_unused_settings
from claimlayer.review.outcome import Findings, Rank
from claimlayer.review.queries import query_ranges
from claimlayer.runtime.streams import Stream
from claimlayer.study.study import Study

_MOST_CORRELATED = 50  # segments, for the table of their pairs


Drawn: TypeAlias = dict[tuple[str, ...], Distribution]
"""A range's distributions, by the name of the segment or the names of the stack that each is of."""


def resample_claims(work: SegmentAnalysis, estimated: Sequence[str]) -> None:
    """Refit together those of the `estimated` methods that the ranges and the walk will want on resampled claims."""
    catalogue = range_methods(work.study)
    wanted = set()
    for name in work.study.ranges.methods or ():
        followed = catalogue[name].estimate
        if not catalogue[name].needs_claims or followed is None or followed == SELECTED:
            continue
        # A triangle method's predictive range is drawn by way of the layers, under other settings.
        if catalogue[name].kind == "sampling" or work.method(followed).needs_claims:
            wanted.add(followed)
    if wanted and LAYERED in estimated and CHAIN_LADDER in estimated:
        wanted |= {LAYERED, CHAIN_LADDER}
    if work.segment.blocks is not None and len(wanted) > 1:
        resample_together(work, [method for method in estimated if method in wanted])


def draw_ranges(work: SegmentAnalysis, findings: Findings) -> dict[str, Distribution]:
    """Draw each of the study's ranges for a segment, on the whole Book's origins."""
    study, drawn = work.study, {}
    for name in study.ranges.methods or ():
        source = name
        if name == SHIFTED and study.ranges.shift and shifts_the_total(study, work.book):
            source = study.ranges.shift.of  # a shift of the total needs every segment, so `add_ranges` makes it
        with findings.refusing(work.segment.names, name):
            drawn[name] = draw_range(work, source).among(work.place, len(work.book.origins))
            followed = range_methods(study)[name].estimate
            if followed and followed not in (study.model.methods or ()):
                warn_of_unused_settings(work, followed, findings)
    return drawn


def add_ranges(
    study: Study,
    book: BookData,
    of_segments: Mapping[tuple[str, ...], Mapping[str, Distribution]],
    findings: Findings,
    *,
    only_ranges: bool = False,
) -> None:
    """Add the tables of what `draw_ranges` gave for each segment. A method has a total only if they all have it.

    With `only_ranges`, no table is built but the one of that name.
    """
    is_segmented = len(book.segments) > 1
    drawn: dict[str, Drawn] = {method: {} for method in study.ranges.methods or ()}
    for names, ranges in of_segments.items():
        for method, distribution in ranges.items():
            drawn[method][names] = distribution
    if shifts_the_total(study, book):
        sources, drawn[SHIFTED] = drawn[SHIFTED], {}
        with findings.refusing(ALL, SHIFTED):
            drawn[SHIFTED] = _shifted_to_total(study, book, sources)
    for method, by_segment in drawn.items():
        have_it = set(itertools.chain(*by_segment))
        if is_segmented and len(have_it) == len(book.segments):
            drawn[method] = _with_total(study, book, method, by_segment, findings)
        elif is_segmented and have_it:
            lacking = listing([name for name in book.segment_names if name not in have_it], most=5)
            findings.warn(
                ALL,
                f"The whole book has no {method} range, as there is none for these segments: {lacking}. Join thin "
                "segments to others, or leave them out with losses.where.",
                rank=Rank.QUERY,
            )
    _add_tables_and_doubts(study, book, drawn, findings, only_ranges)


def _add_tables_and_doubts(
    study: Study, book: BookData, drawn: Mapping[str, Drawn], findings: Findings, only_ranges: bool
) -> None:
    """Report each segment's ranges, and the whole book's. A doubt about the headline's range is a query."""
    methods, discounting = range_methods(study), {} if only_ranges else _discounting(findings)
    headline = (study.model.methods or [None])[0]
    around_headline = [name for name in drawn if methods[name].kind == "outcome" and methods[name].estimate == headline]
    headline_range = next(iter(around_headline), None)
    place_of = {name: place for place, name in enumerate(book.segment_names)}
    for names in sorted(set().union(*drawn.values()), key=lambda names: place_of.get(names[0], len(place_of))):
        ranges = {method: by_segment[names] for method, by_segment in drawn.items() if names in by_segment}
        for method, distribution in ranges.items():
            findings.add(names, "ranges", output_tables.ranges(book.origins, method, distribution))
            if not only_ranges:
                discount_factors = np.array([discounting.get(name, 1.0) for name in names])
                margin = risk_margin(study.report, distribution, discount_factors)
                for name, table in _tables(book, method, methods[method].measures, distribution, margin):
                    findings.add(names, name, table)
            findings.warn(names, *prefixed(f"{method}: ", distribution.warnings))
            if method != headline_range:
                findings.warn(names, *prefixed(f"{method}: ", distribution.doubts()))
                continue
            errors = dict(zip(names, distribution.moments()[1][-1].ravel(), strict=True))
            for doubt in distribution.doubts():
                segment = doubt.segment if isinstance(doubt, Remark) else names[0]
                findings.query(
                    segment, f"{method}: the headline range is in doubt: {doubt}", "", effect=errors[segment]
                )
        if names[0] in place_of:  # and so not for the total
            rivals = [method for method in ranges if methods[method].kind == "outcome" and method != SHIFTED]
            query_ranges(names, book.origins, {method: ranges[method] for method in rivals}, findings)


def _with_total(study: Study, book: BookData, method: str, by_segment: Drawn, findings: Findings) -> Drawn:
    """The segments' distributions in the order that the study's dependence gives them, and their sum under ALL."""
    dependence = study.ranges.dependence
    place_of = {name: place for place, name in enumerate(book.segment_names)}
    places = np.array([place_of[name] for name in itertools.chain(*by_segment)])
    rng = Stream(study.ranges.seed).split("copula").generator()
    segments = combine.resorted(list(by_segment.values()), dependence, rng, places)
    found = dict(zip(by_segment, segments, strict=True))
    with findings.refusing(ALL, method):
        found[ALL,] = combine.added(segments, dependence, places)
    is_synchronised = dependence.method == "synchronised" and segments[0].residual_cells
    if dependence.correlation is None and not is_synchronised:
        findings.warn(
            ALL,
            "The range of the total takes the segments as independent, which is usually too narrow. See "
            "ranges.dependence.",
        )
    if len(places) <= _MOST_CORRELATED and segments[0].has_draws:
        totals = combine.by_segment(segments, lambda segment: segment.totalled[-1], axis=0)[np.argsort(places)]
        findings.add(ALL, "correlations", _correlations(method, book.segment_names, totals))
    return found


def _shifted_to_total(study: Study, book: BookData, sources: Drawn) -> Drawn:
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
    """One distribution's rows of each further output table, with that table's name."""
    yield "percentiles", output_tables.percentiles(book.origins, method, distribution)
    yield "range_summary", output_tables.range_summary(method, measures, distribution)
    if distribution.has_draws:
        yield "draws", output_tables.draws(book.origins, method, distribution)
    if distribution.parts:
        yield "risk_parts", output_tables.risk_parts(book.origins, method, distribution)
    for name, table in {**distribution.tables, **tail_tables(distribution), "risk_margin": margin}.items():
        yield name, with_first_column("method", method, table)


def _correlations(method: str, names: list[str], totals: Floats) -> pl.DataFrame:
    """Spearman's correlation between the totals of each pair of segments. A total that never varies has none."""
    matrix = np.corrcoef(combine.ranks(totals))
    varies = totals.std(axis=1) > 0
    rows = [
        (method, names[one], names[other], matrix[one, other] if varies[one] and varies[other] else None)
        for one, other in itertools.combinations(range(len(names)), 2)
    ]
    schema = {"method": pl.String, "first": pl.String, "second": pl.String, "rank_correlation": pl.Float64}
    return pl.DataFrame(rows, schema, orient="row")
