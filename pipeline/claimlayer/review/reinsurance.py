"""Gross, ceded and net: the reserves of every method, and the headline's cash flows and range."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import polars as pl

from claimlayer.analysis import output_tables
from claimlayer.analysis.cash_flows import cash_flows
from claimlayer.analysis.outcome import Findings, Rank
from claimlayer.analysis.ranges.catalogue import draw_range, range_methods
from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.arrays import Floats
from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL
from claimlayer.errors import InputError
from claimlayer.resampling import combine
from claimlayer.resampling.distribution import Distribution, with_total
from claimlayer.resampling.streams import Stream
from claimlayer.review.claim_futures import simulate_futures
from claimlayer.review.treaties import Cession, ceded, proportional_share, treaties_of
from claimlayer.study.study import Study

_FEWEST_PIERCING = 10  # claims; with fewer above the retention, the history says little about the layer


CededRange: TypeAlias = tuple[str, Distribution]
"""A range's name, and its draws with their ceded and net parts."""


def add_reinsurance(work: SegmentAnalysis, methods: list[str], findings: Findings) -> CededRange | None:
    """`methods` are those that gave an estimate, the headline first."""
    name, gross = work.segment.name, {method: work.payments(method) for method in methods}
    chosen = _headline_range(work, methods[0])
    draws = chosen[1].draws if chosen else None
    ceded_payments, ceded_draws = _cede(work, gross, draws)
    for method in methods:
        reserve, recovered = (
            with_total(work.on_book_origins(part[method].sum(axis=1))) for part in (gross, ceded_payments)
        )
        columns: dict[str, Floats | None] = {"gross": reserve, "ceded": recovered, "net": reserve - recovered}
        findings.add(name, "net", output_tables.by_origin(work.book.origins, method, columns))
        findings.add(name, "net_cash_flows", _net_cash_flows(work, method, ceded_payments[method]))
    ceded_range = None
    if chosen and ceded_draws is not None:
        parts = {"ceded": ceded_draws, "net": chosen[1].draws - ceded_draws}
        with_parts = Distribution(
            chosen[1].draws, chosen[1].estimate, parts=parts, residual_cells=chosen[1].residual_cells
        )
        ceded_range = chosen[0], with_parts.among(work.place, len(work.book.origins))
    elif work.study.ranges.methods:
        reason = f"There is no net range, as no simulated range of this book was drawn around {methods[0]}."
        findings.warn(name, reason, rank=Rank.UNUSED_SETTING)
    _warn_of_thin_layers(work, float(ceded_payments[methods[0]].sum()), findings)
    return ceded_range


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


def _cede(
    work: SegmentAnalysis, gross: dict[str, Floats], draws: Floats | None
) -> tuple[dict[str, Floats], Floats | None]:
    """The ceded part of each method's payments, and of the outcomes of the first one's range."""
    segment = work.segment
    programmes = [treaties_of(work.study.reinsurance, segment.name, origin) for origin in segment.grid.origins]
    shares = np.array([proportional_share(treaties) for treaties in programmes])[:, None]
    payments = {method: amounts * shares for method, amounts in gross.items()}
    ceded_draws = None if draws is None else draws * shares
    has_layer = [any(treaty.retention is not None for treaty in treaties) for treaties in programmes]
    if not any(has_layer):
        return payments, ceded_draws
    stream = work.stream("reinsurance")
    for origin, futures in enumerate(simulate_futures(segment, stream.generator())):
        for place, method in enumerate(gross if has_layer[origin] else ()):
            cession = Cession(futures, programmes[origin], gross[method][origin])
            payments[method][origin] = cession.by_age
            if place == 0 and draws is not None and ceded_draws is not None:
                ceded_draws[origin] = cession.draws(draws[origin], stream.split(origin).generator())
    return payments, ceded_draws


def _net_cash_flows(work: SegmentAnalysis, method: str, ceded_payments: Floats) -> pl.DataFrame:
    gross = cash_flows(work, method).frame().rename({"amount": "gross", "discounted": "gross_discounted"})
    recovered = (
        cash_flows(work, method, ceded_payments)
        .frame()
        .select("period_end", ceded="amount", ceded_discounted="discounted")
    )
    both = gross.join(recovered, on="period_end", how="left", maintain_order="left").fill_null(0.0)
    return both.select(
        "method",
        "period_end",
        "gross",
        "ceded",
        net=pl.col("gross") - pl.col("ceded"),
        net_discounted=pl.col("gross_discounted") - pl.col("ceded_discounted"),
    )


def _warn_of_thin_layers(work: SegmentAnalysis, ceded_reserve: float, findings: Findings) -> None:
    """The simulated claims are like those seen, so a layer that few have reached may be far dearer than it looks."""
    segment = work.segment
    treaties = [treaty for treaty in work.study.reinsurance if segment.name in (treaty.segments or [segment.name])]
    for place, treaty in enumerate(treaties):
        if treaty.retention is None:
            continue
        n_above = 0
        for block in segment.blocks or ():
            largest = np.maximum(block.paid[:, -1], block.losses("incurred")[:, -1])
            before = [
                other
                for other in treaties[:place]
                if not other.origins or set(other.origins) & set(treaty.origins or other.origins)
            ]
            n_above += int((largest - ceded(largest, before) > treaty.retention).sum())
        if n_above < _FEWEST_PIERCING:
            findings.query(
                segment.name,
                "Few claims have passed a treaty's retention ({}). The ceded reserve rests on claims like those "
                "seen, so "
                "it is uncertain and more likely too low.",
                f"{n_above} above {treaty.retention:,.0f}",
                effect=ceded_reserve,
            )
            return
