"""Gross, ceded and net: the reserves of every method, and the headline's cash flows and range."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import polars as pl

from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL
from claimlayer.errors import InputError, listing
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.arrays import Floats
from claimlayer.ranges import combine
from claimlayer.ranges.catalogue import draw_range, range_methods
from claimlayer.ranges.distribution import Distribution, with_total
from claimlayer.review import output_tables
from claimlayer.review.cash_flows import cash_flows
from claimlayer.review.exhibits import has_only_incurred
from claimlayer.review.outcome import Findings, Rank
from claimlayer.review.reinsurance.ceded import Ceded
from claimlayer.review.reinsurance.treaties import Programme, towers_in_turn
from claimlayer.runtime.streams import Stream
from claimlayer.study.study import Study

_NOTABLE = 0.01  # of the gross reserve
_FEWEST_PIERCING = 10  # claims; with fewer above the retention, the history says little about the layer


CededRange: TypeAlias = tuple[str, Distribution]
"""A range's name, and its draws with their ceded and net parts."""


def add_reinsurance(work: SegmentAnalysis, methods: list[str], findings: Findings) -> CededRange | None:
    """`methods` are those that gave an estimate, the headline first."""
    name, ceded = work.segment.name, Ceded(work)
    case_reserve = None if has_only_incurred(work.book) else ceded.case_reserve
    for method in methods:
        gross, recovered = work.reserve(method), ceded.reserve(method)
        parts = {"gross": gross, "ceded": recovered, "net": gross - recovered, "ceded_case_reserve": case_reserve}
        parts["ceded_ibnr"] = None if case_reserve is None else recovered - case_reserve
        columns = {key: None if part is None else with_total(work.on_book_origins(part)) for key, part in parts.items()}
        findings.add(name, "net", output_tables.by_origin(work.book.origins, method, columns))
        findings.add(name, "net_cash_flows", _net_cash_flows(work, method, ceded.schedule(method)))
    findings.warn(name, *ceded.warnings(methods[0]))
    _query_terms(work, ceded, methods[0], findings)
    _query_thin_layers(work, float(ceded.reserve(methods[0]).sum()), findings)
    if case_reserve is not None:
        _query_shortfall(work, methods[0], case_reserve - ceded.reserve(methods[0]), findings)

    chosen = _headline_range(work, methods[0])
    if chosen is None:
        if work.study.ranges.methods:
            reason = f"There is no net range, as no simulated range of this book was drawn around {methods[0]}."
            findings.warn(name, reason, rank=Rank.UNUSED_SETTING)
        return None
    range_name, drawn = chosen
    ceded_draws = ceded.draws(methods[0], drawn.draws)
    draws = {"ceded": ceded_draws, "net": drawn.draws - ceded_draws}
    with_parts = Distribution(drawn.draws, drawn.estimate, parts=draws, residual_cells=drawn.residual_cells)
    return range_name, with_parts.among(work.place, len(work.book.origins))


def add_net_totals(study: Study, book: BookData, findings: Findings, by_segment: dict[str, CededRange | None]) -> None:
    """Add up the segments, and add the tables of their ranges."""
    n_segments = len(book.segments)
    ranges = {segment: ceded_range for segment, ceded_range in by_segment.items() if ceded_range}
    if n_segments > 1:
        findings.add_total("net", ("method", "origin"), n_segments)
        findings.add_total("net_cash_flows", ("method", "period_end"), n_segments)
    names = {name for name, _ in ranges.values()}
    if n_segments > 1 and len(ranges) == n_segments and len(names) == 1:
        dependence, rng = study.ranges.dependence, Stream(study.ranges.seed).split("copula").generator()
        with findings.refusing(ALL, "The net range"):
            segments = combine.resorted([drawn for _, drawn in ranges.values()], dependence, rng)
            ranges[ALL] = names.pop(), combine.added(segments, dependence)
    for segment, (method, drawn) in ranges.items():
        for part, draws in ({"gross": drawn.draws} | drawn.parts).items():
            table = output_tables.ranges(book.origins, method, Distribution(draws, draws.mean(axis=1))).frame()
            findings.add(segment, "net_ranges", table.insert_column(1, pl.lit(part).alias("part")))


