"""The ranges that need only a triangle: residual bootstraps, and their analytic cross-checks."""

from __future__ import annotations

import numpy as np
import polars as pl

from claimlayer.methods.projection import within
from claimlayer.methods.registry import CHAIN_LADDER
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.methods.triangles.increment_glm import IncrementGlm
from claimlayer.methods.triangles.residuals import Residuals
from claimlayer.methods.triangles.timing import timing_of
from claimlayer.numerics.arrays import Floats, ratio
from claimlayer.numerics.frames import Rows
from claimlayer.ranges.analytic import Analytic
from claimlayer.ranges.distribution import Distribution, with_total
from claimlayer.ranges.mack import Mack
from claimlayer.ranges.odp import OdpBootstrap
from claimlayer.ranges.residual_bootstrap import PaidTiming, ResidualTask, residual_draws
from claimlayer.ranges.residual_checks import residual_tables, unreasonable
from claimlayer.runtime.streams import Stream
from claimlayer.study.ranges_section import OdpSection


def odp(work: SegmentAnalysis, *, method: str) -> Distribution:
    """The residual bootstrap of a triangle method, with its diagnostics."""
    ranges = work.study.ranges
    bootstrap = OdpBootstrap.of(work.on_triangle(method), ranges.odp)
    residuals = bootstrap.residuals
    tables = residual_tables(residuals)
    draws = residual_draws(_task(work, method, bootstrap), work.runner, "Resampling residuals", ranges.replicates)
    if draws.cash_flows is not None:
        tables["cash_flow_ranges"] = _cash_flow_ranges(work, draws.cash_flows)
    if draws.cells is not None:
        tables["cell_ranges"] = _cell_ranges(work, draws.cells, ranges.replicates)
    distribution = Distribution(
        draws.development + work.case_reserve[:, None],
        work.reserve(method),
        draws.degenerate,
        residuals.warnings(),
        tables=tables,
        residual_cells=tuple(np.flatnonzero(residuals.cells)[residuals.in_pool].tolist()),
        redrawn=ranges.odp.degenerate == "redraw",
    )
    if draws.degenerate and distribution.redrawn:
        distribution.warnings.append(
            f"{draws.degenerate:,} degenerate replicates were drawn again, so the range leaves out triangles like them."
        )
    distribution.warnings.extend(unreasonable(distribution))
    return distribution


def _task(work: SegmentAnalysis, method: str, bootstrap: OdpBootstrap) -> ResidualTask:
    """Methods share their random numbers under odp.common_draws, and synchronised segments their residuals' places."""
    ranges = work.study.ranges
    name = "odp" if ranges.odp.common_draws else f"odp {method}"
    if ranges.dependence.method == "synchronised":
        picks = Stream(ranges.seed).split(name)
    else:
        picks = work.stream(name).split("picks")
    paid_timing = None
    if ranges.odp.cash_flows and work.segment.basis == "incurred":
        paid = work.paid_pattern(method)
        paid_timing = PaidTiming(OdpBootstrap.of(paid, ranges.odp), timing_of(paid))
    return ResidualTask(bootstrap, picks, work.stream(name), work.horizon, paid_timing)


def _cash_flow_ranges(work: SegmentAnalysis, flows: Floats) -> pl.DataFrame:
    """Summarise future periods x replicates of payments, for the periods in which any is made."""
    mean, sd = flows.mean(axis=1), flows.std(axis=1, ddof=1)
    low, high = np.percentile(flows, (5, 95), axis=1)
    ends = [work.segment.grid.period_end(ahead) for ahead in range(len(flows))]
    table = pl.DataFrame(
        {"period_end": ends, "mean": mean, "sd": sd, "cv": ratio(sd, np.abs(mean), np.nan), "p5": low, "p95": high}
    )
    return table.filter(np.count_nonzero(flows, axis=1) > 0).fill_nan(None)


def _cell_ranges(work: SegmentAnalysis, sums: Floats, count: int) -> pl.DataFrame:
    """Each future increment's mean and spread, from the sum of its draws and of their squares. The tail has no age."""
    grid, mean = work.segment.grid, sums[0] / count
    sd = np.sqrt((sums[1] - count * mean**2).clip(min=0) / (count - 1))
    origin, age = np.nonzero(sums[1])
    ages: list[int | None] = [*grid.ages, None]
    figures = {"mean": mean, "sd": sd, "cv": ratio(sd, np.abs(mean), np.nan)}
    places = {"origin": np.array(grid.origins)[origin], "age": pl.Series([ages[at] for at in age], dtype=pl.Int64)}
    return pl.DataFrame(places | {name: values[origin, age] for name, values in figures.items()}).fill_nan(None)


def odp_analytic(work: SegmentAnalysis) -> Distribution:
    """The triangle GLM's prediction error by the delta method, which its bootstrap should come close to."""
    unpaid = work.on_triangle("glm")
    glm = IncrementGlm(unpaid.ladder)
    errors = glm.prediction_errors(work.horizon, unpaid.shares[:, 0])
    return Analytic.of(work.reserve("glm"), _with_rest(work, errors), glm.warnings())


def mack(work: SegmentAnalysis, *, one_year: bool, method: str = CHAIN_LADDER) -> Distribution:
    """Mack's prediction error of the chain ladder, or Merz and Wuthrich's for the next year's move in it."""
    model = Mack(work.ladder)
    errors = model.one_year_errors(work.horizon) if one_year else model.errors(work.horizon)
    warnings = model.warnings()
    if not errors.any() and within(work.point(method).future, work.horizon).any():
        warnings.append("the range has no width, as the ratios of the links ahead never vary. There may be too few.")
    distribution = Analytic.of(work.reserve(method), _with_rest(work, errors), warnings)
    if not one_year:
        process, parameter = model.error_variances(work.horizon)
        parts = {
            "process": _with_rest(work, np.sqrt(process)),
            "parameter": np.sqrt(parameter),
            "sd": distribution.errors,
        }
        distribution.tables["mack_parts"] = Rows({"origin": [*work.segment.grid.origins, "total"]} | parts)
    return distribution


def rest_variances(work: SegmentAnalysis) -> Floats:
    """By origin: the variance of the rest of a short last period, for the ranges that do not resample it.

    It is what the residual bootstrap would give: the process variance of that rest, and the variance of the increment
    that it is scaled from.
    """
    triangle = work.triangle
    if not triangle.grid.short_months:
        return np.zeros(triangle.grid.n_origins)
    latest_cells = np.arange(triangle.grid.n_origins), triangle.latest_age
    rest = work.fit(CHAIN_LADDER).point.future[:, :, 0][latest_cells] * work.horizon[latest_cells]
    scale = Residuals.of_ladder(work.ladder, OdpSection()).scale * triangle.exposure(work.study.model)
    return np.asarray(scale * np.abs(rest) * (1 + triangle.rest_shares))


def _with_rest(work: SegmentAnalysis, errors: Floats) -> Floats:
    return np.asarray(np.hypot(errors, np.sqrt(with_total(rest_variances(work)))))
