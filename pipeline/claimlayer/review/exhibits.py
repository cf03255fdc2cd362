"""The tables that an actuary expects in any review: the summary, the triangles and the development factors."""

from __future__ import annotations

import numpy as np
import polars as pl

from claimlayer.book.book import BookData
from claimlayer.book.links import average_weights, link_sums
from claimlayer.book.segment import ALL, Segment, latest_of
from claimlayer.errors import InputError
from claimlayer.methods.protocol import EXPOSURE
from claimlayer.methods.registry import METHODS
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.methods.triangles.chain_ladder import ChainLadderMethod
from claimlayer.methods.triangles.ladder import Ladder, usable_pairs, without_extremes
from claimlayer.methods.triangles.pools import credibility_rows
from claimlayer.methods.triangles.tail_curves import CURVES
from claimlayer.methods.triangles.triangle import Triangle
from claimlayer.methods.triangles.typed_links import link_names
from claimlayer.methods.triangles.unpaid import Unpaid
from claimlayer.numerics.arrays import Floats, with_columns, with_row
from claimlayer.numerics.frames import Rows, by_cell
from claimlayer.review.outcome import Findings
from claimlayer.review.output_tables import TOTAL, places_of
from claimlayer.study.model_section import ModelSection

_WINDOWS = [ModelSection(latest_origins=size) for size in (None, 5, 3)]
_FEWEST_LINKS_FOR_CURVES = 3
_PLOTTED_YEARS = 5  # of a curve, beyond the last age


def has_only_incurred(book: BookData) -> bool:
    """Whether incurred losses stand in for paid, which the data lacks."""
    return bool(book.study.losses.incurred and not book.study.losses.paid)


def earned_premium(segment: Segment) -> Floats:
    """By origin, for the accidents that are reserved for; NaN where there is none."""
    if segment.premium is None:
        return np.full(segment.grid.n_origins, np.nan)
    return np.append(segment.premium[:-1], segment.premium[-1] * segment.earned)


def headline_method(estimates: pl.DataFrame) -> str | None:
    """The first method with a figure for the whole book."""
    return next(iter(estimates.filter(segment=ALL)["method"]), None)


def summary(book: BookData, estimates: pl.DataFrame) -> pl.DataFrame:
    """The headline's figures by segment and origin. If no method has every segment, each has its own first."""
    facts = _premium_and_incurred(book)
    method = headline_method(estimates)
    headline = estimates.filter(pl.col("method") == (method or pl.col("method").first().over("segment")))
    table = facts.join(headline, on=["segment", "origin"], maintain_order="left").select(
        "segment",
        "origin",
        "premium",
        paid="latest",
        case_reserve=pl.col("incurred") - pl.col("latest"),
        incurred="incurred",
        ibnr=pl.col("ultimate") - pl.col("incurred"),
        reserve="reserve",
        ultimate="ultimate",
        loss_ratio=pl.when(pl.col("premium") > 0).then(pl.col("ultimate") / pl.col("premium")),
    )
    if has_only_incurred(book):
        return table.with_columns(pl.lit(None, pl.Float64).alias(name) for name in ("paid", "case_reserve", "reserve"))
    return table


def _premium_and_incurred(book: BookData) -> pl.DataFrame:
    """By segment and origin, with the totals of both. A figure that the data lacks is null, and so is its total."""
    premium, incurred = np.zeros((2, len(book.segments), len(book.origins)))
    for number, segment in enumerate(book.segments):
        place = book.grid.origins_of(segment.grid)
        if segment.premium is None:
            premium[number] = np.nan
        else:
            earned = earned_premium(segment)
            has_no_business = np.isnan(earned) & ~np.nan_to_num(segment.paid).any(axis=1)
            premium[number, place] = np.where(has_no_business, 0.0, earned)
        if segment.incurred is None:
            incurred[number] = np.nan
        else:
            incurred[number, place] = latest_of(segment.incurred)

    names, origins = book.segment_names, [*book.origins, TOTAL]
    if len(names) > 1:
        names.append(ALL)

    def with_totals(figures: Floats) -> Floats:
        if len(figures) > 1:
            figures = np.vstack([figures, figures.sum(axis=0)])
        return np.column_stack([figures, figures.sum(axis=1)]).ravel()

    labels = {"segment": np.repeat(names, len(origins)), "origin": origins * len(names)}
    return pl.DataFrame(labels | {"premium": with_totals(premium), "incurred": with_totals(incurred)}).fill_nan(None)


def add_exhibits(work: SegmentAnalysis, methods: list[str], findings: Findings) -> None:
    """Add a segment's triangles, and the development of its paid losses, incurred losses and claims."""
    segment, name = work.as_read, work.segment.names
    findings.add(name, "triangles", _triangles(segment, has_paid=not has_only_incurred(work.book)))
    bases = [segment.basis]
    if segment.incurred is not None and not has_only_incurred(work.book):
        bases = ["paid", "incurred"]
    for basis in bases:
        try:
            tables = _development(basis, work.judged_on(basis).ladder)
        except InputError:  # its settings cannot be applied, as each method that takes them has said
            continue
        for table_name, table in tables:
            findings.add(name, table_name, table)
    for method in methods:
        if METHODS[method].ultimate_in_workbook and METHODS[method].honours >= EXPOSURE:
            findings.add(name, "priors", _priors(work, method))
    if segment.counts is not None:
        counts = Segment(
            segment.name, segment.grid, "paid", segment.counts.reported, stacked_names=segment.stacked_names
        )
        for table_name, table in _development("reported_count", Ladder(Triangle(counts)), has_tail=False):
            findings.add(name, table_name, table)


