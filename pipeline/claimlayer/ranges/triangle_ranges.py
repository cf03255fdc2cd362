"""The ranges that need only a triangle: residual bootstraps, and their analytic cross-checks."""

from __future__ import annotations

import numpy as np
import polars as pl

from claimlayer.book.stacks import MixedStack, flagged, remarks
from claimlayer.errors import InputError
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
from claimlayer.ranges.residual_bootstrap import PaidTiming, ResidualDraws, ResidualTask, residual_draws
from claimlayer.ranges.residual_checks import residual_tables, unreasonable
from claimlayer.runtime.runner import Runner
from claimlayer.runtime.streams import Stream
from claimlayer.study.ranges_section import OdpSection

_LABEL = "Resampling residuals"
_LEAST_NUMBERS_FOR_A_THREAD = 300_000


def odp(work: SegmentAnalysis, *, method: str) -> Distribution:
    """The residual bootstrap of a triangle method, with its diagnostics."""
    ranges = work.study.ranges
    residuals, names = work.on_triangle(method).method.residuals(ranges.odp), work.segment.names
    tables = residual_tables(residuals)
    by_segment = _draws_of_each(work, method, residuals)
    first = by_segment[0]  # a study that asks for either of these tables is not stacked
    if first.cash_flows is not None:
        tables["cash_flow_ranges"] = _cash_flow_ranges(work, first.cash_flows)
    if first.cells is not None:
        tables["cell_ranges"] = _cell_ranges(work, first.cells, ranges.replicates)

    reserve = work.reserve(method)
    draws = np.stack([one.development for one in by_segment], axis=1).reshape(*reserve.shape, -1)
    draws += work.case_reserve[..., None]
    n_degenerate = np.reshape([one.degenerate for one in by_segment], reserve.shape[1:])
    is_drawn_from = np.zeros_like(residuals.cells)
    is_drawn_from[residuals.places] = residuals.in_pool
    distribution = Distribution(
        draws,
        reserve,
        n_degenerate,
        residuals.warnings(),
        tables=tables,
        residual_cells=frozenset(np.flatnonzero(is_drawn_from[at]).tobytes() for at, _ in flagged(names, True)),
        redrawn=ranges.odp.degenerate == "redraw",
        names=names,
    )
    redrawn = remarks(
        names,
        (n_degenerate > 0) & distribution.redrawn,
        lambda at: (
            f"{n_degenerate[at]:,} degenerate replicates were drawn again, so the range leaves out triangles like them."
        ),
    )
    distribution.warnings.extend([*redrawn, *unreasonable(distribution)])
    return distribution


def _draws_of_each(work: SegmentAnalysis, method: str, residuals: Residuals) -> list[ResidualDraws]:
    """Draw each segment's replicates, from its own random numbers.

    One triangle's replicates already fill the processor's cache, so a stack's triangles are drawn one by one. They
    go to threads if each has enough work; with less, threads only wait for the interpreter's lock.
    """
    replicates, members = work.study.ranges.replicates, work.members()
    if len(members) == 1:
        task = _task(work, method, OdpBootstrap(work.on_triangle(method), residuals))
        return [residual_draws(task, work.runner, _LABEL, replicates)]

    def draw(place: int) -> ResidualDraws:
        member, is_this_one = members[place], np.arange(len(members)) == place
        bootstrap = OdpBootstrap(member.on_triangle(method), residuals.of_member(place, member.triangle))
        try:
            return residual_draws(_task(member, method, bootstrap), Runner(1), _LABEL, replicates)
        except InputError:
            raise MixedStack(is_this_one, have_one_cause=False) from None

    is_little = replicates * work.horizon.size < _LEAST_NUMBERS_FOR_A_THREAD
    return list(work.runner.on_threads(draw, range(len(members)), most_jobs=1 if is_little else None))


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
    is_developing = within(work.point(method).future, work.horizon)[..., 0].any(axis=0)
    no_width = "the range has no width, as the ratios of the links ahead never vary. There may be too few."
    warnings += remarks(work.segment.names, is_developing & ~errors.any(axis=0), no_width)
    distribution = Analytic.of(work.reserve(method), _with_rest(work, errors), warnings, work.segment.names)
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
        return np.zeros_like(triangle.latest)
    cells = triangle.latest_cells
    rest = work.fit(CHAIN_LADDER).point.future[..., 0][cells] * work.horizon[cells[:2]]
    scale = Residuals.of_ladder(work.ladder, OdpSection()).scale * triangle.exposure(work.study.model)
    return np.asarray(scale * np.abs(rest) * (1 + triangle.rest_shares))


def _with_rest(work: SegmentAnalysis, errors: Floats) -> Floats:
    return np.asarray(np.hypot(errors, np.sqrt(with_total(rest_variances(work)))))
