"""When the reserve is paid, what that is worth today, and the triangle completed."""

from __future__ import annotations

import numpy as np
import polars as pl

from claimlayer.analysis.workbench import Workbench
from claimlayer.arrays import Floats, ratio
from claimlayer.resampling.distribution import Distribution
from claimlayer.study.report import ReportSection


def cash_flows(work: Workbench, method: str) -> pl.DataFrame:
    """Payments fall in the middle of their period. A tail is paid in the period after the last age."""
    triangle, grid = work.triangle, work.segment.grid
    future, rest_of_period = work.fit(method).point.future[:, :, 0], work.case_reserve.sum()
    if work.segment.basis == "incurred":
        paid = work.paid_ladder
        pattern = paid.project(paid.triangle.as_replicate).future[:, :, 0].clip(min=0)
        future, rest_of_period = (
            work.reserve(method)[:, None] * ratio(pattern, pattern.sum(axis=1, keepdims=True), triangle.next_cell),
            0.0,
        )
    amounts = np.concatenate([[rest_of_period], triangle.by_period(future)])
    ends = grid.short_months + grid.calendar.development_months * np.arange(len(amounts))
    years = (ends + np.concatenate([[0], ends[:-1]])) / 24
    table = pl.DataFrame(
        {
            "method": method,
            "period_end": [grid.period_end(ahead) for ahead in range(len(amounts))],
            "amount": amounts,
            "discounted": amounts * _discount_factors(work.study.report, years),
        }
    )
    return table[0 if grid.short_months else 1 : int(np.flatnonzero(amounts).max(initial=1)) + 1]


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


def completed(work: Workbench, method: str) -> pl.DataFrame:
    """Losses to date in every cell, seen or projected. `weight` is that of the link ratio which ends there."""
    triangle, grid = work.triangle, work.segment.grid
    projected = triangle.latest[:, None] + work.fit(method).point.future[:, :-1, 0].cumsum(axis=1)
    columns = {
        "method": method,
        "origin": np.repeat(grid.origins, grid.n_ages),
        "age": grid.ages * grid.n_origins,
        "losses": np.where(triangle.future, projected, triangle.cumulative).ravel(),
        "is_projected": triangle.future.ravel(),
        "weight": np.pad(work.ladder.weights, ((0, 0), (1, 0))).ravel(),
    }
    return pl.DataFrame(columns).fill_nan(None)


def factors(work: Workbench) -> pl.DataFrame:
    """The chain ladder's link from each age; the last is the tail."""
    ages, model = work.segment.grid.ages, work.study.model
    is_given = [age in model.factors for age in ages[1:]]
    return pl.DataFrame({"age": ages, "link": work.ladder.factors, "is_given": [*is_given, True]})
