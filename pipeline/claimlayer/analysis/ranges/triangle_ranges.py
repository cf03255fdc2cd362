"""The ranges that need only a triangle: residual bootstraps, and their analytic cross-checks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from claimlayer.analysis.cash_flows import paid_pattern, timing_of
from claimlayer.analysis.ranges.residual_checks import residual_tables, unreasonable
from claimlayer.analysis.segment_analysis import SegmentAnalysis
from claimlayer.arrays import Floats, ratio
from claimlayer.resampling.analytic import Analytic
from claimlayer.resampling.distribution import Distribution, with_total
from claimlayer.resampling.residual_bootstrap import ResidualTask, residual_draws
from claimlayer.resampling.streams import Stream
from claimlayer.study.ranges_section import OdpSection
from claimlayer.triangles.increment_glm import Glm
from claimlayer.triangles.mack import Mack
from claimlayer.triangles.odp import OdpBootstrap
from claimlayer.triangles.residuals import Residuals
from claimlayer.triangles.unpaid import Unpaid


def bootstrap_of(unpaid: Unpaid, options: OdpSection) -> OdpBootstrap:
    """A GLM has residuals of its own. Every other method is applied to the chain ladder's resampled triangles."""
    method, model = unpaid.method, unpaid.ladder.model
    exposure = unpaid.triangle.exposure(model)
    if isinstance(method, Glm):
        return OdpBootstrap(
            Residuals.of_glm(method, options), unpaid, exposure ** (1 - model.glm.power), model.glm.power, method.shift
        )
    return OdpBootstrap(Residuals.of_ladder(unpaid.ladder, options), unpaid, exposure)


def rest_variances(work: SegmentAnalysis) -> Floats:
    """By origin: the variance of the rest of a short last period, for the ranges that do not resample it.

    It is what the residual bootstrap would give: the process variance of that rest, and the variance of the increment
    that it is scaled from.
    """
    triangle = work.triangle
    if not triangle.grid.short_months:
        return np.zeros(triangle.grid.n_origins)
    origins = np.arange(triangle.grid.n_origins)
    rest = (
        work.fit("chain_ladder").point.future[origins, triangle.latest_age, 0]
        * work.horizon[origins, triangle.latest_age]
    )
    scale = Residuals.of_ladder(work.ladder, OdpSection()).scale * triangle.exposure(work.study.model)
    return np.asarray(scale * np.abs(rest) * (1 + triangle.rest_shares))


def _with_rest(work: SegmentAnalysis, errors: Floats) -> Floats:
    return np.asarray(np.hypot(errors, np.sqrt(with_total(rest_variances(work)))))


def odp(work: SegmentAnalysis, *, method: str) -> Distribution:
    ranges = work.study.ranges
    bootstrap = bootstrap_of(work.unpaid(method), ranges.odp)
    residuals, name = bootstrap.residuals, "odp" if ranges.odp.common_draws else f"odp {method}"
    found = residual_tables(residuals)
    picks = (
        Stream(ranges.seed).split(name)
        if ranges.dependence.method == "synchronised"
        else work.stream(name).split("picks")
    )
    task = ResidualTask(bootstrap, picks, work.stream(name), work.horizon)
    if ranges.odp.cash_flows and work.segment.basis == "incurred":
        paid = paid_pattern(work, method)
        task = replace(task, paid=bootstrap_of(paid, ranges.odp), paid_timing=timing_of(paid))
    effort = residuals.parameters if method == "glm" else 1
    draws, flows, degenerate = residual_draws(
        task, work.runner, "Resampling residuals", ranges.replicates, effort=effort
    )
    cells = tuple(np.flatnonzero(residuals.cells)[residuals.in_pool].tolist())
    found |= {} if flows is None else {"cash_flow_ranges": _flow_ranges(work, flows)}
    distribution = Distribution(
        draws + work.case_reserve[:, None],
        work.reserve(method),
        degenerate,
        residuals.warnings,
        tables=found,
        residual_cells=cells,
        redrawn=ranges.odp.degenerate == "redraw",
    )
    if degenerate and distribution.redrawn:
        distribution.warnings.append(
            f"{degenerate:,} degenerate replicates were drawn again, so the range leaves out triangles like them."
        )
    distribution.warnings.extend(unreasonable(distribution))
    return distribution


def _flow_ranges(work: SegmentAnalysis, flows: Floats) -> pl.DataFrame:
    mean, sd, (low, high) = flows.mean(axis=1), flows.std(axis=1, ddof=1), np.percentile(flows, (5, 95), axis=1)
    ends = [work.segment.grid.period_end(ahead) for ahead in range(len(flows))]
    table = pl.DataFrame(
        {"period_end": ends, "mean": mean, "sd": sd, "cv": ratio(sd, np.abs(mean), np.nan), "p5": low, "p95": high}
    )
    return table.filter(np.count_nonzero(flows, axis=1) > 0).fill_nan(None)


def odp_analytic(work: SegmentAnalysis) -> Distribution:
    unpaid = work.unpaid("glm")
    glm = Glm(work.triangle, work.study.model)
    errors = glm.prediction_errors(Residuals.of_glm(glm, OdpSection()).scale, work.horizon, unpaid.shares[:, 0])
    return Analytic.of(work.reserve("glm"), _with_rest(work, errors), glm.warnings)


def mack(work: SegmentAnalysis, *, one_year: bool) -> Distribution:
    model = Mack(work.ladder)
    errors = model.one_year_errors(work.horizon) if one_year else model.errors(work.horizon)
    return Analytic.of(work.reserve("chain_ladder"), _with_rest(work, errors), model.warnings)
