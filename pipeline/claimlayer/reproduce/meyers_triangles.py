"""Meyers' test of four models on 200 real triangles, beside ours."""

from __future__ import annotations

import polars as pl

from claimlayer.analysis import scores
from claimlayer.analysis.backtest import run_backtest
from claimlayer.errors import InputError
from claimlayer.reproduce.papers import Exhibit, Request
from claimlayer.study.study import Study

_FILES = ("meyers200.csv", "meyers_published.csv")
_METHODS = {"paid": ["mack", "odp", "csr"], "incurred": ["ccl"]}


def compared(request: Request) -> pl.DataFrame:
    """For each triangle and model: our total ultimate and the outcome's percentile, and his."""
    folders = [request.data, request.data / "schedule_p"] if request.data else []
    folder = next((own for own in folders if all((own / name).is_file() for name in _FILES)), None)
    if folder is None:
        raise InputError(f"Give the folder that holds {' and '.join(_FILES)}: claimlayer reproduce meyers FOLDER")
    columns = {"accident_date": "accident_year", "date": "calendar_year"} | {
        name: name for name in ("paid", "incurred", "premium")
    }
    study = Study(
        valuation_date=1997,
        segments=["line", "group"],
        losses={"source": folder / _FILES[0], "layout": "triangle", "cumulative": True} | columns,
    )
    parts = []
    for basis, methods in _METHODS.items():
        ranges = {"methods": methods, "seed": request.seed, "replicates": request.replicates or 1000}
        scored = run_backtest(study.replace(basis=basis, ranges=ranges), request.runner).tables["backtest"]
        parts.append(scored.with_columns(model=pl.format(f"{{}}_{basis}", "method")))
    his = pl.read_csv(folder / _FILES[1], glob=False).select(
        "line",
        "model",
        "outcome",
        segment=pl.format("{}/{}", "line", "group"),
        his_ultimate="ultimate",
        his_percentile="percentile",
    )
    latest = (
        pl.read_csv(folder / _FILES[0], glob=False)
        .filter(calendar_year=1997)
        .group_by(segment=pl.format("{}/{}", "line", "group"))
        .agg(pl.col("paid").sum())
    )
    return (
        pl.concat(parts)
        .join(his, on=["segment", "model"], maintain_order="left")
        .join(latest, on="segment", maintain_order="left")
        .with_columns(ultimate=pl.col("predicted") + pl.col("paid"))
    )


def calibration(both: pl.DataFrame) -> pl.DataFrame:
    """D and the share outside the 90% range, in %, for each model by line and over all lines."""
    both = pl.concat([both, both.with_columns(line=pl.lit("all"))]).sort("model", maintain_order=True)
    both = both.with_columns(method=pl.format("{} {}", "model", "line"))
    his, ours = (
        scores.summary(both.with_columns(percentile=pl.col(name))) for name in ("his_percentile", "percentile")
    )
    return his.select(
        "method",
        triangles="outcomes",
        his_d="d",
        our_d=ours["d"],
        d_critical="d_critical",
        his_outside=100 - 100 * pl.col("coverage_90"),
        our_outside=100 - 100 * ours["coverage_90"],
    )


def agreement(both: pl.DataFrame) -> pl.DataFrame:
    return both.group_by("model", maintain_order=True).agg(
        median_difference=100 * (pl.col("ultimate") / pl.col("his_ultimate") - 1).abs().median(),
        percentile_correlation=pl.corr("percentile", "his_percentile"),
    )


def meyers(request: Request) -> list[Exhibit]:
    both = compared(request)
    return [
        Exhibit(
            "calibration",
            "Meyers (CAS Monograph 8): D, and the % of outcomes outside the 90% range",
            calibration(both),
            1,
        ),
        Exhibit(
            "agreement", "Our ultimates against his, in %, and the correlation of the percentiles", agreement(both), 3
        ),
    ]
