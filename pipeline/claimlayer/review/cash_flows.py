"""When the reserve is paid, what that is worth today, and the triangle completed."""

from __future__ import annotations

import numpy as np

from claimlayer.methods.registry import CHAIN_LADDER
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.arrays import Floats
from claimlayer.numerics.frames import Rows, by_cell
from claimlayer.ranges.distribution import Distribution
from claimlayer.review.output_tables import places_of
from claimlayer.study.report_section import ReportSection

_ROUNDING = 1e-13  # of the losses to date: an amount that arithmetic alone can leave behind


def cash_flows(work: SegmentAnalysis, method: str, schedule: Floats | None = None) -> Rows:
    """A method's reserve by the period in which it is paid, and discounted.

    Payments fall in the middle of their period. Period 0 is the rest of a short last period, where there is one.
    `schedule` is origins x periods, for some part of the reserve.
    """
    grid, amounts = work.segment.grid, (work.schedule(method) if schedule is None else schedule).sum(axis=0)
    months_to_end = grid.short_months + grid.calendar.development_months * np.arange(len(amounts))
    months_to_start = np.concatenate([[0], months_to_end[:-1]])
    years = (months_to_start + months_to_end) / 24
    columns = {
        "method": method,
        "period_end": np.array([grid.period_end(ahead) for ahead in range(len(amounts))], "M8[D]"),
        "amount": amounts,
        "discounted": amounts * work.segment.shared(_discount_factors(work.study.report, years)),
    }
    is_paid = np.abs(amounts) > _ROUNDING * np.abs(work.triangle.latest).sum(axis=0)
    period = work.segment.shared(np.arange(len(amounts)))
    first_period = 0 if grid.short_months else 1
    last_period = (period * is_paid).max(axis=0, initial=1)
    return Rows.where((period >= first_period) & (period <= last_period), columns)


def _discount_factors(report: ReportSection, years: Floats) -> Floats:
    """A curve gives yearly spot rates by term in years. They are interpolated, and flat beyond its ends."""
    curve = report.discount if isinstance(report.discount, dict) else {0.0: report.discount}
    return np.asarray((1 + np.interp(years, *np.transpose(sorted(curve.items())))) ** -years)


def risk_margin(report: ReportSection, distribution: Distribution, discount_factor: Floats | float) -> Rows:
    """The total's percentile less its mean, discounted as the first estimate is."""
    mean, value = distribution.moments()[0][-1:], distribution.percentiles((report.risk_margin,))[0, -1:]
    margin = value - mean
    return Rows(
        {
            "percentile": np.array([report.risk_margin]),
            "mean": mean,
            "at_percentile": value,
            "margin": margin,
            "discounted": margin * discount_factor,
        }
    )


def completed(work: SegmentAnalysis, method: str) -> Rows:
    """Losses to date in every cell, seen or projected. `weight` is that of the link ratio which ends there."""
    work = work.view_of(method)
    triangle, grid = work.triangle, work.segment.grid
    point = work.point(method)
    projected = (point.latest[:, None] + point.future[:, :-1].cumsum(axis=1))[..., 0]
    columns = {
        "method": method,
        **places_of(grid),
        "losses": by_cell(np.where(triangle.future, projected, triangle.cumulative)),
        "is_projected": by_cell(triangle.future),
        "weight": by_cell(np.insert(work.ladder.weights, 0, 0.0, axis=1)),
    }
    return Rows(columns)


def factors(work: SegmentAnalysis) -> Rows:
    """The chain ladder's link from each age; the last is the tail."""
    ladder = work.ladder
    is_given = [source != average for source, average in zip(ladder.sources, ladder.averages, strict=False)]
    return Rows({"age": work.segment.grid.ages, "link": work.ladder.factors, "is_given": [*is_given, True]})


def part_origin(work: SegmentAnalysis) -> Rows:
    """By age, the share of the chain ladder's whole last origin that is on accidents up to the valuation date."""
    grid = work.segment.grid
    first = int(grid.reached[-1]) - 1
    shares = work.on_triangle(CHAIN_LADDER).shares[first:-1, ..., 0]
    return Rows({"origin": grid.origins[-1], "age": grid.ages[first:], "earned_share": shares})