def _headline_range(work: SegmentAnalysis, method: str) -> tuple[str, Distribution] | None:
    """The first simulated range of this book's outcome that is drawn around a method."""
    catalogue = range_methods(work.study)
    for name in work.study.ranges.methods or ():
        if catalogue[name].estimate == method and catalogue[name].kind == "outcome":
            try:
                if (drawn := draw_range(work, name)).has_draws:
                    return name, drawn
            except InputError:  # which the run has reported
                continue
    return None


def _net_cash_flows(work: SegmentAnalysis, method: str, ceded_schedule: Floats) -> pl.DataFrame:
    gross = cash_flows(work, method).frame().rename({"amount": "gross", "discounted": "gross_discounted"})
    recovered = (
        cash_flows(work, method, ceded_schedule)
        .frame()
        .select("period_end", ceded="amount", ceded_discounted="discounted")
    )
    both = gross.join(recovered, on="period_end", how="full", coalesce=True).sort("period_end").fill_null(0.0)
    return both.select(
        pl.lit(method).alias("method"),
        "period_end",
        "gross",
        "ceded",
        net=pl.col("gross") - pl.col("ceded"),
        net_discounted=pl.col("gross_discounted") - pl.col("ceded_discounted"),
    )


def _query_terms(work: SegmentAnalysis, ceded: Ceded, headline: str, findings: Findings) -> None:
    """Treaties that may not be written as they are meant."""
    name, effect = work.segment.name, float(ceded.reserve(headline).sum())
    if pairs := list(towers_in_turn(work.study.reinsurance, name, work.segment.grid.origins)):
        findings.query(
            name,
            "Some treaties look like a tower ({}), but are applied in turn: the upper retention is measured on what "
            'the lower layer leaves. For a tower give the upper ones subject = "gross"; otherwise, subject = "net".',
            listing([f"{lower} and {upper}" for lower, upper in pairs]),
            effect=effect,
        )
    if origins := work.triangle.origins_where(np.array([programme.overlaps for programme in ceded.programmes])):
        findings.query(
            name,
            "Some part of a claim is recovered twice ({}), as a treaty on the gross covers what an earlier one has "
            "taken. No more than the whole claim is ceded. Put quota shares after the layers, or check the retentions.",
            f"origins {listing(origins)}",
            effect=effect,
        )


def _query_shortfall(work: SegmentAnalysis, method: str, shortfall: Floats, findings: Findings) -> None:
    """`shortfall` is by origin: the ceded case reserves, less the ceded reserve."""
    is_short = shortfall > _NOTABLE * np.abs(work.reserve(method)).sum() + 1e-9 * np.abs(work.triangle.latest).sum()
    if work.view_of(work.leading(method)).segment.basis == "paid" and is_short.any():
        findings.query(
            work.segment.name,
            f"The ceded reserve of {method} is below what the case reserves alone would cede ({{}}). Its gross reserve "
            "does not hold those claims in full: compare a method on incurred losses.",
            f"by {shortfall[is_short].sum():,.0f} in origins {listing(work.triangle.origins_where(is_short))}",
            effect=shortfall[is_short].sum(),
        )


def _query_thin_layers(work: SegmentAnalysis, ceded_reserve: float, findings: Findings) -> None:
    """The future is taken to be like the past, so a layer that few claims have reached may be dearer than it looks."""
    segment, treaties = work.segment, work.study.reinsurance
    for place, treaty in enumerate(treaties):
        origins = [origin for origin in segment.grid.origins if origin in (treaty.origins or [origin])]
        if treaty.retention is None or not origins or segment.name not in (treaty.segments or [segment.name]):
            continue
        before = Programme.of(treaties[:place] if treaty.subject != "gross" else (), segment.name, origins[-1])
        n_above = 0
        for block in segment.blocks or ():
            largest = np.maximum(block.paid[:, -1], block.losses("incurred")[:, -1])
            n_above += int((before.retained(largest) > treaty.retention).sum())
        if n_above < _FEWEST_PIERCING:
            findings.query(
                segment.name,
                "Few claims have passed a treaty's retention ({}). The ceded reserve rests on claims like those "
                "seen, so it is uncertain and more likely too low.",
                f"{n_above} above {treaty.retention:,.0f}",
                effect=ceded_reserve,
            )
            return
