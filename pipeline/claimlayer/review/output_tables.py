"""Estimates and distributions as rows of the output tables, without their segment."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from claimlayer.methods.protocol import Fit, claim_ultimates
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.arrays import Floats, Ints, ratio
from claimlayer.numerics.frames import Rows, by_cell, repeated
from claimlayer.periods import Grid
from claimlayer.ranges.distribution import PERCENTILES, Distribution, with_total

TOTAL = "total"
_TEXT, _NUMBER = pl.String(), pl.Float64()
_BY_ORIGIN: dict[str, pl.DataType] = {"segment": _TEXT, "method": _TEXT, "origin": _TEXT}
RANGE_COLUMNS = ("mean", "sd", *(f"p{level:g}" for level in PERCENTILES), "mc_error")

_FURTHER_PERCENTILES = (0.5, 1, 2.5, 10, 80, 97.5, 98, 99.9)

_ALWAYS_WRITTEN: dict[str, dict[str, pl.DataType]] = {
    "estimates": _BY_ORIGIN | dict.fromkeys(("latest", "reserve", "reported", "unreported", "ultimate"), _NUMBER),
    "ranges": _BY_ORIGIN | dict.fromkeys(RANGE_COLUMNS, _NUMBER),
    "coefficients": {"segment": _TEXT, "layer": _TEXT, "term": _TEXT, "estimate": _NUMBER, "std_error": _NUMBER},
    "claims": {"segment": _TEXT, "claim_id": _TEXT, "origin": _TEXT}
    | dict.fromkeys(("latest", "reserve", "ultimate"), _NUMBER),
    "mix": {"segment": _TEXT, "step": _TEXT, "change": _NUMBER, "reserve": _NUMBER},
    "draws": {"segment": _TEXT, "method": _TEXT, "replicate": pl.Int32(), "origin": _TEXT, "reserve": _NUMBER},
}


def with_empty(found: dict[str, pl.DataFrame]) -> dict[str, pl.DataFrame]:
    """The tables found, and with no rows those that every run writes."""
    return {name: pl.DataFrame(schema=schema) for name, schema in _ALWAYS_WRITTEN.items()} | found


def places_of(grid: Grid) -> dict[str, Ints]:
    """The columns origin and age, for a row for each cell."""
    return {"origin": np.repeat(grid.origins, grid.n_ages), "age": np.tile(grid.ages, grid.n_origins)}


def by_origin(origins: Sequence[str], method: str, columns: dict[str, Floats | None]) -> Rows:
    """Each array has a value for every origin and then the total; None gives a column of nulls."""
    values = {name: None if column is None else column + 0.0 for name, column in columns.items()}
    return Rows({"method": method, "origin": [*origins, TOTAL]} | values)


def estimates(work: SegmentAnalysis, method: str) -> Rows:
    """A method's reserve by origin. Only a claim-level method splits it between reported and unreported claims."""
    paid = with_total(work.on_book_origins(work.triangle.paid_to_date))
    reserve = with_total(work.on_book_origins(work.reserve(method)))
    late = work.point(method).unreported
    unreported = None if late is None else with_total(work.on_book_origins(late[..., 0].sum(axis=1)))
    reported = None if unreported is None else reserve - unreported
    columns = {
        "latest": paid,
        "reserve": reserve,
        "reported": reported,
        "unreported": unreported,
        "ultimate": paid + reserve,
    }
    return by_origin(work.book.origins, method, columns)


def ranges(origins: Sequence[str], method: str, distribution: Distribution) -> Rows:
    values = [*distribution.moments(), *distribution.percentiles(), distribution.mc_error()]
    return by_origin(origins, method, dict(zip(RANGE_COLUMNS, values, strict=True)))


def percentiles(origins: Sequence[str], method: str, distribution: Distribution) -> Rows:
    """The further percentiles that papers and regulators quote, and the skewness."""
    values = dict(
        zip(
            (f"p{level:g}" for level in _FURTHER_PERCENTILES),
            distribution.percentiles(_FURTHER_PERCENTILES),
            strict=True,
        )
    )
    return by_origin(origins, method, {**values, "skewness": distribution.skewness()})


