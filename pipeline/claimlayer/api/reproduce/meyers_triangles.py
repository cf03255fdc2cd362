"""Meyers' test of four models on 200 real triangles, beside ours."""

from __future__ import annotations

from pathlib import Path

import polars as pl

from claimlayer.api.reproduce.papers import Exhibit, Request
from claimlayer.errors import InputError
from claimlayer.review.backtest import scores
from claimlayer.review.backtest.run import run_backtest
from claimlayer.study.study import Study

_TRIANGLES_FILE = "meyers200.csv"
_PUBLISHED_FILE = "meyers_published.csv"
_METHODS_BY_BASIS = {"paid": ["mack", "odp", "csr"], "incurred": ["ccl"]}
_VALUATION_YEAR = 1997  # he fits on what was known at its end, and scores on the nine years after
_DEFAULT_REPLICATES = 1000


def compared(request: Request) -> pl.DataFrame:
    """Backtest each model on each triangle, and put our total ultimate and the outcome's percentile beside his."""
    folder = _data_folder(request.data)
    segment = pl.format("{}/{}", "line", "group")
    ours = _backtests(folder / _TRIANGLES_FILE, request)
    published = pl.read_csv(folder / _PUBLISHED_FILE, glob=False).select(
        "line", "model", "outcome", segment=segment, his_ultimate="ultimate", his_percentile="percentile"
    )
    paid_to_date = (
        pl.read_csv(folder / _TRIANGLES_FILE, glob=False)
        .filter(calendar_year=_VALUATION_YEAR)
        .group_by(segment=segment)
        .agg(pl.col("paid").sum())
    )
    return (
        ours.join(published, on=["segment", "model"], maintain_order="left")
        .join(paid_to_date, on="segment", maintain_order="left")
        .with_columns(ultimate=pl.col("predicted") + pl.col("paid"))
    )


def _data_folder(given: Path | None) -> Path:
    """Find his two files, in the folder that was given or in its subfolder schedule_p."""
    if given is not None:
        for folder in (given, given / "schedule_p"):
            if (folder / _TRIANGLES_FILE).is_file() and (folder / _PUBLISHED_FILE).is_file():
                return folder
    raise InputError(
        f"Give the folder that holds {_TRIANGLES_FILE} and {_PUBLISHED_FILE}: claimlayer reproduce meyers FOLDER"
    )


def _backtests(triangles: Path, request: Request) -> pl.DataFrame:
    """Backtest the models on each basis. The column `model` names them as his file does, such as csr_paid."""
    losses = {
        "source": triangles,
        "layout": "triangle",
        "cumulative": True,
        "accident_date": "accident_year",
        "date": "calendar_year",
        "paid": "paid",
        "incurred": "incurred",
        "premium": "premium",
    }
    study = Study(valuation_date=_VALUATION_YEAR, segments=["line", "group"], losses=losses)
    parts = []
    for basis, methods in _METHODS_BY_BASIS.items():
        ranges = {"methods": methods, "seed": request.seed, "replicates": request.replicates or _DEFAULT_REPLICATES}
        scored = run_backtest(study.replace(basis=basis, ranges=ranges), request.runner).tables["backtest"]
        parts.append(scored.with_columns(model=pl.col("method") + f"_{basis}"))
    return pl.concat(parts)


def calibration(both: pl.DataFrame) -> pl.DataFrame:
    """Give the Kolmogorov-Smirnov D and the % of outcomes outside the 90% range, by model and line, and overall."""
    both = pl.concat([both, both.with_columns(line=pl.lit("all"))]).sort("model", maintain_order=True)
    both = both.with_columns(method=pl.format("{} {}", "model", "line"))
    his = scores.summary(both.with_columns(percentile=pl.col("his_percentile")))
    ours = scores.summary(both)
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
    """Give, for each model, our ultimates' median difference from his in %, and the correlation of the percentiles."""
    return both.group_by("model", maintain_order=True).agg(
        median_difference=100 * (pl.col("ultimate") / pl.col("his_ultimate") - 1).abs().median(),
        percentile_correlation=pl.corr("percentile", "his_percentile"),
    )


def meyers(request: Request) -> list[Exhibit]:
    """Reproduce the test of calibration in Meyers' monograph."""
    comparison = compared(request)
    return [
        Exhibit(
            "calibration",
            "Meyers (CAS Monograph 8): D, and the % of outcomes outside the 90% range",
            calibration(comparison),
            decimals=1,
        ),
        Exhibit(
            "agreement",
            "Our ultimates against his, in %, and the correlation of the percentiles",
            agreement(comparison),
            decimals=3,
        ),
    ]