def _priors(work: SegmentAnalysis, method: str) -> Rows:
    """What a method that expects losses from premium works from.

    There are no rows where its usual formula does not hold: with an annualised diagonal, or ages before any losses.
    """
    unpaid = work.on_triangle(method)
    ladder, model, grid = unpaid.ladder, unpaid.ladder.model, work.segment.grid
    given = model.loss_ratio if "model.loss_ratio" in METHODS[method].honours else None
    if isinstance(given, dict):
        loss_ratios = [given.get(origin) for origin in grid.origins]
    else:
        loss_ratios = [given] * grid.n_origins
    premium = ladder.premium(needed=False)
    columns = {
        "method": method,
        "origin": grid.origins,
        "premium": premium,
        "loss_ratio": np.array(loss_ratios, float),
        "earned_share": with_row(np.ones_like(premium[1:]), unpaid.shares[-1, ..., 0]),
        "iterations": np.int32(model.iterations),
        "decay": model.decay,
        "trend_a_period": (1 + model.loss_trend) ** (grid.calendar.origin_months / 12),
    }
    is_usual = ladder.has_begun.all(axis=0) & (ladder.triangle.latest_age >= 0).all(axis=0) & (not grid.short_months)
    if model.pool and "model.decay" in METHODS[method].honours:  # Cape Cod's loss ratio is then not its own alone
        is_usual = np.False_
    return Rows.where(np.broadcast_to(is_usual, premium.shape), columns)


def _triangles(segment: Segment, *, has_paid: bool) -> Rows:
    """A row for each observed cell, with a column for each measure and each ratio of them."""
    measures = {name: segment.measure(name) for name in Segment.MEASURES}
    if not has_paid:
        measures |= dict.fromkeys(("paid", "case_reserve", "paid_to_incurred", "average_case_reserve", "average_paid"))
    columns = {name: None if cells is None else by_cell(cells) for name, cells in measures.items()}
    is_observed = ~np.isnan(segment.paid) | ~np.isnan(segment.recorded_losses)
    return Rows.where(by_cell(is_observed), places_of(segment.grid) | columns)


def _development(measure: str, ladder: Ladder, *, has_tail: bool = True) -> list[tuple[str, Rows]]:
    """The link ratios, the averages beside the links that were selected, and the curves through those."""
    triangle, grid = ladder.triangle, ladder.triangle.grid
    names = np.array(link_names(grid.ages))
    ratios = {
        "measure": measure,
        **places_of(grid),
        "losses": by_cell(triangle.cumulative),
        "ages": np.tile(names, grid.n_origins),
        "link": by_cell(with_columns(triangle.link_ratios, np.nan)),
        "weight": by_cell(with_columns(np.where(triangle.pairs, ladder.weights, np.nan), np.nan)),
    }
    averages = _usual_averages(triangle)
    selected = {
        "selected": ladder.factors,
        "source": np.array(ladder.sources),
        "to_ultimate": ladder.factors[::-1].cumprod(axis=0)[::-1],
        "earned_share": Unpaid(ChainLadderMethod(ladder)).shares[:-1, ..., 0],
    }
    places = {"measure": measure, "ages": names, "age": np.array(grid.ages)}
    tables = [
        ("link_ratios", Rows.where(by_cell(triangle.observed), ratios)),
        ("link_averages", Rows(places | averages | selected)),
    ]
    if ladder.credibility:
        tables.append(("link_credibility", credibility_rows(ladder, {"measure": measure})))
    if has_tail and grid.n_ages > _FEWEST_LINKS_FOR_CURVES and (curves := _tail_curves(measure, ladder)):
        tables += [("tail_curves", curve) for curve in curves]
    return tables


def _usual_averages(triangle: Triangle) -> dict[str, Floats]:
    """Each of the usual averages, by link. It is blank for a link that has no ratio, and for the tail."""
    everything, latest_5, latest_3 = (usable_pairs(triangle, window) for window in _WINDOWS)
    kinds_and_ratios = {
        "simple_all": ("simple", everything),
        "simple_5": ("simple", latest_5),
        "simple_3": ("simple", latest_3),
        "simple_ex_high_low": ("simple", without_extremes(triangle.link_ratios, everything, 1, 1)),
        "volume_all": ("volume", everything),
        "volume_5": ("volume", latest_5),
        "volume_3": ("volume", latest_3),
    }
    losses = triangle.as_replicate[..., 0]
    has_no_ratio = np.isnan(triangle.link_ratios).all(axis=0)
    averages = {}
    for name, (kind, is_used) in kinds_and_ratios.items():
        links = link_sums(losses, average_weights(losses, is_used, kind)).links
        averages[name] = with_row(np.where(has_no_ratio, np.nan, links), np.nan)
    return averages


def _tail_curves(measure: str, ladder: Ladder) -> list[Rows]:
    """Each curve that decays: its link from each age, and the tail that it gives after the last age."""
    grid, curves = ladder.triangle.grid, []
    step = grid.calendar.development_months
    for name in CURVES:
        curve = ladder.curve(name)
        if curve.decays.any():
            links = np.concatenate([curve.within, curve.beyond[: _PLOTTED_YEARS * 12 // step]])[..., 0]
            ages = grid.ages[0] + step * np.arange(len(links))
            tail = np.broadcast_to(curve.tail[..., 0], links.shape)
            columns = {"measure": measure, "curve": name, "age": ages, "link": links, "tail_factor": tail}
            curves.append(Rows.where(np.broadcast_to(curve.decays[..., 0], links.shape), columns))
    return curves
