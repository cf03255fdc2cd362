"""When the reserve is paid, what that is worth today, and the triangle completed."""

from __future__ import annotations

import numpy as np

from claimlayer.methods.registry import CHAIN_LADDER
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.arrays import Floats
from claimlayer.numerics.frames import Rows
from claimlayer.ranges.distribution import Distribution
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
    table = Rows(
        {
            "method": method,
            "period_end": np.array([grid.period_end(ahead) for ahead in range(len(amounts))], "M8[D]"),
            "amount": amounts,
            "discounted": amounts * _discount_factors(work.study.report, years),
        }
    )
    is_paid = np.abs(amounts) > _ROUNDING * np.abs(work.triangle.latest).sum()
    first_period = 0 if grid.short_months else 1
    last_period = int(np.flatnonzero(is_paid).max(initial=1))
    return table.sliced(slice(first_period, last_period + 1))


def _discount_factors(report: ReportSection, years: Floats) -> Floats:
    """A curve gives yearly spot rates by term in years. They are interpolated, and flat beyond its ends."""
    curve = report.discount if isinstance(report.discount, dict) else {0.0: report.discount}
    return np.asarray((1 + np.interp(years, *np.transpose(sorted(curve.items())))) ** -years)


def risk_margin(report: ReportSection, distribution: Distribution, discount_factor: float) -> Rows:
    """The total's percentile less its mean, discounted as the first estimate is."""
    mean, value = distribution.moments()[0][-1], distribution.percentiles((report.risk_margin,))[0, -1]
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
    projected = point.latest + point.future[:, :-1, 0].cumsum(axis=1)
    columns = {
        "method": method,
        "origin": np.repeat(grid.origins, grid.n_ages),
        "age": grid.ages * grid.n_origins,
        "losses": np.where(triangle.future, projected, triangle.cumulative).ravel(),
        "is_projected": triangle.future.ravel(),
        "weight": np.pad(work.ladder.weights, ((0, 0), (1, 0))).ravel(),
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
    shares = work.on_triangle(CHAIN_LADDER).shares[:-1, 0]
    table = Rows({"origin": grid.origins[-1], "age": grid.ages, "earned_share": shares})
    return table.sliced(slice(int(grid.reached[-1]) - 1, None))
