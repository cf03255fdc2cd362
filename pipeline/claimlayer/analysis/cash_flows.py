"""When the reserve is paid, what that is worth today, and the triangle completed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from claimlayer.analysis.registry import CHAIN_LADDER
from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.arrays import Floats, ratio
from claimlayer.resampling.distribution import Distribution
from claimlayer.study.model_section import ModelSection
from claimlayer.study.report_section import ReportSection
from claimlayer.triangles.chain_ladder import ChainLadderMethod
from claimlayer.triangles.ladder import Ladder
from claimlayer.triangles.triangle import Triangle
from claimlayer.triangles.unpaid import Unpaid

_ROUNDING = 1e-13  # of the losses to date: an amount that arithmetic alone can leave behind


def paid_pattern(work: SegmentAnalysis, method: str) -> Unpaid:
    """The chain ladder on paid losses, which times the payments of a reserve on the incurred basis.

    Payments go on after the last age until they reach the ultimate. Their tail is therefore that which takes the
    oldest origins from their paid losses to the method's ultimates.
    """
    triangle = work.once("paid triangle", lambda: Triangle(replace(work.segment, basis="paid")))
    point = work.fit(method).point
    is_oldest = triangle.latest_age == triangle.latest_age.max()
    ultimate = (point.latest[:, 0] + point.future.sum(axis=(1, 2)))[is_oldest].sum()
    tail = max(float(ratio(ultimate, triangle.latest[is_oldest].sum(), 1.0)), 1.0)
    return Unpaid(ChainLadderMethod(Ladder(triangle, ModelSection(tail=tail))))


def timing_of(paid: Unpaid) -> Floats:
    """Origins x (ages + 1): the share of each origin's reserve that is paid in each cell.

    An origin whose payments the links cannot develop, as it has none yet, follows the pattern from its age on. One
    with no pattern left pays at once.
    """
    triangle, ladder = paid.triangle, paid.ladder
    developed = np.tile(ladder.developed(ladder.factors[:, None]).T, (triangle.grid.n_origins, 1))
    developed[-1] *= paid.shares[:, 0]
    pattern = np.diff(developed, prepend=0.0) * triangle.future_and_tail
    projected = paid.point.future[:, :, 0] * ladder.has_begun[triangle.latest_age, None]
    timing = triangle.next_cell
    for amounts in (pattern.clip(min=0), projected.clip(min=0)):
        timing = ratio(amounts, amounts.sum(axis=1, keepdims=True), timing)
    return timing


def cash_flows(work: SegmentAnalysis, method: str) -> pl.DataFrame:
    """A method's reserve by the period in which it is paid, and discounted.

    Payments fall in the middle of their period, and a tail in the period after the last age. Period 0 is the rest of a
    short last period, where there is one.
    """
    work = work.view_of(method)
    grid, future = work.segment.grid, work.fit(method).point.future[:, :, 0]
    if work.segment.basis == "incurred":
        future = work.reserve(method)[:, None] * timing_of(paid_pattern(work, method))
    amounts = work.triangle.by_period(future)
    months_to_end = grid.short_months + grid.calendar.development_months * np.arange(len(amounts))
    months_to_start = np.concatenate([[0], months_to_end[:-1]])
    years = (months_to_start + months_to_end) / 24
    table = pl.DataFrame(
        {
            "method": method,
            "period_end": [grid.period_end(ahead) for ahead in range(len(amounts))],
            "amount": amounts,
            "discounted": amounts * _discount_factors(work.study.report, years),
        }
    )
    is_paid = np.abs(amounts) > _ROUNDING * np.abs(work.triangle.latest).sum()
    first_period = 0 if grid.short_months else 1
    last_period = int(np.flatnonzero(is_paid).max(initial=1))
    return table[first_period : last_period + 1]


def _discount_factors(report: ReportSection, years: Floats) -> Floats:
    """A curve gives yearly spot rates by term in years. They are interpolated, and flat beyond its ends."""
    curve = report.discount if isinstance(report.discount, dict) else {0.0: report.discount}
    return np.asarray((1 + np.interp(years, *np.transpose(sorted(curve.items())))) ** -years)


def risk_margin(report: ReportSection, distribution: Distribution, discount_factor: float) -> pl.DataFrame:
    """The total's percentile less its mean, discounted as the first estimate is."""
    mean, value = distribution.moments()[0][-1], distribution.percentiles((report.risk_margin,))[0, -1]
    margin = value - mean
    return pl.DataFrame(
        {
            "percentile": report.risk_margin,
            "mean": mean,
            "at_percentile": value,
            "margin": margin,
            "discounted": margin * discount_factor,
        }
    )


def completed(work: SegmentAnalysis, method: str) -> pl.DataFrame:
    """Losses to date in every cell, seen or projected. `weight` is that of the link ratio which ends there."""
    work = work.view_of(method)
    triangle, grid = work.triangle, work.segment.grid
    point = work.fit(method).point
    projected = point.latest + point.future[:, :-1, 0].cumsum(axis=1)
    columns = {
        "method": method,
        "origin": np.repeat(grid.origins, grid.n_ages),
        "age": grid.ages * grid.n_origins,
        "losses": np.where(triangle.future, projected, triangle.cumulative).ravel(),
        "is_projected": triangle.future.ravel(),
        "weight": np.pad(work.ladder.weights, ((0, 0), (1, 0))).ravel(),
    }
    return pl.DataFrame(columns).fill_nan(None)


def factors(work: SegmentAnalysis) -> pl.DataFrame:
    """The chain ladder's link from each age; the last is the tail."""
    ages, model = work.segment.grid.ages, work.study.model
    is_given = [age in model.factors for age in ages[1:]]
    return pl.DataFrame({"age": ages, "link": work.ladder.factors, "is_given": [*is_given, True]})


def part_origin(work: SegmentAnalysis) -> pl.DataFrame:
    """By age, the share of the chain ladder's whole last origin that is on accidents up to the valuation date."""
    grid = work.segment.grid
    shares = work.fit(CHAIN_LADDER).on_triangle().shares[:-1, 0]
    table = pl.DataFrame({"origin": grid.origins[-1], "age": grid.ages, "earned_share": shares})
    return table.slice(int(grid.reached[-1]) - 1)
