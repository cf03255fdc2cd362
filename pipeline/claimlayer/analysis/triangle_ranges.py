"""The ranges that need only a triangle: residual bootstraps, and their analytic cross-checks."""

from __future__ import annotations

import numpy as np
import polars as pl

from claimlayer.analysis.residual_checks import residual_tables, unreasonable
from claimlayer.analysis.workbench import Workbench
from claimlayer.arrays import Floats, ratio
from claimlayer.resampling.analytic import Analytic
from claimlayer.resampling.case import SummedFit
from claimlayer.resampling.distribution import Distribution
from claimlayer.resampling.residual import ResidualTask, residual_draws
from claimlayer.resampling.streams import Stream
from claimlayer.study.ranges import OdpSection
from claimlayer.study.study import Study
from claimlayer.triangles.chain_ladder import ChainLadder
from claimlayer.triangles.glm import Glm
from claimlayer.triangles.mack import Mack
from claimlayer.triangles.odp import OdpBootstrap
from claimlayer.triangles.residuals import Residuals
from claimlayer.triangles.triangle import TriangleMethod


def _method(work: Workbench, name: str) -> TriangleMethod:
    fit = work.fit(name)
    assert isinstance(fit, SummedFit)
    return fit.method


def bootstrap_of(study: Study, method: TriangleMethod) -> OdpBootstrap:
    """A GLM has residuals of its own. Every other method is applied to the chain ladder's resampled triangles."""
    model, options = study.model, study.ranges.odp
    exposure = method.triangle.exposure(model)
    if isinstance(method, Glm):
        return OdpBootstrap(
            Residuals.of_glm(method, options), method, exposure ** (1 - model.glm.power), model.glm.power, method.shift
        )
    return OdpBootstrap(Residuals.of_ladder(ChainLadder(method.triangle, model), options), method, exposure)


def odp(work: Workbench, *, method: str) -> Distribution:
    ranges, bootstrap = work.study.ranges, bootstrap_of(work.study, _method(work, method))
    residuals, name = bootstrap.residuals, "odp" if ranges.odp.common_draws else f"odp {method}"
    found = residual_tables(residuals)
    picks = (
        Stream(ranges.seed).split(name)
        if ranges.dependence.method == "synchronised"
        else work.stream(name).split("picks")
    )
    paid = (
        bootstrap_of(work.study, work.paid_ladder)
        if ranges.odp.cash_flows and work.segment.basis == "incurred"
        else None
    )
    task = ResidualTask(bootstrap, picks, work.stream(name), work.horizon, paid)
    effort = residuals.parameters if method == "glm" else 1
    draws, flows, degenerate = residual_draws(
        task, work.runner, "Resampling residuals", ranges.replicates, effort=effort
    )
    cells = tuple(np.flatnonzero(residuals.cells)[residuals.in_pool].tolist())
    found |= {} if flows is None else {"cash_flow_ranges": _flow_ranges(work, flows)}
    distribution = Distribution(
        draws + work.case_reserve[:, None], work.reserve(method), degenerate, tables=found, residual_cells=cells
    )
    rules = [f"{degenerate:,} degenerate replicates were drawn again, which narrows the range."] * bool(
        degenerate and ranges.odp.degenerate == "redraw"
    )
    distribution.warnings.extend([*residuals.warnings, *rules, *unreasonable(distribution)])
    return distribution


def _flow_ranges(work: Workbench, flows: Floats) -> pl.DataFrame:
    mean, sd, (low, high) = flows.mean(axis=1), flows.std(axis=1, ddof=1), np.percentile(flows, (5, 95), axis=1)
    ends = [work.segment.grid.period_end(ahead + 1) for ahead in range(len(flows))]
    table = pl.DataFrame(
        {"period_end": ends, "mean": mean, "sd": sd, "cv": ratio(sd, np.abs(mean), np.nan), "p5": low, "p95": high}
    )
    return table.filter(np.count_nonzero(flows, axis=1) > 0).fill_nan(None)


def odp_analytic(work: Workbench) -> Distribution:
    glm = Glm(work.triangle, work.study.model)
    errors = glm.prediction_errors(Residuals.of_glm(glm, OdpSection()).scale, work.horizon)
    return Analytic.of(work.reserve("glm"), errors, glm.warnings)


def mack(work: Workbench, *, one_year: bool) -> Distribution:
    model = Mack(work.ladder)
    errors = model.one_year_errors(work.horizon) if one_year else model.errors(work.horizon)
    return Analytic.of(work.reserve("chain_ladder"), errors, model.warnings)