def range_summary(method: str, measures: str, distribution: Distribution) -> Rows:
    """The total's range, and how far it can be trusted."""
    mean, sd = (moment[-1:] for moment in distribution.moments())
    estimate = distribution.estimate.sum(axis=0, keepdims=True)
    low, high = distribution.percentiles((5, 95))[:, -1:]
    columns = {
        "method": method,
        "estimate": estimate,
        "mean": mean,
        "sd": sd,
        "cv": ratio(sd, np.abs(mean), np.nan),
        "p5": low,
        "p95": high,
        "mc_error": distribution.mc_error()[-1:],
        "mean_less_estimate": mean - estimate,
        "replicates": distribution.n_replicates,
        "fallbacks": np.broadcast_to(distribution.fallbacks, mean.shape).astype(np.int64),
        "measures": measures,
    }
    return Rows(columns)


def risk_parts(origins: Sequence[str], method: str, distribution: Distribution) -> Rows:
    """Each risk's standard deviation. They are independent, so their variances add up to the whole's, near enough."""
    parts = distribution.parts | {"sd": distribution.draws}
    return by_origin(origins, method, {name: with_total(part).std(axis=-1, ddof=1) for name, part in parts.items()})


def ranking(summary: pl.DataFrame, case_ranges: Sequence[str]) -> pl.DataFrame:
    """The case-resampled methods in order of variance. They share their resamples, so the order is not luck."""
    cases = summary.filter(pl.col("method").is_in(case_ranges)).sort("segment", "sd", maintain_order=True)
    return cases.select("segment", pl.int_range(1, pl.len() + 1).over("segment").alias("rank"), "method", "mean", "sd")


def draws(origins: Sequence[str], method: str, distribution: Distribution) -> Rows:
    """One row for each origin and replicate, and then the totals."""
    replicate, labels = np.arange(distribution.n_replicates, dtype=np.int32), [*origins, TOTAL]
    reserves = np.moveaxis(distribution.totalled, -1, 1)  # a stack's segments go last
    columns = {
        "method": method,
        "replicate": np.tile(replicate, len(labels)),
        "origin": pl.concat([repeated(label, len(replicate)) for label in labels], rechunk=False),
        "reserve": by_cell(reserves),
    }
    return Rows(columns)


def claims(fit: Fit) -> pl.DataFrame:
    """Each reported claim's reserve. It is as long as the book, so no column of it is ever copied."""
    segment, ids = fit.segment, []
    paid, ultimate = np.empty((2, segment.n_claims))
    for block, ultimates in claim_ultimates(fit):
        paid[block.claims] = block.paid[:, -1]
        ultimate[block.claims] = ultimates
        ids.append(block.claim_id)
    counts = np.bincount(segment.block_origins, segment.block_sizes, segment.grid.n_origins).astype(int).tolist()
    origins = [repeated(origin, count) for origin, count in zip(segment.grid.origins, counts, strict=True)]
    labels = {"claim_id": pl.concat(ids, rechunk=False), "origin": pl.concat(origins, rechunk=False)}
    return pl.DataFrame(labels | {"latest": paid, "reserve": ultimate - paid, "ultimate": ultimate})


def projections(fit: Fit) -> pl.DataFrame:
    """Each claim's expected losses to date at each age that it has yet to reach."""
    grid, parts = fit.segment.grid, []
    for block in fit.segment.blocks or ():
        ahead = np.arange(grid.reached[block.origin], grid.n_ages)
        paths = fit.claim_paths(block, ahead)
        claim, age = np.indices(paths.shape).reshape(2, -1)
        ages = np.array(grid.ages, np.int32)[ahead[age]]
        rows = pl.DataFrame({"claim_id": block.claim_id.gather(claim), "age": ages, "projected": paths.ravel()})
        parts.append(rows.select("claim_id", pl.lit(grid.origins[block.origin]).alias("origin"), "age", "projected"))
    return pl.concat(parts, rechunk=False)


def against_truth(estimates: pl.DataFrame, truth: pl.DataFrame) -> pl.DataFrame:
    """Each method's total beside a simulator's true reserve."""
    totals = estimates.filter(origin=TOTAL).select("method", "reserve", truth=pl.lit(truth["reserve"][-1]))
    return totals.with_columns(error=pl.col("reserve") / pl.col("truth") - 1)
